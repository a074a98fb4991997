"""What every step with neighbours does: catch up, screen, exchange, and count."""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from decentral_torch.eager import is_autocast
from decentral_torch.federation.base import Federation, PeerError
from decentral_torch.federation.transport import Standing, Traffic, Transport
from decentral_torch.gossip.gossip import Gossip, Rounds
from decentral_torch.gossip.lies import LyingExchange
from decentral_torch.gossip.network import Exchange, Network
from decentral_torch.gossip.presence import Presence
from decentral_torch.naming import statistics
from decentral_torch.step import absence
from decentral_torch.step.base import Scales, Stepping
from decentral_torch.step.fused import Fused, Gradients
from decentral_torch.step.gossip_scheme import NeighbourScheme
from decentral_torch.step.groups import private_names, terms
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.screen import is_queued, screen_gradients, screen_outgoing
from decentral_torch.step.state import BlockState, Slice

TORN = (
    "the optimizer stopped part-way through a step, so its state is not that of the last whole "
    "step; start every process again from a checkpoint"
)

_PLAINLY = nullcontext()
_Settled = TypeVar("_Settled")


@dataclass(slots=True)
class Step:
    """What one step works on."""

    groups: list[Group]
    scales: Scales
    blocks: list[BlockState]
    grads: list[Gradients]
    presence: Presence
    asleep: list[int]  # rows
    sent: Traffic
    exchanges: bool  # or else it is a local step


