"""The kernel of a sum: every agent's numbers in whole steps, added up in one pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.step.kernels import threads
from decentral_torch.step.kernels.call import REALS
from decentral_torch.step.kernels.job import Sum, place, struct
from decentral_torch.step.kernels.pointers import ahead, jit, row_of, swap

_TILE = 1024
_HALF = 2.0**26


def run(kernel: Any, rows: Tensor, carry: Tensor | None, *sizes: float) -> tuple[np.ndarray, bool]:
    """As ``rounding._plain``."""
    total = torch.empty(1, rows.shape[1], dtype=torch.int64)
    taken = torch.zeros(2, -(-rows.shape[1] // _TILE), dtype=torch.int64)
    grids = rows, carry, torch.tensor([sizes], dtype=torch.float64), total, taken
    job = np.array([(*rows.shape, *map(place, grids))], struct(Sum, REALS[rows.dtype]))
    threads.run(kernel.address, job.ctypes.data, torch.get_num_threads())
    return total.numpy()[0], not taken.numpy()[1].any()


def work(job: Sum) -> None:
    # Few CPUs turn a vector of floats into integers, so each sum is kept in two exact halves.
    high, low, taken = np.empty(_TILE), np.empty(_TILE), row_of(job.taken, 0)
    for tile in range(-(-job.columns // _TILE)):
        if swap(ahead(taken, tile), 1):
            continue
        start, misfits = tile * _TILE, 0
        width, high[:], low[:] = min(_TILE, job.columns - start), 0, 0
        for agent in range(job.agents):
            misfits += _add_row(job, agent, start, width, high, low)
        total = ahead(row_of(job.total, 0), start)
        for i in range(width):
            total[i] = (np.int64(high[i]) << 26) + np.int64(low[i])
        row_of(job.taken, 1)[tile] = misfits


@jit
def _add_row(job: Sum, agent: int, start: int, width: int, high: Any, low: Any) -> int:
    row, carry = ahead(row_of(job.rows, agent), start), ahead(row_of(job.carry, agent), start)
    sizes, carries, misfits = row_of(job.sizes, 0), job.carry.address != 0, 0
    gain, step, limit, inverse = sizes[0], sizes[1], sizes[2], 1 / sizes[1]
    for i in range(width):
        exact = row[i] * gain + carry[i] if carries else row[i] * gain
        whole = np.rint(exact * inverse)
        good = abs(whole) < limit
        misfits += not good
        whole = whole if good else 0.0
        if carries:
            carry[i] = exact - whole * step if good else 0.0
        upper = np.rint(whole * (1 / _HALF))
        high[i] += upper
        low[i] += whole - upper * _HALF
    return misfits
