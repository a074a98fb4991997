"""``Fit``: a regression's table."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from decentral_torch.checks import plural, unknown
from decentral_torch.fits.families import FAMILIES


class Test(NamedTuple):
    """Against the chi-squared distribution."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Test":
        return cls(statistic, df, float(special.chdtrc(df, statistic)))


def _test(values: Tensor, covariance: Tensor) -> Test | None:
    scale = covariance.diagonal().sqrt()
    correlation = covariance / scale / scale[:, None]
    if not (len(values) and correlation.isfinite().all() and values.isfinite().all()):
        return None
    if torch.linalg.eigvalsh(correlation)[0] < 1e-13:
        return None
    values = values / scale
    return Test.of(float(values @ torch.linalg.solve(correlation, values)), len(values))


@dataclass(repr=False)
class Fit:
    """Tensors have an entry for each of the ``terms``; a multinomial's, a row for each class.

    What cannot be trusted is NaN, and ``warnings`` says why. Print it to see the table.

    Attributes:
        notes: for each coefficient in turn: "aliased", "separated", "reference" or "".
        covariance: of the coefficients in that order.
        weights, intercepts: ``[outputs, columns]`` and ``[outputs]``, always finite, to predict
            with. With site effects the latter are the mean of the sites'; under disclosure
            control, they are those that fit all the rows best with these weights.
        site_intercepts: those of the sites whose rows are here; infinite where there is no event.
        local_warnings: those of the ``warnings`` that other sites do not get.
        withheld: how many rows the disclosure rules kept out, over all sites.
        log_likelihood, aic: as R's; for ``cox``, of the partial likelihood. NaN with a penalty.
        drift: with ``test_hazards``, the score for a trend in time of each coefficient, and its
            covariance. Each term has a unit of its own in them.
        event: what the title calls one, such as "status=died".
        sums, numbers: how many totals it took, and how many numbers a member put into them.
    """

    family: str
    terms: list[str]
    classes: list[str]
    coefficients: Tensor
    notes: list[str]
    covariance: Tensor
    degrees: float  # of freedom, for Student's t; infinite for the normal
    weights: Tensor
    intercepts: Tensor
    site_intercepts: dict[Any, Tensor]
    rows: int
    events: int | None
    sites: int
    groups: int | None
    site_effects: bool
    penalised: bool
    converged: bool
    sums: int = 0
    numbers: int = 0
    warnings: list[str] = field(default_factory=list)
    withheld: int = 0
    event: str = ""
    local_warnings: list[str] = field(default_factory=list)
    is_robust: bool = False
    log_likelihood: float = math.nan
    aic: float = math.nan
    drift: tuple[Tensor, Tensor] | None = None

    @property
    def ratio(self) -> str | None:
        """What a coefficient's exponential is called."""
        is_relative = not (self.classes and self.penalised)  # to a class whose own are zero
        return FAMILIES[self.family].ratio if is_relative else None

    @property
    def std_errors(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0).sqrt().view_as(self.coefficients)

    @property
    def p_values(self) -> Tensor:
        """Wald's, two-sided."""
        statistics = (self.coefficients / self.std_errors).abs().numpy()
        return torch.from_numpy(2 * special.stdtr(min(self.degrees, 1e15), -statistics))

    def intervals(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as 0.95 is; got {level}")
        reach = self.std_errors * special.stdtrit(min(self.degrees, 1e15), (1 + level) / 2)
        return self.coefficients - reach, self.coefficients + reach

    def joint_test(self, terms: Collection[str]) -> Test | None:
        """Wald's, that all their coefficients are zero. Aliased ones are no part of it."""
        places = self._places(terms)
        return _test(self.coefficients.flatten()[places], self.covariance[places][:, places])

    def hazards_test(self, terms: Collection[str] | None = None) -> Test | None:
        """Grambsch and Therneau's of proportional hazards, against time itself."""
        if self.drift is None:
            return None
        places = self._places(self.terms if terms is None else terms)
        return _test(self.drift[0][places], self.drift[1][places][:, places])

    def _places(self, terms: Collection[str]) -> list[int]:
        if strange := [term for term in terms if term not in self.terms]:
            raise unknown("term", strange[0], self.terms)
        pairs = enumerate(zip(itertools.cycle(self.terms), self.notes))
        return [i for i, (term, note) in pairs if term in terms and note in ("", "separated")]

    @property
    def labels(self) -> list[str]:
        """Of each coefficient in turn."""
        if not self.classes:
            return list(self.terms)
        return [f"{name}: {term}" for name in self.classes for term in self.terms]

    @property
    def title(self) -> str:
        words = f"{FAMILIES[self.family].title} on {self.rows:,} rows"
        words += "" if self.events is None else f" with {self.events:,} events"
        words += f" ({self.event})" if self.event else ""
        words += f", at {self.sites:,} {plural('site', self.sites)}"
        if self.site_effects and self.sites > 1:
            words += f", each with its own {'baseline' if self.family == 'cox' else 'intercept'}"
        return words

    def table(self, most: float = math.inf) -> str:
        """Without the warnings, and with ``most`` coefficients at most."""
        shown = (self.coefficients, self.std_errors, *self.intervals(), self.p_values)
        ratio = [self.ratio.replace("_", " ")] if self.ratio else []
        cells = [["term", "coefficient", "std. error", *ratio, "95% interval", "p"]]
        lines = zip(self.labels, self.notes, *(each.flatten() for each in shown), strict=True)
        for label, note, value, error, low, high, p in lines:
            scaled = [each.exp() if ratio else each for each in (value, low, high)]
            ends = f"{_shown(scaled[1])} to {_shown(scaled[2])}" if error.isfinite() else ""
            chance = "" if p.isnan() else "<0.001" if p < 1e-3 else f"{p:.3f}"
            if note != "reference":
                first = [label, note or _shown(value), _shown(error)]
                if ratio:
                    first.append(_shown(scaled[0]))
                cells.append([*first, ends, chance])
        columns = [c for i, c in enumerate(zip(*cells, strict=True)) if i < 2 or any(c[1:])]
        widths = [max(map(len, column)) for column in columns]
        text = [
            "  ".join(["", name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for name, *rest in zip(*columns, strict=True)
        ]
        if len(text) - 1 > most:
            text[int(most) + 1 :] = [f"  and {len(text) - 1 - int(most):,} more"]
        return "\n".join([self.title, *text, *(f"  {line}" for line in self._footnotes())])

    def _footnotes(self) -> list[str]:
        found = [f"Each class is set against {name!r}." for name in self.classes[:1]]
        if self.penalised:
            return ["A penalty shrinks the coefficients, so intervals and p-values would be wrong."]
        if self.groups:
            found.append(f"Standard errors allow for repeated rows, in {self.groups:,} groups.")
        elif self.is_robust:
            found.append("Standard errors are robust.")
        return found

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {each}" for each in self.warnings)])


def _shown(value: Tensor) -> str:
    number = float(value) + 0.0
    if math.isnan(number):
        return ""
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:#.4g}" if number else "0"
