"""``Faults``: which links and agents a simulation takes down."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from decentral_torch.checks import real, whole

__all__ = ["Faults"]

Outage = tuple[int, int, int | None]


@dataclasses.dataclass(frozen=True)
class Faults:
    """Simulated faults. They depend on ``seed`` and the step alone, so every process agrees.

    Attributes:
        link_loss: the chance that a link is down for a step.
        agent_absence: the chance that an agent sleeps through a step, keeping its state.
        outages: each is ``(agent, first_step, back_at)``, with steps counted from 0, and ``None``
            for an agent that never returns. The rest go on to the optimum of their own data.
    """

    link_loss: float = 0.0
    agent_absence: float = 0.0
    outages: Sequence[Outage] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {"seed": whole("seed", self.seed, 0)}
        for name in ("link_loss", "agent_absence"):
            plain[name] = real(name, getattr(self, name))
            if plain[name] >= 1:
                raise ValueError(f"{name} must be below 1, or nothing mixes; got {plain[name]}")
        if not _is_list(self.outages):
            raise TypeError(f"outages must be a list of outages, got {self.outages!r}")
        plain["outages"] = tuple(map(_outage, self.outages))
        vars(self).update(plain)

    @property
    def any(self) -> bool:
        return bool(self.link_loss or self.agent_absence or self.outages)

    def away(self, step: int) -> frozenset[int]:
        """The agents that are in an outage at that step."""
        return frozenset(a for a, first, back in self.outages if first <= step < (back or step + 1))


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | dict)


def _outage(given: Any) -> Outage:
    if not _is_list(given) or len(parts := tuple(given)) != 3:
        raise TypeError(
            "each outage is (agent, first_step, back_at), in a list such as [(3, 100, None)]; "
            f"got {given!r}"
        )
    agent, first = whole("an outage's agent", parts[0], 0), whole("first_step", parts[1], 0)
    return agent, first, None if parts[2] is None else whole("back_at", parts[2], first + 1)
