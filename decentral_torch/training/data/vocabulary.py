"""Agreeing first on which categories there are, from a codebook or from those that sites may name.

Each holder then rewrites its rows in those words alone, and only totals of the result are shared.
"""

import logging
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.federation import Federation
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import pooling, totals
from decentral_torch.training.data.agreement import Agreement, Holders
from decentral_torch.training.data.columns import FEWER_GAPS
from decentral_torch.training.data.dataset import check_classes
from decentral_torch.training.data.holder import Holder
from decentral_torch.training.data.positive import sides_of, two_classes, unnamed

log = logging.getLogger(__name__)


class Vocabulary(Agreement):
    """``categories`` has the target's classes too, unless that is a number."""

    categories: dict[str, list[str]]
    remedy: str  # for rows of another class

    def respelled(self, key: str, content: pd.Series) -> pd.Series:
        return content

    @abstractmethod
    def _known(self, key: str, content: pd.Series) -> pd.Series:
        """One holder's labels in the agreed spelling, with "" for any other."""

    @abstractmethod
    def _screened(self, site: str, key: str, values: pd.Series, train: np.ndarray) -> pd.Series:
        """The same for its numbers."""

    def _rewrite(self, holders: Holders, federation: Federation) -> None:
        self.classes = None
        if self.may_classify:
            self._name_classes()
        for site, holder in holders.items():
            self._keep_classes(site, holder)
            for key, kind in self.kinds.items():
                if key not in self.categories:
                    values = self._screened(site, key, holder.content(key, kind), ~holder.test)
                    holder.rewrite(key, values)
                elif key != self._target:
                    holder.rewrite(key, self._known(key, holder.content(key, "text")))
            self._drop_gaps(holder)
        if "" not in holders:
            own = {s: [int((~h.test).sum()), int(h.test.sum())] for s, h in holders.items()}
            for site, (rows, _) in own.items():
                federation.policy.check(min_rows=rows)
                totals.warn_if_few(site, rows or totals.FEW_ROWS)
            self.site_rows = federation.announce("the numbers of rows", own)
            if empty := [site for site, counts in self.site_rows.items() if not any(counts)]:
                raise ValueError(f"no row is complete at {listing(empty)}; {FEWER_GAPS}")

    def _name_classes(self) -> None:
        name, values = self._names[self._target], self.categories[self._target]
        self.goal, self.classes = {"name": name}, values
        if wanted := self._wishes.positive:
            # The command names the positive ones, so a rare one gives nothing away.
            self.goal["values"] = values = [*values, *unnamed(values, wanted)]
            self.classes = two_classes(name, values, wanted, are_all=False)[0]
        if len(self.classes) < 2:
            found = f"only the class {values[0]!r}" if values else "no class"
            raise ValueError(f"the target {name!r} has {found} that may be used; {self.remedy}")
        check_classes(len(self.classes))
        self.class_of = {value: place for place, value in enumerate(self.classes)}

    def _keep_classes(self, site: str, holder: Holder) -> None:
        key, wanted = self._target, self._wishes.positive
        labels = holder.content(key, "text")
        if self.classes and wanted:
            values = list(labels.unique())
            sides = [self.classes[side] for side in sides_of(values, wanted)]
            labels = labels.map(dict(zip(values, sides, strict=True)))
        elif self.classes:
            labels = self._known(key, labels)
        if self.classes:
            holder.rewrite(key, labels)
        where, others = f"at {site}, " * bool(site), labels.index[labels == ""]
        if len(others) == len(labels):
            raise ValueError(f"{where}no row is of a class that may be used; {self.remedy}")
        if len(others):
            rows = f"{len(others)} rows are left out (rows {listing(others)})"
            log.warning("%s%s, whose class may not be used; %s", where, rows, self.remedy)
        holder.keep((labels != "").to_numpy(), bool(self.classes))

    def _totals(
        self, holders: Holders, federation: Federation, counted: list[str], summed: list[str]
    ) -> tuple[dict[str, dict[str, int]], dict[str, Any]]:
        """Over all the training rows: each category's count, and each number's moments."""
        cells = [(key, value) for key in counted for value in dict.fromkeys(self._values(key))]

        def own(holder: Holder) -> tuple[list[int], list[totals.Moments]]:
            train = ~holder.test
            counts = {k: holder.content(k, "text")[train].value_counts().to_dict() for k in counted}
            values = (holder.content(k, "number")[train].dropna().to_numpy(float) for k in summed)
            moments = list(map(totals.moments, values))
            for key, each in zip(summed, moments, strict=True):
                if not np.isfinite(each).all():
                    raise ValueError(f"the numbers in {self._names[key]!r} are too large to scale")
            return [counts[key].get(value, 0) for key, value in cells], moments

        counts, moments = pooling.added(federation, totals.at_each(holders, own).values())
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
