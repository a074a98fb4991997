"""Compiling the kernel, once for each type and machine."""

import logging
import threading
import warnings
import zlib
from functools import cache
from importlib.resources import files
from types import FunctionType
from typing import Any

from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.step.kernels.job import Job, struct

log = logging.getLogger(__name__)

_SOURCES = ("blocks", "entries", "job", "pointers", "rounds", "tiles")
_LOCK = threading.Lock()


def kernel(real: str) -> Any:
    """A C function of a ``Job``; ``None`` where Numba cannot run."""
    with _LOCK:
        return _compiled(real)


@cache
def _compiled(real: str) -> Any:
    try:
        import numba
    except (ImportError, OSError) as error:
        warnings.warn(f"steps take the slower tensor form, as Numba failed: {error}", stacklevel=1)
        return None
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    from decentral_torch.step.kernels.pointers import Struct
    from decentral_torch.step.kernels.tiles import work

    entry = FunctionType(work.__code__, work.__globals__)
    # Numba's cache goes by this name, and sees no change in the files that a function calls.
    entry.__qualname__ = f"{real}_{_checksum():08x}"
    signature = numba.void(Struct(struct(Job, real)))
    try:
        return numba.cfunc(signature, cache=True)(entry)
    except Exception as error:  # no folder can be written, or the cache is damaged
        log.warning(
            "Compiling the step anew, without Numba's cache; set NUMBA_CACHE_DIR: %s", error
        )
        return numba.cfunc(signature)(entry)


def _checksum() -> int:
    folder = files(__package__)
    sources = b"".join((folder / f"{name}.py").read_bytes() for name in _SOURCES)
    return zlib.crc32(sources, BLOCK)
