"""``screen``: the rows to withhold, found before any value is added up.

It cannot wait until later, since a total with a row and a total without it give that row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.disclosure import combinations, field
from decentral_torch.disclosure.cells import GAP, NOT_ZERO, PRESENT, Cells, Column, by_stratum
from decentral_torch.disclosure.combinations import Design
from decentral_torch.disclosure.seats import Seats

_SMALL_SITES = "a site with too few rows of its own"
_WIDEST = 640  # columns times fold. A probe has the square of it
_MOST_FOLD = 40
_ROWS_A_TERM = 1.5  # for each of the fold, which is at least 2
_ENOUGH_ROWS = 10_000


class LocalRows(NamedTuple):
    """One site's. For a regression the outcome is the last column, and Cox's has a ``time`` too."""

    columns: Sequence[Column]
    strata: np.ndarray | None = None  # numbered, if the site has several intercepts
    time: np.ndarray | None = None

    def of(self, rows: np.ndarray) -> "LocalRows":
        strata = np.zeros(len(rows), int) if self.strata is None else self.strata
        time = None if self.time is None else self.time[rows]
        return LocalRows([column.of(rows) for column in self.columns], strata[rows], time)


@dataclass
class Screened:
    """All but ``kept`` is the same at every site."""

    kept: list[np.ndarray]  # for each site here, marks the rows that may be used
    causes: list[str]  # for withholding rows
    dropped: list[str]  # optional columns
    occurs: dict[str, np.ndarray]  # for a column of levels, marks those that still have rows


def screen(
    seats: Seats, sites: Sequence[LocalRows], family: str | None = None, site_effects: bool = False
) -> Screened:
    """For totals of each column by itself; or with a ``family``, for that regression's too."""
    found = Screened([np.ones(len(own.columns[0].values), bool) for own in sites], [], [], {})
    while seats.min_count > 1 and len(found.dropped) < len(sites[0].columns):
        left = [
            _without(own, found.dropped).of(k) for own, k in zip(sites, found.kept, strict=True)
        ]
        check = _Round(seats, left, is_fit=family is not None)
        found.occurs = check.levels()
        withheld, causes = check.thin_cells(found.dropped)
        if not causes and family and not check.drops_columns:
            withheld, causes = check.thin_combinations(family, site_effects)
        if not (causes or check.drops_columns):
            break
        for kept, rows in zip(found.kept, withheld, strict=True):
            kept[kept] = ~rows
        found.causes += [cause for cause in causes if cause not in found.causes]
    return found


