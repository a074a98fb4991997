"""A formula's terms as the columns of a regression, coded as R codes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from decentral_torch.study import quantiles
from decentral_torch.study.formulas import Factor, Formula, Spline
from decentral_torch.study.joint import Joint
from decentral_torch.study.variables import OTHER, Need, Variable

Variables = Mapping[str, Variable]  # by a need's key
_TAIL = 0.05  # beyond each boundary knot, where the least and the largest values may not leave


class Column(NamedTuple):
    name: str
    term: str
    values: np.ndarray  # for every row here
    reference: str = ""
    is_binary: bool = False
    is_other: bool = False  # it is of the categories that no site could name
    is_of_a_spline: bool = False


def need_of(factor: Factor) -> Need:
    role = "number" if factor.spline else "category" if factor.is_a_category else "either"
    return Need(factor.expression, role)  # type: ignore[arg-type]


class Design:
    """Until it is settled, a spline is its bare number and every named level has a column."""

    def __init__(self, formula: Formula, variables: Variables) -> None:
        self._formula = formula
        self._variables = {each: variables[need_of(each).key] for each in formula.factors}
        self._levels = {
            f: list(range(len(v.levels))) for f, v in self._variables.items() if v.levels
        }
        self.knots: dict[Factor, list[float]] = {}  # with the boundary's at the ends

    def settle(self, joint: Joint, rows: np.ndarray) -> None:
        """For these rows: leave out the levels that none has, and place the knots."""
        cells = [(f, level) for f, levels in self._levels.items() for level in levels]
        marks = (rows & (self._variables[f].values == level) for f, level in cells)
        counts = joint.count(marks, quantiles.MOMENTS).tolist() if cells else []
        for (factor, level), count in zip(cells, counts, strict=True):
            if not count:
                self._levels[factor].remove(level)
        for factor, levels in self._levels.items():
            if len(levels) < 2:
                raise ValueError(f"{factor.name} has under two categories in these rows")
        for factor in self._formula.factors:
            if factor.spline:
                values = np.where(rows, self._variables[factor].values, np.nan)
                self.knots[factor] = _knots(factor.name, factor.spline, values, joint)

    def columns(self) -> list[Column]:
        """A category has every level only where the term without it is not in the model."""
        terms = self._formula.terms
        found = []
        for term in terms:
            parts = []
            for factor in term:
                rest = set(term) - {factor}
                is_spanned = any(rest <= set(other) for other in terms[: terms.index(term)])
                parts.append(self._of(factor, in_full=bool(rest) and not is_spanned))
            name = ":".join(factor.name for factor in term)
            for product in (each[::-1] for each in itertools.product(*parts[::-1])):
                values = np.prod([each.values for each in product], 0)
                reference = ":".join(each.reference for each in product if each.reference)
                kinds = all(c.is_binary for c in product), any(c.is_other for c in product)
                label = ":".join(each.name for each in product)
                is_of_a_spline = any(factor.spline for factor in term)
                found.append(Column(label, name, values, reference, *kinds, is_of_a_spline))
        return found

    @property
    def width(self) -> int:
        """At most, with no column made."""
        widths = {
            f: f.spline.df if f.spline else len(self._levels.get(f, [0])) for f in self._variables
        }
        return sum(math.prod(widths[factor] for factor in term) for term in self._formula.terms)

    def stretches(self) -> dict[str, tuple[np.ndarray, int]]:
        """For knots that the plan gives: each row's stretch between them, and their number."""
        found = {}
        for factor, variable in self._variables.items():
            if spline := factor.spline:
                edges = sorted([*(spline.knots or ()), *(spline.boundary or ())])
                found[factor.name] = np.searchsorted(edges, variable.values), len(edges) + 1
        return {name: each for name, each in found.items() if each[1] > 1}

    def _of(self, factor: Factor, in_full: bool) -> list[Column]:
        variable = self._variables[factor]
        if factor in self.knots:
            basis = natural_spline(np.nan_to_num(variable.values), self.knots[factor])
            return [Column(f"{factor.name}{i}", "", each) for i, each in enumerate(basis.T, 1)]
        if not variable.levels:
            return [Column(variable.name, "", variable.values, is_binary=variable.is_binary)]
        places = self._levels[factor]
        first = variable.reference if variable.reference in places else places[0]
        names = {place: f"{variable.name}={variable.levels[place]}" for place in places}
        reference = "" if in_full else names.pop(first)
        return [
            Column(
                name, "", 1.0 * (variable.values == i), reference, True, variable.levels[i] == OTHER
            )
            for i, name in names.items()
        ]


def natural_spline(values: np.ndarray, knots: list[float]) -> np.ndarray:
    """The basis of R's ``ns``: B-splines, turned so that each is straight past the boundary."""
    low, high = knots[0], knots[-1]
    splines = BSpline([low] * 3 + knots + [high] * 3, np.eye(len(knots) + 2), 3)
    inside = values.clip(low, high)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    straight = np.linalg.qr(splines([low, high], 2)[:, 1:].T, "complete")[0][:, 2:]
    return np.asarray(basis[:, 1:] @ straight)


def _knots(name: str, spline: Spline, values: np.ndarray, joint: Joint) -> list[float]:
    tail = _TAIL if joint.is_guarded else 0.0
    levels = [] if spline.boundary else [tail, 1 - tail]
    if spline.boundary and not spline.knots:
        values = np.where(
            (spline.boundary[0] <= values) & (values <= spline.boundary[1]), values, np.nan
        )
    inner = [] if spline.knots else np.linspace(0, 1, spline.df + 1)[1:-1].tolist()
    levels += inner
    found = []
    if levels:
        (found,) = quantiles.quantiles(joint, [values], quantiles.moments(joint, [values]), levels)
    low, high = spline.boundary or found[:2]
    knots = [low, *(spline.knots or found[len(found) - len(inner) :]), high]
    if not (low < knots[1] and knots[-2] < high):
        shown = ", ".join(f"{each:g}" for each in knots)
        raise ValueError(
            f"the knots of {name} would be {shown}, and the outer two must lie beyond the rest; "
            "give fewer degrees of freedom, or knots= and boundary="
        )
    return knots
