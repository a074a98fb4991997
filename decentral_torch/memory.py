"""Refusing what cannot fit in memory, before it is allocated."""

import ctypes
import math
import mmap
import os
import sys
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

_CPU = torch.device("cpu")
_HUGE_PAGE = 1 << 21
# Threads and allocators reserve addresses that they never use, and some crash if they cannot.
_SPARE_ADDRESSES = 512 << 20
_CGROUPS = [  # version 2, and version 1
    ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def require(size: float, what: str, remedy: str) -> None:
    if fault := shortfall(size, what, remedy):
        raise ValueError(fault)


def shortfall(size: float, what: str, remedy: str, device: torch.device = _CPU) -> str:
    """In words; empty if it fits. ``size`` is in bytes, for each of the processes on this host."""
    import psutil

    under = ""
    if device.type == "cuda":
        free: float = torch.cuda.mem_get_info(device)[0]
    else:
        size *= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        free = min(psutil.virtual_memory().available, _container_limit())
        if (allowed := _process_limit()) < free:
            free, under = allowed, " under ulimit"
    if size <= free:
        return ""
    return (
        f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
        f"are free{under}; {remedy}"
    )


def _process_limit() -> float:
    """What is left under ``ulimit -v`` and ``ulimit -d``, which only Linux enforces."""
    import psutil

    left = math.inf
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        addresses = used.vms + _SPARE_ADDRESSES
        for kind, taken in ((psutil.RLIMIT_AS, addresses), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left = min(left, max(0, most - taken))
    return left


def _container_limit() -> float:
    """What is left under the tightest of this process's cgroups, as of Docker, Slurm or systemd."""
    left = math.inf
    for line in _text(Path("/proc/self/cgroup")).splitlines() or ["0::/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit, used, prefix = _CGROUPS[bool(controllers)]
        # A container may see its own group at the root, under another name.
        for folder in (Path(root + str(each)) for each in (Path(group), *Path(group).parents)):
            if (most := _text(folder / limit).strip()).isdecimal():
                stat = dict(row.split() for row in _text(folder / "memory.stat").splitlines())
                files = sum(int(stat.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                taken = int(_text(folder / used) or 0) - files  # cached files can be dropped
                left = min(left, max(0, int(most) - max(0, taken)))
    return left


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


@cache
def keep_freed_memory() -> None:
    """Freeing one large block makes glibc keep freed memory for reuse.

    Until then it hands a step's temporaries back, and the page faults can triple that step.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def large_matrix(like: Tensor, rows: int, columns: int, dtype: torch.dtype | None = None) -> Tensor:
    """Uninitialised. A step reads many rows at once, which is quicker from huge pages."""
    matrix = like.new_empty(rows, columns, dtype=dtype)
    if matrix.is_cpu and matrix.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skip = -matrix.data_ptr() % _HUGE_PAGE
        start = ctypes.c_void_p(matrix.data_ptr() + skip)
        size = matrix.nbytes - skip
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return matrix
