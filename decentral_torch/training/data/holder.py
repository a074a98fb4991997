"""One site's table, and the little that it tells the others."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.training.data import columns as judge
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import totals
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.files import sources, text
from decentral_torch.training.files.tables import read_table

log = logging.getLogger(__name__)

_WHOLE = r"^(-?\d+)[.,]0{1,2}$"
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data", ".dat", ".xlsx", ".xls", ".parquet", ".dta")
_PERSONAL = re.compile(r"\d{5}|@|(\S+ ){3}|.{41}")


class SiteFile:
    """Columns go by their folded names, which are equal at all sites."""

    def __init__(self, site: str, path: Path, wishes: Wishes, seed: int) -> None:
        self.site, self._wishes = site, wishes
        source = read_table(path, wishes.target, **wishes.reading)
        log.info("Read %d rows and %d columns from %s", *source.cells.shape, path)
        self._target = target = source.find(wishes.target, "data.target")
        usable = judge.present(source.labels(target), target)
        if not usable.any():
            raise ValueError(f"no row has a value for {target!r}")
        self.test = totals.own_held_out(site, int(usable.sum()), wishes.test_fraction, seed)
        dropped, kept, as_text = (
            set(map(text.fold, names)) for names in (wishes.drop, wishes.keep, wishes.categorical)
        )
        self.names = {text.fold(name): name for name in source.cells.columns}
        if len(self.names) < source.cells.shape[1]:
            raise ValueError("two columns differ only in letter case or spacing; rename one")
        self.contents: dict[str, pd.Series] = {}
        self._unused: dict[str, str] = {}
        for key, name in self.names.items():
            if name == target:
                task = "classification" if key in as_text else wishes.task
                values = judge.target_numbers(source, name, task, wishes.conventions)
                found = source.labels(name) if values is None else values
            elif key in dropped:
                found = judge.DROPPED
            else:
                found = judge.content(
                    source, name, key in kept, key in as_text, wishes.conventions, pooled=False
                )
            if isinstance(found, str):
                self._unused[key] = found
            elif found.dtype == float:
                self.contents[key] = found[usable]
            else:  # one site may write a code as 1, and another as 1.0
                self.contents[key] = found[usable].str.replace(_WHOLE, r"\1", regex=True)
        self._codes, self._units = source.codes, source.units

    @property
    def rows(self) -> list[int]:
        return [int((~self.test).sum()), int(self.test.sum())]

    def outline(self) -> dict[str, Any]:
        """Names, kinds and counts, with no value from any cell."""
        columns = {
            key: {
                "name": name,
                **({"unused": self._unused[key]} if key in self._unused else self._kind(key)),
            }
            for key, name in self.names.items()
        }
        totals.warn_if_few(self.site, self.rows[0])
        log.info(
            "%s shares its numbers of rows, and for each of these columns its name, kind and unit, "
            "and how many values and different values it has: %s",
            self.site,
            listing(self.names.values(), 200),
        )
        return {"rows": self.rows, "columns": columns}

    def totals(self, kinds: dict[str, str], classes: bool) -> dict[str, Any]:
        """Sums for the columns of numbers, and each category's count for those of text."""
        found: dict[str, Any] = {}
        target, withheld = text.fold(self._target), 0
        for key, kind in kinds.items():
            train = self.content(key, kind)[~self.test]
            if key == target and classes:
                found[key] = self.class_labels().value_counts().sort_index().to_dict()
            elif kind == "number":
                found[key] = totals.moments(train.dropna().to_numpy(float))
                if not np.isfinite(found[key]).all():
                    raise ValueError(f"the numbers in {self.names[key]!r} are too large to scale")
            else:
                counts = train.value_counts().sort_index().to_dict()
                found[key] = {v: n for v, n in counts.items() if n > 1 or not _PERSONAL.search(v)}
                withheld += len(counts) - len(found[key])
        self._log(found, withheld)
        return found

    def content(self, key: str, kind: str) -> pd.Series:
        """A column that is empty here takes the kind that it has elsewhere."""
        content = self.contents[key]
        if (content.dtype == float) == (kind == "number"):
            return content
        return pd.Series(np.nan if kind == "number" else "", content.index)

    def class_labels(self) -> pd.Series:
        target = self.contents[text.fold(self._target)]
        return target.map(codec.class_name) if target.dtype == float else target

    def _kind(self, key: str) -> dict[str, Any]:
        content, name = self.contents[key], self.names[key]
        present = content.dropna() if content.dtype == float else content[content != ""]
        counts = present.value_counts()
        kind = "empty" if present.empty else "number" if content.dtype == float else "text"
        found = {"kind": kind, "values": len(present), "different": len(counts)}
        if kind == "number":
            return {
                **found,
                "whole": bool((present % 1 == 0).all()),
                "unit": self._units.get(name, ""),
            }
        return {**found, "once": int((counts == 1).sum()), "codes": name in self._codes}

    def _log(self, found: dict[str, Any], withheld: int) -> None:
        sums = [key for key, each in found.items() if isinstance(each, list)]
        if self.rows[0] >= totals.FEW_ROWS:
            thin = (self.names[key] for key in sums if 0 < found[key][0] < 3)
            totals.warn_if_few(self.site, self.rows[0], thin)
        if sums:
            names = listing((self.names[key] for key in sums), 200)
            log.info("%s shares the count, sum and sum of squares of: %s", self.site, names)
        for key in (key for key in found if key not in sums):
            names = listing((value or "(missing)" for value in found[key]), 100)
            log.info(
                "%s shares these categories of %s, with counts: %s",
                self.site,
                self.names[key],
                names,
            )
        if withheld:
            log.info(
                "%s keeps back %d values that occur once and read like free text",
                self.site,
                withheld,
            )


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
