"""``backend=gloo``: processes on this machine, which stop together and outlive no one."""

import json
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from decentral_torch.training.running.endings import Ending
from decentral_torch.training.running.stopping import STOP_SIGNALS

_GRACE = 5  # seconds in which the others may report a failure, before they are killed
_LOOPBACK = {"linux": "lo", "darwin": "lo0"}  # Windows has no name for it

_Work = Callable[[Any], Ending]  # takes a function that gives the store, the rank and the size


def supervise(work: _Work, size: int) -> Ending:
    context = multiprocessing.get_context("spawn")
    threads = max(1, torch.get_num_threads() // size)
    # Closing this asks for a checkpoint. On Windows, terminate() would leave no time for one.
    asked, ask = context.Pipe(duplex=False)
    # The workers meet through a file, so the only ports are those that gloo picks.
    with tempfile.TemporaryDirectory() as meeting, asked, ask:
        workers = [
            context.Process(target=_work, args=(work, Path(meeting), rank, size, threads, asked))
            for rank in range(size)
        ]
        received: list[int] = []

        def forward(number: int, _: Any) -> None:
            """The first signal asks for a checkpoint, and the second does not wait for it."""
            ask.close()
            for worker in workers if received else ():
                worker.kill()
            received.append(number)

        previous = [signal.getsignal(number) for number in STOP_SIGNALS]
        try:
            # Workers inherit this, so an early Ctrl-C prints no traceback from their imports.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            with _spawning():
                for worker in workers:
                    worker.start()
            for number in STOP_SIGNALS:
                signal.signal(number, forward)
            status, errors = _await(workers)
        finally:
            for worker in workers:
                if worker.pid:
                    worker.kill()
                    worker.join()
            for number, handler in zip(STOP_SIGNALS, previous, strict=True):
                signal.signal(number, handler)
        for report in sorted(Path(meeting).glob("errors-*")):
            errors += tuple(json.loads(report.read_text() or "[]"))
    return Ending(128 + received[0] if received and status else status, errors)


@contextmanager
def _spawning() -> Iterator[None]:
    """A worker inherits the default start method, and knows nothing of joblib's."""
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(before, force=True)


def _await(workers: list[Any]) -> Ending:
    ending = Ending(0)
    deadline = None
    running = {worker.sentinel: (rank, worker) for rank, worker in enumerate(workers)}
    while running and (deadline is None or time.monotonic() < deadline):
        for sentinel in multiprocessing.connection.wait(list(running), timeout=0.5):
            rank, worker = running.pop(sentinel)
            worker.join()
            if (code := worker.exitcode) and not ending.status:
                ending = Ending(code)
                deadline = time.monotonic() + _GRACE
                if code < 0:
                    how = f"rank {rank} was ended by {signal.Signals(-code).name}"
                    ending = Ending(128 - code, (how,))
    return ending


def _work(work: _Work, meeting: Path, rank: int, size: int, threads: int, asked: Any) -> None:
    def follow_parent() -> None:
        parent: Any = multiprocessing.parent_process()
        multiprocessing.connection.wait([asked, parent.sentinel])
        if parent.is_alive():
            signal.raise_signal(signal.SIGTERM)
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    os.environ.update(LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE=str(size))
    if sys.platform in _LOOPBACK:
        os.environ["GLOO_SOCKET_IFNAME"] = _LOOPBACK[sys.platform]
    torch.set_num_threads(threads)
    ending = work(lambda _: (dist.FileStore(str(meeting / "store"), size), rank, size))
    (meeting / f"errors-{rank:03d}").write_text(json.dumps(ending.errors))
    sys.exit(ending.status)
