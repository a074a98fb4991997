"""Stopping a run on a signal."""

import signal
import time
from typing import Any

from decentral_torch.federation import Federation

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(Exception):
    """A signal ended the run, after a checkpoint. The argument is its number."""


class Stop:
    """Turns Ctrl-C and SIGTERM into a step at which all processes stop together."""

    def __init__(self, federation: Federation) -> None:
        self._federation = federation
        self._crew = federation.crew
        self._received = 0
        self._stride = self._left = 1
        self._asked = time.monotonic()

    def __enter__(self) -> "Stop":
        self._previous = [signal.signal(number, self._note) for number in STOP_SIGNALS]
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in zip(STOP_SIGNALS, self._previous, strict=True):
            signal.signal(number, handler)

    def poll(self) -> int:
        """The signal that any process got, or 0. Processes confer about twice a second."""
        if self._crew.size == 1:
            return self._received
        self._left -= 1
        if self._left:
            return 0
        votes = self._crew.gather([self._received, time.monotonic() - self._asked]).values()
        received, elapsed = map(max, zip(*votes, strict=True))
        self._stride = self._left = max(1, int(self._stride * min(4, 0.5 / max(elapsed, 1e-6))))
        self._asked = time.monotonic()
        return int(received)

    def _note(self, number: int, _: Any) -> None:
        if self._received and self._crew.size == 1:
            raise KeyboardInterrupt  # a second one does not wait for the checkpoint
        self._received = self._received or number
        self._federation.interrupt()
