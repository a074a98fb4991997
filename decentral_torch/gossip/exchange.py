"""One round's exchange, as one process sees it."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from decentral_torch.gossip.transport import Transport


class RoundLinks(NamedTuple):
    """The links that are up in a round, and have an end in this process."""

    ends: np.ndarray  # [2, links], the lower agent first
    weights: np.ndarray
    slots: np.ndarray  # their rows in this process's per-link state

    def held(self, transport: Transport) -> np.ndarray:
        """Which of the ends are this process's."""
        return (self.ends >= transport.agents.start) & (self.ends < transport.agents.stop)


class Exchange(Protocol):
    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        """Send the vectors. The result waits, then gives ``Σ_j w_ij (v_i - v_j)`` for each.

        Whatever stands for ``v_i - v_j`` is its exact negative at the link's other end.
        """

    def bytes_sent(self, vector: Tensor) -> int:
        """By this process's agents, over all their links."""


def process_of(agents: np.ndarray, transport: Transport) -> np.ndarray:
    return np.searchsorted([block.stop for block in transport.blocks], agents, "right")


def selector(rows: np.ndarray) -> slice | Tensor:
    """A slice where the rows are adjacent and in order, since that takes them without a copy."""
    if len(rows) and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return torch.from_numpy(np.ascontiguousarray(rows, np.int64))
