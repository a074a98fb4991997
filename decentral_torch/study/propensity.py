"""Inverse probability weights for a treatment's average effect, and the balance that they give."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from decentral_torch import disclosure, fits
from decentral_torch.checks import listing
from decentral_torch.federation import Outgoing
from decentral_torch.study import fitted, quantiles
from decentral_torch.study.design import Design
from decentral_torch.study.findings import Finding, Shown, number
from decentral_torch.study.joint import Joint
from decentral_torch.study.variables import Variable

BALANCE = Outgoing("each arm's sums of propensity weights, of their squares, and of weighted terms")
_BALANCED = 0.1  # a standardised difference
_FEW = 1 / 3  # of an arm's rows, for its effective number


class Weighed(NamedTuple):
    weights: np.ndarray
    fit: fits.Fit
    balance: pd.DataFrame
    rows: list[int]  # untreated and treated
    effective: list[float]


def cells(design: Design, arms: np.ndarray) -> Iterator[disclosure.Column]:
    """A weighted sum over the one treated row of a category would be that row's weight."""
    for column in design.columns():
        if column.is_binary:
            yield disclosure.Column(f"{column.name} among the treated", column.values * arms)
            yield disclosure.Column(f"{column.name} among the rest", column.values * (1 - arms))


def weigh(
    joint: Joint,
    rows: np.ndarray,
    treated: Variable,
    design: Design,
    site_effects: bool,
    weights: np.ndarray | None,
) -> Weighed:
    """They are multiplied by any case ``weights``."""
    columns = design.columns()
    x, arms = np.stack([each.values[rows] for each in columns], 1), treated.values[rows]
    how = {"site_effects": site_effects, "weights": weights, "robust": False, "likelihood": False}
    names = [each.name for each in columns]
    fit = fitted.newton(joint, rows, x, y=arms, family="logistic", names=names, **how)
    if not fit.converged:
        raise ValueError("the propensity model did not converge; give it fewer terms")
    own = [float(fit.site_intercepts.get(site, fit.intercepts)) for site in joint.names]
    odds = x @ fit.weights[0].numpy() + np.array(own)[joint.site[rows]]
    found = (1 if weights is None else weights) / special.expit((2 * arms - 1) * odds)

    samples = [
        np.where(rows & (treated.values == arm), c.values, np.nan)
        for c in columns
        for arm in (0, 1)
    ]
    counts, means, deviations = np.array(quantiles.moments(joint, samples)).T.reshape(3, -1, 2)
    is_binary = np.array([each.is_binary for each in columns])[:, None]
    spread = np.sqrt(np.where(is_binary, means * (1 - means), deviations**2).mean(1))
    sums = [found[arms == arm] @ np.c_[np.ones(len(x)), found, x][arms == arm] for arm in (0, 1)]
    total = joint.total(sums, BALANCE)
    weighted = (total[:, 2:] / total[:, :1]).T
    table = {"term": names, "untreated": means[:, 0], "treated": means[:, 1]}
    with np.errstate(all="ignore"):
        table["smd"] = np.diff(means)[:, 0] / spread
        table |= {"untreated_weighted": weighted[:, 0], "treated_weighted": weighted[:, 1]}
        table["smd_weighted"] = np.diff(weighted)[:, 0] / spread
    effective = (total[:, 0] ** 2 / total[:, 1]).tolist()
    return Weighed(found, fit, pd.DataFrame(table), list(map(int, counts[0])), effective)


def add_to(found: Finding, weighed: Weighed, formula: str) -> None:
    table, fit = weighed.balance, weighed.fit
    found.tables["balance"] = table
    found.numbers["effective_rows"] = dict(
        zip(("untreated", "treated"), weighed.effective, strict=True)
    )
    lines = [["term", "untreated", "treated", "difference"]]
    lines[0] += ["untreated, weighted", "treated, weighted", "difference, weighted"]
    for term, *values in table.itertuples(index=False):
        cells = (
            f"{round(v, 3) + 0.0:.3f}" if i % 3 == 2 else number(v) for i, v in enumerate(values)
        )
        lines.append([term, *cells])
    found.parts.append(Shown("Balance: each arm's mean, and the standardised difference", lines))
    (untreated, treated), (few, more) = weighed.rows, weighed.effective
    found.parts.append(
        f"With their weights, the {untreated:,} untreated rows are worth {few:,.0f}, and the "
        f"{treated:,} treated ones {more:,.0f}."
    )
    if odd := table["term"][table["smd_weighted"].abs() > _BALANCED].tolist():
        found.warnings.append(
            f"after weighting, the arms still differ by over {_BALANCED} standard deviations in "
            f"{listing(odd)}; add interactions or splines to the propensity model"
        )
    if few < _FEW * untreated or more < _FEW * treated:
        found.warnings.append(
            "a few rows have most of the weight, so the arms hardly overlap; narrow `where`"
        )
    for warning in fit.warnings:
        is_own = warning in fit.local_warnings
        if warning not in found.warnings:
            (found.own_warnings if is_own else found.warnings).append(
                f"for the propensity, {warning}"
            )
    own = ", with an intercept for each site" if fit.site_effects else ""
    found.methods += (
        f" Each row is weighted by the inverse of the probability of its own treatment, from the "
        f"logistic regression {formula}{own}. The errors take those weights as known."
    )
