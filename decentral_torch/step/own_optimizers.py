"""Each agent's own ``torch.optim`` optimizer, for the methods that can take any."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from decentral_torch.algorithms import Algorithm
from decentral_torch.federation.transport import Traffic
from decentral_torch.step.gossip_scheme import Exchanging, NeighbourScheme
from decentral_torch.step.gossiping import Gossiping, Step
from decentral_torch.step.inner import Group
from decentral_torch.step.state import BlockState
from decentral_torch.step.summed.inner_optimizer import STACKED, ByName, InnerClass, InnerOptimizer
from decentral_torch.step.summed.parameter_rows import by_group

_Settled = TypeVar("_Settled")


class OwnOptimizers:
    """One optimizer steps all agents where its class allows that, and otherwise each has one."""

    def __init__(self, kind: InnerClass, states: list[ByName]) -> None:
        """``states`` has each agent's, by parameter."""
        self._agents = len(states)
        self._stacked = kind.cls in STACKED
        if self._stacked:
            self._inner = [InnerOptimizer(kind, _joined(states), stacked=True)]
        else:
            self._inner = [InnerOptimizer(kind, each, is_own=True) for each in states]
        self._blocks: list[BlockState] = []
        self._rows: list[dict[int, ByName]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_blocks": [], "_rows": []}

    @property
    def states(self) -> list[ByName]:
        if not self._stacked:
            return [inner.states for inner in self._inner]
        return [_row(self._inner[0].states, agent) for agent in range(self._agents)]

    def step(self, step: Step, gradients: Mapping[BlockState, Tensor]) -> None:
        """Move those blocks. Their ``gradients`` are laid out alike, and are used up."""
        if not gradients:
            return
        parts: list[Any] = [slice(None)] if self._stacked else list(range(self._agents))
        if (blocks := list(gradients)) != self._blocks:
            self._blocks = blocks
            self._rows = [by_group(blocks, part) for part in parts]
        named = {n: g for b, matrix in gradients.items() for n, g in b.block.split(matrix).items()}
        with self._resting(step.asleep, gradients):
            for inner, rows, part in zip(self._inner, self._rows, parts, strict=True):
                if part not in step.asleep:
                    own = {name: gradient[part] for name, gradient in named.items()}
                    inner.step(step.groups, rows, step.scales.penalty, partial(tuple, [None, own]))

    @contextmanager
    def _resting(self, asleep: list[int], gradients: Mapping[BlockState, Tensor]) -> Iterator[None]:
        """A stacked optimizer steps the sleepers too, so their rows of its state are put back."""
        saved = []
        if asleep and self._stacked:
            for matrix in gradients.values():
                matrix[asleep] = 0  # for a state that this step makes
            for state in self._inner[0].states.values():
                saved += [(state, key, v[asleep]) for key, v in state.items() if _has_rows(v)]
        yield
        for state, key, before in saved:
            state[key][asleep] = before.to(state[key])


def _has_rows(value: Any) -> bool:
    """The rest, such as the count of steps, is the same for all agents."""
    return isinstance(value, Tensor) and value.ndim > 0


def _row(states: ByName, agent: int) -> ByName:
    return {
        name: {key: v[agent : agent + 1] if _has_rows(v) else v for key, v in state.items()}
        for name, state in states.items()
    }


def _joined(rows: list[ByName]) -> ByName:
    return {
        name: {
            key: torch.cat([row[name][key].to(v) for row in rows]) if _has_rows(v) else v
            for key, v in state.items()
        }
        for name, state in rows[0].items()
    }


class AnyOptimizerScheme(NeighbourScheme):
    def __init__(self, how: Exchanging, mixes_as: Algorithm, name: str, kind: InnerClass) -> None:
        if kind.searches:
            raise ValueError(
                f"{kind.name} searches along the loss of all agents, which {name} does not know; "
                "use the algorithm summed"
            )
        super().__init__(how, mixes_as, name, kind.cls)
        self.kind = kind

    def check(self, group: Group) -> None:
        self.kind.check(group)


class AnyOptimizerStepper(Gossiping[_Settled]):
    """Private parameters have an optimizer apart, since some classes couple all that they step."""

    method: AnyOptimizerScheme
    version = 3

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        def loaded(key: str) -> OwnOptimizers:
            states = copy.deepcopy(saved.get(key)) or [{} for _ in self.transport.agents]
            return OwnOptimizers(self.method.kind, states)

        self._shared, self._private = loaded("inner"), loaded("private")
        super().restart(steps, traffic, saved)

    def extras(self) -> dict[str, Any]:
        return {"inner": self._shared.states, "private": self._private.states}

    def _count_updates(self, step: Step) -> None:
        """It keeps apart what began training apart, so that every process lays it out alike."""
        for block in step.blocks:
            block.count({"updates": block.counters.get("updates", 0) + 1})

    def _step_private(self, step: Step) -> None:
        private = [block for block in step.blocks if block not in self.layout.sent]
        own = {block: block.block.grads.to(block.x.dtype) / step.scales.grad for block in private}
        self._private.step(step, own)
