"""One site's part of a table."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.training.data import totals
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.holder import Holder
from decentral_torch.training.files import sources, text

log = logging.getLogger(__name__)

_SUFFIXES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".data",
    ".dat",
    ".xlsx",
    ".xls",
    ".parquet",
    ".dta",
)
_SUFFIXES += (".feather", ".arrow", ".xpt", ".sas7bdat", ".sav", ".zsav")
_PERSONAL = re.compile(r"\d{5}|@|(\S+ ){3}|.{41}")


class SiteFile(Holder):
    """Columns go by their folded names, which are equal at all sites.

    Its ``outline`` and ``totals`` are for runs that began before sites were discreet.
    """

    is_whole = False

    def __init__(self, site: str, path: Path, wishes: Wishes) -> None:
        super().__init__(path, wishes)
        for key, found in self._contents.items():
            if not isinstance(found, str):
                found = self._contents[key] = found[self._usable]
                if found.dtype != float:  # one site may write a code as 1, and another as 1.0
                    self._contents[key] = found.map({v: text.whole_code(v) for v in found.unique()})
        self._usable = self._usable[self._usable]
        self.site, self.site_of = site, np.full(len(self._usable), site)
        self.test = self._hold_out(False)
        self._rows = [int((~self.test).sum()), int(self.test.sum())]

    def outline(self) -> dict[str, Any]:
        totals.warn_if_few(self.site, self._rows[0])
        self._log("the outline of these columns", list(self.names.values()))
        return {"rows": self._rows, **super().outline()}

    def totals(self, kinds: dict[str, str], classifies: bool) -> dict[str, Any]:
        found, withheld = super().totals(kinds, classifies), 0
        if sums := [key for key, each in found.items() if isinstance(each, totals.Moments)]:
            self._log("the count, sum and sum of squares of", [self.names[key] for key in sums])
        if self._rows[0] >= totals.FEW_ROWS:
            thin = (self.names[key] for key in sums if 0 < found[key][0] < 3)
            totals.warn_if_few(self.site, self._rows[0], thin)
        for key in (key for key in kinds if key not in sums):
            if key != self.target:
                counts = found[key]
                told = {v: n for v, n in counts.items() if n > 1 or not _PERSONAL.search(v)}
                found[key] = Counter(told)
                withheld += len(counts) - len(found[key])
            names = [value or "(missing)" for value in found[key]]
            self._log(f"these categories of {self.names[key]}, and their counts", names)
        if withheld:
            what = "values that occur once and read like free text"
            log.info("%s keeps back %d %s", self.site, withheld, what)
        return found

    def _key(self, name: str) -> str:
        return text.fold(name)

    def _hold_out(self, classifies: bool) -> np.ndarray:
        rows, wishes = int(self._usable.sum()), self._wishes
        if wishes.rows_are_apart:
            return super()._hold_out(classifies)
        return totals.own_held_out(
            self.site, rows, wishes.test_fraction, wishes.seed, self.role("group")
        )

    def _sums(self, values: np.ndarray, rows: int) -> Sequence[float]:
        return totals.moments(values)

    def _log(self, what: str, names: Sequence[str]) -> None:
        log.info("%s shares %s: %s", self.site, what, listing(names, 200))


def site_files(folder: Path) -> dict[str, Path]:
    """One table for each site, named by its stem."""
    found: dict[str, Path] = {}
    skipped = []
    for file in sorted(folder.iterdir()):
        packed = file.suffix.lower() in sources.PACKED_SUFFIXES
        name = Path(file.stem if packed and Path(file.stem).suffix else file.name)
        stem, suffix = name.stem, name.suffix.lower()
        is_table = (packed or suffix in _SUFFIXES) and not sources.is_about_the_data(name.name)
        if file.name.startswith((".", "~$")):
            continue
        if not (file.is_file() and is_table):
            skipped.append(file.name)
        elif found.setdefault(text.clean(stem), file) != file:
            raise ValueError(
                f"{found[text.clean(stem)].name} and {file.name} are both the site {stem!r}"
            )
    if skipped:
        log.info("Passed over, as no site's table: %s", listing(skipped))
    totals.check_count(len(found), folder)
    return found
