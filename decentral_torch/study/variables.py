"""What the analyses read of each row: first at each site, and then in levels that all agree on."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.federation import Outgoing
from decentral_torch.study.expressions import Expression, key_of
from decentral_torch.study.sources import Source
from decentral_torch.tables.disclosure import personal
from decentral_torch.tables.read import text as texts
from decentral_torch.tables.read.cells import label

OUTLINE = Outgoing(
    "which of the plan's columns hold numbers, and the categories that min_count of its rows have",
    "announcement",
)
OTHER = "(other)"  # the categories that no site could name
_MOST_LEVELS = 200

Role = Literal["either", "category", "number", "event", "key"]


class Need(NamedTuple):
    expression: Expression
    role: Role = "either"

    @property
    def key(self) -> str:
        return f"{self.role} {texts.fold(self.expression.column or self.expression.text)}"


class Variable(NamedTuple):
    """``values`` has NaN for a gap. With ``levels``, it has each row's place among them."""

    name: str
    values: np.ndarray
    levels: list[str] | None = None
    is_binary: bool = False  # numbers that are all 0 or 1
    reference: int = 0

    @property
    def is_there(self) -> np.ndarray:
        return ~np.isnan(self.values)


class Readings:
    """One need at each site that is here: numbers, or labels with "" for a gap."""

    def __init__(
        self, need: Need, sources: Sequence[Source], listed: Mapping[str, list[str]]
    ) -> None:
        self._need = need
        self._sources = sources
        self._listed = listed.get(texts.fold(need.expression.column or ""))
        self.each: list[np.ndarray] = []
        for source in sources:
            with source.blamed():
                self.each.append(self._read(source))

    @property
    def gaps(self) -> np.ndarray:
        return np.concatenate([e == "" if e.dtype == object else np.isnan(e) for e in self.each])

    def refuse(self, is_wrong: np.ndarray, wanted: str) -> None:
        """``is_wrong`` marks rows of all the sites here."""
        start = 0
        for source, values in zip(self._sources, self.each, strict=True):
            rows = np.flatnonzero(is_wrong[start : (start := start + len(source))])
            with source.blamed():
                if len(rows):
                    value = values[rows[0]]
                    has = "cannot be computed" if value == np.inf else f"is {label(value)!r}"
                    more = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
                    raise ValueError(
                        f"{self._need.expression.text} must be {wanted}, and {has} in row "
                        f"{source.lines[rows[0]]}{more}; correct it, or leave it out with `where`"
                    )

    def numbers(self) -> np.ndarray:
        """NaN for labels."""
        each = (np.full(len(e), np.nan) if e.dtype == object else e for e in self.each)
        return np.concatenate(list(each))

    def check(self, rows: np.ndarray) -> None:
        self.refuse(rows & np.isinf(self.numbers()), "a number")
        if self._listed and self._need.role in ("either", "category"):
            keys = {"", *map(key_of, self._listed)}
            is_listed = [key_of(each) in keys for own in self.each for each in own]
            self.refuse(rows & ~np.array(is_listed, bool), f"one of {listing(self._listed)}")

    def outline(self, place: int, rows: np.ndarray, min_count: int) -> list[str]:
        """Its kind at that site, and then any categories that the site may name."""
        values, name = self.each[place][rows], self._need.expression.text
        if self._need.role not in ("either", "category") or self._listed:
            return ["given"]
        if values.dtype != object:
            present = values[~np.isnan(values)]
            return ["binary" if np.isin(present, (0, 1)).all() else "number"][: len(present)]
        counts = Counter(values[values != ""])
        with self._sources[place].blamed():
            if min_count > 1 and (why := personal.judged(name, pd.Series(values), min_count)):
                raise ValueError(
                    f"{name} cannot be used, {why}; if it holds categories, list them in `levels`"
                )
        named = [each for each, count in counts.items() if count >= min_count]
        named = [each for each in named if min_count == 1 or not personal.is_personal(each)]
        return ["text", *sorted(named)[: _MOST_LEVELS + 1]] if counts else []

    def agreed(self, said: Mapping[str, list[str]], reference: str | None) -> Variable:
        """``said`` has each site's outline."""
        name = self._need.expression.text
        if self._need.role == "key":  # two sites' patients are never the same
            keys = [f"{i} {key_of(k)}" if k else None for i, e in enumerate(self.each) for k in e]
            places = pd.factorize(pd.Series(keys, dtype=object))[0]
            return Variable(name, np.where(places < 0, np.nan, places))
        if self._need.role in ("number", "event"):
            return Variable(name, self.numbers(), is_binary=self._need.role == "event")
        kinds = {site: words[0] for site, words in said.items() if words}
        texts_at = [site for site, kind in kinds.items() if kind == "text"]
        if texts_at and (others := [site for site in kinds if site not in texts_at]):
            raise ValueError(
                f"{name} holds text at {listing(texts_at)}, and numbers at {listing(others)}; "
                "write it alike everywhere, or list its values under `levels`"
            )
        if not kinds:
            raise ValueError(f"no row has a value for {name}")
        if not (texts_at or self._listed):
            return Variable(name, self.numbers(), is_binary=set(kinds.values()) == {"binary"})
        return self._in_levels(self._listed or [*_united(said, name), OTHER], reference)

    def _in_levels(self, levels: list[str], reference: str | None) -> Variable:
        name = self._need.expression.text
        places = {key_of(level): place for place, level in enumerate(levels)} | {"": np.nan}
        if reference is not None and key_of(reference) not in places:
            raise unknown(f"reference level of {name}:", reference, levels)
        labels = pd.Series(np.concatenate([_as_labels(each) for each in self.each]), dtype=object)
        found = {each: places.get(key_of(each), len(levels) - 1) for each in labels.unique()}
        first = 0 if reference is None else int(places[key_of(reference)])
        return Variable(name, labels.map(found).to_numpy(float), levels, reference=first)

    def _read(self, source: Source) -> np.ndarray:
        expression, role = self._need
        if role == "event":
            return expression.truths(source)
        column = expression.column
        if column is None or role == "number":
            values = expression.numbers(source)
            return _as_labels(values) if role in ("category", "key") else values
        if role != "either" or self._listed or source.holds_text(column):
            return source.labels(column)
        return source.numbers(column)


def _as_labels(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return values
    return np.array([label(each) if np.isfinite(each) else "" for each in values], object)


def _united(said: Mapping[str, list[str]], name: str) -> list[str]:
    """In the first site's spelling. Numbers are sorted as numbers, also within text."""
    spelled: dict[str, str] = {}
    for site in sorted(said):
        for level in said[site][1:]:
            spelled.setdefault(key_of(level), level)
    if len(spelled) > _MOST_LEVELS:
        raise ValueError(f"{name} has over {_MOST_LEVELS} categories; merge them, or leave it out")

    def order(level: str) -> Any:
        parts = re.split(r"((?:^-)?[0-9]+(?:\.[0-9]+)?)", level.casefold())
        return [float(part) if i % 2 else part for i, part in enumerate(parts)], level

    return sorted(spelled.values(), key=order)
