"""Where a run executes: in this process, in local workers, or in torchrun's group."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from decentral_torch.checks import explain, flag, real, unknown, whole
from decentral_torch.federation import Federation, PeerError, Processes, Refusal, Sites
from decentral_torch.training.declarations import Model, Source
from decentral_torch.training.methods import scoring
from decentral_torch.training.reporting.commands import print_any_text
from decentral_torch.training.running import folds, preview, torchrun
from decentral_torch.training.running.endings import Ending
from decentral_torch.training.running.loop import train
from decentral_torch.training.running.stopping import Stopped
from decentral_torch.training.running.workers import supervise
from decentral_torch.training.setup.settings import Config, Settings, checked_device

_BACKENDS = ("simulated", "gloo", "sites")
_MAX_PROCESSES = 256


class Job(NamedTuple):
    config: Config
    folder: Path
    choices: dict[str, str]
    timeout: float


def launch(config: Config, folder: Path, choices: dict[str, str]) -> Ending:
    for group, kind in (("model", Model), ("data", Source)):
        config = {**config, group: kind.of(config[group]).anchored(config[group])}
    if config.get("evaluate"):
        config = scoring.configured(config)
    if config.get("validate"):
        folds.check(config)
    backend = config["backend"]
    if backend["name"] not in _BACKENDS:
        raise unknown("backend", backend["name"], _BACKENDS)
    job = Job(config, folder, choices, real("backend.timeout", backend["timeout"], positive=True))
    if flag("preview", config.get("preview", False)):
        with contextlib.suppress(OSError):
            folder.rmdir()  # if Hydra made it
        with _logging(logging.INFO):
            preview.show(config)
        return Ending(0)
    if torchrun.is_active():
        if backend["name"] == "sites":
            raise ValueError("a site is one process, so run backend=sites without torchrun")
        if os.environ.get("GROUP_RANK", "0") != "0" and folder != Path():
            with contextlib.suppress(OSError):
                folder.rmdir()  # if Hydra made it: only the leader's host needs one
        return _in_group(job, torchrun.meet)
    if backend["name"] == "gloo":
        size = whole("backend.processes", backend["processes"], high=_MAX_PROCESSES)
        if size > (agents := Settings(config).agents or size):
            raise ValueError(f"{size} processes are too many for {agents} agents; use fewer")
        if size > 1:
            return supervise(partial(_in_group, job), size)
    if backend["name"] == "sites":
        place = backend["roster"], backend["site"], backend["key"]
        own = {"policy": backend.get("policy"), "record": folder / "sent.jsonl"}
        own |= {key: backend.get(key) for key in ("listen", "proxy", "deadline")}
        return _train(job, Sites(*place, wait=backend["wait"], timeout=job.timeout, **own))
    return _train(job, Federation())


def claim_device(name: str) -> tuple[torch.device, str]:
    """This process's device, and the backend that joins it to the others'."""
    device = checked_device(name)
    if device.type != "cuda":
        return device, "gloo"
    # NCCL needs a GPU for each process, which only a bare "cuda" promises.
    backend = "nccl" if device.index is None and dist.is_nccl_available() else "gloo"
    if device.index is None:
        processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        gpus = torch.cuda.device_count()
        if processes > gpus:
            raise ValueError(
                f"device=cuda gives each process a GPU, and {processes} processes have {gpus}; "
                "use fewer, or share one with device=cuda:0"
            )
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
    return device, backend


def _in_group(job: Job, meet: Callable[[timedelta], tuple[Any, int, int]]) -> Ending:
    wait = timedelta(seconds=max(job.timeout, 60))  # starting up may take longer than a step
    try:
        device, backend = claim_device(job.config["device"])
    except ValueError as error:
        return _refused(error)
    try:
        store, rank, size = meet(wait)
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=wait)
    except RuntimeError as error:
        return Ending.of(PeerError(f"the processes could not all meet: {explain(error)}"), 1)
    try:
        return _train(job, Processes(None, device, job.timeout))
    finally:
        dist.destroy_process_group()


def _train(job: Job, federation: Federation) -> Ending:
    try:
        with _logging(logging.INFO if federation.leads else logging.ERROR), federation:
            run = folds.leave_each_site_out if job.config.get("validate") else train
            run(job.config, job.folder, job.choices, federation)
    except Stopped as stopped:
        return Ending(128 + int(stopped.args[0]))
    except Refusal as error:
        return _refused(error)
    except (PeerError, FloatingPointError) as error:
        return Ending.of(error, 1)
    return Ending(0)


@contextlib.contextmanager
def _logging(level: int) -> Iterator[None]:
    print_any_text()  # a worker has a stream of its own
    logger = logging.getLogger("decentral_torch")
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Plain())
    before = logger.handlers, logger.propagate, logger.level
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.handlers, logger.propagate, level = before
        logger.setLevel(level)


def _refused(error: Exception) -> Ending:
    """Every process has this error, so one on each host says it."""
    ending = Ending.of(error, 2)
    return ending if os.environ.get("LOCAL_RANK", "0") == "0" else Ending(2)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + record.getMessage()
