"""Cox's partial likelihood, with Efron's ties. Rows meet only those of their own site."""

from collections.abc import Iterator

import torch
from torch import Tensor

from decentral_torch.fits.likelihood import Likelihood, Share
from decentral_torch.fits.rows import Rows

_SPAN = 200.0  # of log hazards, within which exponentials are safe


def cox_losses(output: Tensor, time: Tensor, event: Tensor, strata: Tensor | None = None) -> Tensor:
    """Each row's term of the negative log partial likelihood, for a model's log hazards.

    All are ``[rows]``. It is differentiable, and a censored row's term is zero.
    """
    site = torch.zeros_like(time).long() if strata is None else strata.unique(False, True)[1]
    sets = _RiskSets(time, event, site)
    eta = sets.lowered(output.double())
    terms = sets.sums(eta.exp()[:, None])[:, 0].clamp(min=1e-300).log() - eta[sets.dead]
    return torch.zeros_like(eta).index_add(0, sets.dead, terms).to(output.dtype)


class _RiskSets:
    """A block is the rows with one site and time. A site's blocks run from its last time back."""

    def __init__(
        self, time: Tensor, event: Tensor, site: Tensor, start: Tensor | None = None
    ) -> None:
        order = time.argsort(descending=True, stable=True)
        order = order[site[order].argsort(stable=True)]
        begins = torch.ones_like(order, dtype=torch.bool)
        begins[1:] = (time[order].diff() != 0) | (site[order].diff() != 0)
        self._runs: list[tuple[int, float]] = []  # blocks, and the factor on the run before
        self._block = torch.empty_like(order)
        self._block[order] = begins.cumsum(0) - 1
        self._lengths = site[order][begins].bincount().tolist() or [0]
        self.dead = order[event[order] != 0]
        self._own = own = self._block[self.dead]
        rank = torch.arange(len(own), device=own.device) - torch.searchsorted(own, own)
        # Of the tied events, this much has left the risk set by each one's turn.
        self._gone = (rank.double() / own.bincount()[own])[:, None]
        # The rows that enter late, and for each the first block at whose time it was not yet in.
        self._late = self._before = order[:0]
        if start is not None and len(order):
            ranks = torch.cat([time, start]).unique(return_inverse=True)[1]
            span = int(ranks.max()) + 1
            ends, starts = (site.repeat(2) * span - ranks).chunk(2)
            before = torch.searchsorted(ends[order][begins], starts)
            self._late = (before < site[order][begins].bincount().cumsum(0)[site]).nonzero()[:, 0]
            self._before = before[self._late]

    def lowered(self, eta: Tensor) -> Tensor:
        """So that no exponential overflows, and no risk set's sum underflows. Call it first.

        A site is lowered by its largest value. Where that lies far above all who are still at
        risk, the later blocks are lowered by less, and form a run of their own.
        """
        tops = eta.new_full([sum(self._lengths)], -torch.inf)
        tops = tops.scatter_reduce(0, self._block, eta.detach(), "amax")
        self._runs = []
        levels = [tops[:0]]
        for own in (own.cummax(0).values for own in tops.split(self._lengths) if len(own)):
            drops = ((own[-1] - own) / _SPAN).floor().nan_to_num(0, 0, 0)
            lengths = drops.unique_consecutive(return_counts=True)[1]
            level = own[lengths.cumsum(0) - 1]
            carried = [0.0, *(-level.diff()).exp().tolist()]
            self._runs += zip(lengths.tolist(), carried, strict=True)
            levels.append(level.repeat_interleave(lengths))
        level = torch.cat(levels)
        self._rescaled = (level[self._block[self._late]] - level[self._before]).exp()[:, None]
        return eta - level[self._block]

    def sums(self, values: Tensor) -> Tensor:
        """For each event, over the rows at risk."""
        changes = self._by_block(self._block, values)
        changes = changes.index_add(0, self._before, self._rescaled * values[self._late], alpha=-1)
        at_risk = self._running(changes)[self._own]
        return at_risk - self._gone * self.tied(values[self.dead])

    def shares(self, values: Tensor) -> Tensor:
        """For each row, over the events at which it was at risk."""
        so_far = self._running(self._by_block(self._own, values), backward=True)
        found = so_far[self._block]
        found.index_add_(0, self._late, self._rescaled * so_far[self._before], alpha=-1)
        return found.index_add_(0, self.dead, self.tied(self._gone * values), alpha=-1)

    def tied(self, values: Tensor) -> Tensor:
        """For each event, over those at its time."""
        return self._by_block(self._own, values)[self._own]

    def _by_block(self, blocks: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(sum(self._lengths), values.shape[1]).index_add_(0, blocks, values)

    def _running(self, values: Tensor, backward: bool = False) -> Tensor:
        """Run by run, since a difference of two long sums would lose a small risk set."""
        lengths = [n for n, _ in self._runs]
        factors = [factor for _, factor in self._runs]
        if backward:
            values = values.flip(0)
            lengths = lengths[::-1]
            factors = [0.0, *factors[:0:-1]]
        found = [values[:0]]
        for part, factor in zip(values.split(lengths), factors, strict=False):
            found.append(part.cumsum(0) + factor * found[-1][-1] if factor else part.cumsum(0))
        return torch.cat(found).flip(0) if backward else torch.cat(found)


class Partial(Likelihood):
    def __init__(self, rows: Rows, first: int = 0) -> None:
        super().__init__(rows._replace(x=rows.x.contiguous()))
        self._sets = sets = _RiskSets(rows.time, rows.y[:, 0], rows.site, rows.start)
        self._weights = rows.weighed(torch.ones_like(rows.y))
        dead = self._weights[sets.dead]
        self._tied = sets.tied(dead) / sets.tied(torch.ones_like(dead))  # their mean weight

    def share(self, point: Tensor) -> Share:
        eta, totals, means = self._risks(point)
        loss = self._terms(eta, totals).sum()
        gradient, whole, between = self._moments(eta, totals, means, torch.ones_like(eta))
        return Share(loss, gradient, whole - between, whole.diagonal(), {})

    def losses(self, point: Tensor) -> Tensor:
        terms = self._terms(*self._risks(point)[:2])
        return torch.zeros_like(self.rows.time).index_add_(0, self._sets.dead, terms)

    def drift(self, point: Tensor, centre: float) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian, with more coefficients for each column times the time."""
        risks, time = self._risks(point), self.rows.time[:, None] - centre
        first, second, third = (self._moments(*risks, time**power) for power in range(3))
        a, b, c = (whole - between for _, whole, between in (first, second, third))
        hessian = torch.cat([torch.cat([a, b], 1), torch.cat([b, c], 1)])
        return torch.cat([first[0], second[0]]), hessian

    def _terms(self, eta: Tensor, totals: Tensor) -> Tensor:
        """Each event's."""
        return (self._tied * totals.log() - (self._weights * eta)[self._sets.dead])[:, 0]

    def _moments(
        self, eta: Tensor, totals: Tensor, means: Tensor, factor: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient, and the two parts of the Hessian, with each event times its ``factor``."""
        sets, x = self._sets, self.rows.x
        each = self._tied * factor[sets.dead]
        expected = self._weights * eta.exp() * sets.shares(each / totals)
        gradient = x.T @ (expected - self._weights * factor * self.rows.y)[:, 0]
        return gradient, x.T @ (expected * x), means.T @ (each * means)

    def scores(self, point: Tensor) -> Iterator[Tensor]:
        """Lin and Wei's, with Efron's ties, as in R's ``survival``."""
        sets, x = self._sets, self.rows.x
        eta, totals, means = self._risks(point)
        shares = sets.shares(self._tied * means / totals)
        means = sets.tied(means) / sets.tied(means[:, :1])
        found = eta.exp() * (x * shares[:, :1] - shares)
        yield self._weights * found.index_add_(0, sets.dead, means - x[sets.dead])

    def _risks(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log hazards; and for each event, the total hazard at risk and its mean row."""
        eta = self._sets.lowered(self.rows.x @ point[0])[:, None]
        sums = self._sets.sums(self._weights * eta.exp() * self.rows.x)
        return eta, sums[:, :1], sums / sums[:, :1]
