"""Disclosure control for sites' tables: which rows are withheld, and what users are told."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch import disclosure
from decentral_torch.checks import listing
from decentral_torch.disclosure import Column, LocalRows, Screened, Seats
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.options import TableOptions

log = logging.getLogger(__name__)

WITHHELD = Outgoing(
    "its numbers of rows that are withheld or incomplete, and of gaps",
    details=("and whether a column has values that no site may name",),
)
SENDS = disclosure.CHECKS, WITHHELD


class Withholding:
    """It counts each site's withheld rows, for whatever cause."""

    def __init__(
        self, holders: Mapping[str, LocalTable], options: TableOptions, federation: Federation
    ) -> None:
        self._holders = holders
        self._least = options.min_count
        # A rehearsal has all the sites' rows in each of its processes.
        others = federation if federation.site else Federation()
        self._seats = Seats(others, options.min_count, "the table")
        self._counts = dict.fromkeys(holders, 0)

    def count(self, site: str, rows: int) -> None:
        self._counts[site] += rows

    def withhold(self, site: str, rows: np.ndarray, why: str) -> None:
        """Those that are marked. The rest stay on their sides of the test split."""
        if rows.any():
            numbers = self._holders[site].withhold(rows)
            log.warning("at %s, rows %s are withheld, %s", site, listing(numbers), why)
            self.count(site, len(numbers))

    def screen(self, own: Mapping[str, LocalRows], family: str | None, effects: bool) -> Screened:
        """``own`` has all of each site's rows, of which the training rows are judged."""
        train = [own[site].of(~holder.test) for site, holder in self._holders.items()]
        found = disclosure.screen(self._seats, train, family, effects)
        for (site, holder), kept in zip(self._holders.items(), found.kept, strict=True):
            if len(kept) and not (kept.any() or family):
                # Gradients obey no such rule, so the site need not be lost to the training.
                log.warning("%s has too few rows to add to the columns' counts and sums", site)
                holder.is_in_totals = False
                continue
            rows = np.full(len(holder.test), not kept.any())
            rows[~holder.test] = ~kept
            self.withhold(site, rows, "since a total would single them out")
        return found

    def totals(
        self, flags: Sequence[Sequence[bool]], numbers: Sequence[Sequence[int]]
    ) -> tuple[list[bool], int, list[int]]:
        """Which of the flags any site raised, the rows withheld, and the total of the numbers."""
        plain = [
            np.r_[count, more] for count, more in zip(self._counts.values(), numbers, strict=True)
        ]
        raised, total = self._seats.anywhere_and_total(list(map(np.array, flags)), plain, WITHHELD)
        withheld, *rest = total.tolist()
        return raised.tolist(), withheld, rest


def as_column(name: str, content: pd.Series, levels: Sequence[str] | None, **more: Any) -> Column:
    if levels is None:
        return Column(name, content.to_numpy(float), **more)
    places = content.map({level: place for place, level in enumerate(levels)})
    return Column(name, places.to_numpy(int), len(levels))


def warning(withheld: int, least: int, causes: Sequence[str], unnamed: Sequence[str]) -> str:
    """``unnamed`` are the columns where rows were withheld for a value that no site may name."""
    said = f"{withheld:,} row was" if withheld == 1 else f"{withheld:,} rows were"
    said += f" withheld by the disclosure rule data.min_count={least}."
    if unnamed:
        said += (
            f" No site may name some values of {listing(unnamed)}, since it has under {least} rows "
            "of each; list them in a data.codebook, and they stay where all sites together have "
            "enough."
        )
    if causes:
        said += (
            f" A total would rest on too few rows, for {listing(causes, 20)}; merge rare values in "
            "the files, leave such a column out with data.drop=[...], or lower data.min_count"
        )
    return said.rstrip(".")
