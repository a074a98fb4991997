"""A regression by formula, with any weights, a joint test for each term, and its checks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from decentral_torch import disclosure, fits
from decentral_torch.checks import listing, unknown
from decentral_torch.federation import Outgoing, Policy
from decentral_torch.study import design, fitted, heterogeneity, propensity, quantiles
from decentral_torch.study.design import Design, Variables
from decentral_torch.study.entries import Entries
from decentral_torch.study.findings import Finding
from decentral_torch.study.formulas import Formula
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds.analysis import Analysis, Model
from decentral_torch.study.variables import OTHER, Need, Readings, Variable
from decentral_torch.tables.read import text as texts

_ROLES: dict[str, Any] = {"least_squares": "number", "logistic": "either", "poisson": "number"}
_ROLES |= {"multinomial": "category", "cox": "event"}  # of each one's outcome
FAMILIES = tuple(_ROLES)


class Regression(Analysis):
    keys = ("formula", "group", "weights", "propensity", "by_site", "robust", "site_effects")

    def __init__(self, name: str, entries: Entries, site_effects: bool) -> None:
        super().__init__(name, entries, site_effects)
        self._family = entries.text("kind", str)
        self._formula = formula = entries.text("formula", self._checked)
        *times, outcome = formula.outcome
        self._times = [Need(each, "number") for each in times]
        self._outcome = Need(outcome, _ROLES[self._family])
        self._offsets = [Need(each, "number") for each in formula.offsets]
        self.required = [*self._times, self._outcome, *map(design.need_of, formula.factors)]
        self.required += self._offsets
        self._group = self._need("group", "key")
        self._weights = self._need("weights", "number")
        self._treatment = entries.optional("propensity", _of_a_treatment)
        if self._treatment:
            factors = map(design.need_of, self._treatment.factors)
            self.required += [Need(self._treatment.outcome[0]), *factors]
        own = entries.flag("site_effects")
        self._site_effects = site_effects if own is None else own
        self._robust = entries.flag("robust")
        with entries.at("robust"):
            if self._robust is False and (self._group or self._treatment):
                raise ValueError("group and propensity need robust errors; leave out robust")
        self._by_site = entries.optional("by_site", self._a_term)

    def sends(self, min_count: int, policy: Policy) -> list[Outgoing]:
        found = [*fits.SENDS, quantiles.MOMENTS]
        factors = (f for each in (self._formula, self._treatment) if each for f in each.factors)
        found += [quantiles.RANKS] if any(factor.spline for factor in factors) else []
        found += [propensity.BALANCE] if self._treatment else []
        return found + (heterogeneity.sends(policy) if self._by_site else [])

    def check(self, readings: Mapping[str, Readings], rows: np.ndarray) -> None:
        def require(need: Need, test: Any, wanted: str) -> None:
            readings[need.key].refuse(rows & ~test(readings[need.key].numbers()), wanted)

        if self._times:
            require(self._times[-1], lambda time: time >= 0, "0 or more")
        if len(self._times) == 2:
            stop = readings[self._times[1].key].numbers()
            require(self._times[0], lambda start: start < stop, "before the row's end")
        if self._weights:
            require(self._weights, lambda weight: weight > 0, "above 0")
        for offset in self._offsets:
            require(offset, lambda value: abs(value) < 100, "a logarithm, as log(years) is")
        if self._family == "poisson":
            require(self._outcome, lambda y: (y >= 0) & (y % 1 == 0), "a whole number from 0")

    def prepare(self, variables: Variables, joint: Joint, rows: np.ndarray) -> None:
        super().prepare(variables, joint, rows)
        self._design = Design(self._formula, variables)
        self._y = variables[self._outcome.key]
        if self._family == "logistic":
            self._y = _two_valued(self._y, joint, rows)
        outputs = len(self._y.levels or "y")
        designs = [(self._design, outputs)]
        if self._treatment:
            self._treated = _two_valued(
                variables[Need(self._treatment.outcome[0]).key], joint, rows
            )
            self._chances = Design(self._treatment, variables)
            designs.append((self._chances, 1))
        if any(each.width * count > 2 * fits.MOST_COEFFICIENTS for each, count in designs):
            raise ValueError(f"the model has over {fits.MOST_COEFFICIENTS} coefficients")
        if self._by_site:
            heterogeneity.column_of(self._by_site, self._design.columns(), outputs)

    def summed(self) -> list[Variable]:
        each = (self._variables[n.key] for n in self.required if n.role in ("either", "number"))
        return [variable for variable in each if not (variable.levels or variable.is_binary)]

    def models(self) -> list[Model]:
        y = self._y
        count = len(y.levels or ()) or 2 * y.is_binary
        values = np.nan_to_num(y.values).astype(int) if count else y.values
        given = [self._weights, *self._offsets]
        more = [disclosure.Column(v.name, v.values) for v in self._values(*filter(None, given))]
        columns = [*_screened(self._design), *more, disclosure.Column(y.name, values, count)]
        time = self._values(*self._times)[-1].values if self._times else None
        found = [Model(columns, self._family, self._site_effects or bool(self._times), time)]
        if self._treatment:
            arms = np.nan_to_num(self._treated.values).astype(int)
            columns = [*_screened(self._chances), *propensity.cells(self._chances, arms)]
            outcome = disclosure.Column(self._treated.name, arms, 2)
            found.append(Model([*columns, outcome], "logistic", self._site_effects))
        return found

    def run(self, joint: Joint, rows: np.ndarray) -> Finding:
        self._design.settle(joint, rows)
        columns = self._design.columns()
        given = self._given(joint, rows)
        weighed = None
        if self._treatment:
            self._chances.settle(joint, rows)
            how = self._site_effects, given.get("weights")
            weighed = propensity.weigh(joint, rows, self._treated, self._chances, *how)
            given |= {"weights": weighed.weights, "robust": True}
        x = np.stack([each.values[rows] for each in columns], 1)
        names = [each.name for each in columns]
        own = {"site_effects": self._site_effects, "test_hazards": self._family == "cox"}
        fit = fitted.newton(joint, rows, x, family=self._family, names=names, **given, **own)
        found = fitted.described(fit, columns, self._y.name, self._formula.text)
        fitted.add_knots(found, self._design.knots)
        if self._weights:
            found.methods += f" Rows are weighted by {self._weights.expression.text}."
        if weighed and self._treatment:
            propensity.add_to(found, weighed, self._treatment.text)
        if self._by_site:
            place = heterogeneity.column_of(self._by_site, columns, 1)
            estimates = heterogeneity.estimates(joint, rows, x, place, self._family, given)
            heterogeneity.add_to(found, joint, estimates, fit, place, self._y.name)
        return found

    def _given(self, joint: Joint, rows: np.ndarray) -> dict[str, Any]:
        """The keywords of ``fits.newton`` that describe the rows."""
        y = self._y.values[rows]
        found: dict[str, Any] = {"y": y, "robust": self._robust}
        if self._times:
            *start, stop = (each.values[rows] for each in self._values(*self._times))
            found |= {"y": stop, "event": y, "start": start[0] if start else None}
        if self._offsets:
            found["exposure"] = np.exp(sum(v.values[rows] for v in self._values(*self._offsets)))
        for key, need in (("groups", self._group), ("weights", self._weights)):
            found |= {key: self._variables[need.key].values[rows]} if need else {}
        if levels := self._y.levels:
            cells = (rows & (self._y.values == place) for place in range(len(levels)))
            places = np.flatnonzero(joint.count(cells, quantiles.MOMENTS)).tolist()
            if len(places) < 2:
                raise ValueError(f"every row has the same {self._y.name}, so nothing can be fitted")
            places.sort(key=lambda place: place != self._y.reference)
            found["y"] = np.array([places.index(place) for place in y], float)
            found["classes"] = [levels[place] for place in places]
        return found

    def _values(self, *needs: Need) -> list[Variable]:
        return [self._variables[need.key] for need in needs]

    def _checked(self, text: str) -> Formula:
        formula = Formula(text)
        if formula.is_survival != (self._family == "cox") or (
            formula.is_survival and len(formula.outcome) not in (2, 3)
        ):
            raise ValueError(
                "the kind cox, and no other, has Surv(time, event) or Surv(start, stop, event) "
                "for its outcome"
            )
        if formula.offsets and self._family != "poisson":
            raise ValueError("only the kind poisson takes an offset")
        return formula

    def _a_term(self, text: str) -> str:
        terms = [":".join(factor.name for factor in term) for term in self._formula.terms]
        for term in terms:
            if texts.fold(term) == texts.fold(text.replace("`", "")):
                return term
        raise unknown("term for by_site", text, terms)


def _two_valued(variable: Variable, joint: Joint, rows: np.ndarray) -> Variable:
    """As 0 and 1. Of two categories the reference is 0, and the name says which is 1."""
    if variable.is_binary:
        return variable
    levels = [each for each in variable.levels or () if each != OTHER]
    counts = joint.counts_by_site([rows & (variable.values == len(levels))])
    has_more = bool(variable.levels) and joint.seats.anywhere([each > 0 for each in counts])[0]
    if has_more or len(levels) != 2:
        named = [*levels, "a value that is too rare to name"] if has_more else levels
        has = f"has {listing(named)}" if variable.levels else "is not 0 or 1"
        raise ValueError(
            f"{variable.name} {has}, and needs two values; write a condition such as "
            f"{variable.name} == 1, or list both under `levels`"
        )
    place = 1 - variable.reference
    values = np.where(variable.is_there, variable.values == place, np.nan)
    return Variable(f"{variable.name}={levels[place]}", values, is_binary=True)


def _of_a_treatment(text: str) -> Formula:
    formula = Formula(text)
    if formula.is_survival or formula.offsets:
        raise ValueError("propensity takes a formula such as treated ~ age + stage")
    return formula


def _screened(of: Design) -> Iterator[disclosure.Column]:
    for each in of.columns():
        yield disclosure.Column(each.name, each.values)
    for name, (places, count) in of.stretches().items():
        yield disclosure.Column(f"a stretch of {name}", places, count)
