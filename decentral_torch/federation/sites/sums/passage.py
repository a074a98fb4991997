"""One attempt's numbers on their way through this site. Each bucket goes on as soon as it can.

Once the parts of all our neighbours in the tree but one have begun, that one is sent their sum
with our own. Whoever has them all has the total, and passes it back. Two may send to each other,
and then both have it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from decentral_torch.federation.sites.membership.roll_call import RollCall
from decentral_torch.federation.sites.network.frames import Piece
from decentral_torch.federation.sites.sums.attempts import Attempt
from decentral_torch.federation.sites.sums.payloads import Tally

Work = Callable[[], None]  # too long to be done under the node's lock


class Passage:
    """``begin`` sends a neighbour a parcel's heading, given its kind, its size and other words."""

    def __init__(
        self, attempt: Attempt, tally: Tally, roll_call: RollCall, begin: Callable[..., None]
    ) -> None:
        self.attempt = attempt
        self.tally = tally
        self._roll_call = roll_call
        self._begin = begin
        self._added = Counter[int]()  # buckets of each neighbour's part
        self._sent: list[list[Piece]] = []  # ours
        self._answered: dict[int, int] = {}  # bytes of the total, for each neighbour

    def send_on(self, matching: Collection[int]) -> None:
        """Whatever is ready of our part. ``matching`` are the neighbours in this same call."""
        attempt = self.attempt
        ready = self._ready(attempt.heard.keys() - {attempt.target})
        if ready <= len(self._sent):
            return
        silent = [peer for peer in attempt.view.branches if peer not in attempt.heard]
        if attempt.target is None and not (len(silent) == 1 and silent[0] in matching):
            return
        data, edges = self.tally.part()
        if attempt.target is None:
            attempt.target = silent[0]
            self._begin(attempt.target, "part", len(data))
        is_sum = self.tally.room is not None
        for bucket in range(len(self._sent), ready):
            some = data[edges[bucket] : edges[bucket + 1]]
            self._sent.append(self._roll_call.follow(attempt.target, some, cut=not is_sum))

    def final(self) -> int:
        """How many buckets of the total we have added up."""
        return self._ready(self.attempt.view.branches)

    def pass_back(self, about: dict[str, Any], data: memoryview, end: int) -> None:
        """The total's bytes up to ``end``, to those whose parts we added."""
        for peer in self.attempt.heard.keys() - {self.attempt.target}:
            if peer not in self._answered:
                self._begin(peer, "outcome", len(data), **about)
            self._roll_call.follow(peer, data[self._answered.get(peer, 0) : end])
            self._answered[peer] = end

    def work(self) -> Work | None:
        """What has arrived comes first, since it takes memory until it is added."""
        tally = self.tally
        due = []
        for peer, parcel in self.attempt.heard.items():
            ours = len(self._sent) if peer == self.attempt.target else tally.made
            buckets = range(self._added[peer], min(ours, parcel.buckets))
            due += [(peer, bucket, parcel.take(bucket)) for bucket in buckets]
        if due:
            return partial(self._add, due)
        return tally.make if tally.made < tally.count else None

    def _add(self, due: list[tuple[int, int, Any]]) -> None:
        while due:
            peer, bucket, data = due.pop(0)
            for piece in self._sent[bucket] if peer == self.attempt.target else ():
                piece.detach()
            self.tally.add(bucket, data)
            self._added[peer] += 1

    def _ready(self, peers: Collection[int]) -> int:
        return min([self.tally.made, *(self._added[peer] for peer in peers)])
