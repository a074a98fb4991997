"""The messages between sites, format 3: a byte for the kind, and then JSON or raw numbers."""

import enum
import json
import math
from typing import Any, NamedTuple

VERSION = 3
MAX_BYTES = 4 << 20
PIECE = 1 << 20  # bytes of numbers in one message

Position = tuple[int, int]  # steps taken, and calls since
STEP = 1 << 30  # the call that is the next step itself
_LAST_STEP = 1 << 48
_to_json = json.JSONEncoder(allow_nan=False).encode


class Kind(enum.IntEnum):
    HELLO = 0  # opens a stream
    ACCEPT = 1  # the site whose name sorts first chose this stream
    FACTS = 2
    READY = 3  # set-up is over
    AFTER = 4  # the sender will use this link only after that position
    MODEL = 5  # its parameters follow, for a site that is behind
    HEADER = 6  # opens a step of gossip, or shows that the sender has gone on to a call
    PARCEL = 7  # opens a part of a sum, its outcome, or a state to catch up with
    NUMBERS = 8  # little-endian
    BYE = 9
    REPORT = 10  # a site's answer to a roll call
    HERE = 11  # the sender has entered a call
    PIECE = 12  # of the last parcel
    DONE = 13  # the sender's last outcome, for a neighbour that is leaving
    # Those of pace.py, which nothing above it sees.
    ASK = 14  # has all before this arrived?
    ANSWER = 15
    PART = 16  # of a frame
    LAST = 17
    PROGRESS = 18
    # Those of a check.
    ROSTER = 19  # each site's name, a checksum of its key, and whether it has an address
    ECHO = 20  # asks for a filler
    FILLER = 21
    FIGURES = 22  # what was measured
    # Those of membership/blobs.py.
    OFFER = 23
    WISH = 24
    GOODS = 25
    BUNDLE = 26  # several small frames, each after its length; pace.py opens it
    WAITING = 27  # whom a site waits for, as in waits.py
    TWIN = 28  # about a second copy of a site, as in membership/twins.py
    LATE = 29  # who missed a deadline, as in membership/deadline.py


_KINDS = {kind.value: kind for kind in Kind}
_RAW = (Kind.NUMBERS, Kind.PIECE, Kind.FILLER, Kind.GOODS)
_PIECE_START = bytes([Kind.PIECE]).ljust(8, b"\0")  # so that its words are aligned in memory
MARKS = (Kind.AFTER, Kind.MODEL, Kind.HEADER)
OF_CALLS = (Kind.PARCEL, Kind.REPORT, Kind.HERE, Kind.PIECE, Kind.DONE, Kind.LATE)
OF_BLOBS = (Kind.OFFER, Kind.WISH, Kind.GOODS)

# A list of one stands for any number of those, and a tuple for one of each.
_PAIR = (int, int)
_SITES = [int]
_IN_VIEW = {"epoch": int, "view": str, "size": int}
_TRIED = {"epoch": int, "view": str, "mark": _PAIR, "at": _PAIR, "sites": _SITES, "members": _SITES}
_TRIED |= {"is_first": bool, "is_begun": bool, "sent": bool, "heard": [(int, _SITES, bool)]}
_TRIED["stints"] = [str]
_REPORT = {"site": int, "epoch": int, "nonce": str, "links": _SITES, "key": str, "signature": str}
PARCELS: dict[str, dict[str, Any]] = {
    "part": {},
    "outcome": {"mark": _PAIR, "members": _SITES, "present": _SITES, "fault": (str, str)},
    "jump": {"mark": _PAIR, "at": _PAIR, "is_step": bool, "state": object},
}
_FIELDS: dict[Kind, dict[str, Any]] = {
    Kind.HELLO: {"version": int},
    Kind.FACTS: {"name": str, "facts": dict, "seal": [str]},
    Kind.READY: {"steps": int, "fresh": bool},
    Kind.AFTER: {"at": list},
    Kind.MODEL: {"at": list},
    Kind.HEADER: {"at": list, "terms": dict, "counters": list, "trains": str, "hops": list},
    Kind.REPORT: {**_REPORT, "views": [str], "stint": str, "mark": _PAIR, "tried": dict}
    | {"has_glimpsed": bool},
    Kind.HERE: {**_IN_VIEW, "turn": int, "mark": _PAIR, "at": _PAIR, "terms": dict}
    | {"follows": bool, "is_guest": bool, "last": (_PAIR, _SITES, int)},
    Kind.PARCEL: {**_IN_VIEW, "turn": int, "what": str, "latest": int, "ago": float},
    Kind.DONE: {"mark": _PAIR, "leaving": bool},
    Kind.ROSTER: {"sites": [(str, int, bool)]},
    Kind.OFFER: {"name": str},
    Kind.WISH: {"name": str},
    Kind.WAITING: {"site": int, "serial": int, "whom": _SITES, "seconds": float},
    Kind.LATE: {"sites": _SITES, "epoch": int, "seconds": float},
    Kind.TWIN: {"what": str, "copy": str},
    Kind.ECHO: {"size": int},
    Kind.FIGURES: {"figures": (float, float, float)},
}


