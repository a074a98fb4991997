"""The sites' processes: labelling their output, starting them again, and ending them."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from decentral_torch.scripts.launch import AGAIN, BEGAN, GONE, Launch

_GRACE = 15  # seconds in which a site may save and leave, before it is killed
_PROGRESS = 5  # seconds between the lines of a progress bar
_CATCH_UPS = 20  # starts for a site that fell behind, beside those after a crash
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_printing = threading.Lock()


class Child:
    status: int | None = None  # once it has ended for good
    _process: subprocess.Popen[bytes]

    def __init__(
        self, launch: Launch, command: list[str], environment: dict[str, str], restarts: int
    ) -> None:
        self.launch = launch
        self.label = f"[{launch.site}]"
        self._command = command
        self._environment = environment
        self._restarts = restarts
        self._catch_ups = _CATCH_UPS
        self._is_stopping = False

    def start(self) -> None:
        # In a group of its own, it gets Ctrl-C once, and its loader's workers can be ended with it.
        self._process = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL if self.launch.is_rehearsal else None,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=_dying_with_us(),
        )
        streams = (self._process.stdout, sys.stdout), (self._process.stderr, sys.stderr)
        self._relays = [threading.Thread(target=self._relay, args=s, daemon=True) for s in streams]
        for relay in self._relays:
            relay.start()

    def poll(self) -> None:
        if self.status is not None or (code := self._process.poll()) is None:
            return
        self.kill()
        for relay in self._relays:
            relay.join(2)
        launch = self.launch
        how = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
        fell_behind = launch.note(AGAIN).exists() and self._catch_ups > 0
        launch.note(AGAIN).unlink(missing_ok=True)
        if code and not self._is_stopping and (fell_behind or self._restarts):
            if fell_behind:
                self._catch_ups -= 1
            else:
                self._restarts -= 1
            self._say(f"{'fell behind' if fell_behind else how}, and is started again", sys.stderr)
            self.start()
            return
        if code and not self._is_stopping:
            self._say(how, sys.stderr)
        elif not (self._is_stopping or launch.note(BEGAN).exists()):
            self._say("ended without calling dt.federate, so it met no other site", sys.stderr)
        self.status = 128 - code if code < 0 else code
        launch.note(GONE).touch()

    def interrupt(self) -> None:
        self._is_stopping = True
        if self.status is None:
            self._process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)

    def kill(self) -> None:
        """With whatever it started, which may hold its port."""
        with contextlib.suppress(OSError):
            if os.name == "posix":
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def _relay(self, source: Any, target: Any) -> None:
        rest = b""
        shown = time.monotonic()
        is_muted = False
        while data := source.read1():
            *lines, rest = re.split(rb"(\r?\n|\r)", rest + data)
            for line, end in zip(lines[::2], lines[1::2], strict=True):
                # Where Ctrl-C struck is of no interest.
                is_muted |= self._is_stopping and line.startswith(b"Traceback")
                is_redrawn = end == b"\r"
                if is_redrawn and line.strip() and time.monotonic() - shown > _PROGRESS:
                    is_redrawn = False
                    shown = time.monotonic()
                if not (is_muted or is_redrawn):
                    self._say(line.decode(errors="replace"), target)
        if rest and not is_muted:
            self._say(rest.decode(errors="replace"), target)
        source.close()

    def _say(self, text: str, target: Any) -> None:
        text = re.sub(r"\x1b\[\d*A", "", text)  # a bar may not move up into another site's line
        with _printing, contextlib.suppress(OSError):
            encoding = target.encoding or "utf-8"
            line = f"{self.label} {text}".encode(encoding, "replace").decode(encoding)
            print(line, file=target, flush=True)


def supervise(children: list[Child]) -> int:
    """The status of the first site that failed, or else 0. A second Ctrl-C waits for nobody."""
    received: list[int] = []
    previous = [signal.signal(n, lambda number, _: received.append(number)) for n in _SIGNALS]
    width = max(len(child.label) for child in children)
    running = []
    status = 0
    deadline = None
    try:
        for child in children:
            child.label = child.label.ljust(width)
            child.start()
            running.append(child)
        while running:
            if received and deadline is None:
                deadline = time.monotonic() + _GRACE
                for child in running:
                    child.interrupt()
            for child in running:
                if deadline and (len(received) > 1 or time.monotonic() > deadline):
                    child.kill()
                child.poll()
                status = status or child.status or 0
            running = [child for child in running if child.status is None]
            time.sleep(0.05)
    finally:
        for child in running:
            child.kill()
        for number, handler in zip(_SIGNALS, previous, strict=True):
            signal.signal(number, handler)
    if received:
        print("Stopped. The same command goes on from the last checkpoint.", file=sys.stderr)
    return 128 + received[0] if received else status


def _dying_with_us() -> Callable[[], Any] | None:
    """A launcher that is killed can end nobody, so Linux is asked to."""
    if sys.platform != "linux":
        return None
    control = ctypes.CDLL(None).prctl
    return lambda: control(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
