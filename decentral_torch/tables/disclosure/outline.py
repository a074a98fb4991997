"""What a site tells the others of its table: no count, no rare value, and nothing of one person."""

import logging
from typing import Any

import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.federation import Outgoing
from decentral_torch.tables.disclosure import personal, pooling
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import kinds
from decentral_torch.tables.schema.columns import filled_in
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.schema.site_table import SiteTable

log = logging.getLogger(__name__)

OUTLINE = Outgoing(
    "each column's heading, kind and unit, and whether it is empty, nearly constant or unused",
    "announcement",
)
CATEGORIES = Outgoing(
    "the categories and classes that data.min_count of its rows have, with any codes",
    "announcement",
)


class ControlledTable(SiteTable):
    def __init__(self, site: str, rows: Any, options: TableOptions) -> None:
        super().__init__(site, rows, options)
        self._least = options.min_count
        self._insisted = {self.target, *map(text.fold, (*options.keep, *options.categorical))}
        for key in self.used():
            if key not in self._insisted and (reason := self._too_personal(key)):
                self._contents[key] = reason
            elif self._has_few(key) and not options.rules.disclosure_control:
                self._contents[key] = _blank(self._contents[key])

    @property
    def may_have_classes(self) -> bool:
        return self._options.task != "regression" and self._about(self.target)["may_be_classes"]

    def outline(self) -> dict[str, Any]:
        return {"columns": {key: {"name": n, **self._about(key)} for key, n in self.names.items()}}

    def sends(self) -> list[Outgoing]:
        """With this site's own columns and categories."""
        columns = self.outline()["columns"]
        used = {key: each["kind"] for key, each in columns.items() if "kind" in each}
        outline = OUTLINE.detailed(
            f"used: {listing([*map(self.names.get, used), *self.roles.used], 200)}"
        )
        if empty := [key for key, kind in used.items() if kind == "empty"]:
            outline = outline.detailed(
                f"under {self._least} values, so said to be empty: {self._named(empty)}"
            )
        if unused := [k for k in columns if k not in used and self.names[k] not in self.roles.used]:
            outline = outline.detailed(f"at most the heading of {self._named(unused)}")

        classes = self.may_have_classes
        texts = [k for k, kind in used.items() if (classes if k == self.target else kind == "text")]
        categories = CATEGORIES
        for key, found in self.categories(texts).items():
            what = "classes" if key == self.target else "categories"
            names = filter(None, found)
            categories = categories.detailed(
                f"{what} of {self.names[key]}: {listing(names, 200) or 'none'}"
            )
        if odd := [key for key in texts if self._has_personal_category(key)]:
            log.warning(
                "at %s, some common values of %s read like names, dates, keys or free text, and so "
                "are not named; data.keep=[...] or a codebook keeps them",
                *(self.site, self._named(odd)),
            )

        moments = pooling.MOMENTS.detailed("a category that another site names is counted too")
        if numbers := [key for key, kind in used.items() if kind != "text" and key not in texts]:
            moments = moments.detailed(
                f"the count, sum and sum of squares of {self._named(numbers)}"
            )
        return [outline, categories, moments]

    def categories(self, keys: list[str]) -> dict[str, list[str]]:
        """Those that it may name. The rest count as missing, which is "" if that is common too."""
        found = {}
        for key in keys:
            counts = self.content(key, "text").value_counts()
            common = (v for v in counts.index[counts >= self._least] if v)
            named = sorted(
                v for v in common if key in self._insisted or not personal.is_personal(v)
            )
            has_gaps = key != self.target and counts.drop(named).sum() >= self._least
            found[key] = [*named, ""] if has_gaps else named
        return found

    def codes(self, keys: list[str]) -> dict[str, dict[str, float]]:
        """Of the categories that it names, where its file has codes for them."""
        return {
            key: {value: code for value, code in self._orders[key].items() if value in named}
            for key, named in self.categories(keys).items()
        }

    def _has_few(self, key: str) -> bool:
        return key != self.target and len(filled_in(self._contents[key])) < self._least

    def _too_personal(self, key: str) -> str | None:
        content = self._contents[key]
        name = self.names[key]
        if reason := personal.judged(name, content, self._least):
            return reason
        values = filled_in(content)
        if name in self._codes and values.nunique() > kinds.MOST_CODES:
            return judge.CODES
        is_varied = content.dtype != float and kinds.are_varied(values.nunique(), len(values))
        return (judge.CODES if name in self._codes else judge.IDENTIFIER) if is_varied else None

    def _has_personal_category(self, key: str) -> bool:
        counts = filled_in(self._contents[key]).value_counts()
        named = self.categories([key])[key]
        return key not in self._insisted and not set(counts.index[counts >= self._least]) <= {
            *named
        }

    def _about(self, key: str) -> dict[str, Any]:
        if isinstance(content := self._contents[key], str):
            return {"unused": content}
        values = filled_in(content)
        name = self.names[key]
        counts = values.value_counts()
        is_number = content.dtype == float
        if values.empty or self._has_few(key):
            return {"kind": "empty"}
        found: dict[str, Any] = {"kind": "text", "codes": name in self._codes}
        found |= {"has_codes": True} if self._orders[key] else {}
        if is_number:
            found = {"kind": "number", "unit": self._units.get(name, "")}
        if key != self.target:
            # Whether hardly any rows differ from the rest. It does not tell none from a few.
            is_flat = counts.iloc[0] >= self._least > len(values) - counts.iloc[0]
            return found | {"is_flat": bool(is_flat)} if is_number else found
        options = self._options
        whole = is_number and bool((values % 1 == 0).all())
        if options.task or key in map(text.fold, options.categorical):
            return found | {"may_be_classes": True, "is_scattered": False}
        few = kinds.are_classes(name, max(2, len(counts)), whole, 1000, options.rules)
        may_be = few if is_number else not kinds.are_varied(len(counts), len(values))
        rare = 2 * counts[counts < self._least].sum() > len(values) and (
            len(counts) > 2 or not whole
        )
        return found | {"may_be_classes": bool(may_be), "is_scattered": bool(rare), "whole": whole}

    def _named(self, keys: Any) -> str:
        return listing((self.names[key] for key in keys), 200)


def _blank(content: pd.Series) -> pd.Series:
    return pd.Series(float("nan"), content.index)
