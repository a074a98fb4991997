"""Sends no faster than a link carries, so that the pings which show it alive wait behind little.

Only a window of bytes may be under way. The sender asks whether they have arrived, and sizes the
window by how long the answers take. A frame that does not fit goes in parts.
"""

import logging
import math
import queue
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator

from decentral_torch.federation.sites.network.frames import MAX_BYTES, BadMessage, Kind, Piece

log = logging.getLogger(__name__)

WIDEST = 32 << 20
_NARROWEST = 8 << 10
_FIRST_REPORT, _LATER_REPORTS = 10, 20  # seconds into a transfer
_ASK, _ANSWER, _PART, _LAST, _PROGRESS = (
    bytes([kind]) for kind in (Kind.ASK, Kind.ANSWER, Kind.PART, Kind.LAST, Kind.PROGRESS)
)
_BUNDLE = bytes([Kind.BUNDLE])
_MOST_BUNDLED = 1 << 16
_FIGURES = struct.Struct("<QQf")  # bytes that have arrived, bytes that have not, and seconds


class Pace:
    """Any thread may ``send``, ``answer`` and ``stop``. The stream's own two do the rest."""

    def __init__(self, name: str, timeout: float) -> None:
        self._name = name
        self._queueing = min(1.0, timeout / 8)
        self.moved = 0.0  # when a transfer last got on, in either direction
        self.queued = 0
        self._events: queue.SimpleQueue[bytes | Piece | Kind | None] = queue.SimpleQueue()
        self._frames: deque[bytes | Piece] = deque()
        self._start = 0  # of what is left of the first frame
        self._window = 4.0 * _NARROWEST
        self._quickest = math.inf
        self._sent = self._asked = self._arrived = 0
        self._questions: deque[tuple[float, int, int]] = deque()  # when, and two of those counts
        self._transfer: tuple[float, int, float] | None = None  # since, from, and its next report

    def send(self, raw: bytes | Piece) -> None:
        self._events.put(raw)

    def answer(self) -> None:
        self._events.put(Kind.ASK)

    def stop(self) -> None:
        self._events.put(None)

    def outgoing(self) -> Iterator[bytes]:
        while True:
            if self._sent - self._asked >= self._window / 4:
                self._questions.append((time.monotonic(), self._sent, self._arrived))
                self._asked = self._sent
                yield _ASK
            elif self._events.empty() and (message := self._next()):
                self._sent += len(message)
                yield message
            elif (event := self._events.get()) is None:
                return
            elif event is Kind.ASK:
                yield _ANSWER
            elif event is Kind.ANSWER:
                yield from self._answered()
            elif isinstance(event, bytes | Piece):
                self._frames.append(event)
                self.queued += len(event)

    def incoming(
        self, messages: Iterator[bytes], asked: Callable[[], None]
    ) -> Iterator[list[bytes]]:
        """Whole frames, as they came together. Whoever is ``asked`` answers once it has room."""
        parts = list[memoryview]()
        size = 0
        for message in messages:
            if (kind := message[:1]) in (_PART, _LAST):
                parts.append(memoryview(message)[1:])
                if (size := size + len(message) - 1) > MAX_BYTES or len(message) == 1:
                    raise BadMessage(f"an empty part, or parts of over {MAX_BYTES:,} bytes")
                if kind == _LAST:
                    yield _opened(b"".join(parts))
                    parts = []
                    size = 0
            elif kind == _ASK:
                self.moved = time.monotonic()
                asked()
            elif kind == _ANSWER:
                self._events.put(Kind.ANSWER)
            elif kind == _PROGRESS and len(message) == 1 + _FIGURES.size:
                self._report("Receiving from", *_FIGURES.unpack(message[1:]))
            else:
                yield _opened(message)

    def _next(self) -> bytes | None:
        if not self._frames:
            return None
        first = self._frames[0]
        frame = self._frames[0] = first.take() if isinstance(first, Piece) else first
        start = self._start
        room = self._window - (self._sent - self._arrived)
        share = int(self._window / 4) + 1
        end = len(frame) if len(frame) - start <= room else min(len(frame), start + share)
        if end - start > room:
            self._transfer = self._transfer or (time.monotonic(), self._arrived, _FIRST_REPORT)
            return None
        self.queued -= end - start
        self._start = end % len(frame)
        if end == len(frame):
            self._frames.popleft()
            self._transfer = self._transfer if self._frames else None
        if end - start == len(frame):
            return frame
        return (_PART if self._start else _LAST) + frame[start:end]

    def _answered(self) -> Iterator[bytes]:
        if not self._questions:
            return
        asked, self._arrived, before = self._questions.popleft()
        now = self.moved = time.monotonic()
        self._quickest = min(self._quickest, delay := max(now - asked, 1e-6))
        ratio = (self._quickest + self._queueing) / delay
        # The added bytes let two directions that slow each other's answers share alike.
        fitting = min(WIDEST, (self._arrived - before) * min(ratio, 4) + _NARROWEST)
        if ratio < 1:
            self._window = max(min(fitting, self._window + _NARROWEST), self._window / 2)
        elif self._transfer:  # a window that held nothing back has not been put to the test
            self._window = max(fitting, self._window)
        if self._transfer and now - self._transfer[0] >= self._transfer[2]:
            since, first, _ = self._transfer
            self._transfer = since, first, now - since + _LATER_REPORTS
            figures = self._arrived - first, self._sent - self._arrived + self.queued, now - since
            self._report("Sending to", *figures)
            yield _PROGRESS + _FIGURES.pack(*figures)

    def _report(self, what: str, done: int, left: int, seconds: float) -> None:
        amounts = f"{done / 1e6:,.1f} MB so far, and {left / 1e6:,.1f} MB to come"
        log.info("%s %s at %s: %s", what, self._name, rate(done / max(seconds, 1)), amounts)


def bundled(frames: list[bytes]) -> list[bytes]:
    """A message costs gRPC and its threads more than a small model's step does."""
    if len(frames) < 2 or sum(map(len, frames)) > _MOST_BUNDLED:
        return frames
    return [_BUNDLE + b"".join(len(raw).to_bytes(2, "little") + raw for raw in frames)]


def _opened(message: bytes) -> list[bytes]:
    if message[:1] != _BUNDLE:
        return [message]
    frames = []
    start = 1
    while start < len(message):
        size = int.from_bytes(message[start : start + 2], "little")
        if not size or (start := start + 2 + size) > min(len(message), 4 * _MOST_BUNDLED):
            raise BadMessage("a misshapen bundle")
        frames.append(message[start - size : start])
    return frames


def rate(bytes_per_second: float) -> str:
    mbit = 8e-6 * bytes_per_second
    return f"{mbit:,.{0 if mbit >= 10 else 1 if mbit >= 1 else 2}f} Mbit/s"
