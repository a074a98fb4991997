"""A fit between sites that may not see each other's rows: what is withheld, and what is blurred."""

import math

import numpy as np
import torch
from torch import Tensor

from decentral_torch import disclosure
from decentral_torch.disclosure import Column, LocalRows, Seats
from decentral_torch.fits.likelihood import Likelihood, Profiled, Share
from decentral_torch.fits.rows import Rows
from decentral_torch.fits.solver import Totals


def screened(
    seats: Seats, rows: Rows, family: str, names: list[str], site_effects: bool, is_one_seat: bool
) -> tuple[Rows, list[str]]:
    """The rows that may be used, and why others may not. In a rehearsal each stratum has a seat."""
    x, y, time, exposure, site = (
        each.cpu().numpy() for each in (rows.x, rows.y, rows.time, rows.exposure, rows.site)
    )
    columns = [Column(name, values) for name, values in zip(names, x.T, strict=True)]
    if family == "poisson":
        columns.append(Column("the exposure", exposure))
    if rows.weights is not None:
        columns.append(Column("the weights", rows.weights.cpu().numpy()))
    if family == "multinomial":
        columns.append(Column("the outcome", y.argmax(1), y.shape[1]))
    elif family in ("logistic", "cox"):
        columns.append(Column("the outcome", y[:, 0].astype(int), 2))
    else:
        columns.append(Column("the outcome", y[:, 0]))
    whole = LocalRows(columns, site, time if family == "cox" else None)
    seat = np.zeros_like(site) if is_one_seat else site
    marks = [seat == each for each in range(seat.max(initial=0) + 1)]
    found = disclosure.screen(seats, [whole.of(own) for own in marks], family, site_effects)
    kept = np.zeros(len(site), bool)
    for own, rest in zip(marks, found.kept, strict=True):
        kept[own] = rest
    return rows.of(torch.from_numpy(kept).to(rows.x.device)), found.causes


def unusual(rows: Rows, min_count: int) -> Tensor:
    marked = disclosure.unusual_rows(
        list(rows.x.cpu().numpy().T), rows.site.cpu().numpy(), min_count
    )
    return torch.from_numpy(marked).to(rows.x.device)


def start_of_slopes(outputs: int, columns: int) -> Tensor:
    """Near zero. At zero itself, the totals would be exact functions of each site's own counts."""
    places = torch.arange(1, outputs * columns + 1, dtype=torch.float64)
    return places.cos().view(outputs, columns) / (10 * math.sqrt(max(1, columns)))


class WithoutSiteTerms:
    """A likelihood with site effects, whose share tells nothing of a site's own level.

    In place of the mean of the sites' intercepts, it fits one that is common to all the rows.
    """

    def __init__(self, likelihood: Likelihood, level: Tensor) -> None:
        self._likelihood = likelihood
        self._first_loss = math.nan
        self.intercepts = level - level.mean() if len(level) > 1 else level.clone()

    def share(self, point: Tensor) -> Share:
        share = self._likelihood.share(point)
        rows = self._likelihood.rows
        loss, about = share.loss, share.about
        if rows.family.has_events:  # most of it follows from a site's numbers of rows and events
            self._first_loss = float(loss) if math.isnan(self._first_loss) else self._first_loss
            loss = loss - self._first_loss + len(rows.y)
        if isinstance(self._likelihood, Profiled):
            about = about | {"mean": self._of_common_intercepts(point)}
        # Less the Hessian's diagonal, exact sizes would give the sites' means.
        return Share(loss, share.gradient, share.hessian, share.sizes.log2().round().exp2(), about)

    def follow(self, totals: Totals) -> None:
        """A step of Newton's method for the common intercepts, beside each one for the slopes."""
        if "mean" in totals.about and np.isfinite(both := totals.about["mean"]).all():
            step = -np.linalg.pinv(both[1:], 1e-12, hermitian=True) @ both[0]
            if self._likelihood.rows.family.has_events:
                step /= max(1.0, np.abs(step).max() / 2)
            self.intercepts += torch.from_numpy(step)

    def _of_common_intercepts(self, point: Tensor) -> Tensor:
        """The gradient, and under it the Hessian."""
        rows = self._likelihood.rows
        outputs = range(len(point))
        eta = self._likelihood.outputs(point) + self.intercepts.to(point.device)
        found = rows.derivatives(eta)
        hessian = [torch.stack([found.curvature(j, k).sum() for k in outputs]) for j in outputs]
        return torch.stack([found.slopes.sum(0), *hessian])
