"""Refusing what cannot fit in memory, before it is allocated."""

import ctypes
import math
import mmap
import os
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

_CPU = torch.device("cpu")
_HUGE_PAGE = 1 << 21


def require(size: float, what: str, remedy: str) -> None:
    if fault := shortfall(size, what, remedy):
        raise ValueError(fault)


def shortfall(size: float, what: str, remedy: str, device: torch.device = _CPU) -> str:
    """In words; empty if it fits. ``size`` is in bytes, for each of the processes on this host."""
    import psutil

    if device.type == "cuda":
        free: float = torch.cuda.mem_get_info(device)[0]
    else:
        size *= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        free = min(psutil.virtual_memory().available, _container_limit())
    if size <= free:
        return ""
    return (
        f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
        f"are free; {remedy}"
    )


def _container_limit() -> float:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # not Linux, or "max"
        return math.inf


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
        start, size = ctypes.c_void_p(matrix.data_ptr() + skip), matrix.nbytes - skip
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return matrix
