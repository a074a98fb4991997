"""Pooled moments and quantiles. A quantile is found by halving a range, and counting rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decentral_torch.federation import Outgoing
from decentral_torch.study.joint import Joint

MOMENTS = Outgoing("each group's counts, sums and squares of a column")
RANKS = Outgoing(
    "its counts of rows under some thresholds",
    details=("these give quantiles and knots; and with a min_count of 1, single rows' values",),
)
_REACH = 4.5  # standard deviations, beyond which lie under 5% of any values
_PLENTY = 4  # times min_count
_RETRIES = 6
_SIGN = np.int64(-(2**63))


class Moments(NamedTuple):
    rows: int
    mean: float
    sd: float


def moments(joint: Joint, samples: Sequence[np.ndarray]) -> list[Moments]:
    """Each sample has a value for every row here, and NaN where that is no part of it."""
    own = [each[~np.isnan(each)] for each in samples]
    if not own:
        return []
    counts, sums = joint.total([[len(each), math.fsum(each)] for each in own], MOMENTS).T
    with np.errstate(all="ignore"):
        means = sums / counts
        gaps = (each - mean for each, mean in zip(own, means, strict=True))
        squares = joint.total([math.fsum(each * each) for each in gaps], MOMENTS)
        deviations = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
    return list(map(Moments, map(int, counts), means.tolist(), deviations.tolist()))


def quantiles(
    joint: Joint, samples: Sequence[np.ndarray], known: Sequence[Moments], levels: Sequence[float]
) -> list[list[float]]:
    """As R's and NumPy's default. Under the rules, a range is not cut where it would be thin."""
    searches = []
    for values, about in zip(samples, known, strict=True):
        scale = _Rounded(about) if joint.is_guarded else _Exact()
        places = [(about.rows - 1) * level for level in levels if about.rows]
        ranks = {1 + f(place) for place in places for f in (math.floor, math.ceil)}
        searches.append(_Search(values, about.rows, scale, ranks, joint.min_count))
    while due := [(search, part) for search in searches for part in search.open_ranges()]:
        halves = [search.halves(part) for search, part in due]
        is_thin = joint.are_thin(half for pair in halves for half in pair).reshape(-1, 2)
        lower = (pair[0] & ~thin.any() for pair, thin in zip(halves, is_thin, strict=True))
        for (search, part), thin, count in zip(
            due, is_thin, joint.count(lower, RANKS), strict=True
        ):
            if thin.any():
                search.miss(part, *thin)
            else:
                search.cut(part, int(count))
    return [[search.quantile(level) for level in levels] for search in searches]


def ordered(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the floats' order, with none between two neighbours."""
    bits = (np.asarray(values, float) + 0.0).view(np.int64)
    return np.where(bits < 0, _SIGN - bits, bits)


def unordered(key: int) -> float:
    return math.copysign(float(np.int64(abs(key)).view(float)), key)


class _Exact:
    ends = tuple(ordered(np.array([-np.inf, np.inf])).tolist())

    def keys(self, values: np.ndarray) -> np.ndarray:
        return ordered(values)

    def value(self, key: float) -> float:
        return unordered(int(key))


class _Rounded:
    """To a power of ten that is at most a hundredth of the standard deviation."""

    def __init__(self, about: Moments) -> None:
        spread = about.sd if about.sd > 1e-12 * abs(about.mean) else abs(about.mean) * 1e-9
        self._digits = 2 - math.floor(math.log10(spread)) if spread > 0 else 0
        self._origin = round(about.mean, self._digits) if about.rows else 0.0
        reach = math.ceil(_REACH * spread * 10.0**self._digits) + 1 if spread > 0 else 0
        self.ends = -reach - 1, reach

    def keys(self, values: np.ndarray) -> np.ndarray:
        steps = np.rint(np.nan_to_num(values - self._origin) * 10.0**self._digits)
        return steps.clip(self.ends[0] + 1, self.ends[1]).astype(np.int64)

    def value(self, key: float) -> float:
        return round(self._origin + key / 10.0**self._digits, self._digits)


class _Range(NamedTuple):
    """The keys above ``low`` and up to ``high``, with the counts of rows up to each."""

    low: int
    high: int
    below: int
    within: int


class _Search:
    def __init__(
        self, values: np.ndarray, count: int, scale: _Exact | _Rounded, ranks: set[int], least: int
    ) -> None:
        self._scale = scale
        self._is_in = ~np.isnan(values)
        self._keys = scale.keys(values)
        self._count = count
        self._ranks = ranks
        self._ranges = {_Range(scale.ends[0], scale.ends[1], 0, count)}
        self._least = least
        self._ended: set[_Range] = set()
        self._narrowed: dict[_Range, tuple[int, int, int]] = {}  # where to try next, after so many

    def open_ranges(self) -> list[_Range]:
        wanted = {self._range_of(rank) for rank in self._ranks} - self._ended
        return sorted(part for part in wanted if part.high - part.low > 1)

    def halves(self, part: _Range) -> tuple[np.ndarray, np.ndarray]:
        inside = self._is_in & (part.low < self._keys) & (self._keys <= part.high)
        is_lower = self._keys <= self._middle(part)
        return inside & is_lower, inside & ~is_lower

    def miss(self, part: _Range, is_lower_thin: bool, is_upper_thin: bool) -> None:
        """Try nearer to the rows, if there are plenty. Many tries would home in on one's value."""
        low, high, tries = self._narrowed.get(part, (part.low, part.high, 0))
        low, high = (self._middle(part), high) if is_lower_thin else (low, self._middle(part))
        self._narrowed[part] = low, high, tries + 1
        has_few = part.within < _PLENTY * self._least or (is_lower_thin and is_upper_thin)
        if has_few or tries == _RETRIES or high - low < 2:
            self._ended.add(part)

    def cut(self, part: _Range, lower: int) -> None:
        middle = self._middle(part)
        self._ranges.remove(part)
        self._ranges.add(_Range(part.low, middle, part.below, lower))
        self._ranges.add(_Range(middle, part.high, part.below + lower, part.within - lower))

    def quantile(self, level: float) -> float:
        if not self._count:
            return math.nan
        place = (self._count - 1) * level
        under, over = (self._value(1 + f(place)) for f in (math.floor, math.ceil))
        return under + (over - under) * (place % 1)

    def _middle(self, part: _Range) -> int:
        low, high, *_ = self._narrowed.get(part, part)
        return (low + high) // 2

    def _range_of(self, rank: int) -> _Range:
        return next(part for part in self._ranges if 0 < rank - part.below <= part.within)

    def _value(self, rank: int) -> float:
        """The rows of a range that could not be cut are taken to lie evenly in it."""
        part = self._range_of(rank)
        if part.high - part.low == 1:
            return self._scale.value(part.high)
        share = (rank - part.below - 0.5) / part.within
        return self._scale.value(part.low + 0.5 + share * (part.high - part.low))
