"""What one process's rows add to the sums of a Newton step.

A point is ``[outputs, columns]``, and the first column of ``x`` is all ones.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from decentral_torch.fits.families import Derivatives, Poisson
from decentral_torch.fits.rows import Rows

_AT_ONCE = 1 << 18  # numbers, for the cache's sake
_NEVER = 1e9  # stands for an infinite intercept, and makes no NaN


class Share(NamedTuple):
    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    sizes: Tensor  # its diagonal before any sites' own terms were taken out of it
    about: dict[str, Tensor]


class Likelihood:
    def __init__(self, rows: Rows, first: int = 0) -> None:
        """The Hessian is left at zero for the outputs before the ``first``."""
        self.rows = rows
        self._offset = rows.exposure.log()
        self._first = first

    def share(self, point: Tensor) -> Share:
        return self._share(self.rows.derivatives(self.outputs(point)))[0]

    def scores(self, point: Tensor) -> Iterator[Tensor]:
        """For each output, each row's part of the gradient."""
        slopes = self._slopes(self.rows.derivatives(self.outputs(point)))
        return (slope[:, None] * self.rows.x for slope in slopes.T)

    def losses(self, point: Tensor) -> Tensor:
        return self.rows.derivatives(self.outputs(point)).losses

    def outputs(self, point: Tensor) -> Tensor:
        return torch.addmm(self._offset, point, self.rows.x.T).T

    def _slopes(self, found: Derivatives) -> Tensor:
        return self.rows.rounding.slopes(found.slopes) if self.rows.rounding else found.slopes

    def _share(self, found: Derivatives, by_site: bool = False) -> tuple[Share, Tensor]:
        """With the Hessian's rows for each site's intercepts, if they are wanted."""
        rows = self.rows
        outputs = rows.y.shape[1]
        width = rows.x.shape[1]
        hessian = rows.x.new_zeros(outputs, width, outputs, width)
        own = rows.x.new_zeros(len(rows.sites) * by_site, outputs, outputs, width)
        piece = max(1024, _AT_ONCE // width)
        weights = (rows.rounding.weights(found) if rows.rounding else found).curvature
        for j, k in _pairs(self._first, outputs):
            parts = (each.split(piece) for each in (rows.x, weights(j, k), rows.site))
            for x, curvature, site in zip(*parts, strict=True):
                weighted = x.T * curvature
                hessian[j, :, k] += weighted @ x
                if by_site:
                    own[:, j, k] += rows._replace(site=site).by_site(weighted.T)
            hessian[k, :, j], own[:, k, j] = hessian[j, :, k].clone(), own[:, j, k].clone()
        hessian = hessian.view(outputs * width, -1)
        about = {}
        if isinstance(rows.family, Poisson):
            ratios = found.slopes[:, 0].square() / found.curvature(0, 0)
            about["pearson"] = ratios.nan_to_num(1, 0).sum()  # 1 where a site has no events
        gradient = (found.slopes.T @ rows.x).flatten()
        return Share(found.losses.sum(), gradient, hessian, hessian.diagonal(), about), own


class Profiled(Likelihood):
    """Each site's intercepts are solved for where its rows are, and so are in no message."""

    def __init__(self, rows: Rows, first: int = 0) -> None:
        super().__init__(rows, first)
        self._sizes = rows.by_site(rows.weighed(torch.ones_like(self._offset))[:, None])
        level = rows.family.link(self._mean(rows.y))
        self._occurs = level.isfinite()
        self._ends = level.sign() * _NEVER
        # Among classes only differences count, so the first that occurs keeps its guess.
        is_pinned = (self._occurs.cumsum(1) == 1) & (level.shape[1] > 1)
        self._free = self._occurs & ~is_pinned
        self._miss = torch.zeros_like(level)

    @property
    def count(self) -> int:
        return int(self._free.sum())

    @property
    def idle(self) -> list[Any]:
        """The sites where an outcome never occurs."""
        return list(itertools.compress(self.rows.sites, (~self._occurs.all(1)).tolist()))

    def intercepts(self, point: Tensor) -> Tensor:
        found = self._solved(point)[0]
        return torch.where(self._occurs, self._centred(found), found * torch.inf)

    def share(self, point: Tensor) -> Share:
        intercepts, found = self._solved(point)
        share, own = self._share(found, by_site=True)
        taken = own.flatten(2).flatten(0, 1).T @ self._pull(own).flatten(0, 1)
        weights = self._occurs.double()  # a total of rows would tell which site has no event
        mean = torch.stack([(weights * self._centred(intercepts)).sum(0), weights.sum(0)])
        return share._replace(hessian=share.hessian - taken, about=share.about | {"mean": mean})

    def scores(self, point: Tensor) -> Iterator[Tensor]:
        rows = self.rows
        _, found = self._solved(point)
        pull = self._pull(self._share(found, by_site=True)[1])
        slopes = self._slopes(found)
        for k, parts in enumerate(pull.split(rows.x.shape[1], 2)):
            through = (slopes[:, [j]] * parts[rows.site, j] for j in range(rows.y.shape[1]))
            yield slopes[:, [k]] * rows.x - sum(through)

    def losses(self, point: Tensor) -> Tensor:
        return self._solved(point)[1].losses

    def _pull(self, own: Tensor) -> Tensor:
        """How far each site's intercepts fall as each coefficient rises."""
        return self._inverse(own[..., 0]) @ own.flatten(2)

    def _inverse(self, curvature: Tensor) -> Tensor:
        both = self._free[:, :, None] & self._free[:, None]
        return torch.linalg.pinv((curvature * both).nan_to_num(0, 0, 0), hermitian=True)

    def _solved(self, point: Tensor) -> tuple[Tensor, Derivatives]:
        """Newton's method at all sites at once. Each halves its own step, if that was too long."""
        rows = self.rows
        eta = self.outputs(point)
        guess = rows.family.level(eta, rows.y, self._mean)
        best = torch.where(self._occurs, guess + self._miss, self._ends)
        step = torch.zeros_like(best)
        least = None
        outputs = eta.shape[1]
        curvature = best.new_zeros(len(best), outputs, outputs)
        for _ in range(200):
            tried = best + step
            found = rows.derivatives(eta + rows.by_row(tried))
            loss, slope = rows.by_site(found.losses[:, None]), rows.by_site(found.slopes)
            for j, k in _pairs(outputs > 1, outputs):
                sums = rows.by_site(found.curvature(j, k)[:, None])[:, 0]
                curvature[:, j, k] = curvature[:, k, j] = sums
            inverse = self._inverse(curvature)
            newton = -(inverse @ slope[..., None])[..., 0]
            least = loss if least is None else least
            is_worse = loss > least + 1e-9 * (1 + least)
            gain = -(newton * slope).sum(1, keepdim=True)
            if not (is_worse | (gain > 1e-22 * (1 + loss))).any() or not rows.family.has_events:
                break
            best, least = torch.where(is_worse, best, tried), torch.where(is_worse, least, loss)
            longest = newton.abs().amax(1, keepdim=True) / (4 + step.abs().amax(1, keepdim=True))
            step = torch.where(is_worse, step / 2, newton / longest.clamp(min=1))
        self._miss = (tried - guess).nan_to_num(0, 0, 0).clamp(-3, 3) * self._free
        return tried, found

    def _centred(self, intercepts: Tensor) -> Tensor:
        if intercepts.shape[1] == 1:
            return intercepts
        sums = (intercepts * self._occurs).sum(1, keepdim=True)
        return intercepts - sums / self._occurs.sum(1, keepdim=True)

    def _mean(self, values: Tensor) -> Tensor:
        return self.rows.by_site(self.rows.weighed(values)) / self._sizes


def _pairs(first: int, outputs: int) -> Iterator[tuple[int, int]]:
    return itertools.combinations_with_replacement(range(first, outputs), 2)
