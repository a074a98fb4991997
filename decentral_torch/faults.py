"""``Faults``: which links and agents a simulation takes down, and which agents lie."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from decentral_torch.checks import real, unknown, whole

__all__ = ["Faults"]

Outage = tuple[int, int, int | None]
_LIES = ("sign", "noise", "labels")


@dataclasses.dataclass(frozen=True)
class Faults:
    """Simulated faults. They depend on ``seed`` and the step alone, so every process agrees.

    Attributes:
        link_loss: the chance that a link is down for a step.
        agent_absence: the chance that an agent sleeps through a step, keeping its state.
        outages: each is ``(agent, first_step, back_at)``, with steps counted from 0, and ``None``
            for an agent that never returns. The rest go on to the optimum of their own data.
        liars: a list of agents, or how many to space evenly among all.
        lie: with ``"sign"`` a liar sends the negative of each message, and with ``"noise"``
            standard normal noise. With ``"labels"``, which is for the trainer, its data are wrong.
    """

    link_loss: float = 0.0
    agent_absence: float = 0.0
    outages: Sequence[Outage] = ()
    seed: int = 0
    liars: Sequence[int] | int = ()
    lie: str = "sign"

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {"seed": whole("seed", self.seed, 0)}
        for name in ("link_loss", "agent_absence"):
            plain[name] = real(name, getattr(self, name))
            if plain[name] >= 1:
                raise ValueError(f"{name} must be below 1, or nothing mixes; got {plain[name]}")
        if not _is_list(self.outages):
            raise TypeError(f"outages must be a list of outages, got {self.outages!r}")
        plain["outages"] = tuple(map(_outage, self.outages))
        if _is_list(self.liars):
            given: Any = self.liars
            plain["liars"] = tuple(sorted({whole("a liar", agent, 0) for agent in given}))
        else:
            plain["liars"] = whole("liars, unless it is a list of agents,", self.liars, 0) or ()
        if self.lie not in _LIES:
            raise unknown("lie", self.lie, _LIES)
        vars(self).update(plain)

    def __repr__(self) -> str:
        """Stored states compare it, and those from before there were liars do not name them."""
        names = [field.name for field in dataclasses.fields(self)]
        shown = names if self.liars else names[: names.index("liars")]
        return f"Faults({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def any(self) -> bool:
        return self.interrupts or bool(self.liars)

    @property
    def interrupts(self) -> bool:
        """Whether any link or agent is ever down."""
        return bool(self.link_loss or self.agent_absence or self.outages)

    def check(self, agents: int) -> None:
        """Refuse faults that do not fit so many agents."""
        liars = self.lying(agents)
        for what, named in (("an outage", [each[0] for each in self.outages]), ("liars", liars)):
            if named and max(named) >= agents:
                raise ValueError(f"{what} names agent {max(named)}, but the last is {agents - 1}")
        gone = {agent for agent, _, back in self.outages if back is None}
        if len(gone) == agents:
            raise ValueError("the outages take every agent away for good; let one stay or return")
        if len(gone.union(liars)) == agents:
            raise ValueError(f"of the {agents} agents, no honest one is left; name fewer liars")

    def lying(self, agents: int) -> list[int]:
        """The liars among so many."""
        if not isinstance(self.liars, int):
            return list(self.liars)
        count = min(self.liars, agents)
        return [(2 * k + 1) * agents // (2 * count) for k in range(count)]

    def draw(self, step: int, agents: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which agents are awake in that step, and which of ``topology.links.ends`` are up."""
        rng = np.random.default_rng([self.seed, step])
        awake = rng.random(agents) >= self.agent_absence
        awake[list(self.away(step))] = False
        return awake, (rng.random(ends.shape[1]) >= self.link_loss) & awake[ends].all(0)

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
