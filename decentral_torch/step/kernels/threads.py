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

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


def run(kernel: int, job: int, threads: int) -> None:
    """Call the function at one address with the other, on up to that many threads at once."""
    if threads == 1:
        _Kernel(kernel)(job)
    elif os.getpid() == _PROCESS and (parallel := _torchs_openmp()):
        parallel(kernel, job, threads, 0)
    else:  # OpenMP's threads do not survive a fork
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(_Kernel(kernel), job)
            _Kernel(kernel)(job)


@cache
def _torchs_openmp() -> Any:
    """What ``#pragma omp parallel`` compiles to, in the runtime that torch is linked with."""
    if sys.platform != "linux":
        return None
    if parallel := getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None):
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
    return parallel
