"""A step of gossip: screen, settle, update the slices, apply whole proxes, count."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.eager import is_autocast
from decentral_torch.federation.base import Federation, PeerError
from decentral_torch.federation.transport import Standing, Traffic, Transport
from decentral_torch.gossip.gossip import Gossip, Rounds
from decentral_torch.gossip.network import Exchange, Network
from decentral_torch.gossip.presence import Presence
from decentral_torch.naming import statistics
from decentral_torch.step import absence
from decentral_torch.step.base import Scales, Stepping
from decentral_torch.step.fused import Fused, Gradients
from decentral_torch.step.gossip_scheme import GossipScheme
from decentral_torch.step.groups import is_proximal, private_names, terms
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.screen import is_queued, screen_gradients, screen_outgoing
from decentral_torch.step.sizes import StepSizes, settle
from decentral_torch.step.state import BlockState, Slice
from decentral_torch.step.update import update_slice

TORN = (
    "the optimizer stopped part-way through a step, so its state is not that of the last whole "
    "step; start every process again from a checkpoint"
)

_Work = list[tuple[BlockState, StepSizes]]
_PLAINLY = nullcontext()


class Stepper(Stepping):
    method: GossipScheme
    _statistics: Sequence[Tensor] = ()  # BatchNorm's, for a site that catches up

    def __init__(
        self, method: GossipScheme, layout: Layout, federation: Federation, transport: Transport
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

    def blocks(self, groups: list[Group], states: States) -> list[BlockState]:
        if self.method.between_sites:
            found = statistics(self.layout.store.models[0], private_names(groups))
            self._statistics = list(found.values())
        return self.layout.blocks(groups, states, len(self.held), self.network.width)

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        self.steps = steps
        self.traffic = traffic
        self.torn = False
        self.presence = self.method.faults.at(steps - 1) if steps else self.method.faults.whole
        self._terms: dict[str, Any] = {}  # what neighbours must match, since the last exchange
        self.layout.forget()
        self.transport.restart(self._standing)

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
        fuses = [self._kernel.covers(block, groups[block.group]) for block in blocks]
        grads = [
            self._kernel.read(b) if fused and not overflowed else Gradients(b.block.for_step())
            for b, fused in zip(blocks, fuses, strict=True)
        ]
        if unscreened := [each.unscreened for each in grads if each.unscreened is not None]:
            screen_gradients(unscreened, agents, overflowed, asleep)
        if overflowed and method.agents == 1:
            return  # nobody is waiting, so skip it as torch.optim does
        if apart:
            when = f" at step {self.steps + 1}" if method.local_steps > 1 else ""
            self._terms |= {key + when: value for key, value in terms(groups).items()}
        shared = [groups[b.group] for b in blocks if not groups[b.group].get("private")]
        defer = method.plan.defers(any(map(is_proximal, shared)))
        self.fused = bool(fuses) and all(fuses)
        try:
            work = [(b, settle(method, b, groups[b.group], defer, scales)) for b in blocks]
            if method.faults.someone_leaves(self.steps):
                absence.forget_duals(list(states.values()))
            for block in blocks:
                block.read_parameters()
            with _full_precision(blocks), absence.unchanged(blocks, asleep) if asleep else _PLAINLY:
                sent = self._update(work, fuses, grads, presence, states)
                _apply_whole_proxes(work)
            for block in blocks:
                block.write_parameters()
            self._count(sent, presence)
        except BaseException as error:
            # Half a step leaves the duals' sum intact only if all agents are in one process.
            self.torn = apart
            self.transport.abandon()
            if isinstance(error, PeerError):
                raise PeerError(f"{error}; {TORN}") from error
            raise
        if self.transport.wire and method.is_steady and method.plan.early(defer):
            self._send_early(work)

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

    def _update(
        self,
        work: _Work,
        fuses: list[bool],
        grads: list[Gradients],
        presence: Presence,
        states: States,
    ) -> Traffic:
        method, network, transport = self.method, self.network, self.transport
        check: Callable[..., None] = partial(screen_outgoing, transport.agents)
        exchanges: list[Exchange] = []
        if method.exchanges_after(self.steps):
            transport.begin(self._label(), self._terms)
            self._terms = {}
            if any(is_queued(block.x) for block, _ in work):
                check(*(matrix for block, _ in work for matrix in block.matrices))
                check = _unchecked
            up = None if presence is method.faults.whole else presence.up
            exchanges = network.exchanges(self.steps // method.local_steps, up)
        for slot in transport.broken():
            for name, key in self.layout.key_of.items():
                per_link = self.layout.link_states.get(name, {})
                absence.forget_link(states.get(key, {}), per_link, slot)
        sent = Traffic()
        keys = count()

        def jobs() -> Iterator[Rounds[None]]:
            for (block, sizes), fused, given in zip(work, fuses, grads, strict=True):
                used = [] if sizes.private else exchanges
                if fused:
                    yield from self._kernel.update(block, sizes, given.starts, used, sent)
                    continue
                for part in block.slices:
                    reference = part.per_link if method.bits else None
                    gossip = None
                    if used:
                        links = (used, next(keys), check, reference, method.between_sites, sent)
                        gossip = Gossip(method.mixing, *links)
                    yield update_slice(method, sizes, part, gossip)

        _interleave(jobs(), transport.window)
        transport.end()
        return sent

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

    def _send_early(self, work: _Work) -> None:
        """Start what the next step sends before it needs a gradient."""
        if self.method.exchanges_after(self.steps):
            self.transport.begin(self._label(), None)
            for key, (sizes, part) in enumerate(_sent(work)):
                opening = [part.x, part.state["z"]] if sizes.keeps_z else [part.x]
                if not is_queued(part.x):  # checking that it still holds would stall
                    self.network.anticipate(key, opening)

    def _label(self) -> dict[str, Any]:
        return {"the step": self.steps + 1, "what is trained": self.layout.label}


def _sent(work: _Work) -> list[tuple[StepSizes, Slice]]:
    return [(sizes, part) for block, sizes in work if not sizes.private for part in block.slices]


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
