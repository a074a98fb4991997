"""A step at one site. Links come and go, and a site that is behind catches up."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from decentral_torch.federation.processes import PeerError
from decentral_torch.federation.sites import frames
from decentral_torch.federation.sites.collectives import Collectives
from decentral_torch.federation.sites.lockstep import Lockstep
from decentral_torch.federation.sites.transport import SiteExchange, SiteTransport
from decentral_torch.federation.transport import Label, Traffic
from decentral_torch.gossip.network import Network
from decentral_torch.gossip.presence import Presence
from decentral_torch.step import absence
from decentral_torch.step.inner import Counters
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.method import Method
from decentral_torch.step.state import BlockState
from decentral_torch.step.stepper import Stepper

log = logging.getLogger(__name__)

_COUNTS = {"updates": int, "step": int, "momentum_steps": int, "owed": str}  # others are floats


class SiteStepper(Stepper):
    def __init__(self, method: Method, layout: Layout, lockstep: Lockstep, mark: int) -> None:
        self._lockstep, self._mark, self._node = lockstep, mark, lockstep.node
        super().__init__(method, layout, None)
        self.everyone = Collectives(lockstep, self._call)

    def __getstate__(self) -> NoReturn:
        raise TypeError("an optimizer with sites= holds connections; copy its state_dict() instead")

    @cached_property
    def network(self) -> Network:
        method, transport = self.method, SiteTransport(self._lockstep, self._open_step, self._close)
        return Network(
            method.links,
            method.mixing,
            method.bits,
            transport,
            lambda wiring: SiteExchange(wiring, transport, method.bits),
        )

    def restart(self, steps: int, traffic: Traffic) -> None:
        super().restart(steps, traffic)
        self._lockstep.restart()
        self._calls = (steps, 0)
        weights, node = self.method.links.weights, self._node
        self._paired = node.neighbours
        # How many links away each site is; their number, for one that cannot be reached.
        linked = weights.toarray() != 0  # older SciPy refuses 64-bit sparse indices here
        hops = sparse.csgraph.shortest_path(linked, unweighted=True, indices=node.me)
        self._hops: np.ndarray = hops.astype(int)

    def _ready(self, blocks: list[BlockState], states: States) -> bool:
        if self.method.exchanges_after(self.steps):
            self._lockstep.await_company((self.steps, frames.STEP))
            if self._catch_up():
                return False
        self._states = states
        self._counters = [block.counters for block in self.layout.sent]
        self._forget_broken_links()
        return True

    def _catch_up(self) -> bool:
        """Whether we skipped to a neighbour's step. The gradient is then out of date."""
        lockstep, blocks = self._lockstep, self.layout.sent
        if (found := lockstep.furthest(self.steps)) is None:
            return False
        peer, header = found
        counters = header.body["counters"]
        if header.body["trains"] != self.layout.label or len(counters) != len(blocks):
            lockstep.drop(peer, "the sites disagree on which parameters train")
            return True
        if not all(map(_are_counters, counters)):
            lockstep.reject(peer, "misshapen counters")
            return True
        model = lockstep.read_model(peer, [block.x for block in blocks])
        if peer not in lockstep.links:
            return True
        for i, block in enumerate(blocks):
            block.count(counters[i])
            if model:
                block.x.copy_(model[i])
                block.write_parameters()
        taken = " and its parameters" * bool(model)
        log.info("Took step %d%s from %s", header.at[0], taken, self._node.names[peer])
        self.steps, self._terms = header.at[0], {}
        return True

    def _forget_broken_links(self) -> None:
        while self._lockstep.broken:
            slot = self._node.neighbours.index(self._lockstep.broken.pop())
            for name, key in self.layout.key_of.items():
                per_link = self.layout.link_states.get(name, {})
                absence.forget_link(self._states.get(key, {}), per_link, slot)

    def _open_step(self, terms: Label) -> None:
        self._open((self.steps, frames.STEP), terms, self._counters)
        self._forget_broken_links()  # one may have been replaced this very moment

    @contextmanager
    def _call(self, what: str) -> Iterator[None]:
        self._calls = (self.steps, self._calls[1] + 1 if self._calls[0] == self.steps else 1)
        self._lockstep.await_company(self._calls)
        self._open(self._calls, {"the call": what}, [block.counters for block in self.layout.sent])
        try:
            yield
        except BaseException:
            self.network.transport.abandon()
            raise
        if not self._lockstep.close():
            raise PeerError(
                "no neighbour took part in this call, so it has no joint result; every site must "
                "make it, after the same step"
            )

    def _open(self, position: frames.Position, terms: Label, counters: list[Counters]) -> None:
        header = {
            "terms": {"what was agreed at the start": self._mark, **terms},
            "counters": counters,
            "trains": self.layout.label,
            "hops": self._hops.tolist(),
        }
        self._lockstep.open(position, header, lambda: [block.x for block in self.layout.sent])

    def _close(self) -> None:
        lockstep, sites = self._lockstep, len(self._hops)
        self._paired, hops = lockstep.close(), np.full(sites, sites)
        for peer, session in list(lockstep.links.items()):
            if session.header is None:
                hops[peer] = 1
            elif frames.are_whole(theirs := session.header.body["hops"], sites, 0, sites):
                hops = np.minimum(hops, np.array(theirs) + 1)
            else:
                lockstep.reject(peer, "misshapen distances")
        hops[self._node.me], self._hops = 0, hops

    def _count(self, sent: Traffic, presence: Presence) -> None:
        reached, up = self._hops < len(self._hops), np.zeros_like(presence.up)
        up[self.network.held] = [peer in self._paired for peer in self._node.neighbours]
        away = frozenset(np.flatnonzero(~reached).tolist())
        super()._count(sent, Presence(reached, up, away))


def _are_counters(given: Any) -> bool:
    if not isinstance(given, dict):
        return False
    if not given.keys() <= {*_COUNTS, "peak_step", "momentum_weight"}:
        return False
    typed = all(type(value) is _COUNTS.get(key, float) for key, value in given.items())
    return typed and all(v == "" if k == "owed" else 0 <= v < 1e18 for k, v in given.items())
