"""The columns of sites that have no codebook, from the little that each may say."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import MAX_SITES
from decentral_torch.federation import Federation
from decentral_torch.tables.disclosure import withholding
from decentral_torch.tables.disclosure.outline import CATEGORIES, OUTLINE
from decentral_torch.tables.disclosure.vocabulary import RARE, Vocabulary
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import kinds, totals
from decentral_torch.tables.schema.agreement import Said, usual_spellings
from decentral_torch.tables.schema.options import TableOptions


class Named(Vocabulary):
    names_values = True

    @classmethod
    def reach(cls, holders: Any, options: TableOptions, federation: Federation) -> "Named":
        for site, sends in totals.at_each(holders, lambda holder: holder.sends()).items():
            federation.declare(*sends, site=site)
        totals.declare(federation, totals.ROWS)
        if options.rules.disclosure_control:
            totals.declare(federation, *withholding.SENDS)
        own = totals.at_each(holders, lambda holder: holder.outline())
        commanded = set(map(text.fold, (*options.drop, *options.keep, *options.categorical)))
        for outline in own.values():
            for key, column in list(outline["columns"].items()):
                if key not in commanded and not federation.policy.may_name(column["name"]):
                    del outline["columns"][key]
        outlines = totals.announce(federation, "the outline", own, OUTLINE)
        with totals.checked(federation):
            agreed = cls(outlines, next(iter(holders.values())).target, options)
        labelled = agreed._labelled()
        own = totals.at_each(holders, lambda holder: holder.categories(labelled))
        said = totals.announce(federation, "the categories", own, CATEGORIES) if labelled else {}
        abouts = {key: agreed._about(key).values() for key in labelled}
        coded = [key for key in labelled if any(each.get("has_codes") for each in abouts[key])]
        own = totals.at_each(holders, lambda holder: holder.codes(coded))
        codes = totals.announce(federation, "their codes", own, CATEGORIES) if coded else {}
        with totals.checked(federation):
            for key in coded:
                agreed._take_order(key, [each[key] for each in codes.values()])
            agreed._take_names(labelled, said)
        agreed._rewrite(holders, federation)
        summed = [key for key in agreed.kinds if key not in agreed.categories]
        counted = [key for key in agreed.categories if key != agreed._target]
        if options.positive and not options.rules.disclosure_control:
            counted = list(agreed.categories)
        agreed._settle(*agreed._totals(holders, federation, counted, summed))
        return agreed

    @property
    def remedy(self) -> str:  # type: ignore[override]
        number = ", or give data.task=regression" if self.kinds[self._target] == "number" else ""
        return (
            f"a site names a class only if {self._options.min_count} of its rows have it. List the "
            f"classes in a data.codebook, or lower data.min_count{number}"
        )

    def _too_varied(self, key: str, different: int) -> str | None:
        return None  # each site has judged that for itself

    def _is_free_text(self, key: str, different: int) -> bool:
        return not all(each["may_be_classes"] for each in self._about(key, "text").values())

    def _are_classes(self, different: int) -> bool:
        about = self._about(self._target).values()
        name = self._names[self._target]
        whole = all(each["whole"] for each in about)
        few = kinds.are_classes(name, max(2, different), whole, 1000, self._options.rules)
        is_scattered = all(each["is_scattered"] for each in about)
        return few and all(each["may_be_classes"] for each in about) and not is_scattered

    def _labelled(self) -> list[str]:
        texts = [key for key, kind in self.kinds.items() if kind == "text" and key != self._target]
        return [*texts, self._target] if self.may_classify else texts

    def _take_names(self, labelled: list[str], said: Said) -> None:
        self._usual, self.categories = {}, {}
        for key in labelled:
            # The spelling of the most sites, and then of the first.
            votes = [
                dict.fromkeys(each[key], MAX_SITES**2 - i) for i, each in enumerate(said.values())
            ]
            usual = self._usual[key] = usual_spellings(dict(enumerate(votes)), self._fold)
            values = sorted(set(usual.values()), key=float if self.kinds[key] == "number" else str)
            values = codec.in_order(values, self._orders[key])
            if key == self._target:
                self.may_classify = self._classifies(len(values))
                self.categories |= {key: values} if self.may_classify else {}
            elif len(values) > 1:
                self.categories[key] = values
            else:  # a total would tell how few the others are
                del self.kinds[key]
                self._drop(key, RARE)
        if self._options.rules.disclosure_control:
            for key in [key for key in self.kinds if self._about(key, "empty") == self._about(key)]:
                del self.kinds[key]
                self._drop(key, RARE)

    def _totalled(self) -> list[str]:
        return [key for key in self.kinds if key != self._target or not self.may_classify]

    def _is_optional(self, key: str) -> bool:
        """No site has enough rows that differ, so withholding them would leave a constant."""
        flat = (
            each["kind"] == "empty" or each.get("is_flat") for each in self._about(key).values()
        )
        return key != self._target and all(flat)

    def _known(self, key: str, content: pd.Series) -> pd.Series:
        usual = self._usual[key]
        ours = Counter(map(self._fold, content.unique()))
        # Aa is another code than AA where a site has both.
        folded = {self._fold(v): each for v, each in usual.items() if ours[self._fold(v)] == 1}
        return content.map(
            {v: usual.get(v, folded.get(self._fold(v), "")) for v in content.unique()}
        )

    def _screened(self, site: str, key: str, values: pd.Series, train: np.ndarray) -> pd.Series:
        least = self._options.min_count
        if key == self._target or self._options.rules.disclosure_control:
            return values
        if all(each["is_flat"] for each in self._about(key, "number").values()):
            values = values.where(values.map(values.value_counts()) >= least)
        return values if values[train].count() >= least else values * np.nan

    def _settle(self, counts: dict[str, dict[str, int]], moments: dict[str, Any]) -> None:
        target = self._target
        if not self.may_classify:
            self.goal = self._scaled(target, moments[target]) or {}
        elif target in counts:
            self._check_positive(*counts[target].values())
        self.columns = {}
        for key in (key for key in self.kinds if key != target):
            found = (
                self._text(key, counts[key]) if key in counts else self._scaled(key, moments[key])
            )
            if isinstance(found, dict):
                self.columns[key] = found
            else:
                self._drop(key, found or RARE)

    def _text(self, key: str, counts: dict[str, int]) -> codec.Column | str:
        options = self._options
        kept = {v: n for v, n in counts.items() if n >= (1 if v else options.min_count)}
        insisted = key in map(text.fold, (*options.keep, *options.categorical))
        are_codes = any(each["codes"] for each in self._about(key, "text").values())
        if are_codes and not insisted and not kinds.are_categories(len(kept), sum(kept.values())):
            return judge.CODES
        if len(kept) < 2:
            return RARE
        return codec.fit_text(self._names[key], kept, self._orders[key]) | {"rest": ""}
