"""The messages between sites, format 1: a byte for the kind, and then JSON or raw numbers."""

import enum
import json
import math
from typing import Any, NamedTuple

VERSION = 1
MAX_BYTES = 4 << 20

Position = tuple[int, int]  # steps taken, and calls since
STEP = 1 << 30  # the call that is the next step itself
_LAST_STEP = 1 << 48


class Kind(enum.IntEnum):
    HELLO = 0  # opens a stream
    ACCEPT = 1  # the site whose name sorts first chose this stream
    FACTS = 2
    READY = 3  # set-up is over
    AFTER = 4  # the sender will use this link only after that position
    MODEL = 5  # its parameters follow, for a site that is behind
    HEADER = 6  # opens a step or a call; what follows belongs to it
    WORDS = 7
    NUMBERS = 8  # little-endian
    BYE = 9


MARKS = (Kind.AFTER, Kind.MODEL, Kind.HEADER)
_FIELDS: dict[Kind, dict[str, type]] = {
    Kind.HELLO: {"version": int},
    Kind.FACTS: {"name": str, "facts": dict, "sealed": bool},
    Kind.READY: {"steps": int, "fresh": bool},
    Kind.AFTER: {"at": list},
    Kind.MODEL: {"at": list},
    Kind.HEADER: {"at": list, "terms": dict, "counters": list, "trains": str, "hops": list},
}


class BadMessage(Exception):
    """What a neighbour sent cannot be used. The text completes "it sent ..."."""


class Frame(NamedTuple):
    kind: Kind
    body: Any
    size: int

    @property
    def at(self) -> Position:
        return self.body["at"][0], self.body["at"][1]


def encode(kind: Kind, **body: Any) -> bytes:
    raw = bytes([kind]) + json.dumps(body, allow_nan=False).encode()
    if len(raw) > MAX_BYTES:
        raise ValueError(
            f"a message of {len(raw):,} bytes is over the limit of {MAX_BYTES:,}; "
            "use fewer columns, categories or sites"
        )
    return raw


def decode(raw: bytes) -> Frame:
    if len(raw) > MAX_BYTES:
        raise BadMessage(f"{len(raw):,} bytes at once, over the limit of {MAX_BYTES:,}")
    if not raw or raw[0] > max(Kind):
        raise BadMessage("a message of no known kind")
    kind = Kind(raw[0])
    if kind is Kind.NUMBERS:
        return Frame(kind, memoryview(raw)[1:], len(raw))
    try:
        body = json.loads(raw[1:], parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError):
        raise BadMessage("text that is not JSON, or a number that is not finite") from None
    fields = _FIELDS.get(kind, {})
    if not isinstance(body, dict) or any(type(body.get(k)) is not t for k, t in fields.items()):
        raise BadMessage(f"a misshapen {kind.name.lower()} message")
    if kind in MARKS and not are_whole(body["at"], 2, -1, _LAST_STEP):
        raise BadMessage("a misshapen step number")
    return Frame(kind, body, len(raw))


def are_whole(values: Any, count: int, low: int, high: int) -> bool:
    fits = isinstance(values, list) and len(values) == count
    return fits and all(type(value) is int and low <= value <= high for value in values)


def same_form(ours: Any, theirs: Any) -> bool:
    """Whether code that works on our value can take theirs."""
    if isinstance(ours, dict):
        fits = isinstance(theirs, dict)
        return fits and all(same_form(ours[key], theirs[key]) for key in ours.keys() & theirs)
    if isinstance(ours, list):
        fits = isinstance(theirs, list) and len(ours) == len(theirs)
        return fits and all(map(same_form, ours, theirs))
    return type(ours) is type(theirs) or {type(ours), type(theirs)} == {float, type(None)}


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value