class Gossiping(Stepping, Generic[_Settled]):
    """A subclass says what an agent does with its gradient and its neighbours' messages."""

    method: NeighbourScheme
    _statistics: Sequence[Tensor] = ()  # BatchNorm's, for a site that catches up

    def __init__(
        self, method: NeighbourScheme, layout: Layout, federation: Federation, transport: Transport
    ) -> None:
        super().__init__(layout, federation, transport)
        self.method = method
        self.restart(0, Traffic(), {})

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("network", "_kernel", "carried")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "federation" not in state:  # the second release's, which only one process could pickle
            self.federation = Federation()
            self.transport = Transport([range(self.method.agents)], 0)

    @cached_property
    def network(self) -> Network:
        method, by_link = self.method, self.method.between_sites
        return Network(method.links, method.mixing, method.bits, self.transport, by_link)

    @cached_property
    def _kernel(self) -> Fused:
        return Fused(self.method, self.network)

    @property
    def held(self) -> np.ndarray:
        return self.network.held

    @property
    def left_out(self) -> frozenset[int]:
        return self.presence.away.union(self.method.faults.liars)

    def blocks(self, groups: list[Group], states: States) -> list[BlockState]:
        if self.method.between_sites:
            found = statistics(self.layout.store.models[0], private_names(groups))
            self._statistics = list(found.values())
        # A liar's noise must not depend on how a process cuts its slices.
        width = 1 << 62 if self.method.faults.liars else self.network.width
        return self.layout.blocks(groups, states, len(self.held), width)

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        self.steps = steps
        self.traffic = traffic
        self.torn = False
        self.presence = self.method.faults.at(steps - 1) if steps else self.method.faults.whole
        self._terms: dict[str, Any] = {}  # what neighbours must match, since the last exchange
        self.layout.forget()
        self.transport.restart(self._standing, self.method.sends)

    def step(self, groups: list[Group], states: States, scales: Scales, closure: Any) -> None:
        method, agents, overflowed = self.method, self.transport.agents, scales.overflowed
        apart = self.federation.size > 1
        blocks = self.blocks(groups, states)
        if apart and self._caught_up():
            return
        if scales.noised:
            scales.noised.cover()
        presence = method.faults.at(self.steps)
        asleep = [] if presence is method.faults.whole else presence.asleep(agents)
        grads = [self._read(block, groups[block.group], overflowed) for block in blocks]
        if unscreened := [each.unscreened for each in grads if each.unscreened is not None]:
            screen_gradients(unscreened, agents, overflowed, asleep)
        if overflowed and method.agents == 1:
            return  # nobody is waiting, so skip it as torch.optim does
        if apart:
            when = f" at step {self.steps + 1}" if method.local_steps > 1 else ""
            self._terms |= {key + when: value for key, value in terms(groups).items()}
        exchanges = method.exchanges_after(self.steps)
        step = Step(groups, scales, blocks, grads, presence, asleep, Traffic(), exchanges)
        try:
            settled = self._settle(step)
            if method.faults.leaving(self.steps):
                absence.forget_duals(list(states.values()))
            for block in blocks:
                block.read_parameters()
            with _full_precision(blocks), absence.unchanged(blocks, asleep) if asleep else _PLAINLY:
                self._update(step, settled, self._begin(step, states))
            for block in blocks:
                block.write_parameters()
            self._count(step.sent, presence)
        except BaseException as error:
            # Half a step leaves the duals' sum intact only if all agents are in one process.
            self.torn = apart
            self.transport.abandon()
            if isinstance(error, PeerError):
                raise PeerError(f"{error}; {TORN}") from error
            raise
        self._look_ahead(settled)

    def _read(self, block: BlockState, group: Group, overflowed: bool) -> Gradients:
        return Gradients(block.block.for_step())

    @abstractmethod
    def _settle(self, step: Step) -> _Settled:
        """Count the step in each block, and give the block the state that the step needs."""

    @abstractmethod
    def _update(self, step: Step, settled: _Settled, broken: list[int]) -> None:
        """It ends the transport's step. ``broken`` are the links that were lost since the last."""

    def _look_ahead(self, settled: _Settled) -> None:
        """The step is whole."""

    def common_state(self) -> Any:
        state = super().common_state()
        counters = [block.counters for block in self.layout.sent]
        return state | {"counters": counters, "statistics": list(self._statistics)}

    def take_state(self, state: Any) -> None:
        super().take_state(state)
        for block, counters in zip(self.layout.sent, state["counters"], strict=True):
            if not absence.are_counters(counters):
                raise TypeError("its counters are misshapen")
            block.count(counters)
        for buffer, value in zip(self._statistics, state["statistics"], strict=True):
            buffer.copy_(value)
        if not self.federation.lossy:  # between sites, a new link sees to it
            absence.forget_duals([e for block in self.layout.sent for e in block.agents.entries])

    def _standing(self) -> Standing:
        sent = self.layout.sent
        counters = [block.counters for block in sent]
        model = [block.x for block in sent]
        return Standing(self.steps, self.layout.label, counters, [*model, *self._statistics])

    def _caught_up(self) -> bool:
        """Whether we skipped to a neighbour's step. The gradient is then out of date."""
        exchanging = self.method.exchanges_after(self.steps)
        while self.has_rejoined and exchanging and self.transport.is_asked_to_rejoin():
            self.rejoin()
        if (ahead := self.transport.catch_up(exchanging, absence.are_counters)) is None:
            return False
        for i, block in enumerate(self.layout.sent):
            block.count(ahead.counters[i])
            if ahead.model:
                block.x.copy_(ahead.model[i])
                block.write_parameters()
        theirs = ahead.model[len(self.layout.sent) :]
        for buffer, value in zip(self._statistics, theirs, strict=False):
            buffer.copy_(value)
        self.steps = ahead.steps
        self._terms = {}
        return True

    def _begin(self, step: Step, states: States) -> list[int]:
        if step.exchanges:
            self.transport.begin(self._label(), self._terms)
            self._terms = {}
        broken = self.transport.broken()
        for slot in broken:
            for name, key in self.layout.key_of.items():
                per_link = self.layout.link_states.get(name, {})
                absence.forget_link(states.get(key, {}), per_link, slot)
        return broken

    def _exchanges(self, step: Step) -> list[Exchange]:
        """None in a local step."""
        if not step.exchanges:
            return []
        up = None if step.presence is self.method.faults.whole else step.presence.up
        return self.network.exchanges(self.steps // self.method.local_steps, up)

    def _gossips(self, step: Step, exchanges: list[Exchange]) -> Callable[[Slice], Gossip]:
        """Gives each slice in turn its use of the network."""
        method, agents = self.method, self.transport.agents
        check: Callable[..., None] = partial(screen_outgoing, agents)
        if exchanges and any(is_queued(block.x) for block in step.blocks):
            check(*(matrix for block in step.blocks for matrix in block.matrices))
            check = _unchecked
        lies = method.faults.lies(agents, self.steps)
        used = [LyingExchange(each, lies) for each in exchanges] if lies else exchanges
        keys = count()

        def gossip(part: Slice) -> Gossip:
            reference = part.per_link if method.bits else None
            links = used, next(keys), check, reference, method.between_sites
            return Gossip(method.mixing, *links, step.sent, part.lane)

        return gossip

    def _count(self, sent: Traffic, presence: Presence) -> None:
        if reach := self.transport.reach():
            reached = reach[0]
            up = np.zeros_like(presence.up)
            up[self.network.held] = reach[1]
            presence = Presence(reached, up, frozenset(np.flatnonzero(~reached).tolist()))
        self.steps += 1
        self.presence = presence
        if self.method.agents > 1:
            self.traffic.rounds += sent.rounds
            self.traffic.bytes += sent.bytes

    def _label(self) -> dict[str, Any]:
        return {"the step": self.steps + 1, "what is trained": self.layout.label}


def _unchecked(*vectors: Tensor) -> None:
    """For a device on which the state was screened all at once."""


def _full_precision(blocks: list[BlockState]) -> AbstractContextManager[Any]:
    """A product that autocast rounds would leak into the duals."""
    if not (kinds := {b.x.device.type for b in blocks if is_autocast(b.x.device)}):
        return _PLAINLY
    stack = ExitStack()
    for kind in kinds:
        stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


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
