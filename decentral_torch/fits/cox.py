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

    def __init__(self, time: Tensor, event: Tensor, site: Tensor) -> None:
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
        return eta - torch.cat(levels)[self._block]

    def sums(self, values: Tensor) -> Tensor:
        """For each event, over the rows at risk."""
        at_risk = self._running(self._by_block(self._block, values))[self._own]
        return at_risk - self._gone * self.tied(values[self.dead])

    def shares(self, values: Tensor) -> Tensor:
        """For each row, over the events at which it was at risk."""
        found = self._running(self._by_block(self._own, values), backward=True)[self._block]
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
        self._sets = _RiskSets(rows.time, rows.y[:, 0], rows.site)

    def share(self, point: Tensor) -> Share:
        sets, x = self._sets, self.rows.x
        eta, totals, means = self._risks(point)
        expected = eta.exp() * sets.shares(1 / totals)
        whole = x.T @ (expected * x)
        loss = (totals.log() - eta[sets.dead]).sum()
        gradient = x.T @ (expected - self.rows.y)[:, 0]
        return Share(loss, gradient, whole - means.T @ means, whole.diagonal(), {})

    def scores(self, point: Tensor) -> Iterator[Tensor]:
        """Lin and Wei's, with Efron's ties, as in R's ``survival``."""
        sets, x = self._sets, self.rows.x
        eta, totals, means = self._risks(point)
        shares = sets.shares(means / totals)
        means = sets.tied(means) / sets.tied(means[:, :1])
        found = eta.exp() * (x * shares[:, :1] - shares)
        yield found.index_add_(0, sets.dead, means - x[sets.dead])

    def _risks(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log hazards; and for each event, the total hazard at risk and its mean row."""
        eta = self._sets.lowered(self.rows.x @ point[0])[:, None]
        sums = self._sets.sums(eta.exp() * self.rows.x)
        return eta, sums[:, :1], sums / sums[:, :1]
