"""Cox's partial likelihood, with Efron's ties. Rows meet only those of their own site."""

from collections.abc import Iterator

import torch
from torch import Tensor

from decentral_torch.fits.likelihood import Likelihood, Share
from decentral_torch.fits.rows import Rows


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
        self._site, self._block = site, torch.empty_like(order)
        self._block[order] = begins.cumsum(0) - 1
        self._lengths = site[order][begins].bincount().tolist() or [0]
        self.dead = order[event[order] != 0]
        self._own = own = self._block[self.dead]
        rank = torch.arange(len(own), device=own.device) - torch.searchsorted(own, own)
        # Of the tied events, this much has left the risk set by each one's turn.
        self._gone = (rank.double() / own.bincount()[own])[:, None]

    def lowered(self, eta: Tensor) -> Tensor:
        """So that no exponential overflows."""
        tops = eta.new_full([len(self._lengths)], -torch.inf)
        return eta - tops.scatter_reduce(0, self._site, eta.detach(), "amax")[self._site]

    def sums(self, values: Tensor, efron: bool = True) -> Tensor:
        """For each event, over the rows at risk."""
        at_risk = self._running(self._by_block(self._block, values))[self._own]
        return at_risk - efron * self._gone * self.tied(values[self.dead])

    def shares(self, values: Tensor, efron: bool = True) -> Tensor:
        """For each row, over the events at which it was at risk."""
        found = self._running(self._by_block(self._own, values), backward=True)[self._block]
        return found.index_add_(0, self.dead, self.tied(self._gone * values), alpha=-efron)

    def tied(self, values: Tensor) -> Tensor:
        """For each event, over those at its time."""
        return self._by_block(self._own, values)[self._own]

    def _by_block(self, blocks: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(sum(self._lengths), values.shape[1]).index_add_(0, blocks, values)

    def _running(self, values: Tensor, backward: bool = False) -> Tensor:
        """Site by site, since a difference of two long sums would lose a small risk set."""
        if backward:
            parts = values.flip(0).split(self._lengths[::-1])
            return torch.cat([part.cumsum(0) for part in parts]).flip(0)
        return torch.cat([part.cumsum(0) for part in values.split(self._lengths)])


class Partial(Likelihood):
    def __init__(self, rows: Rows, first: int = 0) -> None:
        super().__init__(rows._replace(x=rows.x.contiguous()))
        self._sets = _RiskSets(rows.time, rows.y[:, 0], rows.site)

    def share(self, point: Tensor) -> Share:
        sets, x = self._sets, self.rows.x
        eta, totals, means = self._risks(point, efron=True)
        expected = eta.exp() * sets.shares(1 / totals)
        whole, loss = x.T @ (expected * x), (totals.log() - eta[sets.dead]).sum()
        gradient = x.T @ (expected - self.rows.y)[:, 0]
        return Share(loss, gradient, whole - means.T @ means, whole.diagonal(), {})

    def scores(self, point: Tensor, efron: bool = False) -> Iterator[Tensor]:
        """Lin and Wei's. By default they take ties as Breslow does, which statsmodels' do too."""
        sets, x = self._sets, self.rows.x
        eta, totals, means = self._risks(point, efron)
        shares = sets.shares(means / totals, efron)
        means = sets.tied(means) / sets.tied(means[:, :1])
        found = eta.exp() * (x * shares[:, :1] - shares)
        yield found.index_add_(0, sets.dead, means - x[sets.dead])

    def _risks(self, point: Tensor, efron: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The log hazards; and for each event, the total hazard at risk and its mean row."""
        eta = self._sets.lowered(self.rows.x @ point[0])[:, None]
        sums = self._sets.sums(eta.exp() * self.rows.x, efron)
        return eta, sums[:, :1], sums / sums[:, :1]
