"""What a call carries along the tree: a masked sum in buckets, or each site's plain data."""

from __future__ import annotations

import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain
from typing import TYPE_CHECKING, Any

import numpy as np

from decentral_torch.federation import words
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, same_form
from decentral_torch.federation.sites.network.session import Parcel
from decentral_torch.federation.sites.sums.attempts import Attempt
from decentral_torch.federation.terms import Term, filled

if TYPE_CHECKING:  # they load gRPC and cryptography, which only a site needs
    from decentral_torch.federation.sites.masks import Masks
    from decentral_torch.federation.sites.network.neighbours import Neighbours

_KEPT = 16 << 20  # bytes of a part, up to which it is kept for finishing a broken sum
_SEAL = 8  # bytes after a total, for its checksum

Earlier = Callable[[str], Attempt]  # the attempt in another view


class Tally(ABC):
    """What this site has added up in one attempt. Its own share goes in first, bucket by bucket."""

    count = 1  # of buckets
    made = 0
    room: Any = None  # for the total, if another site adds it up

    @abstractmethod
    def make(self) -> None:
        """Our share of the next bucket."""

    @abstractmethod
    def add(self, bucket: int, data: Any) -> None: ...

    @abstractmethod
    def part(self) -> tuple[memoryview, Sequence[int]]:
        """Its bytes, and where the buckets begin and end."""

    def total(self, buckets: int) -> tuple[memoryview, int]:
        """The outcome's bytes, and how many are final when so many buckets are."""
        data, edges = self.part()
        return data, edges[buckets]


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
        self._sites = len(node.names)
        self._sending = sending
        self._like = [words.outline(p.shape, p.dtype) for term in terms for p in term.words]
        self._buckets = list(_in_buckets(self._like)) or [[]]
        self._edges = [0, *accumulate(map(words.size, self._buckets))]

    def tally(self, attempt: Attempt, earlier: Earlier, use: Any) -> Tally:
        data = np.empty(self._edges[-1] + _SEAL, np.uint8)
        data[-_SEAL:] = 0
        own = self.own(attempt, earlier, use, data)
        return _Words(own, data, self._buckets, self._edges, has_relay(attempt.view.sites))

    def own(
        self, attempt: Attempt, earlier: Earlier, use: Any, data: np.ndarray
    ) -> Iterator[words.Words]:
        """Each bucket of what we put in, written to ``data``.

        To finish a broken sum, its words go in as they were, and new masks go over the old.
        """
        verdict = attempt.verdict
        parts = []
        start: Iterable[words.Words] = self._buckets
        if verdict is None or verdict.view is None:
            if self._me in attempt.members:
                self._sending(attempt.members)
                start = _in_buckets(filled(self._terms, self._sites - len(attempt.members)))
        elif self._me in verdict.stayed:
            broken = earlier(verdict.view)
            parts = [broken.heard[peer] for peer in (verdict.pieces or {}).get(self._me, ())]
            if self._me not in verdict.covered:
                start = self.own(broken, earlier, use, np.empty_like(data))
        streams = self._masks.streams(attempt.view.keys, [attempt.view.id, use])
        for bucket, some in enumerate(start):
            place = data[self._edges[bucket] : self._edges[bucket + 1]]
            masks = ((sign, draw(len(place))) for sign, draw in streams)
            yield words.added(some, chain(masks, ((1, p.bucket(bucket)) for p in parts)), place)

    def expect(self, parcel: Parcel, room: Any) -> None:
        """A part or a total, of which only the heading has come."""
        is_part = parcel.about["what"] == "part"
        if (size := parcel.about["size"]) != (due := self._edges[-1] + (0 if is_part else _SEAL)):
            raise BadMessage(f"{size:,} bytes, where {due:,} were due")
        if is_part and size:
            parcel.come_in_buckets(self._edges, keeps=size <= _KEPT)
        else:
            parcel.data = (np.empty(size, np.uint8) if room is None else room).data

    def check(self, parcel: Parcel) -> None:
        """A whole one."""

    def seal(self, data: Any) -> int:
        """The checksum that a total came with, or 0."""
        return int.from_bytes(data[-_SEAL:], "little")

    def is_intact(self, data: Any) -> bool:
        return self.seal(data) == _sealed(zlib.crc32(data[:-_SEAL]))

    def read(self, data: Any) -> words.Words:
        return words.unpacked(data, self._like)


