"""One step, as a few stages: screen, settle, update the slices, apply whole proxes, count."""

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from decentral_torch.gossip.distributed import Distributed
from decentral_torch.gossip.mixing import Gossip, Rounds
from decentral_torch.gossip.peers import PeerError, Peers
from decentral_torch.gossip.simulated import Simulated
from decentral_torch.gossip.transport import Traffic, Transport
from decentral_torch.step.groups import is_proximal
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.method import Method
from decentral_torch.step.screen import screen_gradients, screen_outgoing
from decentral_torch.step.sizes import StepSizes, settle
from decentral_torch.step.state import BlockState
from decentral_torch.step.update import update_slice

TORN = (
    "the optimizer stopped part-way through a step, so its state is not that of the last whole "
    "step; load a checkpoint on every process"
)

_Work = list[tuple[BlockState, StepSizes]]


class Stepper:
    def __init__(self, method: Method, layout: Layout, peers: Peers | None) -> None:
        self.method, self.layout, self.peers = method, layout, peers
        self.traffic = Traffic()
        self.steps, self.torn = 0, False

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "transport"}

    @cached_property
    def transport(self) -> Transport:
        links = self.method.links.weights * self.method.mixing.pace
        return Simulated(links) if self.peers is None else Distributed(links, self.peers)

    def step(
        self, groups: list[Group], states: States, grad_scale: float, overflowed: bool
    ) -> None:
        blocks = self.layout.blocks(groups, states, self.transport.width)
        screen_gradients([b.block.for_step() for b in blocks], self.transport.agents, overflowed)
        if overflowed and self.method.agents == 1:
            return  # nobody is waiting, so skip it as torch.optim does
        # Half a step leaves the duals' sum intact only if all agents are in one process.
        self.torn = self.peers is not None
        defer = self.method.plan.defers(any(is_proximal(groups[b.group]) for b in blocks))
        work = [(b, settle(self.method, b, groups[b.group], defer, grad_scale)) for b in blocks]
        for block in blocks:
            block.read_parameters()
        try:
            gossips = self._update_slices(work)
        except PeerError as error:
            raise PeerError(f"{error}; {TORN}") from error
        _apply_whole_proxes(work)
        for block in blocks:
            block.write_parameters()
        self._count(gossips)
        if self.method.plan.early(defer):
            self._send_early(work)
        self.torn = False

    def _update_slices(self, work: _Work) -> list[Gossip]:
        method, transport = self.method, self.transport
        parts = [(sizes, part) for block, sizes in work for part in block.slices]
        gossips = []
        if self._begin_exchange():
            check = partial(screen_outgoing, transport.agents)
            gossips = [Gossip(method.mixing, transport, key, check) for key in range(len(parts))]
        jobs = (
            update_slice(method, sizes, part, gossips[key] if gossips else None)
            for key, (sizes, part) in enumerate(parts)
        )
        _interleave(jobs, transport.window)
        return gossips

    def _count(self, gossips: list[Gossip]) -> None:
        self.steps += 1
        if gossips and self.method.agents > 1:
            starts, agents = self.method.links.weights.indptr, self.transport.agents
            neighbours = int(starts[agents.stop] - starts[agents.start])
            self.traffic.rounds += max(gossip.rounds for gossip in gossips)
            self.traffic.bytes += neighbours * sum(gossip.bytes_a_link for gossip in gossips)

    def _send_early(self, work: _Work) -> None:
        """Start what the next step sends before it needs a gradient."""
        if self._begin_exchange():
            parts = ((sizes, part) for block, sizes in work for part in block.slices)
            for key, (sizes, part) in enumerate(parts):
                opening = [part.x, part.state["z"]] if sizes.keeps_z else [part.x]
                self.transport.anticipate(key, opening)

    def _begin_exchange(self) -> bool:
        """Whether the coming step gossips. If so, the transport is readied for it."""
        if exchanges := self.method.exchanges_after(self.steps):
            self.transport.begin(f"{self.steps} {self.layout.label}")
        return exchanges


def _interleave(jobs: Iterable[Rounds[None]], window: int) -> None:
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
