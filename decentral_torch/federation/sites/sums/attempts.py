"""A call as this site goes through it: its turn, an attempt in each view, and its outcome."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from decentral_torch.federation.base import Call
from decentral_torch.federation.sites.network.session import Parcel, Session

if TYPE_CHECKING:  # some load gRPC and cryptography, which only a site needs
    from decentral_torch.federation.sites.membership.views import Verdict, View


class Outcome(NamedTuple):
    mark: list[int]  # how many there have been, and the epoch of this one
    members: list[int]  # whose numbers are in it
    present: list[int]  # who was there
    fault: list[str]  # its kind and its text; both empty for a total
    data: Any = b""


@dataclass
class Attempt:
    """At a call, in one view."""

    view: View
    members: list[int]
    verdict: Verdict | None  # on the sum that this one finishes
    asked: dict[int, Session] = field(default_factory=dict)
    heard: dict[int, Parcel] = field(default_factory=dict)  # the neighbours' parts
    too_late: set[int] = field(default_factory=set)  # whose part came when the view was over
    target: int | None = None  # to whom our part has begun to go

    def unheard(self) -> list[int]:
        return [p for p in self.view.branches if not (p in self.heard and self.heard[p].is_whole)]

    def report(self) -> dict[str, Any]:
        """A part that is on its way counts as heard, if only in part."""
        begun = self.too_late | {peer for peer, parcel in self.heard.items() if parcel.arrived}
        due = begun | {peer for peer, session in self.asked.items() if session.ended is None}
        held = {peer for peer, parcel in self.heard.items() if parcel.is_held}
        view = self.view
        return {
            **{"epoch": view.epoch, "view": view.id, "sites": view.sites, "members": self.members},
            **{"is_first": self.verdict is None, "sent": self.target is not None},
            **{"stints": view.stints, "is_begun": bool(begun) or self.target is not None},
            "heard": [[peer, view.beyond(peer), peer in held] for peer in sorted(due)],
        }


class Arrival(NamedTuple):
    """Of a site at a call, by our clock."""

    time: float
    site: int

    @classmethod
    def told(cls, about: dict[str, Any]) -> Arrival:
        return cls(time.monotonic() - max(0.0, about["ago"]), about["latest"])

    def words(self) -> dict[str, Any]:
        return {"latest": self.site, "ago": round(time.monotonic() - self.time, 3)}


@dataclass
class Turn:
    """A call that this site has entered, and the rules for it."""

    call: Call
    at: list[int]
    quorum: int
    patience: float  # without a quorum
    expected: list[int]  # if any of these is not there, wait ``grace`` seconds for it
    grace: float
    deadline: float | None = None  # for a site that is there, and does not come to the call
    admitted: set[int] | None = None
    # For a neighbour that jumps from that position.
    state: Callable[[int, list[int]], tuple[Any, bytes | bytearray]] | None = None
    is_over: Callable[[View | None], object] = lambda _: False  # asked whenever we wake
    # What becomes of it.
    attempts: dict[str, Attempt] = field(default_factory=dict)
    view: View | None = None  # the last in which we said that we are here
    view_since: float = 0.0
    short_since: float | None = None
    has_glimpsed: bool = False  # some of its total has come
    latest: Arrival = field(init=False)  # of all sites, as far as we know
    result: Outcome | Parcel | None = None  # a parcel says where to jump
