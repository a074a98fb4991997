"""A site's steps of gossip. Links come and go, and a site that is behind catches up."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from decentral_torch.federation.outgoing import Outgoing
from decentral_torch.federation.policy import Policy
from decentral_torch.federation.sites.lockstep import Lockstep
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.sites.sequencer import Sequencer
from decentral_torch.federation.transport import (
    Follower,
    Label,
    Messages,
    Standing,
    Transport,
    Valid,
    Wait,
)
from decentral_torch.topology.links import Links

log = logging.getLogger(__name__)


class SiteTransport(Transport):
    window = 4
    start_wait: float  # seconds

    def __init__(
        self, node: Node, links: Links, patience: float, policy: Policy, record: Record
    ) -> None:
        super().__init__([range(i, i + 1) for i in range(len(node.names))], node.me)
        self.node = node
        self._lockstep = Lockstep(node, patience, record)
        self.graph = links.summary
        self.sequencer = Sequencer(node, patience, policy, record)
        self._record = record
        self._optimizer: Callable[[], Callable[[], Standing] | None] = lambda: None
        # How many links away each site is; their number, for one that cannot be reached.
        linked = links.weights.toarray() != 0  # older SciPy refuses 64-bit sparse indices here
        hops = sparse.csgraph.shortest_path(linked, unweighted=True, indices=node.me)
        self._hops = self._whole = hops.astype(int)
        self._paired = node.neighbours
        self._is_open = False

    def __reduce__(self) -> NoReturn:
        raise TypeError("an optimizer with sites= holds connections; copy its state_dict() instead")

    def width(self, rows: int) -> int:
        return 1 << 19

    def restart(self, standing: Callable[[], Standing], sends: Outgoing) -> None:
        self._sends = sends
        self._optimizer = weakref.WeakMethod(standing)  # the links end with their last user
        self._lockstep.restart()
        self._paired = self.node.neighbours
        self._hops = self._whole
        self.sequencer.restart(lambda: self._standing().steps, show=self._show)

    def follow(self, optimizer: Follower) -> None:
        held: Any = weakref.ref(optimizer)
        self.sequencer.restart(lambda: held().steps if held() else self.sequencer.position[0], held)

    def rejoin(self, optimizer: Follower, wait: float | None) -> None:
        self.sequencer.rejoin(optimizer, wait or self.start_wait)

    def is_asked_to_rejoin(self) -> bool:
        position = self._standing().steps, frames.STEP
        return not self._lockstep.await_company(position, self.sequencer.is_asked_to_rejoin)

    def messages(self) -> int:
        return self.node.calls.branches

    def absent(self) -> frozenset[int]:
        return frozenset(range(len(self.blocks))) - set(self.node.calls.last.members)

    def catch_up(self, exchanging: bool, valid: Callable[[Any], bool]) -> Standing | None:
        lockstep = self._lockstep
        ours = self._standing()
        self._before = ours  # a step counts itself before it begins to send
        if not exchanging:
            return None
        lockstep.await_company((ours.steps, frames.STEP))
        if (found := lockstep.furthest(ours.steps)) is None:
            return None
        peer, header, model = *found, None
        counters = header.body["counters"]
        if header.body["trains"] != ours.label or len(counters) != len(ours.counters):
            lockstep.drop(peer, "the sites disagree on which parameters train")
        elif not all(map(valid, counters)):
            lockstep.reject(peer, "misshapen counters")
        else:
            model = lockstep.read_model(peer, ours.model)
        if peer not in lockstep.links:
            return ours._replace(model=())
        taken = " and its parameters" if model else ""
        log.info("Took step %d%s from %s", header.at[0], taken, self.node.names[peer])
        return Standing(header.at[0], ours.label, counters, model or ())

    def begin(self, label: Label, terms: Label | None) -> None:
        ours = self._before
        position = (self._before.steps, frames.STEP)
        names = [self.node.names[peer] for peer in self.node.neighbours]
        self._record("its parameters, unmasked", self._sends, to=names, step=str(ours.steps + 1))
        self._lockstep.open(position, self._header(label | (terms or {}), ours), ours.model)
        self._is_open = True
        self.node.calls.be_in_step(position)

    def broken(self) -> list[int]:
        peers = self._lockstep.broken
        self._lockstep.broken = set()
        return list(map(self.node.neighbours.index, peers))

    def carries(self, peer: int) -> bool:
        return self._lockstep.may_pair(peer)

    def post(self, sends: Messages, receives: Messages, lane: int = 0, valid: Valid = None) -> Wait:
        for peer, tensor in sends:
            self._lockstep.send(peer, tensor)
        return lambda: [p for p, into in receives if not self._lockstep.receive(p, into, valid)]

    def end(self) -> None:
        if not self._is_open:
            return
        lockstep = self._lockstep
        sites = len(self._hops)
        self._is_open = False
        self._paired = lockstep.close()
        hops = np.full(sites, sites)
        self.node.calls.be_in_step(None)
        for peer, session in list(lockstep.links.items()):
            if session.header is None:
                hops[peer] = 1
            elif frames.are_whole(theirs := session.header.body["hops"], sites, 0, sites):
                hops = np.minimum(hops, np.array(theirs) + 1)
            else:
                lockstep.reject(peer, "misshapen distances")
        hops[self.node.me] = 0
        self._hops = hops

    def abandon(self) -> None:
        self._is_open = False
        for peer in list(self._lockstep.links):
            self._lockstep.drop(peer, "our step failed")

    def reach(self) -> tuple[np.ndarray, list[bool]]:
        return self._hops < len(self._hops), [p in self._paired for p in self.node.neighbours]

    def _show(self, position: frames.Position) -> bool:
        ours = self._standing()
        return self._lockstep.show(position, self._header({}, ours), ours.model)

    def _standing(self) -> Standing:
        ask = self._optimizer()
        return ask() if ask else Standing(self.sequencer.position[0])

    def _header(self, terms: Label, ours: Standing) -> dict[str, Any]:
        return {
            "terms": self.sequencer.agreed | terms,
            "counters": ours.counters,
            "trains": ours.label,
            "hops": self._hops.tolist(),
        }