class _Words(Tally):
    def __init__(
        self,
        own: Iterator[words.Words],
        data: np.ndarray,
        buckets: list[words.Words],
        edges: list[int],
        is_sealed: bool,
    ) -> None:
        self._own = own
        self.room = data
        self._buckets = buckets
        self._edges = edges
        self._is_sealed = is_sealed
        self._checked = self._checksum = 0
        self.count = len(buckets)

    def make(self) -> None:
        next(self._own, None)
        if self.made + 1 == self.count:
            next(self._own, None)  # which lets the last term release its words
        self.made += 1

    def add(self, bucket: int, data: Any) -> None:
        place = self.room[self._edges[bucket] : self._edges[bucket + 1]]
        words.added(words.unpacked(place, self._buckets[bucket]), [(1, data)], place)

    def part(self) -> tuple[memoryview, Sequence[int]]:
        return memoryview(self.room)[:-_SEAL], self._edges

    def total(self, buckets: int) -> tuple[memoryview, int]:
        data, end = memoryview(self.room), self._edges[buckets]
        if self._is_sealed:
            self._checksum = zlib.crc32(data[self._checked : end], self._checksum)
            self._checked = end
            data[-_SEAL:] = _sealed(self._checksum).to_bytes(_SEAL, "little")
        return data, end if buckets < self.count else len(data)


class Gathering:
    is_masked = False

    def __init__(self, names: Sequence[str], me: str, value: Any) -> None:
        self._names = set(names)
        self._me = me
        self._value = json.loads(json.dumps(value, allow_nan=False))

    def tally(self, attempt: Attempt, earlier: Earlier, use: Any) -> Tally:
        return _Said({self._me: self._value})

    def expect(self, parcel: Parcel, room: Any) -> None:
        """It may have any size."""

    def check(self, parcel: Parcel) -> None:
        try:
            said = self.read(parcel.data)
            if said.keys() <= self._names and all(same_form(self._value, v) for v in said.values()):
                return
        except (ValueError, AttributeError, RecursionError):
            pass
        raise BadMessage("a misshapen answer")

    def seal(self, data: Any) -> int:
        return 0

    def is_intact(self, data: Any) -> bool:
        return True

    def read(self, data: Any) -> dict[str, Any]:
        return dict(sorted(json.loads(bytes(data)).items()))


class _Said(Tally):
    def __init__(self, said: dict[str, Any]) -> None:
        self._said = said

    def make(self) -> None:
        self.made = 1

    def add(self, bucket: int, data: Any) -> None:
        self._said = json.loads(bytes(data)) | self._said

    def part(self) -> tuple[memoryview, Sequence[int]]:
        data = json.dumps(self._said).encode()
        return memoryview(data), (0, len(data))


def has_relay(sites: Sequence[int]) -> bool:
    """Whether a total among them passes through a third site, and so gets a checksum."""
    return len(sites) > 2


def _sealed(checksum: int) -> int:
    return 1 << 32 | checksum


def _in_buckets(parts: Iterable[np.ndarray]) -> Iterator[words.Words]:
    """Each about a piece long. It is closed with no look at the next part, which may not exist."""
    some: words.Words = []
    size = 0
    for whole in parts:
        most = frames.PIECE // whole.itemsize
        cuts = range(0, whole.size or 1, most)
        for part in [whole] if whole.ndim > 1 else (whole[i : i + most] for i in cuts):
            some.append(part)
            if (size := size + part.nbytes) >= frames.PIECE // 2:
                yield some
                some, size = [], 0
    if some:
        yield some


Payload = Sum | Gathering
