"""Batches sized so that every member's step takes about as long as the fastest one's.

Each tells how long a whole batch would take it. Its weight in the mean stays the same, so a
smaller batch adds noise to a step, and no bias.
"""

import logging
import math
import statistics
import time
from collections import deque
from collections.abc import Callable

log = logging.getLogger(__name__)

_NEARLY_WHOLE = 0.75  # a share past which the clock's noise may be all that differs
_LEAST_SHARE = 1 / 32
_FIRST_SHARE = 1 / 4  # while nobody knows who is slow
_SLACK = 1.1  # on the fastest time; a very small batch gains much from a few more rows
_LEAST_ROWS = 2  # BatchNorm needs them
_STEPS = 5  # of which the median counts, so that an evaluation or a checkpoint does not


def check_balance(algorithm: object, searches: bool, privacy: object) -> None:
    if privacy:
        raise ValueError(
            "balance would change the rate at which rows are drawn, and tell the others how long "
            "each draw took, which privacy does not cover; leave one of them out"
        )
    if algorithm != "summed" or searches:
        raise ValueError('balance needs algorithm="summed", and an optimizer that does not search')


def balanced_rows(share: float, usual: int) -> int:
    if share >= _NEARLY_WHOLE:
        return usual
    return min(usual, max(_LEAST_ROWS, math.ceil(usual * max(share, _LEAST_SHARE))))


class Balance:
    def __init__(self, members: int, rank: int, in_sums: Callable[[], float]) -> None:
        """``in_sums`` gives the seconds that this member has spent in sums."""
        self._members = members
        self._rank = rank
        self._in_sums = in_sums
        self._share = self._taken = _FIRST_SHARE  # wished for, and in the last batch
        self._times = deque[float](maxlen=_STEPS)
        self._since: float | None = None
        self._was_logged = False

    def batch_size(self, usual: int) -> int:
        if self._since is None:
            self._since = self._own_time()
        rows = balanced_rows(self._share, usual)
        self._taken = rows / usual
        if 2 * rows <= usual and len(self._times) == _STEPS and not self._was_logged:
            log.info(
                "This site is slow, so it takes about %d rows of each batch of %d", rows, usual
            )
            self._was_logged = True
        return rows

    def told(self) -> list[int]:
        """For the step's sum: a place for each member, with our microseconds in ours."""
        now = self._own_time()
        if self._since is not None:
            self._times.append((now - self._since) / self._taken)
        self._since = now
        places = [0] * self._members
        places[self._rank] = round(1e6 * statistics.median(self._times or [0]))
        return places

    def learn(self, times: list[int], overlapped: float) -> None:
        """We were at work for so many of the sum's own seconds, which count for the next step."""
        if self._since is not None:
            self._since -= overlapped
        if ours := times[self._rank]:
            self._share = _SLACK * min(each for each in times if each > 0) / ours

    def _own_time(self) -> float:
        """A clock that stands still during sums."""
        return time.perf_counter() - self._in_sums()
