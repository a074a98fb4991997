"""How ``federate`` and the callbacks are to train, checked before anything is sent."""

from typing import Any

from decentral_torch import Privacy, algorithms, carrying, rules
from decentral_torch.checks import flag, real, unknown, whole

_AVERAGING = ("fedavg", "fedprox")
_BETWEEN_SITES = ("summed", *_AVERAGING, "tracked", "nids", "dgd", "clipped_gossip")
_MU = 0.01


class Options:
    def __init__(
        self,
        *,
        carry: Any = (),
        algorithm: Any = "summed",
        compression: str | None = None,
        private: Any = (),
        privacy: Privacy | None = None,
        mu: float | None = None,
        rounds: int = 1,
        chebyshev: bool = False,
        balance: bool = False,
        deadline: float | None = None,
    ) -> None:
        self.carry = carrying.checked(carry)
        self.algorithm = algorithm
        self.averages = algorithm in _AVERAGING
        self.is_on_sums = self.averages or algorithm == "summed"
        self.keeps_the_optimizer = True  # or else the engine has a form of its own of that class
        if not self.is_on_sums and rules.resolve(algorithm) is None:
            try:
                self.keeps_the_optimizer = algorithms.resolve(algorithm).tracks
            except ValueError:
                raise unknown("algorithm", algorithm, _BETWEEN_SITES) from None
        kinds = ("int16", "int8") if self.is_on_sums else ("int8", "int4")
        if compression not in (None, *kinds):
            raise unknown(f"compression for {algorithm}", compression, kinds)
        if not isinstance(privacy, Privacy | None):
            raise TypeError(f"privacy must be a Privacy(epsilon, delta), got {privacy!r}")
        if privacy and self.averages:
            raise ValueError(f"privacy needs a sum in every step, which {algorithm} does not make")
        if mu is not None and algorithm != "fedprox":
            raise ValueError('mu is a setting of algorithm="fedprox"')
        self.mu = real("mu", _MU if mu is None else mu) if algorithm == "fedprox" else 0.0
        self.mixing = {"rounds": whole("rounds", rounds), "chebyshev": flag("chebyshev", chebyshev)}
        if self.is_on_sums and (rounds != 1 or chebyshev):
            raise ValueError(f"rounds and chebyshev are for gossip, and {algorithm} makes sums")
        self.balance = flag("balance", balance)
        if balance and self.averages:
            raise ValueError(f"balance needs a sum in every step, which {algorithm} does not make")
        self.deadline = None if deadline is None else real("deadline", deadline, positive=True)
        self.compression = compression
        self.private = private
        self.privacy = privacy