class BadMessage(Exception):
    """What a neighbour sent cannot be used. The text completes "it sent ..."."""


class Piece:
    """A ``PIECE`` frame that is copied out of its parcel only when the link has room for it."""

    def __init__(self, data: memoryview) -> None:
        self._data: memoryview | bytes = data
        self._size = len(_PIECE_START) + len(data)

    def __len__(self) -> int:
        return self._size

    def __bytes__(self) -> bytes:
        data = self._data
        return data if isinstance(data, bytes) else _PIECE_START + data

    def take(self) -> bytes:
        """Its bytes, for the last time."""
        raw, self._data = bytes(self), b""
        return raw

    def detach(self) -> None:
        """Its parcel is about to be overwritten."""
        self._data = bytes(self)


class Frame(NamedTuple):
    kind: Kind
    body: Any
    size: int

    @property
    def at(self) -> Position:
        return self.body["at"][0], self.body["at"][1]


def encode(kind: Kind, **body: Any) -> bytes:
    raw = bytes([kind]) + _to_json(body).encode()
    if len(raw) > MAX_BYTES:
        raise ValueError(
            f"a message of {len(raw):,} bytes is over the limit of {MAX_BYTES:,}; "
            "use fewer columns, categories or sites"
        )
    return raw


def decode(raw: bytes) -> Frame:
    if len(raw) > MAX_BYTES:
        raise BadMessage(f"{len(raw):,} bytes at once, over the limit of {MAX_BYTES:,}")
    if not raw or (kind := _KINDS.get(raw[0])) is None:
        raise BadMessage("a message of no known kind")
    if kind in _RAW:
        return Frame(
            kind, memoryview(raw)[len(_PIECE_START) if kind is Kind.PIECE else 1 :], len(raw)
        )
    try:
        body = json.loads(raw[1:], parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError):
        raise BadMessage("text that is not JSON, or a number that is not finite") from None
    if not _is_well_formed(kind, body):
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


def _is_well_formed(kind: Kind, body: Any) -> bool:
    if not _fits(body, _FIELDS.get(kind, {})):
        return False
    if kind is Kind.PARCEL:
        return body["what"] in PARCELS and _fits(body, PARCELS[body["what"]])
    return kind is not Kind.REPORT or not body["tried"] or _fits(body["tried"], _TRIED)


def _fits(value: Any, form: Any) -> bool:
    if isinstance(form, dict):
        return type(value) is dict and all(k in value and _fits(value[k], form[k]) for k in form)
    if isinstance(form, list):
        return type(value) is list and all(_fits(each, form[0]) for each in value)
    if isinstance(form, tuple):
        return type(value) is list and len(value) == len(form) and all(map(_fits, value, form))
    return form is object or type(value) is form


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value
