"""Which agents and links are up at a step."""

from typing import NamedTuple

import numpy as np

from decentral_torch.faults import Faults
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
    def __init__(self, links: Links, faults: Faults | None) -> None:
        if not isinstance(faults, Faults | None):
            raise TypeError(f"faults must be None or a Faults(...), got {faults!r}")
        self._links = links
        self._faults = faults or Faults()
        faults = self._faults
        for agent, _, _ in faults.outages:
            if agent >= links.agents:
                raise ValueError(
                    f"an outage names agent {agent}, but the last is {links.agents - 1}"
                )
        self.any = faults.any
        self.share_up = (1 - faults.link_loss) * (1 - faults.agent_absence) ** 2
        self._departures = {first for _, first, _ in faults.outages}
        gone = {agent for agent, _, back in faults.outages if back is None}
        if len(gone) == links.agents:
            raise ValueError("the outages take every agent away for good; let one stay or return")
        self.whole = Presence(np.ones(links.agents, bool), np.ones(links.count, bool))

    def someone_leaves(self, step: int) -> bool:
        away = self._faults.away
        return step in self._departures and bool(away(step) - away(step - 1))

    def at(self, step: int) -> Presence:
        if not self.any:
            return self.whole
        faults = self._faults
        away = self._faults.away(step)
        if not (away or faults.link_loss or faults.agent_absence):
            return self.whole
        rng = np.random.default_rng([faults.seed, step])
        awake = rng.random(self._links.agents) >= faults.agent_absence
        awake[list(away)] = False
        up = (rng.random(self._links.count) >= faults.link_loss) & awake[self._links.ends].all(0)
        return Presence(awake, up, away)
