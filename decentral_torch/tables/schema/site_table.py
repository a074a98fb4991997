"""One site's part of a table."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.federation import Policy
from decentral_torch.tables.read import sources, text
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.splits import own_held_out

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


class SiteTable(LocalTable):
    """Columns go by their folded names, which are equal at all sites."""

    is_whole = False
    keeps_min_count = True

    def __init__(self, site: str, rows: Any, options: TableOptions) -> None:
        super().__init__(rows, options)
        for key, found in self._contents.items():
            if not isinstance(found, str):
                found = self._contents[key] = found[self._usable]
                if found.dtype != float:  # one site may write a code as 1, and another as 1.0
                    self._contents[key] = found.map({v: text.whole_code(v) for v in found.unique()})
        self._usable = self._usable[self._usable]
        self.site = site
        self.site_of = np.full(len(self._usable), site)
        self._split(False)

    def check_policy(self, policy: Policy) -> None:
        policy.check(
            columns=[self.names[key] for key in self.used()] + self.roles.used,
            min_count=self._options.min_count if self.keeps_min_count else 1,
            min_rows=int((~self.test).sum()),
        )

    def _key(self, name: str) -> str:
        return text.fold(name)

    def _hold_out(self, classifies: bool, fraction: float) -> np.ndarray:
        rows = int(self._usable.sum())
        options = self._options
        if options.rows_are_apart:
            return super()._hold_out(classifies, fraction)
        return own_held_out(self.site, rows, fraction, options.seed, self.role("group"))


def site_files(folder: Path) -> dict[str, Path]:
    """One table for each site, named by its stem."""
    found: dict[str, Path] = {}
    skipped = []
    for file in sorted(folder.iterdir()):
        packed = file.suffix.lower() in sources.PACKED_SUFFIXES
        name = Path(file.stem if packed and Path(file.stem).suffix else file.name)
        stem = name.stem
        suffix = name.suffix.lower()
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
