"""Rows with a value so far out that the other rows' spread is lost in rounding beside it.

Newton's steps then stall, as they do under separation. If the other rows' fit predicts the far
ones perfectly, those add nothing to the likelihood, and it is the fit of all the rows.
"""

from collections.abc import Iterator
from itertools import compress

import torch
from torch import Tensor

from decentral_torch.checks import listing
from decentral_torch.fits.cox import cox_losses
from decentral_torch.fits.pool import DERIVATIVES, Pool
from decentral_torch.fits.result import Fit
from decentral_torch.fits.rows import Rows

_FAR = 5e3  # times a column's usual distance from its median
_SAMPLE = 2000
_NOTHING = 1e-12


def marked(x: Tensor) -> Tensor:
    """``[rows, columns]``."""
    if not x.numel():
        return torch.zeros_like(x, dtype=torch.bool)
    some = x[:: 1 + len(x) // _SAMPLE]
    middle = some.median(0).values
    distance = (some - middle).abs()
    reach = _FAR * distance.where(distance > 0, torch.nan).nanmedian(0).values
    return (x > middle + reach) | (x < middle - reach)


def warnings(marks: Tensor, columns: list[str]) -> Iterator[str]:
    """Only a site itself knows that it has such a row."""
    if names := listing(compress(columns, marks.any(0).tolist())):
        yield (
            f"some rows here lie thousands of times further out than most in {names}, and can "
            "spoil the fit; if such a value is a code for a gap, say so, or else take a logarithm"
        )


def are_predicted(fit: Fit, rows: Rows, is_far: Tensor, pool: Pool) -> bool:
    """Whether the far rows of all members change nothing at the other rows' ``fit``."""
    own = {"loss": _misfit(fit, rows, is_far)}
    misfit = pool.total("the far rows' loss", own, DERIVATIVES)["loss"]
    return bool(fit.converged and misfit < _NOTHING)


def _misfit(fit: Fit, rows: Rows, is_far: Tensor) -> Tensor:
    if not is_far.any():
        return torch.tensor(0.0)
    eta = rows.x @ fit.weights.to(rows.x).T
    if fit.family == "cox":
        given = eta[:, 0], rows.time, rows.y[:, 0], rows.site
        near = cox_losses(*(each[~is_far] for each in given)).sum()
        return ((cox_losses(*given).sum() - near) / (1 + near)).abs()
    own = torch.stack([fit.site_intercepts.get(site, fit.intercepts) for site in rows.sites])
    eta = eta + rows.by_row(own.to(eta).nan_to_num(0, 1e9, -1e9)) + rows.exposure.log()[:, None]
    return rows.family.derivatives(eta[is_far], rows.y[is_far]).slopes.abs().sum()
