"""The AUC. Between sites it comes from the sum of the positive rows' ranks (Mann and Whitney's).

Counts by score and class would give rows back, since every site has the model. So the bins are
blind to the class, each rests on ``min_count`` of the others' rows, and a row's rank is
interpolated within its bin. Then only one sum over all the positive rows is needed.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from decentral_torch.disclosure import Seats
from decentral_torch.federation import Outgoing

BINS = Outgoing(
    "the mean and spread of its rows' scores, and its count of rows in each bin of scores",
    details=(
        "with two classes or labels. Each bin has enough rows, and is blind to their classes",
    ),
)
_FINE_BINS = 4096  # of the log odds, between sites with no disclosure control
_MOST_BINS = 128
_UNIT = 4096  # steps of the squashed log odds, in the sums that give their mean and spread
_PLACES = 16  # within a bin


class Bins:
    """Equally full, if the scores are about normal. ``values`` has each site's log odds."""

    # Once ``ranks`` has joined some.
    bins: list[np.ndarray]  # of each site's rows
    counts_of_all: np.ndarray
    bin_of_even_odds: int

    def __init__(self, seats: Seats, values: Sequence[np.ndarray]) -> None:
        self._seats = seats
        squashed = [np.arcsinh(np.nan_to_num(each)).clip(-6, 6) * _UNIT for each in values]
        rows, count, total, squares = seats.total(list(map(self._moments, squashed)), BINS).tolist()
        mean = total / max(1, count)
        spread = max(1.0, squares / count - mean**2) ** 0.5 if count else _UNIT
        self.size = min(max(1, rows // (2 * seats.min_count)), _MOST_BINS)
        shares = (special.ndtr((each - mean) / spread).clip(max=1 - 1e-9) for each in squashed)
        self._positions = [self.size * each for each in shares]
        self._even_odds = self.size * min(special.ndtr(-mean / spread), 1 - 1e-9)

    def counts(self) -> list[np.ndarray]:
        return [np.bincount(each.astype(int), minlength=self.size) for each in self._positions]

    def edges_to_remove(self, theirs: np.ndarray) -> np.ndarray:
        """Marks the bins to join with the one before, given a seat's count of the others' rows.

        Joining full bins leaves them full, so what all seats ask for can be done together.
        """
        removed = np.zeros(self.size, bool)
        start = 0
        last_start = 0
        count = 0
        for place, rows in enumerate(theirs):
            removed[place] = count > 0
            if not count:
                start = place
            count += rows
            if count >= self._seats.min_count:
                last_start = start
                count = 0
        if count:  # the highest are too few, and join the last full bin
            removed[last_start + 1 : np.flatnonzero(theirs)[-1] + 1] = True
        return removed

    def ranks(self, removed: np.ndarray) -> list[np.ndarray]:
        """Of each site's rows among all, counted from 1/2."""
        edges = np.r_[np.flatnonzero(~removed), self.size]
        bins = [np.searchsorted(edges, each, "right") - 1 for each in self._positions]
        places = [
            ((each - edges[own]) / np.diff(edges)[own] * _PLACES).astype(int)
            for each, own in zip(self._positions, bins, strict=True)
        ]
        pairs = list(zip(bins, places, strict=True))
        sums = [[np.bincount(b, p**n, len(edges) - 1) for n in range(3)] for b, p in pairs]
        counts, totals, squares = self._seats.total(list(map(np.array, sums)), BINS)
        self.bins = bins
        self.counts_of_all = counts
        self.bin_of_even_odds = int(np.searchsorted(edges, self._even_odds, "right")) - 1
        means = totals / np.maximum(1, counts)
        # As if a bin's rows lay evenly, with that mean and variance.
        widths = np.sqrt(12 * (squares / np.maximum(1, counts) - means**2).clip(1e-9))
        middles = counts.cumsum() - counts / 2
        slopes = counts / widths
        # Rounded, or the last digits of their sum would tell which bins are in it.
        return [np.rint(2 * (middles[b] + slopes[b] * (p - means[b]))) / 2 for b, p in pairs]

    def _moments(self, squashed: np.ndarray) -> np.ndarray:
        steps = squashed.round().astype(np.int64)
        if len(steps) < self._seats.min_count:
            return np.array([len(steps), 0, 0, 0])
        return np.array([len(steps), len(steps), steps.sum(), np.square(steps).sum()])


def joint_sum(seats: Seats, values: Sequence[np.ndarray], truths: Sequence[np.ndarray]) -> float:
    """These sites' share of the sum of the positive rows' ranks."""
    bins = Bins(seats, values)
    removed = seats.anywhere(list(map(bins.edges_to_remove, seats.count(bins.counts())[0])))
    pairs = zip(bins.ranks(removed), truths, strict=True)
    return math.fsum(rank[truth == 1].sum() for rank, truth in pairs)


def ranked(values: np.ndarray, truth: np.ndarray, binned: bool = False) -> np.ndarray:
    """``[2, levels]``: the negative and the positive rows at each level of the log odds, rising."""
    if binned:
        position = np.arcsinh(np.nan_to_num(values)).clip(-6, 6) / 12 + 0.5
        levels = (position * (_FINE_BINS - 1)).round().astype(int)
        count = _FINE_BINS
    else:
        found, levels = np.unique(values, return_inverse=True)
        count = len(found)
    return np.stack([np.bincount(levels[truth == k], minlength=count) for k in (0, 1)])


def area_of_counts(counts: np.ndarray) -> float:
    """As ``area``, from what ``ranked`` gives."""
    negative, positive = counts.astype(float)
    pairs = negative.sum() * positive.sum()
    return float(positive @ (negative.cumsum() - negative / 2) / pairs) if pairs else -1.0


def interval(auc: float, negative: float, positive: float) -> list[float]:
    """Newcombe's score interval (2006), of 95%. It needs no further total, and holds near 1."""
    others = (negative + positive) / 2 - 1

    def excess(true: float) -> float:
        spread = 1 + others * ((1 - true) / (2 - true) + true / (1 + true))
        return (true - auc) ** 2 - 1.96**2 * true * (1 - true) * spread / (negative * positive)

    inside = min(max(auc, 1e-12), 1 - 1e-12)
    low = optimize.brentq(excess, 0, inside) if auc > 0 else 0.0
    return [low, optimize.brentq(excess, inside, 1) if auc < 1 else 1.0]


def area(rank_sum: float, negative: float, positive: float) -> float:
    """The chance that a positive row outranks a negative one; -1 if either kind is absent."""
    if not (negative and positive):
        return -1.0
    return min(1.0, max(0.0, (rank_sum - positive**2 / 2) / (negative * positive)))
