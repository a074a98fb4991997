"""Argument checks, so that every refusal names the value and the way out in one voice."""

import difflib
import inspect
import json
import math
import numbers
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

MAX_AGENTS = 100_000
MAX_LINKS = 5_000_000
MAX_PERIOD = 10_000
MAX_ROUNDS = 100_000
MAX_SITES = 256

_INEXACT = re.compile(
    r"(checksum [\da-f|]+|(?<![\w.])-?\d+(?:\.\d+|(?=e[-+]))(?:e[-+]\d+)?(?:±\d\.\de[-+]\d+)?)"
)


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    if int(value) > high:
        raise ValueError(f"{name}={value} is over the limit of {high:,}")
    return int(value)


def real(name: str, value: Any, *, positive: bool = False, high: float = math.inf) -> float:
    """A finite number that is not negative. One-element tensors count as numbers."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} must be finite and {bound}, got {number}")
    if number > high:
        raise ValueError(f"{name} must be at most {high}, got {number}")
    return number


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def unknown(kind: str, name: Any, known: Iterable[Any]) -> ValueError:
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return ValueError(f"unknown {kind} {name!r}{hint}; choose from {listing(names, 30)}")


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def at_site(site: str) -> str:
    """The start of a message; nothing for a table that is no site's."""
    return f"at {site}, " if site else ""


def listing(items: Iterable[Any], most: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def differences(a: Mapping[str, Any], b: Mapping[str, Any], in_a: str, in_b: str) -> str:
    """What two descriptions disagree on, in words; empty when they agree."""
    found = [
        f"{key} is {a.get(key, 'absent')} {in_a} but {b.get(key, 'absent')} {in_b}"
        for key in ({**a, **b} if a != b else ())
        if not close(a.get(key), b.get(key))
    ]
    rest = f"; and {len(found) - 4} more" if len(found) > 4 else ""
    return "; ".join(found[:4]) + rest


def close(a: Any, b: Any, margin: float = 1e-18) -> bool:
    """Equal plain data, but for the last bits of floats, in which machines differ.

    Within a text, ``1.5±2.0e-06`` states its own margin, and ``checksum a|b`` is either one.
    """
    if a == b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(close(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        # A sum that cancels is only as exact as the sum of squares beside it.
        margin += 1e-12 * math.sqrt(max([0.0, *(abs(v) for v in a if type(v) is float)]))
        return len(a) == len(b) and all(close(x, y, margin) for x, y in zip(a, b, strict=True))
    if isinstance(a, str) and isinstance(b, str):
        ours, theirs = _INEXACT.split(a), _INEXACT.split(b)
        return ours[::2] == theirs[::2] and all(map(_close_words, ours[1::2], theirs[1::2]))
    floats = isinstance(a, float) and isinstance(b, float)
    return floats and math.isclose(a, b, rel_tol=1e-11, abs_tol=margin)


def _close_words(a: str, b: str) -> bool:
    if "checksum" in a + b:
        return not set(a.split(" ")[-1].split("|")).isdisjoint(b.split(" ")[-1].split("|"))
    (x, *margins), (y, *more) = (map(float, word.split("±")) for word in (a, b))
    return close(x, y, min(margins + more, default=0.0))


def explain(error: BaseException) -> str:
    """The error on one line, without what Hydra appends."""
    text = str(error).split("\n    full_key")[0].split("\nfull_key")[0]
    if is_out_of_memory(error):
        text = f"out of memory{f' ({text})' if text else ''}; use less data, or a smaller model"
    return " ".join(text.split()) or repr(error)


def is_out_of_memory(error: BaseException) -> bool:
    """torch's allocator on a CPU says so only in words."""
    is_named = isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
    return is_named or (isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error))


def digest(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())


def needs_closure(optimizer_class: Any) -> bool:
    """Whether its step searches, as LBFGS's does."""
    closure = inspect.signature(optimizer_class.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def check_device(device: Any) -> None:
    if device.type == "mps":
        raise ValueError(
            "the mps device is not supported: it has no float64, and cannot share one tensor's "
            "memory among the agents' parameters; use the CPU"
        )