class _Round:
    """Withholding rows can leave other cells thin, so rounds follow until nothing is found."""

    def __init__(self, seats: Seats, sites: list[LocalRows], is_fit: bool) -> None:
        self._seats = seats
        self._sites = sites
        self._columns = list(sites[0].columns)
        self._folds = np.arange(2, min(seats.min_count, _MOST_FOLD) + 1 if is_fit else 2)
        self.drops_columns = False
        self._cells = []
        self._small = []
        counts = []
        sizes = []
        for own in sites:
            strata = _strata(own)
            rows = np.bincount(strata)
            self._cells.append([Cells(column, strata, seats.min_count) for column in own.columns])
            self._small.append((rows < seats.min_count)[strata] & is_fit)
            cells = (each.counts for each in self._cells[-1])
            counts.append(np.concatenate([*cells, [self._small[-1].sum()]]))
            spare = np.maximum(0, rows[:, None] - self._folds).sum(0).clip(0, _ENOUGH_ROWS)
            sizes.append(np.r_[np.count_nonzero(rows), spare])
        their_counts, their_sizes = seats.count(counts, sizes)

        self._starts = np.cumsum([len(each.counts) for each in self._cells[0]])
        self._occurs = np.split(their_counts[0] + counts[0] > 0, self._starts)
        flags = list(map(self._flags, their_counts, their_sizes))
        self._thin, self._too_few = np.split(seats.anywhere(flags), [len(counts[0])])

    def _flags(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """From one seat: the cells that are thin, and the folds that need more rows."""
        thin = self._seats.are_thin(counts)
        strata = sizes[0]
        spare_rows = sizes[1:]
        # The totals show the scatter of the sites' means, which among few sites gives each one's.
        thin[-1] &= strata < self._seats.min_count
        return np.r_[thin, spare_rows < _ROWS_A_TERM * self._folds * len(self._terms())]

    def levels(self) -> dict[str, np.ndarray]:
        pairs = zip(self._columns, self._occurs, strict=False)
        return {column.name: occurs for column, occurs in pairs if column.levels}

    def thin_cells(self, dropped: list[str]) -> tuple[list[np.ndarray], list[str]]:
        """Each site's rows to withhold, and why. Optional columns are added to ``dropped``."""
        *by_column, (are_small,) = np.split(self._thin, self._starts)
        withheld = [small & are_small for small in self._small]
        causes = [_SMALL_SITES] if are_small else []
        for i, (column, thin) in enumerate(zip(self._columns, by_column, strict=True)):
            if column.optional and thin[[PRESENT, NOT_ZERO]].any():
                dropped.append(column.name)
                self.drops_columns = True
            elif thin.any():
                causes.append(f"a rare value or gap in {column.name}")
                for rows, cells in zip(withheld, self._cells, strict=True):
                    rows |= cells[i].rows_in(thin & (cells[i].counts < self._seats.min_count))
        return withheld, causes

    def thin_combinations(
        self, family: str, site_effects: bool
    ) -> tuple[list[np.ndarray], list[str]]:
        """A fit with one intercept also tries site effects, so both designs are checked for it."""
        terms = self._terms()
        designs = []
        informative = []
        for own in self._sites:
            x = _design(own, terms)
            rows = _informative(own, family)
            informative.append(rows)
            centred = Design(x[rows], _strata(own)[rows])
            designs.append([centred] if site_effects else [centred, Design(x)])
        marks, used = combinations.marked(self._seats, designs, self._fold(len(terms)))
        withheld = []
        for rows, (within_sites, *overall) in zip(informative, marks, strict=True):
            withheld.append(overall[0] if overall else np.zeros(len(rows), bool))
            withheld[-1][rows] |= within_sites
        places = dict.fromkeys(
            term[0] for term, is_used in zip(terms, used, strict=True) if is_used
        )
        names = listing(self._columns[i].name for i in places if i is not None)
        return withheld, [f"a rare combination of {names}"] if used.any() else []

    def _terms(self) -> list[tuple[int | None, int | None]]:
        """Each one's column, and its level or cell; ``None`` for the intercept, and for a value."""
        terms: list[tuple[int | None, int | None]] = [(None, None)]
        for i, (column, occurs) in enumerate(zip(self._columns, self._occurs, strict=False)):
            if column.levels:
                terms += [(i, int(level)) for level in np.flatnonzero(occurs)[1:]]
            else:  # what fills a gap has many digits, which show where it was added
                terms += [(i, None), (i, GAP)] if occurs[GAP] else [(i, None)]
        return terms

    def _fold(self, width: int) -> int:
        """``min_count``, unless the table is too wide or too short to be checked for that."""
        if self._too_few[0]:
            raise ValueError(
                f"a regression on {width - 1} columns, the outcome included, would give rows away "
                f"unless every site's others have over {math.ceil(2 * _ROWS_A_TERM * width)} "
                "together; use fewer predictors, or a min_count of 1 if one person holds the rows"
            )
        return min(int(self._folds[~self._too_few].max()), max(2, _WIDEST // width))


def _without(own: LocalRows, names: list[str]) -> LocalRows:
    return own._replace(columns=[column for column in own.columns if column.name not in names])


def _strata(own: LocalRows) -> np.ndarray:
    assert own.strata is not None
    return own.strata


def _design(own: LocalRows, terms: list[tuple[int | None, int | None]]) -> np.ndarray:
    x = np.ones((len(_strata(own)), len(terms)))
    for place, (i, level) in enumerate(terms):
        if i is None:
            continue
        values = own.columns[i].values
        if own.columns[i].levels:
            x[:, place] = values == level
        else:
            x[:, place] = (
                np.isnan(values) if level == GAP else field.residues(np.nan_to_num(values))
            )
    return x


def _informative(own: LocalRows, family: str) -> np.ndarray:
    """Marks the rows that have any weight in a fit where each stratum has its own intercept."""
    outcome = own.columns[-1].values
    marked = np.ones(len(_strata(own)), bool)
    for rows in by_stratum(_strata(own)):
        y = outcome[rows]
        if own.time is not None:
            marked[rows] = own.time[rows] >= own.time[rows][y != 0].min(initial=np.inf)
        elif family == "poisson":
            marked[rows] = y.any()
        elif family != "least_squares":
            marked[rows] = (y != y[0]).any()
    return marked
