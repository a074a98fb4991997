"""One connection with one neighbour. When it ends, both ends forget what they built on it."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind, Piece, Position
from decentral_torch.federation.sites.network.pace import Pace

_MOST_WAITING = 64 << 20  # bytes; past it we stop answering, and past twice that, reading
_OVERHEAD = 500  # about what an empty frame takes in memory


@dataclass
class Parcel:
    """A message of any size, which comes in pieces."""

    about: dict[str, Any]
    data: Any = field(default_factory=bytearray)
    arrived: int = 0
    is_dropped: bool = False  # some piece was not kept
    _edges: Sequence[int] = ()  # of its buckets, if each piece is one
    _pieces: list[Any] = field(default_factory=list)
    _keeps: bool = True  # a bucket that has been taken

    @property
    def is_whole(self) -> bool:
        return bool(self.arrived == self.about["size"]) and not self.is_dropped

    @property
    def is_held(self) -> bool:
        return self.is_whole and self._keeps

    @property
    def buckets(self) -> int:
        """How many have arrived."""
        return len(self._pieces) if self._edges else int(self.is_whole)

    def come_in_buckets(self, edges: Sequence[int], keeps: bool) -> None:
        self._edges = edges
        self._keeps = keeps

    def bucket(self, index: int) -> Any:
        return self._pieces[index] if self._edges else self.data

    def take(self, index: int) -> Any:
        found = self.bucket(index)
        if not self._keeps:
            self._pieces[index] = None
        return found

    def add(self, piece: Any) -> None:
        start, self.arrived = self.arrived, self.arrived + len(piece)
        if self.arrived > self.about["size"]:
            raise BadMessage("more bytes than it had announced")
        if self.is_dropped:
            return
        if not self._edges:
            self.data[start : self.arrived] = piece
        elif self.arrived == self._edges[len(self._pieces) + 1]:
            self._pieces.append(piece)
        else:
            raise BadMessage("a piece that is no whole bucket")

    def drop(self) -> None:
        self.data = bytearray()
        self._pieces = []
        self.is_dropped = True


class Session:
    """Its fields change only under ``changed``, which all of a site's sessions share."""

    def __init__(self, peer: int, changed: threading.Condition, name: str, timeout: float) -> None:
        self.peer = peer
        self._changed = changed
        self.pace = Pace(name, timeout)
        self.role = False, False  # whether it was the caller, and a check
        self.hello: dict[str, Any] | None = None
        self.inbox: deque[Frame] = deque()
        self.ended: str | None = None  # why
        self.cancel: Callable[[], object] = lambda: None  # set by the stream that carries it
        self.ready: Frame | None = None  # the neighbour's word that its set-up is over
        self.in_use = False  # both are ready, so every step from now on includes it
        self.after: Position | None = None  # the neighbour's first call on it comes later than this
        self.header: Frame | None = None  # the latest
        self.parcel: Parcel | None = None  # the one that is arriving
        self.has_left = False  # the neighbour said goodbye
        self._waiting = self._owed = 0

    @property
    def copy(self) -> str:
        """Which running copy of the neighbour this is."""
        return str((self.hello or {}).get("copy"))

    def send(self, raw: bytes | Piece) -> None:
        if self.ended is None:
            self.pace.send(raw)

    def incoming(self, messages: Iterator[bytes]) -> Iterator[list[bytes]]:
        def asked() -> None:
            with self._changed:
                self._owed += 1
                self._answer()

        return self.pace.incoming(messages, asked)

    def deliver(self, frame: Frame) -> None:
        self._changed.wait_for(lambda: self._waiting < 2 * _MOST_WAITING or self.ended)
        if self.ended is None:
            self.inbox.append(frame)
            self.after = frame.at if frame.kind is Kind.AFTER else self.after
            self.header = frame if frame.kind is Kind.HEADER else self.header
            self._waiting += frame.size + _OVERHEAD

    def pop(self) -> Frame:
        frame = self.inbox.popleft()
        if self._waiting >= _MOST_WAITING:
            self._changed.notify_all()
        self._waiting -= frame.size + _OVERHEAD
        self._answer()
        return frame

    def end(self, reason: str) -> None:
        """What has arrived can still be read."""
        self.ended = reason
        self.pace.stop()
        self._changed.notify_all()
        self.cancel()

    def _answer(self) -> None:
        while self._owed and self._waiting < _MOST_WAITING:
            self._owed -= 1
            self.pace.answer()
