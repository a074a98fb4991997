"""How an effect differs between sites: Cochran's Q and I², from each site's own fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from decentral_torch import drawing, fits
from decentral_torch.federation import Outgoing, Policy
from decentral_torch.study.design import Column
from decentral_torch.study.findings import Figure, Finding, in_words, plain
from decentral_torch.study.joint import Joint

SPREAD = Outgoing(
    "the weight, weighted value and weighted square of its own estimate",
    details=("only if four sites have one, since among fewer the totals would give them away",),
)
ESTIMATE = Outgoing("its own estimate of an effect, and its standard error", "unmasked")
SILENCE = Outgoing("that it keeps its own estimate to itself", "announcement", exact=False)
_HIDDEN_AMONG = 4  # sites; less its own, each is left with three numbers for six unknown ones
_Z = float(special.ndtri(0.975))

Estimates = dict[str, list[float]]  # a coefficient and its standard error, for sites that have one


def sends(policy: Policy) -> list[Outgoing]:
    return [SPREAD, ESTIMATE if policy.shows_estimates else SILENCE]


def column_of(term: str, columns: Sequence[Column], outputs: int) -> int:
    places = [i for i, each in enumerate(columns) if each.term == term and not each.is_other]
    if len(places) != 1 or outputs > 1 or columns[places[0]].is_of_a_spline:
        raise ValueError(f"by_site needs a term with one coefficient, and {term} has several")
    return places[0]


def estimates(
    joint: Joint, rows: np.ndarray, x: np.ndarray, place: int, family: str, given: dict[str, Any]
) -> Estimates:
    """Of the sites here. ``given`` has the keywords of ``fits.newton`` for all their rows."""
    found = {}
    for number, site in enumerate(joint.names):
        own = joint.site[rows] == number
        cut = {
            key: each[own] if isinstance(each, np.ndarray) else each for key, each in given.items()
        }
        try:
            fit = fits.newton(x[own], family=family, likelihood=False, **cut)
        except ValueError:  # it has no rows, or no events
            continue
        index = place - x.shape[1]
        value, error = float(fit.coefficients[index]), float(fit.std_errors[index])
        if math.isfinite(value) and 1e-12 * abs(value) < error < math.inf:
            found[site] = [value, error]
    return found


def add_to(
    found: Finding, joint: Joint, own: Estimates, fit: fits.Fit, place: int, outcome: str
) -> None:
    index = place - fit.weights.shape[1]
    term, centre = fit.terms[index], float(fit.weights[0, place])
    shown = own if joint.is_open else _announced(joint, own)
    found.own_estimates = _table(own)
    count = int(joint.total([len(own)], SPREAD)[0])
    found.numbers["heterogeneity"] = None
    if count < (_HIDDEN_AMONG if joint.is_guarded and len(shown) < count else 2):
        found.warnings.append(
            f"only {count} of the sites can estimate {term} alone, which is too few to show its "
            "heterogeneity without giving their estimates away"
        )
        return
    values, errors = np.array([*own.values()]).reshape(-1, 2).T
    sums = [((values - centre) ** power / errors**2).sum() for power in range(3)]
    weight, first, second = joint.total(sums, SPREAD).tolist()
    test = fits.Test.of(max(0.0, second - first**2 / weight), count - 1)
    i_squared = max(0.0, 1 - test.df / test.statistic) if test.statistic else 0.0
    about = {"term": term, "sites": count, "i_squared": i_squared}
    about |= {"coefficient": centre + first / weight, "std_error": weight**-0.5}
    found.numbers["heterogeneity"] = about | (plain(test) or {})
    found.parts.append(
        f"Heterogeneity of {term} over the {count} sites that can estimate it alone: "
        f"I² = {i_squared:.0%}, and Cochran's {in_words(test)}."
    )
    found.methods += " Heterogeneity is Cochran's Q and I², from the same model at each site."
    if shown:
        found.tables["by_site"] = table = _table(shown)
        lines = [drawing.Estimate(s, v, a, b) for s, v, _, a, b in table.itertuples(index=False)]
        ends = (float(each[index]) for each in (fit.coefficients, *fit.intervals()))
        lines.append(drawing.Estimate("all sites", *ends))  # type: ignore[arg-type]
        picture = drawing.forest(lines[-100:], fit.ratio, outcome, f"{term[:60]} at each site")
        found.parts.append(Figure(f"{term} at each site", picture))


def _announced(joint: Joint, own: Estimates) -> Estimates:
    """A rehearsal has no policies, and so shows none."""
    federation = joint.federation
    if federation.site is None:
        return {}
    outgoing = sends(federation.policy)[-1]
    words = own.get(federation.site) if outgoing is ESTIMATE else None
    said = joint.announce("the sites' estimates", {federation.site: words}, outgoing)
    return {site: list(map(float, each)) for site, each in said.items() if each}


def _table(given: Estimates) -> pd.DataFrame:
    lines = [[s, v, e, v - _Z * e, v + _Z * e] for s, (v, e) in given.items()]
    return pd.DataFrame(lines, columns=["site", "coefficient", "std_error", "ci_low", "ci_high"])
