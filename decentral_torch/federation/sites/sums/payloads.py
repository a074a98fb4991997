"""What a call carries along the tree: a masked sum, or each site's plain data."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from decentral_torch.federation import words
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, same_form
from decentral_torch.federation.sites.network.session import Parcel, Session
from decentral_torch.federation.terms import Term, filled

if TYPE_CHECKING:  # they load gRPC and cryptography, which only a site needs
    from decentral_torch.federation.sites.masks import Masks
    from decentral_torch.federation.sites.membership.views import Verdict, View
    from decentral_torch.federation.sites.network.neighbours import Neighbours


@dataclass
class Attempt:
    """At a call, in one view."""

    view: View
    members: list[int]
    verdict: Verdict | None  # on the sum that this one finishes
    asked: dict[int, Session] = field(default_factory=dict)
    heard: dict[int, Parcel] = field(default_factory=dict)
    own: Any = None
    sent: tuple[int, Any] | None = None  # to whom, and what
    bytes_sent: int = 0

    def unheard(self) -> list[int]:
        return [p for p in self.view.branches if not (p in self.heard and self.heard[p].is_whole)]

    def report(self) -> dict[str, Any]:
        """A part that is on its way counts as heard, if only in part."""
        begun = {peer for peer, parcel in self.heard.items() if parcel.arrived}
        due = begun | {peer for peer, session in self.asked.items() if session.ended is None}
        unheard = self.unheard()
        view = self.view
        return {
            **{"epoch": view.epoch, "view": view.id, "sites": view.sites, "members": self.members},
            **{
                "is_first": self.verdict is None,
                "sent": self.sent is not None,
                "stints": view.stints,
            },
            "is_begun": bool(begun or self.sent),
            "heard": [[peer, view.beyond(peer), peer not in unheard] for peer in sorted(due)],
        }


class Sum:
    is_masked = True

    def __init__(
        self,
        node: Neighbours,
        masks: Masks,
        terms: Sequence[Term],
        sending: Callable[[list[int]], None],
    ) -> None:
        """``sending`` is told the members before our numbers are put in, and may refuse."""
        self._me = node.me
        self._masks = masks
        self._terms = terms
        self._size = len(node.names)
        self._sending = sending
        self._like = [words.outline(p.shape, p.dtype) for term in terms for p in term.words]

    def own(self, attempt: Attempt, earlier: Any, use: Any, ready: Any = None) -> words.Words:
        """What we put in. ``earlier`` gives the attempt in another view.

        To finish a broken sum, its words go in as they were, and new masks go over the old.
        ``ready`` is given the result, whenever more of its bytes are final.
        """
        verdict = attempt.verdict
        pieces = []
        start: Iterable[np.ndarray] = self._like
        if verdict is None or verdict.view is None:
            if self._me in attempt.members:
                self._sending(attempt.members)
                start = filled(self._terms, self._size - len(attempt.members))
        elif self._me in verdict.stayed:
            broken = earlier(verdict.view)
            pieces = [(1, broken.heard[p].data) for p in (verdict.pieces or {}).get(self._me, ())]
            if self._me not in verdict.covered:
                start = self.own(broken, earlier, use) if broken.own is None else broken.own
        streams = self._masks.streams(attempt.view.keys, [attempt.view.id, use])
        data = np.empty(words.size(self._like), np.uint8)
        done = 0
        masked = words.unpacked(data, self._like)
        for some in _stretches(start):
            size = words.size(some)
            words.added(some, ((s, draw(size)) for s, draw in streams), data[done : done + size])
            done += size
            if ready and not pieces:
                ready(masked, done)
        return words.added(masked, pieces) if pieces else masked

    def joined(self, ours: words.Words, theirs: Sequence[Any], spends: bool = False) -> words.Words:
        """If it ``spends`` theirs, it overwrites the first."""
        if not theirs:
            return ours
        into = np.frombuffer(theirs[0], np.uint8) if spends else None
        return words.added(ours, [(1, data) for data in theirs], into)

    def packed(self, value: words.Words) -> Any:
        return words.packed(value)

    def check(self, parcel: Parcel) -> None:
        if (size := parcel.about["size"]) != (due := words.size(self._like)):
            raise BadMessage(f"{size:,} bytes, where {due:,} were due")

    def read(self, data: Any) -> words.Words:
        return words.unpacked(data, self._like)


class Gathering:
    is_masked = False

    def __init__(self, names: Sequence[str], me: str, value: Any) -> None:
        self._names = set(names)
        self._me = me
        self._value = json.loads(json.dumps(value, allow_nan=False))

    def own(self, attempt: Attempt, earlier: Any, use: Any, ready: Any) -> dict[str, Any]:
        return {self._me: self._value}

    def joined(self, ours: dict[str, Any], theirs: Sequence[Any], **_: Any) -> dict[str, Any]:
        return {site: each for data in theirs for site, each in self.read(data).items()} | ours

    def packed(self, value: dict[str, Any]) -> bytes:
        return json.dumps(value).encode()

    def check(self, parcel: Parcel) -> None:
        try:
            said = self.read(parcel.data) if parcel.is_whole else {}
            if said.keys() <= self._names and all(same_form(self._value, v) for v in said.values()):
                return
        except (ValueError, AttributeError, RecursionError):
            pass
        raise BadMessage("a misshapen answer")

    def read(self, data: Any) -> dict[str, Any]:
        return dict(sorted(json.loads(bytes(data)).items()))


def _stretches(parts: Iterable[np.ndarray]) -> Iterator[words.Words]:
    """Of enough bytes for a message of their own."""
    some: words.Words = []
    for part in parts:
        some.append(part)
        if part.nbytes >= frames.PIECE // 4:
            yield some
            some = []
    yield some


Payload = Sum | Gathering
