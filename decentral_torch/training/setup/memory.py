"""Refusing what cannot fit in memory, before it is allocated."""

import math
import os
from pathlib import Path

import psutil


def require(size: float, what: str, remedy: str) -> None:
    """``size`` is in bytes, for each of the processes on this host."""
    size *= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    free = min(psutil.virtual_memory().available, _container_limit())
    if size > free:
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free; {remedy}"
        )


def _container_limit() -> float:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # not Linux, or "max"
        return math.inf
