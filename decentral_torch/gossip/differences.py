"""``Σ_j w_ij (v_i - v_j)`` for a block of agents, as two sparse products."""

import numpy as np
import torch
from torch import Tensor

from decentral_torch.gossip.products import Product


class Differences:
    """``ends`` holds rows of a table of vectors, whose first ``agents`` rows get a result.

    Differences are taken before weights, so agents that agree give exactly zero. Multiplying
    by a rounded ``W`` instead leaks a little into the duals at every step, without end.
    """

    def __init__(self, ends: np.ndarray, weights: np.ndarray, agents: int, table: int) -> None:
        count = len(weights)
        own = ends < agents
        self._lone = weights[np.argsort(ends.max(0))].tolist() if agents == 1 else []
        links = np.indices(ends.shape)[1]
        signs = np.outer([1.0, -1.0], np.ones(count))
        weights = np.stack([weights, weights])
        self._centred = count > 3 * table
        if self._centred:
            # One difference a link would cost too much; differences from one agent also vanish.
            degrees = np.bincount(ends[own], weights[own], agents)
            rows = np.concatenate([ends[own], np.arange(agents)])
            columns = np.concatenate([ends[::-1][own], np.arange(agents)])
            values = np.concatenate([-weights[own], degrees])
            order = np.argsort(columns)
            self._products = [Product(rows[order], columns[order], values[order], (agents, table))]
        else:
            mine = own.T  # by link, so that a sum's order is the same in any process
            self._products = [
                Product(links.ravel(), ends.ravel(), signs.ravel(), (count, table)),
                Product(ends.T[mine], links.T[mine], (signs * weights).T[mine], (agents, count)),
            ]

    def __call__(self, own: Tensor, others: Tensor | None = None) -> Tensor:
        """``others`` holds the table's remaining rows, and is used up."""
        if others is not None and self._lone:
            first, *rest = others.sub_(own).split(1)
            first.mul_(-self._lone[0])
            for weight, gap in zip(self._lone[1:], rest, strict=True):
                first.sub_(gap, alpha=weight)
            return first
        table = own if others is None else torch.cat([own, others])
        result = table - table[:1] if self._centred else table.contiguous()
        for product in self._products:
            result = product(result)
        return result
