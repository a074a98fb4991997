"""One round's exchange, as one process sees it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

from torch import Tensor

from decentral_torch.gossip.wiring import Wiring


class Exchange(Protocol):
    wiring: Wiring

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        """Send the vectors. The result waits, then gives ``Σ_j w_ij (v_i - v_j)`` for each.

        Whatever stands for ``v_i - v_j`` is its exact negative at the link's other end.
        """

    def bytes_sent(self, vector: Tensor) -> int:
        """By this process's agents, over all their links."""
