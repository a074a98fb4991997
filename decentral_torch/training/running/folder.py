"""The run's folder: its name, who may write to it, and what to resume from."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from decentral_torch.training.running import torchrun


def default_folder(resume: object) -> str:
    if torchrun.is_follower():
        return "."  # only the leader writes anything
    if resume is not None and Path(str(resume), "config.yaml").is_file():
        return str(resume)
    return f"outputs/{_job()}"


def existing(folder: Path) -> dict[int, Path]:
    """A run folder's checkpoints by step, newest first."""
    matches = (re.fullmatch(r"step-(\d+)\.pt", p.name) for p in folder.glob("checkpoints/*"))
    found = {int(match[1]): folder / "checkpoints" / match[0] for match in matches if match}
    return dict(sorted(found.items(), reverse=True))


@contextmanager
def claimed(folder: Path, resume: object) -> Iterator[Path | None]:
    """Hold the folder for this run, and give the place to resume from, if any."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=3)  # a killed run's workers take a moment to follow it
    except filelock.Timeout:
        raise ValueError(f"another run is using {folder}; choose another hydra.run.dir") from None
    try:
        source = _source(folder, resume)
        marker = folder / ".job"
        # The job's own mark shows a restart by torchrun, and not someone else's folder.
        restarted = torchrun.is_active() and marker.exists() and marker.read_text() == _job()
        if restarted and existing(folder):
            source = folder
        own = source is not None and folder.resolve() in (
            source.resolve(),
            *source.resolve().parents[:2],
        )
        if existing(folder) and not own:
            raise ValueError(
                f"{folder} holds another run's checkpoints; continue that run with "
                f"resume={folder}, or choose another hydra.run.dir"
            )
        if torchrun.is_active():
            marker.write_text(_job())
        yield source
    finally:
        lock.release()


def _source(folder: Path, resume: object) -> Path | None:
    if resume is None:
        return None
    source = Path(str(resume)).expanduser()
    if not source.exists():
        raise ValueError(f"there is no {source} to resume from; give a run folder or a checkpoint")
    is_run = (source / "config.yaml").exists() or existing(source) or source.name == "checkpoints"
    if source.is_dir() and not is_run and source.resolve() != folder.resolve():
        raise ValueError(f"{source} is not a run's folder; give one that holds checkpoints/")
    return source


def _job() -> str:
    """A name for this launch. torchrun's agent outlives restarts, so it gives the same one."""
    pid = os.getpid()
    began = time.time()
    if torchrun.is_active():
        agent = torchrun.agent()
        pid = agent.pid
        began = agent.create_time()
    return time.strftime(f"%Y-%m-%d_%H-%M-%S_{pid}", time.localtime(began))
