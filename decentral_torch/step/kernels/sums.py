"""The kernel of a sum: all agents' numbers to words in one pass, or a total's words to numbers."""

from typing import Any

import numpy as np

from decentral_torch.step.kernels.job import SUM_TILE, Sum
from decentral_torch.step.kernels.pointers import ahead, bits_of, jit, pointer, row_of, swap

# Few CPUs turn a vector of floats into integers. So each is cut in two halves, and a half is the
# low bits of itself plus this.
_SHIFT, _HALF = 1.5 * 2.0**52, 2.0**26


def work(job: Sum) -> None:
    steps = np.empty(SUM_TILE, np.int64)
    factors, address = row_of(job.factors, 0), job.words.address
    for tile in range(-(-job.columns // SUM_TILE)):
        if swap(ahead(row_of(job.tiles, 0), tile), 1):
            continue
        start = tile * SUM_TILE
        width = min(SUM_TILE, job.columns - start)
        if not job.reads:
            steps[:] = -job.agents * ((bits_of(_SHIFT) << 26) + bits_of(_SHIFT))
            for agent in range(job.agents):
                row_of(job.tiles, 3)[tile] += _add_row(job, agent, start, width, steps)
        if job.word_size == 1:
            _move(job, pointer(address, np.int8(0)), steps, start, width)
        elif job.word_size == 2:
            _move(job, pointer(address, np.int16(0)), steps, start, width)
        elif job.word_size == 4:
            _move(job, pointer(address, np.int32(0)), steps, start, width)
        else:
            _move(job, pointer(address, np.int64(0)), steps, start, width)
        checksum = peak = 0
        for i in range(width):
            checksum += steps[i] * factors[i]
            peak = max(peak, abs(steps[i]))
        row_of(job.tiles, 1)[tile], row_of(job.tiles, 2)[tile] = checksum, peak


@jit
def _move(job: Sum, words: Any, steps: Any, start: int, width: int) -> None:
    words, row, step = (
        ahead(words, start),
        ahead(row_of(job.rows, 0), start),
        row_of(job.sizes, 0)[1],
    )
    if job.reads:
        for i in range(width):
            steps[i], row[i] = words[i], words[i] * step
    else:
        for i in range(width):
            words[i] = steps[i]


@jit
def _add_row(job: Sum, agent: int, start: int, width: int, steps: Any) -> int:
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
        upper = whole * (1 / _HALF) + _SHIFT
        steps[i] += (bits_of(upper) << 26) + bits_of(whole - (upper - _SHIFT) * _HALF + _SHIFT)
    return misfits
