"""One holder's rows of a table, and what it knows of each column."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.tables.read import text
from decentral_torch.tables.read.cells import missing_codes
from decentral_torch.tables.read.files import read_table
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import diagnostics, positive, totals
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema.kinds import are_whole
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.schema.roles import Roles, check_target
from decentral_torch.tables.splits import held_out, held_out_by_key, with_validation

log = logging.getLogger(__name__)


class LocalTable:
    """Someone who holds a table whole, and so need hide nothing of it."""

    is_whole = True
    is_in_totals = True  # of the columns' counts and sums
    test: np.ndarray  # marks the held-out rows, from ``totals`` on
    validation: np.ndarray  # and those of them that are for validation

    def __init__(self, rows: Any, options: TableOptions, site_column: str | None = None) -> None:
        self._options = options
        rules = options.rules
        source = read_table(rows, options.target, **options.reading)
        target = source.find(options.target, "data.target")
        site = None if site_column is None else source.find(site_column, "partition.column")
        if site == target:
            raise ValueError(f"{target!r} is both data.target and partition.column; change one")
        self.target = self._key(target)
        self.names = {self._key(n): n for n in source.cells}
        if len(self.names) < source.cells.shape[1]:
            raise ValueError("two columns differ only in letter case or spacing; rename one")

        def listed(key: str) -> set[str]:
            # Another site may have a column that this one lacks.
            ours = [n for n in getattr(options, key) if self.is_whole or text.fold(n) in self.names]
            return {source.find(name, f"column in data.{key}") for name in ours}

        for name in options.analysis.reference:
            source.find(name, "column in data.reference")
        dropped, kept, as_text = map(listed, ("drop", "keep", "categorical"))
        for name in set(missing_codes(source.missing)) - {"*"}:
            source.find(name, "column in data.missing")
        analysis = options.analysis
        wanted = {source.find(name, "column in data.predictors") for name in analysis.predictors}
        unwanted = set(source.cells) - {target, *wanted} if wanted or options.prose else set()
        others = set(source.cells) - {target, site, *kept, *as_text, *wanted}
        self.roles = Roles(source, options, target, site, [n for n in source.cells if n in others])
        self._keys = self.roles.keys(source) if options.rows_are_apart else None
        book = options.codebook
        for entry in book.values() if book else ():
            if text.fold(entry.name) not in map(text.fold, options.drop):
                source.find(entry.name, "column of the codebook")
        width = len(book or self.names) - len({target, site or target, *dropped, *unwanted})
        judge.check_width(width, "use fewer columns")
        log.info(
            "Read %d rows and %d columns from %s",
            *source.cells.shape,
            "a DataFrame" if isinstance(rows, pd.DataFrame) else rows,
        )

        self._usable = pd.Series(True, source.cells.index)
        self.site_of = None
        self.left_out = Counter[str]()  # rows, by the first column that they lack
        for name, gaps in {target: source.gaps(target), **self.roles.gaps}.items():
            self._require(name, gaps)
        if site is not None:
            literal = source.labels(site, literal=True)
            sites = source.site_labels(site) if rules.missing_sites else literal
            self._require(site, sites == "")
            self.site_of = sites[self._usable].to_numpy(str)
            sizes = sites[self._usable].value_counts().sort_index().items()
            log.info("  sites: %s", listing((f"{name} ({n:,} rows)" for name, n in sizes), 30))
        if not self._usable.any():
            needed = f"{target!r} and {site!r}" if site else repr(target)
            raise ValueError(f"no row has a value for {needed}")

        def read(name: str) -> pd.Series | str:
            if name == site and rules.grades and name in {*kept, *as_text, *wanted}:
                return sites
            if name in self.roles.reasons or (name in unwanted and name != site):
                return self.roles.reasons.get(name, judge.UNWANTED)
            if book and name != site and name not in dropped:
                return judge.listed(source, name, book.get(text.fold(name)))
            if name == target:
                task = "classification" if name in as_text else options.task
                return judge.target(source, name, task, rules)
            if name == site or name in dropped:
                return judge.SITES if name == site else judge.DROPPED
            if name in as_text:
                return _merged(source.labels(name)) if rules.grades else source.labels(name)
            by_zeros = self.is_whole or rules.joint_columns
            return judge.content(source, name, name in kept, rules, by_zeros)

        self._contents: dict[str, Any] = {key: read(name) for key, name in self.names.items()}
        self._codes = source.codes
        self._units = source.units
        self._orders = {key: source.order(name) for key, name in self.names.items()}
        if analysis.task:
            check_target(self._contents[self.target], target, analysis)
        self.warnings = list(self.roles.warnings)  # for the end of the run; they stay here
        if analysis.task == "survival" and options.start is None:
            self.warnings += diagnostics.of_intervals(source, target, self._contents[self.target])

    def outline(self) -> dict[str, Any]:
        """Names, kinds and counts, with no value from any cell."""
        return {"columns": {k: {"name": n, **self._about(k)} for k, n in self.names.items()}}

    def totals(self, kinds: dict[str, str], classifies: bool) -> dict[str, Any]:
        """Sums for the columns of numbers, and each category's count for those of text."""
        self._split(classifies)
        found = dict[str, Any]()
        for key, kind in kinds.items():
            train = self.content(key, kind)[~self.test]
            if kind == "text" or (key == self.target and classifies):
                labels = self.content(key, "text") if key == self.target else train
                found[key] = Counter(labels.value_counts().sort_index().to_dict())
            else:
                found[key] = self._sums(train.dropna().to_numpy(float), len(train))
                if not np.isfinite(found[key]).all():
                    raise ValueError(f"the numbers in {self.names[key]!r} are too large to scale")
        return found

    def content(self, key: str, kind: str) -> pd.Series:
        """A column that is empty here, or whose codes lost their zeros, takes the agreed kind."""
        content = self._contents[key][self._usable]
        if (content.dtype == float) == (kind == "number"):
            return content
        return pd.Series(np.nan, content.index) if kind == "number" else _named(content)

    def unused(self) -> dict[str, str]:
        """The reason for each."""
        return {key: content for key, content in self._contents.items() if isinstance(content, str)}

    def used(self) -> list[str]:
        return [key for key, content in self._contents.items() if not isinstance(content, str)]

    def rewrite(self, key: str, content: pd.Series) -> None:
        """In place of what ``content`` gave."""
        self._contents[key] = content.reindex(self._usable.index)

    def keep(self, rows: np.ndarray, classifies: bool) -> None:
        """Only these of its rows, of which some are then held out."""
        self._narrow(rows)
        self._split(classifies)

    def withhold(self, rows: np.ndarray) -> list[int]:
        """Leave these out, and give their numbers in the file. The others keep their sides."""
        numbers: list[int] = self._usable.index[self._usable][rows].tolist()
        self._narrow(~rows)
        self.test = self.test[~rows]
        self.validation = self.validation[~rows]
        return numbers

    def drop_gaps(self, kinds: dict[str, str], classifies: bool) -> None:
        """Only the rows that have a value in all these columns."""
        gaps = {self.names[key]: judge.gaps_in(self.content(key, kinds[key])) for key in kinds}
        lacking = np.any([np.zeros(self._usable.sum()), *gaps.values()], 0)
        before = self.site_of
        counts = {n: int(g.sum()) for n, g in gaps.items()}
        is_left = np.ones_like(lacking)
        for name, own in gaps.items():
            self.left_out[name] += int((own & is_left).sum())
            is_left &= ~own
        worst = sorted(filter(counts.get, counts), key=lambda name: -counts[name])
        causes = listing((f"{counts[name]:,} in {name}" for name in worst), 30)
        if rows := int(lacking.sum()):
            whose = "" if self.is_whole or before is None else f" of {before[0]}"
            log.info("  left out %s incomplete rows%s; gaps: %s", f"{rows:,}", whose, causes)
        if lacking.all() and self.is_whole:
            raise ValueError(f"no row is complete, with gaps of {causes}; {judge.FEWER_GAPS}")
        self.keep(~lacking, classifies)
        if not (self.is_whole and rows) or before is None:
            return
        if lost := set(pd.unique(before)) - set(pd.unique(before[~lacking])):
            log.warning("no row of %s is complete; %s", listing(sorted(lost)), judge.FEWER_GAPS)

    def role(self, name: str) -> np.ndarray | None:
        """Each row's value of that attribute of ``roles``, if there is such a column."""
        found = getattr(self.roles, name)
        return None if found is None else found[self._usable.index[self._usable]].to_numpy()

    def _require(self, name: str, gaps: pd.Series) -> None:
        if len(absent := gaps.index[gaps]):
            log.warning("dropped %d rows with no %s: rows %s", len(absent), name, listing(absent))
        self.left_out[name] += int((gaps & self._usable).sum())
        self._usable &= ~gaps

    def _narrow(self, rows: np.ndarray) -> None:
        usable = self._usable.to_numpy(copy=True)
        usable[usable.copy()] = rows
        self._usable = pd.Series(usable, self._usable.index)
        self.site_of = None if self.site_of is None else self.site_of[rows]

    def _key(self, name: str) -> str:
        return text.fold(name) if self._options.codebook else name

    def _about(self, key: str) -> dict[str, Any]:
        if isinstance(content := self._contents[key], str):
            return {"unused": content}
        content = content[self._usable] if key == self.target else content
        name = self.names[key]
        present = judge.filled_in(content)
        counts = present.value_counts()
        kind = "empty" if present.empty else "number" if content.dtype == float else "text"
        found = {"kind": kind, "values": len(present), "different": len(counts)}
        if kind == "number":
            return {**found, "whole": are_whole(present), "unit": self._units.get(name, "")}
        # Others must judge a site's column before they see it, so a site owns up to more.
        unique = len(counts) == len(content) and key != self.target
        once = int((counts == 1).sum()) if unique or not self.is_whole else 0
        found |= {"order": order} if (order := self._orders[key]) and self.is_whole else {}
        return {**found, "once": once, "codes": name in self._codes}

    def _split(self, classifies: bool) -> None:
        fractions = self._options.test_fraction, self._options.val_fraction
        self.test, self.validation = with_validation(
            partial(self._hold_out, classifies), *fractions
        )

    def _hold_out(self, classifies: bool, fraction: float) -> np.ndarray:
        """A share of each site's rows, or else of each class's."""
        if self._keys is not None:
            keys = self._keys[self._usable.index[self._usable]]
            return held_out_by_key(keys, fraction, self._options.seed)
        strata: Any = self.site_of
        # Under privacy, one row's class may not decide which others are trained on.
        if strata is None and classifies and not self._options.is_private:
            strata, values = pd.factorize(self._contents[self.target][self._usable], sort=True)
            if self._options.positive:
                names = [v if isinstance(v, str) else codec.class_name(v) for v in values]
                strata = np.array(positive.sides_of(names, self._options.positive))[strata]
        strata = np.zeros(self._usable.sum()) if strata is None else strata
        return held_out(strata, fraction, self._options.seed, self.role("group"))

    def _sums(self, values: np.ndarray, rows: int) -> Sequence[float]:
        """With the gaps filled. Then come the median that fills them, and the extremes."""
        if not len(values):
            return totals.moments(values)
        with np.errstate(over="ignore"):
            fill = float(np.median(values))
        filled = np.r_[values, np.full(rows - len(values), fill)]
        return [*totals.moments(filled), fill, float(values.min()), float(values.max())]


def _named(values: pd.Series) -> pd.Series:
    names = {value: codec.class_name(value) for value in values.dropna().unique()}
    return values.map(names).astype(object).where(values.notna(), "")


def _merged(labels: pd.Series) -> pd.Series:
    """Files that were pooled may write a code both as 1 and as 1.0."""
    values = set(labels.unique())
    return labels.map(
        {v: text.whole_code(v) if text.whole_code(v) in values else v for v in values}
    )
