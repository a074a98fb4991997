"""Running under ``torchrun``, whose agent and store outlive the processes that it restarts."""

import contextlib
import os
import secrets
import time
from datetime import timedelta
from typing import Any

import psutil

_MARK = "TORCHELASTIC_ERROR_FILE"  # the agent gives each process, at each start, its own


def is_active() -> bool:
    return "RANK" in os.environ and "WORLD_SIZE" in os.environ


def is_follower() -> bool:
    return is_active() and os.environ["RANK"] != "0"


def restarts() -> int:
    """How often the launcher, or Slurm, has started this job again."""
    counts = (os.environ.get(f"{who}_RESTART_COUNT", "") for who in ("TORCHELASTIC", "SLURM"))
    return sum(int(count) for count in counts if count.isdecimal())


def agent() -> psutil.Process:
    """The process that started this one, past any wrapper scripts in between."""
    process = psutil.Process(os.getppid())
    with contextlib.suppress(psutil.Error):
        while _MARK in os.environ and process.environ().get(_MARK) == os.environ[_MARK]:
            if (parent := process.parent()) is None:
                break
            process = parent
    return process


def meet(wait: timedelta) -> tuple[Any, int, int]:
    """A store that holds nothing of earlier attempts, this process's rank, and their number."""
    import torch.distributed as dist

    store, rank, size = next(dist.rendezvous("env://", timeout=wait))
    attempt = agree_on_attempt(dist.PrefixStore("decentral_torch", store), rank, size, wait)
    return dist.PrefixStore(attempt, store), rank, size


def agree_on_attempt(store: Any, rank: int, size: int, wait: timedelta) -> str:
    """The leader's name for this attempt.

    Counting attempts fails when a process dies before it counts. So each other rank asks under
    a fresh name, which no leader of an earlier attempt can have answered.
    """
    token = secrets.token_hex(8)
    if rank:
        store.set(f"asks/{rank}", token)
        attempt: str = store.get(f"answer/{token}").decode()
        store.set(f"{attempt}/{rank}", "")
        return attempt
    absent = list(range(1, size))
    deadline = time.monotonic() + wait.total_seconds()
    while absent := [other for other in absent if not store.check([f"{token}/{other}"])]:
        if time.monotonic() > deadline:
            raise RuntimeError(f"ranks {absent} did not come in {wait.total_seconds():.0f} s")
        for other in absent:
            if store.check([f"asks/{other}"]):
                store.set(f"answer/{store.get(f'asks/{other}').decode()}", token)
        time.sleep(0.02)
    return token
