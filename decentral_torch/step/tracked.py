"""Gossip for any optimizer: each agent tracks the mean gradient, and hands that to its own.

    w = g - U;   y = M w;   U = U + w - y;   X = M X + (the optimizer's step on y)

The duals sum to zero, so the agents' ``y`` have the mean of their gradients. With plain SGD and a
common start, this is the ABC update with ``A = M²``, ``B = M`` and ``C = (I - M)²``.
"""

from collections.abc import Iterator
from typing import Any

from decentral_torch.algorithms import Algorithm
from decentral_torch.federation.transport import TRACKER, Traffic
from decentral_torch.gossip.gossip import Gossip, Rounds
from decentral_torch.memory import large_matrix
from decentral_torch.step.gossip_scheme import Exchanging
from decentral_torch.step.gossiping import Step, interleave
from decentral_torch.step.inner import Group
from decentral_torch.step.kernels import numbers
from decentral_torch.step.own_optimizers import AnyOptimizerScheme, AnyOptimizerStepper
from decentral_torch.step.state import BlockState, Lane, Slice
from decentral_torch.step.summed.inner_optimizer import InnerClass
from decentral_torch.topology import both_ways

_Lanes = dict[BlockState, tuple[Lane, Lane]]  # the parameters, and the tracked gradient


class TrackedScheme(AnyOptimizerScheme):
    sends = TRACKER

    def __init__(self, how: Exchanging, algorithm: Algorithm, kind: InnerClass) -> None:
        both_ways(how.topology, algorithm.name)
        super().__init__(how, algorithm, algorithm.summary, kind)

    def agent_copies(self, group: Group) -> float:
        return 5  # the dual, the tracked gradient, two moments, and their temporaries

    def link_copies(self) -> int:
        return 2 * bool(self.bits) + self.between_sites  # references, and shares of the dual


class TrackedStepper(AnyOptimizerStepper[_Lanes]):
    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_lanes": {}}

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        self._lanes: _Lanes = {}
        super().restart(steps, traffic, saved)

    def _settle(self, step: Step) -> _Lanes:
        self._count_updates(step)
        self._lanes = {block: self._lanes.get(block) or _lanes(block) for block in self.layout.sent}
        return self._lanes

    def _update(self, step: Step, settled: _Lanes, broken: list[int]) -> None:
        for block, (_, tracked) in settled.items():
            tracked.x.copy_(block.block.grads)
            if step.scales.grad != 1:
                tracked.x.div_(step.scales.grad)
        # Twice the usual window, so that both vectors of a slice share their round trips.
        interleave(self._jobs(step, settled), 2 * self.transport.window)
        self.transport.end()
        self._shared.step(step, {block: tracked.x for block, (_, tracked) in settled.items()})
        self._step_private(step)

    def _jobs(self, step: Step, settled: _Lanes) -> Iterator[Rounds[None]]:
        exchanges = self._exchanges(step)
        fuses = [self._kernel.covers(block.x) for block in settled]
        self.fused = bool(fuses) and all(fuses)
        gossip = self._gossips(step, exchanges)

        def jobs(lane: Lane, fused: bool) -> Iterator[Rounds[None]]:
            if fused:
                job = numbers.of_mixing(self.method.mixing, "dual" in lane.whole.state)
                return self._kernel.update(lane, job, None, exchanges, step.sent)
            return (_mix(part, gossip(part) if exchanges else None) for part in lane.slices)

        for lanes, fused in zip(settled.values(), fuses, strict=True):
            for pair in zip(*(jobs(lane, fused) for lane in lanes), strict=True):
                yield from pair


def _lanes(block: BlockState) -> tuple[Lane, Lane]:
    block.require(["dual"])
    gradient = large_matrix(block.x, *block.x.shape)
    dual = {"dual": block.whole.state["dual"]}
    return Lane(block, 0, block.x, {}), Lane(block, 1, gradient, dual)


def _mix(part: Slice, gossip: Gossip | None) -> Rounds[None]:
    """``X = M (X - U)``, in a lane that has a dual or none. Without ``gossip``, ``M = I``."""
    dual = part.state.get("dual")
    if dual is not None:
        part.x.sub_(dual)
    if gossip is None:
        return
    (gap,) = yield from gossip.disagreement([part.x])
    part.x.sub_(gap)
    if dual is not None:
        dual.add_(gap)
        if gossip.flows:  # to take a link's share back if it breaks
            part.per_link("dual").add_(gossip.flows[0])
