"""Rounds of pairs that reach the exact mean: the Base-2 graph of Takezawa et al."""

from collections import defaultdict

import numpy as np
from scipy import sparse


def phases(n: int) -> list[sparse.csr_array]:
    """The agents form blocks by the binary digits of ``n``, each with a hypercube of its own."""
    sizes = [1 << k for k in reversed(range(n.bit_length())) if n >> k & 1]
    rounds = defaultdict(list)

    def average(start: int, size: int, first_round: int) -> None:
        for k in range(size.bit_length() - 1):
            low = np.flatnonzero(np.arange(size) >> k & 1 == 0)
            rounds[first_round + k].append((start + low, start + low + (1 << k), 0.5))

    start = 0
    settled = sizes[0].bit_length() - 1
    for turn, size in enumerate(sizes, settled):
        average(start, size, 0)
        if later := n - start - size:
            # This leaves the block, and the later ones together, each with the overall mean.
            partners = start + np.arange(later)
            rounds[turn].append((partners, partners + size, size / (size + later)))
            average(start, size, turn + 1)
        start += size
    return [_matrix(n, rounds[t]) for t in sorted(rounds)] or [sparse.csr_array((n, n))]


def _matrix(n: int, pairs: list[tuple[np.ndarray, np.ndarray, float]]) -> sparse.csr_array:
    parts = [(low, high, np.full(len(low), weight)) for low, high, weight in pairs]
    low, high, weights = map(np.concatenate, zip(*parts, strict=True))
    half = sparse.csr_array((weights, (low, high)), (n, n))
    return sparse.csr_array(half + half.T)
