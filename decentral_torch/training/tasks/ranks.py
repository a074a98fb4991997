"""The AUC between sites, from the sum of the positive rows' ranks (Mann and Whitney's).

Counts by score and class would give rows back, since every site has the model. So the bins are
blind to the class, each rests on ``min_count`` of the others' rows, and a row's rank is
interpolated within its bin. Then only one sum over all the positive rows is needed.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from decentral_torch.disclosure import Seats
from decentral_torch.federation import Outgoing

BINS = Outgoing(
    "the mean and spread of its rows' scores, and its count of rows in each bin of scores",
    details=("with two classes. Each bin has enough rows, and says nothing of their classes",),
)
_MOST_BINS = 128
_UNIT = 4096  # steps of the squashed log odds, in the sums that give their mean and spread
_PLACES = 16  # within a bin


class Bins:
    """Equally full, if the scores are about normal. ``values`` has each site's log odds."""

    def __init__(self, seats: Seats, values: Sequence[np.ndarray]) -> None:
        self._seats = seats
        squashed = [np.arcsinh(np.nan_to_num(each)).clip(-6, 6) * _UNIT for each in values]
        rows, count, total, squares = seats.total(list(map(self._moments, squashed)), BINS).tolist()
        mean = total / max(1, count)
        spread = max(1.0, squares / count - mean**2) ** 0.5 if count else _UNIT
        self.size = min(max(1, rows // (2 * seats.min_count)), _MOST_BINS)
        shares = (special.ndtr((each - mean) / spread).clip(max=1 - 1e-9) for each in squashed)
        self._positions = [self.size * each for each in shares]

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


def area(rank_sum: float, negative: float, positive: float) -> float:
    """The chance that a positive row outranks a negative one; -1 if either kind is absent."""
    if not (negative and positive):
        return -1.0
    return min(1.0, max(0.0, (rank_sum - positive**2 / 2) / (negative * positive)))
