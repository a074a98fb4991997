"""A graph's weighted links, and what the rest of the library computes from them."""

import zlib
from functools import cached_property

import numpy as np
from scipy import sparse

from decentral_torch.topology import spectrum


class Links:
    """``weights`` is ``W`` without its diagonal, which takes the rest of each row."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights = weights
        self.agents: int = weights.shape[0]
        self.count: int = weights.nnz // 2

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.weights.sum(axis=1)) - self.weights)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of ``I - W``. A single agent has none, and mixes as well as a complete graph."""
        return spectrum.eigenvalues(self.laplacian) if self.agents > 1 else np.ones(1)

    @cached_property
    def summary(self) -> str:
        """Equal for equal links and weights, on any machine."""
        weights = self.weights.sorted_indices()
        parts = (weights.indptr, weights.indices, np.round(weights.data * 1e9))
        checksum = zlib.crc32(np.concatenate(parts).astype("<i8").tobytes())
        return f"{self.agents} agents, {self.count} links, checksum {checksum:08x}"
