"""Where a run executes: in this process, in local workers, or in torchrun's group."""

import contextlib
import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import tempfile
import threading
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from decentral_torch import PeerError
from decentral_torch.checks import real, unknown, whole
from decentral_torch.gossip.peers import blocks_of
from decentral_torch.training.running.folder import under_torchrun
from decentral_torch.training.running.loop import STOP_SIGNALS, Stopped, train
from decentral_torch.training.running.processes import Processes, Refusal, explain
from decentral_torch.training.setup.settings import Config, Settings

_MAX_PROCESSES = 256
_GRACE = 5  # seconds in which the others may report a failure, before they are killed


class Job(NamedTuple):
    config: Config
    folder: Path
    choices: dict[str, str]
    timeout: float


def launch(config: Config, folder: Path, choices: dict[str, str]) -> int:
    """Train, and give the exit status."""
    backend = config["backend"]
    if backend["name"] not in ("simulated", "gloo"):
        raise unknown("backend", backend["name"], ("simulated", "gloo"))
    job = Job(config, folder, choices, real("backend.timeout", backend["timeout"], positive=True))
    if under_torchrun():
        if os.environ.get("GROUP_RANK", "0") != "0" and folder != Path():
            with contextlib.suppress(OSError):
                folder.rmdir()  # if Hydra made it: only the leader's host needs one
        store, rank, size = next(dist.rendezvous("env://", timeout=timedelta(seconds=job.timeout)))
        # torchrun keeps its store across restarts, with the dead processes' addresses in it.
        attempt = store.add(f"decentral_torch/attempts/{rank}", 1)
        return _in_group(job, dist.PrefixStore(f"attempt {attempt}", store), rank, size)
    if backend["name"] == "gloo":
        size = whole("backend.processes", backend["processes"], high=_MAX_PROCESSES)
        blocks_of(Settings(config).agents or size, size)
        if size > 1:
            return _supervise(job, size)
    return _train(job)


def complain(message: str) -> None:
    print(f"error: {message}", file=sys.stderr, flush=True)


def _train(job: Job) -> int:
    processes = Processes(
        job.timeout, "cuda" if dist.is_initialized() and job.config["device"] == "cuda" else "cpu"
    )
    logger, handler = logging.getLogger("decentral_torch"), logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Plain())
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO if processes.leads else logging.ERROR)
    try:
        train(job.config, job.folder, job.choices, processes)
    except Stopped as stopped:
        return 128 + int(stopped.args[0])
    except (Refusal, PeerError, FloatingPointError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        if not isinstance(error, Refusal) or os.environ.get("LOCAL_RANK", "0") == "0":
            complain(explain(error))
        return 2 if isinstance(error, Refusal) else 1
    return 0


def _in_group(job: Job, store: Any, rank: int, size: int) -> int:
    on_gpu = job.config["device"] == "cuda" and torch.cuda.is_available()
    if on_gpu:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    wait = timedelta(seconds=max(job.timeout, 60))  # starting up may take longer than a step
    dist.init_process_group(
        "nccl" if on_gpu else "gloo", store=store, rank=rank, world_size=size, timeout=wait
    )
    try:
        return _train(job)
    finally:
        dist.destroy_process_group()


def _supervise(job: Job, size: int) -> int:
    context = multiprocessing.get_context("spawn")
    threads = max(1, torch.get_num_threads() // size)
    # The workers meet through a file, so the only ports are those that gloo picks on loopback.
    with tempfile.TemporaryDirectory() as meeting:
        workers = [
            context.Process(target=_work, args=(job, f"{meeting}/store", rank, size, threads))
            for rank in range(size)
        ]

        received: list[int] = []

        def forward(number: int, _: Any) -> None:
            """The first signal asks for a checkpoint, and the second does not wait for it."""
            for worker in workers:
                if received:
                    worker.kill()
                else:
                    worker.terminate()
            received.append(number)

        previous = [signal.getsignal(number) for number in STOP_SIGNALS]
        try:
            # Workers inherit this, so an early Ctrl-C prints no traceback from their imports.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            for worker in workers:
                worker.start()
            for number in STOP_SIGNALS:
                signal.signal(number, forward)
            status = _await(workers)
            return 128 + received[0] if received and status else status
        finally:
            for worker in workers:
                if worker.pid:
                    worker.kill()
                    worker.join()
            for number, handler in zip(STOP_SIGNALS, previous, strict=True):
                signal.signal(number, handler)


def _await(workers: list[Any]) -> int:
    status, deadline = 0, None
    running = {worker.sentinel: (rank, worker) for rank, worker in enumerate(workers)}
    while running and (deadline is None or time.monotonic() < deadline):
        for sentinel in multiprocessing.connection.wait(list(running), timeout=0.5):
            rank, worker = running.pop(sentinel)
            worker.join()
            if worker.exitcode and not status:
                status, deadline = worker.exitcode, time.monotonic() + _GRACE
                if status < 0:
                    complain(f"rank {rank} was ended by {signal.Signals(-status).name}")
    return status if status >= 0 else 128 - status


def _work(job: Job, store: str, rank: int, size: int, threads: int) -> None:
    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(GLOO_SOCKET_IFNAME=loopback, LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE=str(size))
    torch.set_num_threads(threads)
    sys.exit(_in_group(job, dist.FileStore(store, size), rank, size))


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()
