"""Large things that some sites hold. One that lacks a thing fetches it from any neighbour."""

from __future__ import annotations

import hashlib
import weakref
from typing import TYPE_CHECKING

from decentral_torch.federation.base import PeerError
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import PIECE, BadMessage, Frame, Kind
from decentral_torch.federation.sites.network.session import Session

if TYPE_CHECKING:  # it loads gRPC, which a process that connects to no site must not start
    from decentral_torch.federation.sites.network.neighbours import Neighbours

_MOST_THINGS = 1000


def name_of(data: bytes | bytearray) -> str:
    return hashlib.sha256(data).hexdigest()


class BlobStore:
    """It changes only under the node's lock."""

    def __init__(self, node: Neighbours) -> None:
        self._node = node
        self._held = dict[str, bytes]()
        self._offers = weakref.WeakKeyDictionary[Session, set[str]]()
        self._source: Session | None = None
        self._arrived = bytearray()
        self._size = 0

    def put(self, name: str, data: bytes) -> None:
        self._held[name] = data
        self._node.broadcast(self.offers())

    def offers(self) -> list[bytes]:
        return [frames.encode(Kind.OFFER, name=name) for name in self._held]

    def fetch(self, name: str, size: int, patience: float) -> bytes:
        node = self._node
        self._size = size

        def is_here() -> bool:
            if self._source and len(self._arrived) == size:
                if name_of(self._arrived) == name:
                    return True
                node.reject(self._source, BadMessage("other bytes than the sites had named"))
            if self._source is None or self._source.ended:
                sources = (s for s in node.live() if name in self._offers.get(s, ()))
                self._source = next(sources, None)
                self._arrived = bytearray()
                if self._source:
                    self._source.send(frames.encode(Kind.WISH, name=name))
            return False

        if not node.wait(is_here, lambda: node.neighbours, patience):
            raise PeerError(f"gave up waiting for {node.described(node.neighbours)} to pass it on")
        data = bytes(self._arrived)
        self._source = None
        self._arrived = bytearray()
        return data

    def receive(self, session: Session, frame: Frame) -> None:
        offers = self._offers.setdefault(session, set())
        if frame.kind is Kind.GOODS and session is self._source:
            self._arrived += frame.body[: self._size - len(self._arrived)]
        elif frame.kind is Kind.GOODS or len(offers) > _MOST_THINGS:
            raise BadMessage("what we had not asked for")
        elif (name := frame.body["name"][:64]) not in offers:
            offers.add(name)  # it has it, or soon will
            data = self._held.get(name, b"") if frame.kind is Kind.WISH else b""
            for start in range(0, len(data), PIECE):
                session.send(bytes([Kind.GOODS]) + data[start : start + PIECE])
