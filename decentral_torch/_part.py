"""One block of parameters with its optimizer state, stepped a slice of columns at a time."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from decentral_torch import prox
from decentral_torch._checks import listing
from decentral_torch._inner import Direction, Group, Sgd
from decentral_torch._storage import Block
from decentral_torch._update import Plan, Terms, abc_update, local_update
from decentral_torch.gossip.mixing import Gossip, Rounds

State = dict[str, Any]


@dataclass(slots=True)
class Step:
    """What holds for every part during one step."""

    plan: Plan
    rule: Sgd
    agents: int
    local_steps: int
    defer: bool
    grad_scale: float


class Part:
    """``optimizer.state`` holds views of this part's matrices, and a copy of its counters."""

    def __init__(self, block: Block, index: int, states: Sequence[State], width: int) -> None:
        self.block, self.index = block, index
        self.counters = counters_of(states[0])
        self._dtype = torch.promote_types(block.values.dtype, torch.float32)
        self._matrices: dict[str, Tensor] = {}
        self._views: list[dict[str, Tensor]] = [{} for _ in states]
        self._columns = [slice(a, a + width) for a in range(0, block.values.shape[1], width)]
        self.slices = [
            {"x": block.values[:, columns], "grad": block.grads[:, columns]}
            for columns in self._columns
        ]
        self._half = self._dtype != block.values.dtype
        for state in states:
            if not self._half:
                state.pop("master", None)
        for key in dict.fromkeys(key for state in states for key in state):
            if key not in self.counters:
                self._allocate(key, states)

    def is_current(self, states: Sequence[State]) -> bool:
        return all(
            state.get(key) is view
            for state, views in zip(states, self._views, strict=True)
            for key, view in views.items()
        )

    def begin(self, step: Step, group: Group, states: Sequence[State]) -> None:
        """Settle this step's numbers, once for all slices."""
        self._step, self._group = step, group
        self.prox = prox._resolve(group["prox"])
        self._lr, self._decay = float(group["lr"]), float(group["weight_decay"])
        self._keeps_z = step.defer and step.plan.before_prox and is_proximal(group)
        wanted = {"dual": step.plan.has_dual, "z": self._keeps_z, "master": self._half}
        for key in step.rule.tensors(group) + [key for key in wanted if wanted[key]]:
            if key not in self._matrices:
                self._allocate(key, states)

        counters = self.counters
        # Keeps apart for good what began training apart, so every process lays it out alike.
        counters["updates"] = counters.get("updates", 0) + 1
        self._gamma = self._lr * step.rule.advance(group, counters)
        peak = counters["peak_step"] = max(counters.get("peak_step", 0.0), self._gamma)
        # Scaling the dual up would also magnify the disagreement that it took in at a tiny
        # step size, so it is only ever scaled down, and fed at most ten times as fast.
        self._dual_weight = self._gamma / peak if peak else 1.0
        self._dual_gain = 1 / (max(self._dual_weight, 0.1) * step.local_steps)
        self._owed = counters.get("owed", "")
        counters["owed"] = ("z" if self._keeps_z else "x") if step.defer else ""
        for state in states:
            state.update(counters)

        self._prox_steps: Any = self._gamma / (1 + self._gamma * self._decay)
        if step.rule.adaptive and self.prox is not None and not self.prox._separable:
            self._prox_steps = torch.empty_like(self.block.values, dtype=self._dtype)
        if self._half:
            # An entry that no longer rounds to the parameter was edited by the user.
            master, values = self._matrices["master"], self.block.values
            torch.where(master.to(values.dtype) == values, master, values, out=master)

    def update(self, i: int, gossip: Gossip | None) -> Rounds[None]:
        """Slice ``i``'s step, with a separable prox. Without ``gossip`` it is a local step."""
        step, tensors = self._step, self.slices[i]
        x, grad = tensors["master" if self._half else "x"], tensors["grad"]
        if self._half:
            grad = grad.to(self._dtype)
        divisor = -step.grad_scale if self._group.get("maximize") else step.grad_scale
        if divisor != 1:
            grad = grad / divisor
        direction = step.rule.direction(self._group, self.counters, grad, tensors, step.agents)
        terms = Terms(
            x=x,
            direction=direction.vector,
            lr=self._lr,
            dual=tensors.get("dual", x),  # never read where there is no dual
            dual_weight=self._dual_weight,
            dual_gain=self._dual_gain,
            owed=bool(self._owed),
            owed_on=tensors["z"] if self._owed == "z" else None,
            defer=step.defer,
        )
        if gossip is None:
            local_update(step.plan, terms)
        else:
            if direction.shared is not None:
                gossip.carry(direction.shared, tensors["moment_correction"])
            yield from abc_update(step.plan, terms, gossip)
        if self._keeps_z:
            tensors["z"].copy_(x)
        if self._decay or self.prox is not None:
            self._proximal(x, direction, self._columns[i])

    def _proximal(self, z: Tensor, direction: Direction, columns: slice) -> None:
        # An adaptive step has its own size for each entry, and the prox must use the same.
        size: Any = self._gamma if direction.scale is None else self._gamma / direction.scale
        if self._decay:
            decoupled = self._group.get("decoupled_weight_decay")
            shrink = 1 + (self._gamma if decoupled else size) * self._decay
            z.div_(shrink)
            size = size / shrink
        if self.prox is not None and self.prox._separable:
            self.prox._apply([z], [size])
        elif isinstance(self._prox_steps, Tensor):
            self._prox_steps[:, columns] = size

    def prox_operands(self) -> list[tuple[Tensor, Any]]:
        """Whole parameters and their step sizes, for a prox that cannot work on slices."""
        tensors = self.block.split(self._matrices["master"] if self._half else self.block.values)
        steps = self._prox_steps
        each = self.block.split(steps) if isinstance(steps, Tensor) else {}
        return [(tensor, each.get(name, steps)) for name, tensor in tensors.items()]

    def finish(self) -> None:
        self._prox_steps = None
        if self._half:
            self.block.values.copy_(self._matrices["master"])

    def opening(self, i: int) -> list[Tensor]:
        """The vectors that slice ``i``'s next step sends before it needs a gradient."""
        tensors = self.slices[i]
        x = tensors["master" if self._half else "x"]
        return [x, tensors["z"]] if self._keeps_z else [x]

    def _allocate(self, key: str, states: Sequence[State]) -> None:
        matrix = self._matrices[key] = torch.zeros_like(self.block.values, dtype=self._dtype)
        views = self.block.split(matrix).values()
        for state, known, view in zip(states, self._views, views, strict=True):
            if key in state and state[key].shape == view.shape:
                view.copy_(state[key])
            state[key] = known[key] = view
        for tensors, columns in zip(self.slices, self._columns, strict=True):
            tensors[key] = matrix[:, columns]


def counters_of(state: State) -> dict[str, Any]:
    return {key: value for key, value in state.items() if not isinstance(value, Tensor)}


def is_proximal(group: Group) -> bool:
    return group["prox"] is not None or bool(group["weight_decay"])


def interleave(jobs: Iterable[Rounds[None]], window: int) -> None:
    """Run the jobs in turn, up to ``window`` at once, so that one computes while others wait."""
    running: deque[Rounds[None]] = deque()

    def advance(job: Rounds[None]) -> None:
        if next(job, True) is None:
            running.append(job)

    for job in jobs:
        advance(job)
        while len(running) >= window:
            advance(running.popleft())
    while running:
        advance(running.popleft())


def non_finite_rows(matrix: Tensor) -> list[int]:
    # One sum settles the usual case. It can overflow, so a failure is checked in full.
    if math.isfinite(matrix.sum().item()):
        return []
    return (~matrix.isfinite().all(dim=1)).nonzero().flatten().tolist()


def blame(rows: Sequence[int], agents: range) -> str:
    return f"agent{'s' * (len(rows) > 1)} {listing(agents[row] for row in rows)}"
