"""Table 1: each column by group, with standardised differences."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.federation import Outgoing, Policy
from decentral_torch.study import quantiles
from decentral_torch.study.entries import Entries
from decentral_torch.study.expressions import Expression
from decentral_torch.study.findings import Finding, Shown, number
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds.analysis import Analysis, groups_in
from decentral_torch.study.variables import Need, Variable

CATEGORIES = Outgoing("each group's counts of categories and gaps")
_HEADINGS = ["column", "level", "group", "rows", "missing", "count", "share", "mean", "sd"]
_HEADINGS += ["median", "q1", "q3", "smd", "note"]
_HIDDEN = "too few to show"
_ALL = "(all)"

Line = dict[str, Any]


class Describe(Analysis):
    keys = ("by", "columns")

    def __init__(self, name: str, entries: Entries, site_effects: bool) -> None:
        super().__init__(name, entries, site_effects)
        self.by = self._need("by", "category")
        self.optional = list({n.key: n for n in entries.listed("columns", _need_of)}.values())

    def sends(self, min_count: int, policy: Policy) -> list[Outgoing]:
        return [CATEGORIES, quantiles.MOMENTS, quantiles.RANKS]

    def summed(self) -> list[Variable]:
        return [each for each in self._columns() if not (each.levels or each.is_binary)]

    def run(self, joint: Joint, rows: np.ndarray) -> Finding:
        by = self.groups()
        groups = groups_in(by, joint, rows, CATEGORIES) if by else {}
        everyone = groups_in(None, joint, rows, CATEGORIES)["all"]
        marks = {name: mark for name, (mark, _) in (groups | {_ALL: everyone}).items()}
        sizes = {name: size for name, (_, size) in (groups | {_ALL: everyone}).items()}
        categories = [_in_levels(each) for each in self._columns() if each.levels or each.is_binary]
        lines = [*_numbers(joint, self.summed(), marks), *_categories(joint, categories, marks)]
        order = [each.name for each in self._columns()]
        lines.sort(key=lambda line: order.index(line["column"]))
        table = pd.DataFrame([{"level": "", "note": "", **line} for line in lines])
        table = table.reindex(columns=_HEADINGS)
        table["missing"] = table["group"].map(sizes) - table["rows"]
        for _, own in table[table["group"] != _ALL].groupby(["column", "level"]):
            table.loc[own.index, "smd"] = _difference(own)

        found = Finding(f"Characteristics{f' by {by.name}' if by else ''}", {"rows": sizes[_ALL]})
        found.tables[""] = table
        found.parts.append(Shown("", list(_shown(table, sizes, by.name if by else ""))))
        if (table["note"] != "").any():
            found.parts.append(
                "Where a count is too small to show, so is enough of its column that it cannot "
                "be worked out."
            )
        found.methods = (
            "Columns are described by counts and shares of the rows with a value, or by means, "
            "standard deviations, and the pooled medians and quartiles"
        )
        if joint.is_guarded:
            found.methods += ", which are interpolated where few rows lie near them"
        found.methods += "."
        if len(groups) > 1:
            found.methods += (
                " Standardised differences are absolute, and averaged over pairs of groups."
            )
        return found

    def _columns(self) -> list[Variable]:
        return [self._variables[need.key] for need in self.optional]


def _need_of(text: str) -> Need:
    return Need(Expression.of_a_name(text))


def _in_levels(variable: Variable) -> Variable:
    return variable if variable.levels else variable._replace(levels=["0", "1"])


def _numbers(
    joint: Joint, columns: list[Variable], groups: dict[str, np.ndarray]
) -> Iterator[Line]:
    pairs = list(itertools.product(columns, groups))
    samples = [np.where(groups[group], column.values, np.nan) for column, group in pairs]
    known = quantiles.moments(joint, samples)
    found = quantiles.quantiles(joint, samples, known, (0.5, 0.25, 0.75))
    for (column, group), about, (median, q1, q3) in zip(pairs, known, found, strict=True):
        line = {"column": column.name, "group": group, "rows": about.rows, "mean": about.mean}
        yield line | {"sd": about.sd, "median": median, "q1": q1, "q3": q3}


def _categories(
    joint: Joint, columns: list[Variable], groups: dict[str, np.ndarray]
) -> Iterator[Line]:
    if not columns:
        return
    hidden = _hidden(joint, columns, list(groups.values()))
    cells = [(c, level, g) for c in columns for level in _places(c) for g in groups]
    shown = [(c, level, g) for c, level, g in cells if level not in hidden[c.name]]
    present = list(itertools.product(columns, groups))
    marks = [groups[g] & c.is_there for c, g in present]
    marks += [groups[g] & (c.values == level) for c, level, g in shown]
    counts = iter(joint.count(marks, CATEGORIES).tolist())
    rows = {(c.name, group): next(counts) for c, group in present}
    found = {(c.name, level, group): next(counts) for c, level, group in shown}
    for column, level, group in cells:
        count, of = found.get((column.name, level, group)), rows[column.name, group]
        line = {"column": column.name, "level": (column.levels or [])[level], "group": group}
        if count is None:
            yield line | {"rows": of, "note": _HIDDEN}
        elif found[column.name, level, _ALL]:
            yield line | {"rows": of, "count": count, "share": count / of if of else math.nan}


def _hidden(
    joint: Joint, columns: list[Variable], groups: Sequence[np.ndarray]
) -> dict[str, list[int]]:
    """The levels that are thin in some group; and more, until what they hold together is not."""

    def are_thin(sets: list[tuple[Variable, list[int]]]) -> np.ndarray:
        cells = (mark & np.isin(c.values, levels) for c, levels in sets for mark in groups)
        return joint.are_thin(cells, len(groups))

    singles = [(column, [level]) for column in columns for level in _places(column)]
    hidden: dict[str, list[int]] = {column.name: [] for column in columns}
    for (column, level), is_thin in zip(singles, are_thin(singles), strict=True):
        hidden[column.name] += level if is_thin else []
    due = [column for column in columns if hidden[column.name]]
    while due:
        is_thin = are_thin([(column, hidden[column.name]) for column in due])
        left = {c.name: [i for i in _places(c) if i not in hidden[c.name]] for c in due}
        due = [c for c, thin in zip(due, is_thin, strict=True) if thin and left[c.name]]
        for column in due:
            hidden[column.name].append(left[column.name][-1])
    return hidden


def _places(column: Variable) -> range:
    return range(len(column.levels or ()))


def _difference(groups: pd.DataFrame) -> float:
    share = groups["share"].astype(float)
    means = groups["mean"].astype(float).fillna(share)
    variances = (groups["sd"].astype(float) ** 2).fillna(share * (1 - share))
    pairs = itertools.combinations(zip(means.to_numpy(), variances.to_numpy(), strict=True), 2)
    with np.errstate(all="ignore"):
        each = [0.0 if a == b else abs(a - b) / np.sqrt((v + w) / 2) for (a, v), (b, w) in pairs]
    return float(np.mean(each)) if each else math.nan


def _shown(table: pd.DataFrame, sizes: dict[str, int], by: str) -> Iterator[list[str]]:
    headings = ["all" if group == _ALL else f"{by}={group}" for group in sizes]
    last = ["standardised difference"] * (len(sizes) > 2)
    yield ["", *headings, *last]
    yield ["rows", *(f"{size:,}" for size in sizes.values()), *[""] * len(last)]
    for name, column in table.groupby("column", sort=False):
        for level, own in column.groupby("level", sort=False):
            lines = list(own.itertuples())
            difference = [f"{lines[0].smd:.3f}".replace("nan", "")] * len(last)
            if level:
                cells = [
                    e.note or f"{e.count:,.0f} ({e.share:.1%})".replace(" (nan%)", "")
                    for e in lines
                ]
                yield [f"{name}={level}, n (%)", *cells, *difference]
                continue
            means = [f"{number(e.mean)} ({number(e.sd)})" if e.rows else "" for e in lines]
            middles = [
                f"{number(e.median)} ({number(e.q1)} to {number(e.q3)})" if e.rows else ""
                for e in lines
            ]
            yield [f"{name}, mean (SD)", *means, *difference]
            yield [f"{name}, median (quartiles)", *middles, *[""] * len(last)]
        if own["missing"].any():
            yield [f"{name}, missing", *(f"{n:,}" for n in own["missing"]), *[""] * len(last)]
