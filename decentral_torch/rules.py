"""``Rule``: a decentralised method that is not of the ABC form, and the two that we ship."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import real, whole

__all__ = ["Agents", "ClippedGossip", "PushSum", "Rule"]

_LEAST_WEIGHT = 1e-9


class Agents(ABC):
    """This process's agents in one step. Their tensors have a row for each agent, or for each link.

    An agent has a row for every link that leads to it, and the rows keep their order for good.

    Attributes:
        x, gradient: ``[agents, entries]``: all shared parameters, end to end. They are copies.
        state: what ``Rule.start`` gave, as the steps have left it.
        lr: the learning rate; one for each entry, if the param groups differ.
        steps, rounds: the steps so far, and the optimizer's ``rounds``.
        owners: ``[links]``: the row of the agent that each link leads to.
        weights: ``[links, 1]``: each link's in the last ``exchange``, and 0 if it was down.
    """

    x: Tensor
    gradient: Tensor
    state: dict[str, Tensor]
    lr: float | Tensor
    steps: int
    rounds: int
    owners: Tensor
    weights: Tensor

    @abstractmethod
    def mix(self, *tensors: Tensor) -> Any:
        """``W v`` for each ``[agents, entries]`` tensor, ``rounds`` times. They travel together.

        One tensor gives one, and several a tuple.
        """

    @abstractmethod
    def exchange(self, *tensors: Tensor) -> Any:
        """One round. For each link: the neighbour's row less the owner's, or 0 if it is down."""

    @abstractmethod
    def descend(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Where each agent's optimizer steps from ``x``, with its weight decay and prox."""

    def total(self, rows: Tensor) -> Tensor:
        """Each agent's sum over its links."""
        return rows.new_zeros(len(self.x), *rows.shape[1:]).index_add_(0, self.owners, rows)


class Rule(ABC):
    """Some state and a step. Give an instance as ``algorithm=``.

    The instance holds only settings, which processes and checkpoints compare by its ``repr``.
    Whatever changes belongs in ``agents.state``.

    Attributes:
        directed: whether it is right on a directed graph.
        refuses: which of ``"prox"`` and ``"chebyshev"`` it cannot take.
    """

    directed = False
    refuses: tuple[str, ...] = ()

    def start(self, agents: Agents) -> dict[str, Tensor]:
        """The first state. It is asked for again if other parameters come to train."""
        return {}

    @abstractmethod
    def step(self, agents: Agents) -> Tensor:
        """The new ``x``. Every process must ask for the same exchanges, whatever its numbers."""

    def link_lost(self, agents: Agents, link: int) -> None:
        """Mend the state: that link's other end is gone, or has begun anew.

        Both ends are told before their next step. Only a rule that has this runs between sites,
        where a link may also break after one end has used a message that the other never got.
        """
        return

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({settings})"


class PushSum(Rule):
    """Stochastic gradient push, of Nedić and Olshevsky, and of Assran et al.

    An agent's model is the ratio of a numerator to a weight, and both are mixed.
    """

    directed = True
    refuses = ("prox",)  # a ratio of mixed values would not keep to it

    def start(self, agents: Agents) -> dict[str, Tensor]:
        return {"weight": torch.ones_like(agents.x[:, :1])}

    def step(self, agents: Agents) -> Tensor:
        x, weight = agents.x, agents.state["weight"]
        numerator = weight * x + (agents.descend(x, agents.gradient) - x)
        numerator, weight = agents.mix(numerator, weight)
        if weight.min() < _LEAST_WEIGHT:
            raise FloatingPointError(
                "an agent's weight has vanished, as it does if that agent hardly hears from the "
                "others, or hears a liar; let honest agents reach each one at all times"
            )
        agents.state["weight"] = weight
        return numerator / weight


class ClippedGossip(Rule):
    """Of He, Karimireddy and Jaggi. A neighbour counts as if it were at most ``radius`` away.

    Args:
        radius: by default each agent takes the distance of its farthest neighbour that is no
            suspect. It always trusts the nearest.
        suspects: how many of the farthest may lie; by default half of them, rounded down.
    """

    refuses = ("chebyshev",)

    def __init__(self, radius: float | None = None, suspects: int | None = None) -> None:
        if radius is not None and suspects is not None:
            raise ValueError("suspects is for choosing a radius, so give only one of them")
        self.radius = None if radius is None else real("radius", radius, positive=True)
        self.suspects = None if suspects is None else whole("suspects", suspects, 0)

    def step(self, agents: Agents) -> Tensor:
        x = agents.descend(agents.x, agents.gradient)
        for _ in range(agents.rounds):
            differences = agents.exchange(x)
            distances = differences.norm(dim=1, keepdim=True)
            radius = self.radius or self._radii(agents, distances)
            shrink = torch.where(distances > radius, radius / distances, 1.0)
            x = x + agents.total(differences.mul_(agents.weights * shrink))
        return x

    def link_lost(self, agents: Agents, link: int) -> None:
        """It keeps nothing about a link."""

    def _radii(self, agents: Agents, distances: Tensor) -> Tensor:
        """For each link, its owner's."""
        owners = agents.owners
        order = distances[:, 0].argsort(descending=True)
        order = order[owners[order].argsort(stable=True)]  # by owner, the farthest first
        firsts = torch.searchsorted(owners, owners)
        up = agents.total((agents.weights[:, 0] > 0).long())[owners]
        suspects = up // 2 if self.suspects is None else (up - 1).clamp(0, self.suspects)
        return distances[order[firsts + suspects]]


NAMED: dict[str, type[Rule]] = {"push_sum": PushSum, "clipped_gossip": ClippedGossip}


def resolve(algorithm: Any) -> Rule | None:
    """``None`` for what is no rule."""
    if isinstance(algorithm, type) and issubclass(algorithm, Rule):
        raise TypeError(f"algorithm takes an instance, so give {algorithm.__name__}()")
    if isinstance(algorithm, str) and algorithm in NAMED:
        return NAMED[algorithm]()
    return algorithm if isinstance(algorithm, Rule) else None
