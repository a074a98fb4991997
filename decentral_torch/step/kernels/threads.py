"""Running a kernel on several threads.

Numba's own pools are unsafe from two threads or after a fork. Any second pool would also compete
with torch's, whose idle threads spin. So a kernel runs on torch's threads where it can.
"""

import ctypes
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Kernel = cache(ctypes.CFUNCTYPE(None, ctypes.c_void_p))
_PROCESS = os.getpid()


def run(kernel: int, job: int, threads: int) -> None:
    """Call the function at one address with the other, on up to that many threads at once."""
    if threads == 1:
        _Kernel(kernel)(job)
    elif os.getpid() == _PROCESS and (openmp := _torchs_openmp()):
        openmp.GOMP_parallel(kernel, job, threads, 0)
    else:  # OpenMP's threads do not survive a fork
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(_Kernel(kernel), job)
            _Kernel(kernel)(job)


def rank_function() -> int:
    """The address of what tells a thread its number among torch's; 0 if there is none."""
    openmp = _torchs_openmp()
    if not openmp:
        return 0
    return ctypes.cast(openmp.omp_get_thread_num, ctypes.c_void_p).value or 0


@cache
def _torchs_openmp() -> Any:
    """The runtime that torch is linked with. ``#pragma omp parallel`` compiles to this call."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)
    if not hasattr(library, "GOMP_parallel"):
        return None
    library.GOMP_parallel.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2
    library.GOMP_parallel.restype = None
    return library
