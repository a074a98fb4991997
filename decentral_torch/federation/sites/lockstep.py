"""Pairing each of this site's steps of gossip with the same one at its neighbours.

A step opens with a header that has its position. A link carries the step only if both ends open
the same position. The site that is ahead waits, and the one that is behind skips forward, so
the site that is furthest behind never waits for a header, and nothing can deadlock.
"""

from __future__ import annotations

import ctypes
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import differences
from decentral_torch.federation.base import CutOff
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import (
    MARKS,
    PIECE,
    STEP,
    BadMessage,
    Frame,
    Kind,
    Position,
)
from decentral_torch.federation.sites.network.pace import bundled
from decentral_torch.federation.sites.network.session import Session
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.transport import OWN_MODEL

_NUMBERS = bytes([Kind.NUMBERS])
_WORTH_A_MESSAGE = 1 << 14
_FEW = 1 << 11  # bytes that Python checks sooner than torch would
_REALS: dict[torch.dtype, Any] = {torch.float32: "f", torch.float64: "d"}


class Lockstep:
    """Only the training thread uses it."""

    def __init__(self, node: Node, patience: float, record: Record) -> None:
        self.node = node
        self._patience = patience
        self._record = record
        self.links: dict[int, Session] = {}
        self.broken = set(node.neighbours)  # whose per-link state is yet to be forgotten
        self._new: set[int] = set()  # not yet told where we are
        self._paired: dict[int, bool | None] = {}  # in the open step; None until its header is read
        self._terms: dict[str, Any] = {}
        self._alone_since: float | None = None
        self._unsent: dict[Session, list[bytes]] = defaultdict(list)  # they go together

    def restart(self) -> None:
        """Our state was replaced, so no link's history holds."""
        with self.node.changed:
            self.node.position = None
            self.node.fresh = True
            for peer in list(self.links):
                self.drop(peer, "we loaded another state")
            for session in self.node.live():
                if session.in_use:
                    self.node.end(session, "we loaded another state")
        self.broken = set(self.node.neighbours)

    def await_company(self, position: Position, or_else: Callable[[], bool] = bool) -> bool:
        """True once some neighbour can take this position, or has opened a later one."""
        node = self.node

        def has_company() -> bool:
            self._take_in_links()
            return any(_is_company(session, position) for session in self.links.values())

        with node.changed:
            self._join(position[0])
            alone = time.monotonic() - (self._alone_since or time.monotonic())
            left = self._patience - alone
            if left > 0 and node.wait(
                lambda: has_company() or or_else(), lambda: node.neighbours, left
            ):
                return has_company()
        self._alone_since = None
        raise CutOff(
            f"{node.names[node.me]} is cut off from all its neighbours, "
            f"{node.described(node.neighbours)}, and will not train alone"
        )

    def furthest(self, steps: int) -> tuple[int, Frame] | None:
        """The neighbour that is most steps ahead, if any is, with its latest header."""
        with self.node.changed:
            headers = [(p, s.header) for p, s in self.links.items() if s.header and not s.ended]
        ahead = [(peer, header) for peer, header in headers if header.at[0] > steps]
        return max(ahead, key=lambda pair: (pair[1].at[0], self._has_model(pair[0])), default=None)

    def read_model(self, peer: int, like: Sequence[Tensor]) -> list[Tensor] | None:
        """The parameters that this neighbour sent for us to catch up with, if it did."""
        if not self._has_model(peer):
            return None
        with self.node.changed:
            while self.links[peer].pop().kind is not Kind.MODEL:
                pass
        model = [torch.empty_like(tensor) for tensor in like]
        return model if all(self._read(peer, tensor) for tensor in model) else None

    def open(self, position: Position, header: dict[str, Any], model: Sequence[Tensor]) -> None:
        with self.node.changed:
            self._take_in_links()
            self.node.position = position
        self._paired = dict.fromkeys(self.links)
        self._terms = header["terms"]
        raw = frames.encode(Kind.HEADER, at=position, **header)
        for peer, session in self.links.items():
            assert session.ready
            behind = session.ready.body["fresh"] and session.ready.body["steps"] < position[0]
            if behind and peer in self._new:
                about = {"to": [self.node.names[peer]], "step": str(position[0])}
                self._record("a state to catch up with", OWN_MODEL, **about)
                self._unsent[session].append(frames.encode(Kind.MODEL, at=position))
                for tensor in model:
                    self.send(peer, tensor)
            self._unsent[session].append(raw)
        self._new.clear()

    def show(self, position: Position, header: dict[str, Any], model: Sequence[Tensor]) -> bool:
        """We are in a call, so neighbours that are behind must skip to it. Has any passed it?"""
        self._join(position[0])
        self._take_in_links()
        assert self.node.position
        if self._new or self.node.position < (position[0], 1):
            self.open(position, header, model)
            self._flush()
            self._paired = {}
        return any(s.header and s.header.at >= (position[0], STEP) for s in self.links.values())

    def close(self) -> list[int]:
        """End the step, and give the neighbours that were in it throughout."""
        paired = [peer for peer in list(self._paired) if self.is_paired(peer)]
        if paired:
            self.node.fresh = False
            self._alone_since = None
        else:
            self._alone_since = self._alone_since or time.monotonic()
        self._paired = {}
        return paired

    def may_pair(self, peer: int) -> bool:
        return self._paired.get(peer, False) is not False

    def is_paired(self, peer: int) -> bool:
        """Whether this neighbour is in the open step. It waits until that is known."""
        self._flush()
        if self._paired.get(peer, False) is None:
            self._paired[peer] = self._pair(peer)
        return bool(self._paired.get(peer))

    def send(self, peer: int, tensor: Tensor) -> None:
        if self.may_pair(peer):
            is_plain = tensor.is_cpu and tensor.is_contiguous()
            data = _bytes(tensor := tensor if is_plain else tensor.cpu().contiguous())
            for start in range(0, len(data), PIECE):
                self._unsent[self.links[peer]].append(_NUMBERS + data[start : start + PIECE])
            if len(data) > _WORTH_A_MESSAGE:
                self._flush()

    def receive(
        self, peer: int, into: Tensor, valid: Callable[[Tensor], object] | None = None
    ) -> bool:
        """Fill a tensor. Unless this returns true, what it holds must not be used."""
        return self.is_paired(peer) and self._read(peer, into, valid)

    def reject(self, peer: int, what: str) -> None:
        self.node.reject(self.links[peer], BadMessage(what))
        self.drop(peer, what)

    def drop(self, peer: int, reason: str) -> None:
        if session := self.links.pop(peer, None):
            self.node.end(session, reason)
            session.inbox.clear()
            self.broken.add(peer)
            self._paired[peer] = False

    def _flush(self) -> None:
        """Before any wait."""
        while self._unsent:
            session, raws = self._unsent.popitem()
            for raw in bundled(raws):
                session.send(raw)

    def _join(self, steps: int) -> None:
        """Wait for every neighbour that is coming, so that an unbroken run uses every link."""
        node = self.node
        started = time.monotonic()
        if node.position is not None:
            return
        node.become_ready(steps)

        def expected() -> list[int]:
            ready = [session.ready.body["steps"] for session in node.live() if session.ready]
            if max(ready, default=0) > steps:
                return []  # they did not wait for us
            linked = {session.peer: session.in_use for session in node.live()}
            early = time.monotonic() - started < node.timeout
            return [peer for peer in node.neighbours if not linked.get(peer, not early)]

        node.wait(lambda: not expected(), expected, math.inf)

    def _take_in_links(self) -> None:
        for peer, session in self.node.sessions.items():
            if session.in_use and session is not self.links.get(peer) and _has_more(session):
                self.links[peer] = session
                self.broken.add(peer)
                self._new.add(peer)
        for peer in [peer for peer, session in self.links.items() if not _has_more(session)]:
            self.drop(peer, "")

    def _pair(self, peer: int) -> bool:
        session = self.links[peer]
        position = self.node.position
        assert position
        with self.node.changed:
            while frame := self._front(peer):
                if frame.kind in MARKS and frame.at >= position:
                    if frame.at > position or frame.kind is Kind.AFTER:
                        if session.ended:
                            self.drop(peer, "")
                        return False
                    if frame.kind is Kind.HEADER:
                        return self._agrees(peer, session.pop().body["terms"])
                session.pop()  # of a call, or of a step that we did not take
        return False

    def _agrees(self, peer: int, theirs: dict[str, Any]) -> bool:
        if found := differences(theirs | self._terms, self._terms | theirs, "here", "there"):
            self.drop(peer, f"the sites disagree: {found[:500]}")
        return not found

    def _front(self, peer: int) -> Frame | None:
        """A neighbour that is only slow is waited for, however long."""
        session = self.links[peer]
        if not session.inbox:
            self.node.wait(lambda: session.inbox or session.ended, lambda: [peer], math.inf)
        if not session.inbox:
            self.drop(peer, "we were asked to stop")
        return session.inbox[0] if session.inbox else None

    def _next(self, peer: int, kind: Kind) -> Frame | None:
        with self.node.changed:
            frame = self._front(peer) and self.links[peer].pop()
        if frame and frame.kind is not kind:
            self.reject(peer, f"a {frame.kind.name.lower()} message out of turn")
            return None
        return frame

    def _read(
        self, peer: int, into: Tensor, valid: Callable[[Tensor], object] | None = None
    ) -> bool:
        landing = into if into.is_cpu else torch.empty_like(into, device="cpu")
        data = _bytes(landing)
        for start in range(0, len(data), PIECE):
            if (frame := self._next(peer, Kind.NUMBERS)) is None:
                return False
            if len(frame.body) != len(part := data[start : start + PIECE]):
                self.reject(peer, f"{len(frame.body):,} bytes, where {len(part):,} were due")
                return False
            part[:] = frame.body
        if not (valid(landing) if valid else is_finite(landing, data)):
            self.reject(peer, "numbers that are not finite")
            return False
        if landing is not into:
            into.copy_(landing)
        return True

    def _has_model(self, peer: int) -> bool:
        with self.node.changed:
            return any(frame.kind is Kind.MODEL for frame in self.links[peer].inbox)


def is_finite(tensor: Tensor, data: memoryview) -> bool:
    if len(data) <= _FEW and (kind := _REALS.get(tensor.dtype)):
        return all(map(math.isfinite, data.cast(kind)))
    return math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def _has_more(session: Session) -> bool:
    """A neighbour that has left may have sent its last step first."""
    return session.ended is None or any(frame.kind is Kind.HEADER for frame in session.inbox)


def _is_company(session: Session, position: Position) -> bool:
    header = session.header
    if header and header.at >= position:
        return session.ended is None or header.at == position
    return session.ended is None and session.after is not None and session.after < position


def _bytes(tensor: Tensor) -> memoryview:
    """The caller keeps it alive. torch's own operations would each hand other threads the GIL."""
    assert tensor.is_cpu and tensor.is_contiguous()
    return _memory(tensor.data_ptr(), tensor.nbytes)


@lru_cache(64)
def _memory(address: int, size: int) -> memoryview:
    return memoryview((ctypes.c_ubyte * size).from_address(address)).cast("B")
