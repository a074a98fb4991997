"""Which agents and links are up at a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decentral_torch.faults import Faults
from decentral_torch.gossip.lies import Lies
from decentral_torch.topology.links import Links


class Presence(NamedTuple):
    """Masks over all agents, and over all of ``Links.ends``."""

    awake: np.ndarray
    up: np.ndarray
    away: frozenset[int] = frozenset()  # those in an outage, whom averages leave out

    def asleep(self, agents: range) -> list[int]:
        """The rows of those agents that take no step."""
        return np.flatnonzero(~self.awake[agents.start : agents.stop]).tolist()


class FaultSchedule:
    liars: Sequence[int] = ()

    def __init__(self, links: Links, faults: Faults | None) -> None:
        self._links = links
        self._faults = faults = _checked(faults, links.agents)
        self.any = faults.any
        self.interrupts = faults.interrupts
        self.liars = faults.lying(links.agents)
        self.share_up = (1 - faults.link_loss) * (1 - faults.agent_absence) ** 2
        self._departures = {first for _, first, _ in faults.outages}
        self.whole = Presence(np.ones(links.agents, bool), np.ones(links.count, bool))

    def lies(self, agents: range, step: int) -> Lies | None:
        return Lies(self._faults, self.liars, agents, step) if self.liars else None

    def leaving(self, step: int) -> frozenset[int]:
        """Those whose outage begins at that step."""
        away = self._faults.away
        return away(step) - away(step - 1) if step in self._departures else frozenset()

    def at(self, step: int) -> Presence:
        if not self.any:
            return self.whole
        faults = self._faults
        away = faults.away(step)
        if not (away or faults.link_loss or faults.agent_absence):
            return self.whole
        return Presence(*faults.draw(step, self._links.agents, self._links.ends), away)


def _checked(faults: Faults | None, agents: int) -> Faults:
    """What an optimizer can simulate."""
    if not isinstance(faults, Faults | None):
        raise TypeError(f"faults must be None or a Faults(...), got {faults!r}")
    faults = faults or Faults()
    faults.check(agents)
    if faults.liars and faults.lie == "labels":
        raise ValueError(
            "an optimizer never sees the labels; flip those agents' in your own loop, and leave "
            "liars out"
        )
    return faults
