"""What a run will do, as far as that is known without a model. A preview stops here."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from decentral_torch import Faults, Privacy, Topology
from decentral_torch.federation import Federation, Forbidden, Outgoing
from decentral_torch.training import saved
from decentral_torch.training.choices import build
from decentral_torch.training.setup import algorithm, terms
from decentral_torch.training.setup.algorithm import Chosen
from decentral_torch.training.setup.clock import Clock
from decentral_torch.training.setup.settings import Settings
from decentral_torch.training.setup.split import Split

_LEDGER = "privacy.json"

# What a method and its scores would send, for the task if that is known yet.
Sends = Callable[[Settings, Chosen, str | None], Sequence[Outgoing]]


class Plan:
    """The agents, their rows and their graph, the method, and any privacy."""

    def __init__(
        self,
        settings: Settings,
        federation: Federation | None = None,
        resumed: Path | None = None,
        folder: Path | None = None,
        sends: Sends = lambda *_: (),
        foresee: Callable[[str], None] | None = None,
        without: int | None = None,
    ) -> None:
        """``resumed`` is the run that this one continues, and ``folder`` where it writes.

        A preview gives ``foresee``, which a source tells the task as soon as its own rows show it.
        """
        self.settings = settings
        self.federation = federation = federation or Federation()
        self.prox = build(settings.config["prox"]) if settings.config["prox"] else None
        self._resumed = resumed
        self._sends = sends
        self._ledgers = [folder / _LEDGER] if folder else []
        if ledger := saved.beside(resumed, _LEDGER):  # a run in a new folder is charged in both
            self._ledgers.append(ledger)

        split = Split(settings, federation, resumed, self._check_policy, foresee, without)
        self.data = data = split.data
        self.earlier = split.earlier
        self.topology = split.topology
        self.sites = split.sites
        self.shards = split.shards
        self.sizes = split.sizes
        self.rows = sum(self.sizes) if data.details.site_rows else data.length
        self.names = self.sites or list(map(str, self.topology.nodes))
        self.faults = settings.faults(self.names)
        self.clock = Clock.of(settings, self.names)
        self.privacy = self._privacy() if settings.privacy else None
        # Privacy draws its own batches, from all the rows.
        self.batch_size = None if self.privacy else settings.batch_size
        self._scale = data.details.summed * self.rows / len(self.shards) or 1.0
        if settings.method.pools_rows:
            self._pool()

        are_sites = bool(federation.site or data.details.site_rows)
        size = max((data.features + 1) * data.outputs, data.details.coefficients)
        self.chosen = algorithm.choose(settings, self.topology, self.faults, are_sites, size)
        self.chosen.log()
        self._require_an_exact_fit()
        if federation.site:
            federation.declare(*sends(settings, self.chosen, data.task))

    def _require_an_exact_fit(self) -> None:
        details = self.data.details
        given = {"data.weights": details.weights, "data.start": details.start}
        given["robust"] = self.settings.config.get("robust")
        keys = [key for key, value in given.items() if value is not None]
        if keys and not self.chosen.method.is_direct:
            raise ValueError(
                f"{keys[0]} is for a linear model that Newton's method fits; give "
                "experiment=inference, or algorithm=newton to see what stands in its way"
            )

    @property
    def algorithm(self) -> str | None:
        """Its name; ``None`` where the config has a ``_target_``."""
        return self.chosen.name

    def _pool(self) -> None:
        if self.federation.size > 1:
            raise ValueError(
                "algorithm=centralized pools the data in one process; use backend=simulated"
            )
        if self.batch_size:
            self.batch_size *= len(self.shards)
        self.topology = Topology.complete(1)
        self.shards = [np.arange(self.rows)]
        self.sizes = [self.rows]
        self.names = ["0"]
        self.faults = Faults()
        self.clock = self.clock and self.clock.pooled()

    def _privacy(self) -> Privacy:
        settings, details = self.settings, self.data.details
        if details.summed or details.ridge:
            raise ValueError(
                "this data has an objective of its own, which is no mean over rows, so "
                "privacy.epsilon cannot cover it"
            )
        return Privacy(
            **settings.privacy,
            steps=settings.steps,
            sample_rate=settings.sample_rate(self.rows, len(self.shards)),
            rows=self.rows,
            ledger=self._ledgers,
        )

    def _check_policy(self, topology: Topology) -> None:
        """Now, since the optimizer comes only after the data have been agreed on."""
        settings, federation, policy = self.settings, self.federation, self.federation.policy
        faults = settings.faults(federation.names)
        if faults.any or Clock.of(settings, federation.names):
            what = "faults are" if faults.any else "the clock is"
            raise ValueError(f"{what} simulated, and sites have real ones; leave those keys out")
        chosen = algorithm.choose(settings, topology, faults, are_sites=True)
        Privacy.check_policy(policy, settings.privacy or None, self._ledgers)
        policy.allow(*self._sends(settings, chosen, None))
        policy.check(min_sites=settings.in_a_round(federation.size))
        # Only a run that began under older rules may go on under them.
        began_so = terms.conventions_of(self._resumed) == settings.conventions
        if settings.rules.disclosure_control or began_so:
            return
        for rule in ("max_epsilon", "total_epsilon") if settings.privacy else ("min_count",):
            if (limit := policy.limit(rule)) and (rule, limit) != ("min_count", 1):
                raise Forbidden(
                    f"this site's policy has the rule `{rule}: {limit:g}`, which a new run with "
                    f"conventions={settings.conventions} does not keep; leave conventions out"
                )
