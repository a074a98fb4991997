"""Where a round's links lead from this process, and so what each message holds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation.transport import Transport


class RoundLinks(NamedTuple):
    """The links that are up in a round, and have an end in this process."""

    ends: np.ndarray  # [2, links], the lower agent first
    weights: np.ndarray
    slots: np.ndarray  # their rows in this process's per-link state


class Route(NamedTuple):
    """What crosses between this process and one other."""

    peer: int
    out: slice | Tensor  # our agents that it needs
    into: slice  # where its rows go among the received ones


class Wiring:
    """A plain message has a row for each agent that the other process needs. A quantised one has
    a row for each link between the two, which both list in the same order.
    """

    def __init__(
        self, links: RoundLinks, transport: Transport, quantised: bool, apart: int
    ) -> None:
        self.links = links
        self._quantised = quantised
        self._transport = transport
        self.apart = apart  # rows of a result that has one for each of a lone agent's links, or 0
        mine = transport.agents
        self.held = (links.ends >= mine.start) & (links.ends < mine.stop)
        self.agents = len(mine)
        self.ends_here = int(self.held.sum())
        # Each end's row in a table that has this process's agents, and then the received rows.
        self.rows = links.ends - mine.start
        self.routes: list[Route] = []
        self.received = 0
        side, link = np.nonzero(~self.held)
        if not len(link):
            return
        theirs = links.ends[side, link]
        ours = self.rows[1 - side, link]
        holders = np.searchsorted([block.stop for block in transport.blocks], theirs, "right")
        keys = holders * len(links.weights) + link if quantised else theirs
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        self.rows[side, link] = len(mine) + places
        self.received = len(first)
        for peer in np.unique(holders).tolist():
            into = slice(*np.searchsorted(holders[first], [peer, peer + 1]).tolist())
            self.routes.append(Route(peer, _selector(np.unique(ours[holders == peer])), into))

    @property
    def ends_up(self) -> int:
        """How many of our links' ends send."""
        if not self.apart:
            return self.ends_here
        return sum(self._transport.carries(route.peer) for route in self.routes)

    def slots_to(self, agent: int) -> list[int]:
        """Those of our links that lead to another process's agent."""
        return self.links.slots[(self.links.ends == agent).any(0)].tolist()

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the kernel: rows of (our end, the other, the link's slot), their weights, and where
        each agent's rows start. A sum's order is that of the links, so the same in any process.

        A plain link has a row for each of our ends. A quantised one has one, and no agent's.
        """
        if self._quantised:
            side = self.held[0].astype(int) ^ 1
            link = np.arange(self.held.shape[1])
            starts = np.r_[np.zeros(self.agents, int), len(link)]
        else:
            side, link = np.nonzero(self.held)
            order = np.lexsort((link, self.rows[side, link]))
            side = side[order]
            link = link[order]
            starts = np.searchsorted(self.rows[side, link], np.arange(self.agents + 1))
        columns = [self.rows[side, link], self.rows[1 - side, link], self.links.slots[link]]
        return np.stack(columns, axis=1), self.links.weights[link], starts


def _selector(rows: np.ndarray) -> slice | Tensor:
    """A slice where the rows are adjacent and in order, since that takes them without a copy."""
    if len(rows) and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return torch.from_numpy(np.ascontiguousarray(rows, np.int64))
