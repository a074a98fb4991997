"""The transport for agents that all live in this process."""

from collections.abc import Callable, Hashable, Sequence

from scipy import sparse
from torch import Tensor

from decentral_torch.gossip.differences import Differences
from decentral_torch.gossip.transport import Label

# In entries. A slice's temporaries stay in cache, so a large model is read from memory once.
_SLICE = 1 << 18
_NARROWEST = 64


class Simulated:
    window = 1

    def __init__(self, links: sparse.csr_array) -> None:
        self.agents = range(links.shape[0])
        self.width = max(_NARROWEST, _SLICE // len(self.agents) // 16 * 16)
        self._differences = Differences(links)

    def begin(self, label: Label, terms: Label) -> None:
        """Nothing can be out of step within one process."""

    def end(self) -> None:
        """Nothing is left to wait for."""

    def abandon(self) -> None:
        """Nothing is on its way."""

    def exchange(self, key: Hashable, vectors: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        return lambda: [self._differences(vector) for vector in vectors]

    def anticipate(self, label: Label, key: Hashable, vectors: Sequence[Tensor]) -> None:
        """There is no wire to wait for."""
