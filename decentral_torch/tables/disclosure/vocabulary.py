"""Agreeing first on which categories there are, from a codebook or from those that sites may name.

Each holder then rewrites its rows in those words alone, and only totals of the result are shared.
"""

import logging
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch import fits
from decentral_torch.checks import at_site, listing
from decentral_torch.disclosure import Column, LocalRows
from decentral_torch.federation import Federation
from decentral_torch.tables.disclosure import pooling, withholding
from decentral_torch.tables.disclosure.withholding import Withholding, as_column
from decentral_torch.tables.encoded import Gaps, check_classes
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.agreement import Agreement, LocalTables
from decentral_torch.tables.schema.columns import FEWER_GAPS, gaps_in
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.positive import sides_of, two_classes, unnamed

log = logging.getLogger(__name__)

RARE = "in which too few rows differ (data.codebook, or a lower data.min_count, keeps one)"
_FAMILIES = {"count": "poisson", "survival": "cox", None: "least_squares"}


class Vocabulary(Agreement):
    """``categories`` has the target's classes too, unless that is a number."""

    categories: dict[str, list[str]]
    remedy: str  # for rows of another class
    names_values = False  # whether the sites named them, so that any other is a rare one
    _was_empty = False  # whether some site had no rows before any were withheld

    def respelled(self, key: str, content: pd.Series) -> pd.Series:
        return content

    @abstractmethod
    def _known(self, key: str, content: pd.Series) -> pd.Series:
        """One holder's labels in the agreed spelling, with "" for any other."""

    @abstractmethod
    def _screened(self, site: str, key: str, values: pd.Series, train: np.ndarray) -> pd.Series:
        """The same for its numbers."""

    @abstractmethod
    def _totalled(self) -> list[str]:
        """The columns whose counts or sums are added up, whatever the model is."""

    def _is_optional(self, key: str) -> bool:
        return False

    def _rewrite(self, holders: LocalTables, federation: Federation) -> None:
        self.classes = None
        if self.may_classify:
            self._name_classes()
        is_controlled = self._is_controlled(holders)
        control = Withholding(holders, self._options, federation) if is_controlled else None
        unnamed = {
            site: self._rewrite_one(site, holder, control) for site, holder in holders.items()
        }
        if control:
            self._withhold(holders, control, unnamed)
        if "" not in holders:
            self._announce_rows(holders, federation)

    def _rewrite_one(self, site: str, holder: LocalTable, control: Withholding | None) -> set[str]:
        """It gives the columns where this site has values that no site may name."""
        of_other_classes = self._keep_classes(site, holder)
        is_named_here = control is not None and self.names_values
        if is_named_here:  # first, so that a rare value is never counted as a gap
            self._drop_gaps(holder)
        rare = {}
        for key, kind in self.kinds.items():
            if key not in self.categories:
                values = self._screened(site, key, holder.content(key, kind), ~holder.test)
                holder.rewrite(key, values)
            elif key != self._target:
                labels = holder.content(key, "text")
                holder.rewrite(key, known := self._known(key, labels))
                rare[key] = (known != labels).to_numpy() & (known == "").to_numpy()
        if not (control and is_named_here):
            self._drop_gaps(holder)
            return set()
        control.count(site, of_other_classes)
        if self._options.analysis.drops_gaps and rare:
            rows = np.any(list(rare.values()), 0)
            control.withhold(site, rows, "for a value that no site may name")
        found = {key for key, rows in rare.items() if rows.any()}
        return found | {self._target} if of_other_classes else found

    def _announce_rows(self, holders: LocalTables, federation: Federation) -> None:
        """Only now, or the change in them would tell which site had withheld rows."""
        own = {
            s: [int((~h.test).sum()), int((h.test & ~h.validation).sum())]
            for s, h in holders.items()
        }
        for site, (rows, _) in own.items():
            federation.policy.check(min_rows=rows)
            totals.warn_if_few(site, rows or totals.FEW_ROWS)
        self.site_rows = totals.announce(federation, "the numbers of rows", own, totals.ROWS)
        if not (empty := listing(site for site, rows in self.site_rows.items() if not rows[0])):
            return
        if self._was_empty or not self.control.get("withheld"):
            raise ValueError(f"no row is complete at {empty}; {FEWER_GAPS}")
        fault = f"every row of {empty} was withheld"
        left = sum(bool(rows) for rows, _ in self.site_rows.values())
        if not (self.control["is_screened"] and left):
            raise ValueError(f"{fault}. {self.control['warnings'][0]}")
        federation.policy.check(min_sites=left)
        self.control["warnings"].append(f"{fault}, so the fit is that of the other sites")

    def _is_controlled(self, holders: LocalTables) -> bool:
        """Under privacy nothing is added up but the steps, whose noise hides each row."""
        options = self._options
        if "" in holders or options.is_private or not options.rules.disclosure_control:
            return False
        return self.names_values or options.may_fit or bool(self._totalled())

    def _withhold(
        self, holders: LocalTables, control: Withholding, unnamed: dict[str, set[str]]
    ) -> None:
        """``unnamed`` has each site's columns with values that no site may name."""
        options = self._options
        target = self._target
        size = self._coefficients()
        family = self._family() if options.may_fit and size <= fits.MOST_COEFFICIENTS else None
        had = {site: self._classes_at(holder) for site, holder in holders.items()}
        own = {site: self._local_rows(holder, family) for site, holder in holders.items()}
        causes, gone = list[str](), list[str]()
        if next(iter(own.values())).columns:
            found = control.screen(own, family, options.site_effects or family == "cox")
            causes = found.causes
            for key in [key for key in self.kinds if self._names[key] in found.dropped]:
                del self.kinds[key]
                self._drop(key, RARE)
            if self.classes and (occurs := found.occurs.get(self._names[target])) is not None:
                gone = [name for name, has in zip(self.classes, occurs, strict=True) if not has]
        for site, holder in holders.items() if gone else ():
            rows = holder.content(target, "text").isin(gone).to_numpy()
            control.withhold(site, rows, "since no row of their class is left to train on")

        keys = list(self.kinds)
        gapped = [key for key in self.kinds if family and key != target]
        flags = [[not any(had[s]), *had[s][:2], *(k in unnamed[s] for k in keys)] for s in holders]
        gaps = [[h.left_out.total(), *self._gaps_at(h, gapped)] for h in holders.values()]
        (self._was_empty, *raised), withheld, (left_out, *filled) = control.totals(flags, gaps)
        if options.positive and self.names_values:
            self._check_positive(*raised[:2])
        if family:
            names = (self._names[key] for key in gapped)
            self.gaps = Gaps(left_out, dict(zip(names, filled, strict=True)))
        rare = [self._names[key] for key, has in zip(keys, raised[2:], strict=True) if has]
        self.control = {"withheld": withheld, "is_screened": bool(family), "coefficients": size}
        self.control["warnings"] = self._warnings(withheld, causes, rare)
        self._remove_classes(gone)

    def _warnings(self, withheld: int, causes: list[str], rare: list[str]) -> list[str]:
        options = self._options
        found = []
        target = self._names[self._target]
        kept = [] if options.analysis.drops_gaps else [name for name in rare if name != target]
        if withheld:
            cost_rows = [name for name in rare if name not in kept]
            found.append(withholding.warning(withheld, options.min_count, causes, cost_rows))
        if kept:
            found.append(
                f"no site has data.min_count={options.min_count} rows of some values of "
                f"{listing(kept)}, so those share the level (missing); a data.codebook that lists "
                "them keeps them apart"
            )
        return found

    def _family(self) -> str:
        if self.classes:
            return "logistic" if len(self.classes) == 2 else "multinomial"
        return _FAMILIES[self._options.analysis.task]

    def _coefficients(self) -> int:
        """The most that a linear model can have. A column's gaps may prove to be a level."""
        keys = (key for key in self.kinds if key != self._target)
        features = sum(len(set(self._values(key))) if key in self.categories else 1 for key in keys)
        return (features + 1) * (len(self.classes) if self.classes and len(self.classes) > 2 else 1)

    def _local_rows(self, holder: LocalTable, family: str | None) -> LocalRows:
        """The columns that go into totals. A regression's are all, with the outcome last."""

        def column(key: str) -> Column:
            levels = list(dict.fromkeys(self._values(key))) if key in self.categories else None
            content = holder.content(key, "number" if levels is None else "text")
            return as_column(self._names[key], content, levels, optional=self._is_optional(key))

        keys = sorted(self.kinds if family else self._totalled(), key=self._target.__eq__)
        columns = list(map(column, keys))
        analysis = self._options.analysis
        if family and (weights := holder.role("weights")) is not None:
            columns.insert(0, Column(str(self._options.weights), weights))
        second = holder.role("second")
        if second is not None and analysis.task == "count":
            columns.insert(0, Column(str(analysis.second), second))
        elif second is not None and family:
            event = Column(str(analysis.second), second.astype(int), 2)
            return LocalRows([*columns, event], time=columns[-1].values)
        return LocalRows(columns)

    def _classes_at(self, holder: LocalTable) -> list[bool]:
        """Whether it has rows of the first class, and of any other; or else, any rows."""
        if not self.classes:
            return [len(holder.test) > 0] * 2
        is_first = holder.content(self._target, "text") == self.classes[0]
        return [bool(is_first.any()), not is_first.all()]

    def _gaps_at(self, holder: LocalTable, keys: list[str]) -> list[int]:
        kinds = ("text" if key in self.categories else "number" for key in keys)
        return [int(gaps_in(each)[~holder.test].sum()) for each in map(holder.content, keys, kinds)]

    def _remove_classes(self, gone: list[str]) -> None:
        if not (gone and self.classes):
            return
        self.classes = [name for name in self.classes if name not in gone]
        if len(self.classes) < 2:
            raise ValueError(
                f"no row to train on is left of the class {listing(map(repr, gone))} of "
                f"{self._names[self._target]!r}. {' '.join(self.control['warnings'])}".strip()
            )
        self.class_of = {value: place for place, value in enumerate(self.classes)}

    def _check_positive(self, negative: int, positive: int) -> None:
        name = self._names[self._target]
        wanted = self._options.positive
        named = self.categories[self._target]
        if not (negative and positive):
            raise ValueError(
                f"data.positive={listing(wanted)} takes in {'all' if positive else 'none'} of the "
                f"values of {name!r}, of which the sites may name {listing(named, 20) or 'none'}"
            )
        if others := listing(unnamed(named, wanted)):
            log.warning("data.positive names %s, which few rows or none have for %s", others, name)

    def _name_classes(self) -> None:
        name = self._names[self._target]
        values = self.categories[self._target]
        self.goal = {"name": name}
        self.classes = values
        if wanted := self._options.positive:
            # The command names the positive ones, so a rare one gives nothing away.
            self.goal["values"] = values = [*values, *unnamed(values, wanted)]
            self.classes = two_classes(name, values, wanted, are_all=False)[0]
        if len(self.classes) < 2:
            found = f"only the class {values[0]!r}" if values else "no class"
            raise ValueError(f"the target {name!r} has {found} that may be used; {self.remedy}")
        check_classes(len(self.classes))
        self.class_of = {value: place for place, value in enumerate(self.classes)}

    def _keep_classes(self, site: str, holder: LocalTable) -> int:
        """It gives how many rows have another class."""
        key, wanted = self._target, self._options.positive
        labels = holder.content(key, "text")
        if self.classes and wanted:
            values = list(labels.unique())
            sides = [self.classes[side] for side in sides_of(values, wanted)]
            labels = labels.map(dict(zip(values, sides, strict=True)))
        elif self.classes:
            labels = self._known(key, labels)
        if self.classes:
            holder.rewrite(key, labels)
        where = at_site(site)
        others = labels.index[labels == ""]
        if len(others) == len(labels):
            raise ValueError(f"{where}no row is of a class that may be used; {self.remedy}")
        if len(others):
            rows = f"{len(others)} rows are left out (rows {listing(others)})"
            log.warning("%s%s, whose class may not be used; %s", where, rows, self.remedy)
        holder.keep((labels != "").to_numpy(), bool(self.classes))
        return len(others)

    def _totals(
        self, holders: LocalTables, federation: Federation, counted: list[str], summed: list[str]
    ) -> tuple[dict[str, dict[str, int]], dict[str, Any]]:
        """Over all the training rows: each category's count, and each number's moments."""
        cells = [(key, value) for key in counted for value in dict.fromkeys(self._values(key))]

        def own(holder: LocalTable) -> tuple[list[int], list[totals.Moments]]:
            train = ~holder.test & holder.is_in_totals
            counts = {k: holder.content(k, "text")[train].value_counts().to_dict() for k in counted}
            values = (holder.content(k, "number")[train].dropna().to_numpy(float) for k in summed)
            moments = list(map(totals.moments, values))
            for key, each in zip(summed, moments, strict=True):
                if not np.isfinite(each).all():
                    raise ValueError(f"the numbers in {self._names[key]!r} are too large to scale")
            return [counts[key].get(value, 0) for key, value in cells], moments

        counts, moments = pooling.added(federation, totals.at_each(holders, own).values())
        if self.control and (cells or summed) and not (any(counts) or any(m.rows for m in moments)):
            raise ValueError(
                f"the sites have too few rows for any total to rest on data.min_count="
                f"{self._options.min_count} of the others'; give a data.codebook with a range for "
                "each number, or lower data.min_count"
            )
        found: dict[str, dict[str, int]] = {key: {} for key in counted}
        for (key, value), count in zip(cells, counts, strict=True):
            found[key][value] = count
        return found, dict(zip(summed, moments, strict=True))

    def _values(self, key: str) -> list[str]:
        return list(self.classes or ()) if key == self._target else [*self.categories[key], ""]

    def _scaled(self, key: str, moments: totals.Moments) -> codec.Column | None:
        column = self._number(key, {"": moments})
        if column is None and key == self._target:
            name = self._names[key]
            raise ValueError(f"the target {name!r} has only one value; there is nothing to learn")
        return column
