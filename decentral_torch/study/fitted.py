"""A study's call of ``fits.newton``, and the finding that it makes of a ``Fit``."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch import drawing, fits
from decentral_torch.checks import listing
from decentral_torch.study.design import Column
from decentral_torch.study.findings import Figure, Finding, Shown, chance, in_words, number, plain
from decentral_torch.study.formulas import Factor
from decentral_torch.study.joint import Joint

_MOST_DRAWN = 40
_REJECTED = 0.05


def newton(joint: Joint, rows: np.ndarray, x: np.ndarray, **given: Any) -> fits.Fit:
    """The study has screened the rows."""
    strata = np.array(joint.names)[joint.site[rows]]
    given |= {"min_count": joint.min_count, "screen": False}
    return fits.newton(x, strata=strata, sites=joint.federation, **given)


def described(fit: fits.Fit, columns: Sequence[Column], outcome: str, formula: str) -> Finding:
    found = Finding(f"{fit.title}: {formula}")
    terms: dict[str, list[str]] = {}
    for column in columns:
        terms.setdefault(column.term, []).append(column.name)
    tests = {term: fit.joint_test(names) for term, names in terms.items()}
    found.numbers = {"rows": fit.rows, "events": fit.events, "sites": fit.sites}
    found.numbers |= {"log_likelihood": fit.log_likelihood, "aic": fit.aic}
    found.numbers["joint_tests"] = {term: plain(test) for term, test in tests.items()}
    table = found.tables[""] = _table(fit, columns, outcome)
    found.parts.append(Shown("", list(_shown(table, fit))))
    if references := [
        c.reference for c in columns if c.reference and c.name.startswith(f"{c.term}=")
    ]:
        found.parts.append(f"Categories are set against {listing(dict.fromkeys(references), 30)}.")
    # A spline's own coefficients mean nothing to a reader.
    splines = {column.name for column in columns if column.is_of_a_spline}
    drawn = [e for e in drawing.estimates_of(fit) if e.label.split(": ")[-1] not in splines]
    if drawn:
        picture = drawing.forest(drawn[:_MOST_DRAWN], fit.ratio, outcome, "")
        found.parts.append(Figure(f"Forest plot of {formula}", picture))
    _add_tests(found, fit, tests, terms)
    found.own_warnings = fit.local_warnings
    found.warnings += [each for each in fit.warnings if each not in fit.local_warnings]
    found.methods = _methods(fit)
    return found


def add_knots(found: Finding, knots: Mapping[Factor, list[float]]) -> None:
    for factor, each in knots.items():
        found.numbers.setdefault("knots", {})[factor.name] = each
        shown = ", ".join(f"{knot:.4g}" for knot in each)
        found.methods += f" {factor.name} is a natural cubic spline with knots at {shown}."


def _add_tests(
    found: Finding, fit: fits.Fit, tests: dict[str, fits.Test | None], terms: dict[str, list[str]]
) -> None:
    is_cox = fit.family == "cox"
    drifts = {term: fit.hazards_test(names) for term, names in terms.items()}
    lines = [["term", "χ²", "df", "p", *["p for proportional hazards"] * is_cox]]
    for term, test in tests.items():
        cells = [f"{test.statistic:.2f}", str(test.df), chance(test.p_value)] if test else [""] * 3
        drift = drifts[term]
        lines.append([term, *cells, *[chance(drift.p_value) if drift else ""] * is_cox])
    found.parts.append(Shown("Wald's joint test of each term", lines))
    if math.isfinite(fit.aic):
        found.parts.append(f"Log likelihood {fit.log_likelihood:,.2f}, and AIC {fit.aic:,.1f}.")
    if not is_cox:
        return
    overall = fit.hazards_test()
    found.numbers["proportional_hazards"] = plain(overall)
    found.numbers["proportional_hazards_by_term"] = {t: plain(e) for t, e in drifts.items()}
    if overall:
        found.parts.append(f"Proportional hazards, overall: {in_words(overall)}.")
    if overall and overall.p_value < _REJECTED:
        odd = [term for term, test in drifts.items() if test and test.p_value < _REJECTED]
        found.warnings.append(
            f"the hazards are not proportional ({in_words(overall)})"
            f"{f', above all for {listing(odd)}' if odd else ''}, so each hazard ratio is only an "
            "average over time"
        )


def _table(fit: fits.Fit, columns: Sequence[Column], outcome: str) -> pd.DataFrame:
    """As the trainer's ``coefficients.csv``."""
    shown = fit.coefficients, fit.std_errors, *fit.intervals(), fit.p_values
    value, error, low, high, p_value = (each.flatten().numpy() for each in shown)
    outcomes = [f"{outcome}={each}" for each in fit.classes] or [outcome]
    references = {column.name: column.reference for column in columns}
    found: dict[str, Any] = {"term": fit.terms * len(outcomes), "coefficient": value}
    with np.errstate(over="ignore"):
        ratios = dict(
            zip((fit.ratio, "ratio_low", "ratio_high"), np.exp([value, low, high]), strict=True)
        )
    found |= {fit.ratio: ratios.pop(fit.ratio)} if fit.ratio else {}
    found["reference"] = [references.get(term, "") for term in found["term"]]
    found["outcome"] = np.repeat(outcomes, len(fit.terms)).tolist()
    found |= {"std_error": error, "ci_low": low, "ci_high": high, "p_value": p_value}
    found |= ratios if fit.ratio else {}  # type: ignore[arg-type]
    return pd.DataFrame(found | {"note": fit.notes})


def _shown(table: pd.DataFrame, fit: fits.Fit) -> Iterator[list[str]]:
    what = (fit.ratio or "").replace("_", " ")
    yield ["term", "coefficient", "std. error", *([what] if what else []), "95% interval", "p"]
    for label, (_, line) in zip(fit.labels, table.iterrows(), strict=True):
        if line["note"] == "reference":
            continue
        low, high = line[["ratio_low", "ratio_high"] if what else ["ci_low", "ci_high"]]
        first = [label, line["note"] or number(line["coefficient"]), number(line["std_error"])]
        ends = "" if math.isnan(low) else f"{number(low)} to {number(high)}"
        yield [*first, *([number(line[fit.ratio])] if what else []), ends, chance(line["p_value"])]


def _methods(fit: fits.Fit) -> str:
    words = f"{fit.title.partition(' on ')[0]} was fitted by maximum likelihood on complete rows"
    if fit.family == "cox":
        words += ", with Efron's ties and a baseline hazard for each site"
    elif fit.site_effects:
        words += ", with a fixed intercept for each site"
    words += ". Intervals and tests are Wald's"
    if fit.is_robust:
        words += f", with robust errors{f' over {fit.groups:,} groups' if fit.groups else ''}"
    if fit.drift:
        words += (
            ". Proportional hazards were tested by Grambsch and Therneau's score test, against time"
        )
    return f"{words}."
