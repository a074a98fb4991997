"""A step of the ABC update: settle its numbers, update the slices, and apply whole proxes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from decentral_torch.gossip.gossip import Rounds
from decentral_torch.step import proximal
from decentral_torch.step.fused import Gradients
from decentral_torch.step.gossip_scheme import GossipScheme
from decentral_torch.step.gossiping import Gossiping, Step, interleave
from decentral_torch.step.groups import is_proximal
from decentral_torch.step.inner import Group
from decentral_torch.step.kernels import numbers
from decentral_torch.step.screen import is_queued
from decentral_torch.step.sizes import StepSizes, settle
from decentral_torch.step.state import BlockState, Slice
from decentral_torch.step.update import update_slice

_Work = list[tuple[BlockState, StepSizes]]


class Stepper(Gossiping[_Work]):
    method: GossipScheme

    def _read(self, block: BlockState, group: Group, overflowed: bool) -> Gradients:
        if self._fuses(block, group) and not overflowed:
            return self._kernel.read(block)
        return super()._read(block, group, overflowed)

    def _fuses(self, block: BlockState, group: Group) -> bool:
        prox = proximal.resolve(group["prox"]) if self.method.rule.adaptive else None
        return (prox is None or prox.separable) and self._kernel.covers(block.block.values)

    def _settle(self, step: Step) -> _Work:
        pairs = [(block, step.groups[block.group]) for block in step.blocks]
        shared = [group for _, group in pairs if not group.get("private")]
        defer = self.method.plan.defers(any(map(is_proximal, shared)))
        return [(b, settle(self.method, b, group, defer, step.scales)) for b, group in pairs]

    def _update(self, step: Step, settled: _Work, broken: list[int]) -> None:
        method = self.method
        fuses = [self._fuses(block, sizes.group) for block, sizes in settled]
        self.fused = bool(fuses) and all(fuses)
        exchanges = self._exchanges(step)
        gossip = self._gossips(step, [] if self.fused else exchanges)

        def jobs() -> Iterator[Rounds[None]]:
            for (block, sizes), fused, given in zip(settled, fuses, step.grads, strict=True):
                used = [] if sizes.private else exchanges
                if fused:
                    job = numbers.of_an_update(method, sizes)
                    yield from self._kernel.update(block, job, given.starts, used, step.sent)
                    continue
                for part in block.slices:
                    yield update_slice(method, sizes, part, gossip(part) if used else None)

        interleave(jobs(), self.transport.window)
        self.transport.end()
        _apply_whole_proxes(settled)

    def _look_ahead(self, settled: _Work) -> None:
        """Start what the next step sends before it needs a gradient."""
        method = self.method
        if not (self.transport.wire and method.is_steady and method.exchanges_after(self.steps)):
            return
        if method.plan.early(any(sizes.defer for _, sizes in settled)):
            self.transport.begin(self._label(), None)
            for key, (sizes, part) in enumerate(_sent(settled)):
                opening = [part.x, part.state["z"]] if sizes.keeps_z else [part.x]
                if not is_queued(part.x):  # checking that it still holds would stall
                    self.network.anticipate(key, opening)


def _sent(work: _Work) -> list[tuple[StepSizes, Slice]]:
    return [(sizes, part) for block, sizes in work if not sizes.private for part in block.slices]


def _apply_whole_proxes(work: _Work) -> None:
    """A prox that cannot work on slices sees all its group's parameters at once."""
    operands: dict[int, list[tuple[Tensor, Any]]] = defaultdict(list)
    operators = {}
    for state, sizes in work:
        if sizes.prox is not None and not sizes.prox.separable:
            steps, split = sizes.prox_steps, state.block.split
            each = split(steps) if isinstance(steps, Tensor) else {}
            operands[state.group] += [(z, each.get(n, steps)) for n, z in split(state.x).items()]
            operators[state.group] = sizes.prox
    for group, operator in operators.items():
        operator.apply_(*zip(*operands[group], strict=True))
