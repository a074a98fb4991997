"""Compiling a kernel, once for each type and kind of CPU."""

import importlib
import logging
import threading
import warnings
import zlib
from functools import cache
from importlib.resources import files
from types import FunctionType
from typing import Any

from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.step.kernels.job import Job, Sum, struct

log = logging.getLogger(__name__)

_SOURCES = ("blocks", "entries", "job", "pointers", "rounds", "sums", "tiles")
_JOBS = {"tiles": Job, "sums": Sum}
_LOCK = threading.Lock()


def kernel(real: str, module: str = "tiles") -> Any:
    """That module's ``work``, as a C function; ``None`` where Numba cannot run."""
    with _LOCK:
        return _compiled(real, module)


@cache
def _compiled(real: str, module: str = "tiles") -> Any:
    try:
        return _load(real, module)
    except Exception as error:  # the tensor form computes the same
        warnings.warn(f"steps take the slower tensor form, as Numba failed: {error}", stacklevel=1)
        return None


def _load(real: str, module: str) -> Any:
    import numba
    from numba.core import caching, registry

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    from decentral_torch.step.kernels.pointers import Struct

    work = importlib.import_module(f"{__package__}.{module}").work
    # Numba's cache files go by this name. It sees no change in the files that a function calls,
    # and two kinds of CPU that write under one name at once can get each other's code.
    target = numba.__version__, BLOCK, registry.cpu_target.target_context.codegen().magic_tuple()
    sources = b"".join((files(__package__) / f"{name}.py").read_bytes() for name in _SOURCES)
    entry = FunctionType(work.__code__, work.__globals__)
    entry.__qualname__ = f"{real}_{zlib.crc32(sources + repr(target).encode()):08x}"
    signature = numba.void(Struct(struct(_JOBS[module], real)))
    try:
        try:
            return numba.cfunc(signature, cache=True)(entry)
        except Exception:  # a file may be damaged, as after a power cut
            caching.FunctionCache(entry).flush()
            return numba.cfunc(signature, cache=True)(entry)
    except Exception as error:
        kernel = numba.cfunc(signature)(entry)
        log.warning("Compiled the step without Numba's cache; set NUMBA_CACHE_DIR: %s", error)
        return kernel
