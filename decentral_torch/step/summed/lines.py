"""The sizes of a gradient's rows and columns, its lines.

One grid serves them all, and Adam magnifies a small line with its rounding errors. So a tensor
whose lines differ too much in size gets longer words.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_DECAY = 0.999  # in a step, as Adam's memory of an entry's size does


class Lines(NamedTuple):
    sizes: Tensor  # the recent largest entry of each line's totals; 0 if it has had none
    least: float  # of those above 0
    has_unseen: bool

    @classmethod
    def of(cls, sizes: Tensor) -> "Lines":
        least = float(sizes.min())
        return cls(sizes, least or float(sizes.where(sizes > 0, math.inf).min()), not least)


def learnt(before: Lines | None, total: Tensor, width: int) -> Lines:
    """A line of zeros keeps its size, since zeros lose nothing."""
    sizes = peaks(total[None], width)[0]
    if before is None:
        return Lines.of(sizes)
    return Lines.of(sizes.maximum(before.sizes * _DECAY).where(sizes > 0, before.sizes))


def any_unseen_between(
    lines: Lines | None, rows: Tensor, width: int, low: float, high: float
) -> bool:
    """Whether some agent has such a size in a line that has had no total yet."""
    if lines and not lines.has_unseen:
        return False
    sizes = peaks(rows, width)
    sizes = (sizes if lines is None else sizes[:, lines.sizes == 0]).double()
    return bool(((low < sizes) & (sizes <= high)).any())


def peaks(rows: Tensor, width: int) -> Tensor:
    """For each of ``rows``, which is a flat matrix of that width. They are on the host."""
    entries = rows.unflatten(1, (-1, width)).abs()
    return torch.cat([entries.amax(2), entries.amax(1)], 1).cpu()
