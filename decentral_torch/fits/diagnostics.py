"""What a reader of the table must be told."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from decentral_torch.checks import listing
from decentral_torch.fits.result import Fit

_FEW_GROUPS = 30
_FEW_ROWS = 20


def of_terms(fit: Fit, aliased: dict[str, list[str]]) -> Iterator[str]:
    for term, others in list(aliased.items())[:10]:
        if others:
            cause = f"follows from {listing(others)}, where its effect now lies"
        elif fit.site_effects and fit.sites > 1:
            cause = "is constant within each site"
        else:
            cause = "is constant"
        yield f"{term} is aliased, and was left out: it {cause}"
    if len(aliased) > 10:
        yield f"{listing(list(aliased)[10:])} are aliased too"
    pairs = zip(fit.labels, fit.notes, strict=True)
    if separated := [label for label, note in pairs if note == "separated"]:
        yield (
            f"the outcome is separated by {listing(separated, 20)}: some rows are predicted "
            "perfectly, so these have no finite estimate. Merge rare categories, or add a penalty"
        )
    if not fit.converged:
        yield f"the fit has not converged in {fit.sums} sums, so it has no intervals; raise steps"


def of_the_sample(fit: Fit, pearson: float, degrees: float) -> Iterator[str]:
    if fit.penalised:
        return
    if degrees < 1:
        yield "there are no more rows than coefficients, so there are no intervals"
    elif fit.groups and fit.groups < _FEW_GROUPS:
        yield f"with only {fit.groups} groups, robust intervals are too narrow, or there are none"
    elif not fit.is_robust and pearson > max(1.2 * degrees, special.chdtri(degrees, 0.01)):
        yield (
            f"the counts vary {pearson / degrees:.1f} times as much as Poisson's do, so the "
            "intervals are too narrow; ask for robust ones, or give each patient as a group"
        )
    elif not fit.is_robust and 0 < pearson < min(0.8 * degrees, special.chdtri(degrees, 0.99)):
        yield (
            f"the counts vary {pearson / degrees:.2f} times as much as Poisson's do, so the "
            "intervals are too wide; for robust ones, as a risk ratio needs, give each patient "
            "as a group"
        )
    is_biased = fit.site_effects and fit.family in ("logistic", "multinomial")
    if is_biased and fit.sites > 1 and fit.rows < _FEW_ROWS * fit.sites:
        yield f"with under {_FEW_ROWS} rows a site, their own intercepts inflate the odds ratios"


def of_idle_sites(fit: Fit, count: int, here: list[Any]) -> Iterator[str]:
    """Only a site itself knows that it is one."""
    if not count:
        return
    who = listing(here, 20) if len(here) == count else f"{count} of the sites"
    if 0 < len(here) < count:
        who += f" ({listing(here, 20)} too)"
    lack = {"logistic": "no events, or only events", "multinomial": "no rows of some class"}
    if not fit.site_effects:
        effect = "which a common intercept cannot fit"
    elif fit.classes:
        effect = "so those rows say nothing of the coefficients for it"
    else:
        effect = "so those rows say nothing of the coefficients"
    yield f"at {who} there are {lack.get(fit.family, 'no events')}, {effect}"


def of_three_sites(fit: Fit) -> Iterator[str]:
    if fit.sites == 3:
        yield (
            "with only three sites, each can work out the other two's means of the columns from "
            "a regression's totals; a fourth site would make that much harder"
        )


def of_traits_of_sites(fit: Fit, places: np.ndarray) -> Iterator[str]:
    """The ``places`` are those of terms that do not vary within any site."""
    terms = listing(fit.labels[i] for i in places if not fit.notes[i])
    if terms and not fit.penalised and (fit.groups or fit.rows) > fit.sites:
        yield (
            f"only the sites differ in {terms}, so the evidence is that of {fit.sites} sites, and "
            f"an interval from {fit.rows:,} rows is far too narrow; in one table, give the sites' "
            "column as the group, and otherwise compare one number for each site"
        )


def of_confounding(fit: Fit, others: np.ndarray, moved: np.ndarray) -> Iterator[str]:
    """``others`` are about the coefficients with site effects, which differ where ``moved``."""
    own = fit.coefficients.flatten().numpy()

    def change(i: int) -> str:
        if fit.penalised:
            return fit.labels[i]
        is_ratio = fit.ratio is not None and 0.05 < max(abs(own[i]), abs(others[i])) < 20
        what = str(fit.ratio).replace("_", " ") if is_ratio else "coefficient"
        before, after = (np.exp(each[i]) if is_ratio else each[i] for each in (own, others))
        return f"{fit.labels[i]} (its {what} from {before:.3g} to about {after:.2g})"

    if len(moved):
        changes = listing(map(change, moved), 5)
        yield f"the sites differ, and that confounds the fit: site effects would change {changes}"
