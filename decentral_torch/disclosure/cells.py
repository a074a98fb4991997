"""A column's cells: the sets of rows that its counts and sums would set apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The cells of a column of numbers.
GAP, PRESENT, NOT_ZERO, UNUSUAL, FAR = range(5)
_FAR = 25  # times the squares of all the rest. The column's products then show that one row
_MOST_LEVELS = 10  # of numbers that act as categories


class Column(NamedTuple):
    """``values`` are numbers, with NaN for a gap; or else each row's level, counted from 0.

    An ``optional`` column is dropped in place of its rows, if nearly all its values are zeros or
    gaps.
    """

    name: str
    values: np.ndarray
    levels: int = 0
    optional: bool = False

    def of(self, rows: np.ndarray) -> "Column":
        return self._replace(values=self.values[rows])


class Cells:
    def __init__(self, column: Column, strata: np.ndarray, min_count: int) -> None:
        values = self._values = column.values
        self._marks = None
        if column.levels:
            self.counts = np.bincount(values, minlength=column.levels)
            return
        present = ~np.isnan(values)
        marks = self._marks = np.zeros((5, len(values)), bool)
        marks[GAP] = ~present
        marks[PRESENT] = present
        marks[NOT_ZERO] = present & (values != 0)
        marks[UNUSUAL, present] = off_the_mode(values[present], strata[present])
        marks[FAR, present] = _far(values[present], min_count)
        self.counts = marks.sum(1)

    def rows_in(self, cells: np.ndarray) -> np.ndarray:
        """Marks the rows of any of the cells that are marked."""
        return cells[self._values] if self._marks is None else self._marks[cells].any(0)


def by_stratum(strata: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(strata, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1) if len(order) else []


def off_the_mode(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Marks the rows that differ from their stratum's commonest value."""
    marked = np.zeros(len(values), bool)
    for rows in by_stratum(strata):
        different, counts = np.unique(values[rows], return_counts=True)
        marked[rows] = values[rows] != different[counts.argmax()]
    return marked


def unusual_rows(columns: Sequence[np.ndarray], strata: np.ndarray, min_count: int) -> np.ndarray:
    """Marks the rows whose categories, taken all together, few of their stratum's rows share.

    Only such a row can be alone where two categories meet.
    """
    marked = np.zeros(len(strata), bool)
    for rows in by_stratum(strata):
        pattern = np.zeros(len(rows), int)
        for column in columns:
            _, levels, counts = np.unique(column[rows], return_inverse=True, return_counts=True)
            if len(counts) > _MOST_LEVELS:  # a quantity, in which a common value may mean "none"
                is_common = counts.max() >= max(min_count, len(rows) / _MOST_LEVELS)
                levels = (levels == counts.argmax()) & is_common
            pattern = np.unique(pattern * _MOST_LEVELS + levels, return_inverse=True)[1]
        marked[rows] = np.bincount(pattern)[pattern] < min_count
    return marked


def _far(values: np.ndarray, min_count: int) -> np.ndarray:
    """Marks a few values that dwarf all the others together, as a code such as 9999 does."""
    with np.errstate(over="ignore"):
        squares = np.square(values - np.median(values)) if len(values) else values
    if np.count_nonzero(squares) < 4 * min_count:  # too few to tell what is usual
        return np.zeros(len(values), bool)
    rising = np.sort(squares)
    stands_out = rising[1:] > _FAR * rising.cumsum()[:-1]
    stands_out[: len(values) - min_count] = False
    return squares >= rising[1:][stands_out].min(initial=np.inf)
