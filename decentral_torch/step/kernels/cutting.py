"""How a matrix is shared among threads, and cut into tiles. No choice here changes a result."""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from decentral_torch.gossip.quantiser import BLOCK

_TILE_BYTES = 1 << 17  # of one matrix, so that a few of them stay in a core's cache
_ROW_BYTES = 1 << 11  # but in shorter runs than this, memory is slow to read
_WIDE = 1 << 12  # columns
_CACHED_BYTES = 1 << 23
_WORTH_A_THREAD = 1 << 15  # entries


class Cut(NamedTuple):
    threads: int
    tile: int
    pieces: list[tuple[int, int, int, int]]  # ranges of agents and of columns
    # Where pieces are agents, ψ is first made for those on a link between two pieces. This
    # numbers them, and is -1 for the others.
    homes: np.ndarray | None = None


def cut(part: Tensor, ends: np.ndarray | None, rounds: int, bits: int, most_threads: int) -> Cut:
    """``ends`` are the links, if they all lie in this process."""
    agents, columns = part.shape
    size = part.element_size()
    threads = max(1, min(most_threads, agents * columns * max(1, rounds) // _WORTH_A_THREAD))
    short = columns <= _WIDE or agents * columns * size <= _CACHED_BYTES
    if ends is not None and short and rounds == 1 and not bits and agents >= 2 * threads:
        return _by_agent(agents, columns, size, ends, threads)
    unit = BLOCK if bits else 64
    widest = max(_TILE_BYTES // (agents * size), _ROW_BYTES // size, unit)
    count = threads * max(1, min(8, columns // (4 * threads * widest)))
    piece = _over(max(1, columns), count * unit) * unit
    pieces = [(0, agents, at, min(at + piece, columns)) for at in range(0, max(1, columns), piece)]
    return Cut(threads, _over(piece, _over(piece, widest) * unit) * unit, pieces)


def within(pieces: list[tuple[int, int, int, int]], edges: list[int]) -> list[tuple[int, ...]]:
    """The pieces, cut again at those columns, each with the number of the stretch that it is in."""
    found: list[tuple[int, ...]] = []
    for first, last, start, stop in pieces:
        inner = sorted({edge for edge in edges if start < edge < stop})
        found += [
            (first, last, a, b, bisect_right(edges, a)) for a, b in pairwise([start, *inner, stop])
        ]
    return found


def _by_agent(agents: int, columns: int, size: int, ends: np.ndarray, threads: int) -> Cut:
    """A batched pass shares its work out by agent, so that is how the cores' caches hold it."""
    tile = min(_WIDE, _over(max(1, columns), 64) * 64)
    count = threads * _over(agents, threads * max(16, _TILE_BYTES // (tile * size)))
    bounds = [_over(agents * k, count) for k in range(count + 1)]
    low, high = np.searchsorted(bounds, ends, "right")
    edges = np.unique(ends[:, low != high])
    homes = np.full(agents, -1, np.int64)
    homes[edges] = np.arange(len(edges))
    return Cut(threads, tile, [(*rows, 0, columns) for rows in pairwise(bounds)], homes)


def _over(a: int, b: int) -> int:
    return -(-a // b)
