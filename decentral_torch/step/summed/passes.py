"""From numbers to words, and back: in tensor operations, or with the same bits by the kernel."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation.terms import Wide
from decentral_torch.step.kernels import compiled, threads
from decentral_torch.step.kernels.call import REALS
from decentral_torch.step.kernels.job import SUM_TILE, Sum, place, struct

PIECE = 1 << 15  # entries at a time, for the cache's sake


class Numbers(NamedTuple):
    """``gain`` times the sum of ``rows``. Short words leave their rounding errors in ``carry``."""

    rows: Tensor
    gain: float = 1.0
    carry: Tensor | None = None
    is_exact: bool = False
    width: int = 1  # of the matrix that each row is
    out: Tensor | None = None  # a place for the total, which spares a copy of the model
    wait: Callable[[], None] = lambda: None  # until a backward pass has finished the rows

    @property
    def dtype(self) -> torch.dtype:
        return torch.promote_types(self.rows.dtype, torch.float32)

    def room(self) -> Tensor:
        """For the total."""
        if self.out is not None and self.out.dtype == self.dtype:
            return self.out
        return self.rows.new_empty(self.rows.shape[1], dtype=self.dtype)

    def wide(self) -> Wide:
        self.wait()
        rows = self.rows.to(self.dtype)
        return Wide(rows if self.gain == 1 else rows * self.gain)


class Marks(NamedTuple):
    """Of whole numbers, before any wrap."""

    checksum: int  # linear modulo 2^64, with odd factors: a wrap passes one time in 2^32 at most
    peak: int
    fits: bool = True  # every agent's number was finite, and under the limit


def to_words(numbers: Numbers, step: float, limit: float, words: np.ndarray, fused: bool) -> Marks:
    """Each row in whole steps, added up."""
    rows, gain, carry, *_ = numbers
    if fused and (kernel := _kernel_for(rows)):
        return _run(kernel, rows, carry, words, (gain, step, limit), reads=False)
    total = torch.empty_like(rows[0], dtype=torch.int64)
    fits = rows.new_ones((), dtype=torch.bool)
    width = max(64, PIECE // len(rows)) if rows.is_cpu else len(total)
    for start in range(0, len(total), width):
        cut = slice(start, start + width)
        exact = rows[:, cut].double() * gain
        exact = exact if carry is None else exact.add_(carry[:, cut])
        whole = (exact * (1 / step)).round_()
        good = whole.abs() < limit
        whole = whole.where(good, 0)
        fits = fits & good.all()
        total[cut] = whole.long().sum(0)
        if carry is not None:
            carry[:, cut] = exact.sub_(whole * step).where(good, 0)
    host = torch.from_numpy(words)
    host.copy_(total.to(host.dtype))  # which wraps; on a GPU, only these words leave it
    return _marks(total)._replace(fits=bool(fits))


def to_numbers(words: np.ndarray, step: float, out: Tensor, fused: bool) -> tuple[Tensor, Marks]:
    if fused and (kernel := _kernel_for(out)):
        return out, _run(kernel, out[None], None, words, (1, step, 0), reads=True)
    steps = torch.tensor(words, device=out.device)
    return out.copy_(steps.double().mul_(step)), _marks(steps)


def _marks(steps: Tensor) -> Marks:
    tiles = steps.new_zeros(-(-len(steps) // SUM_TILE), SUM_TILE, dtype=torch.int64)
    tiles.view(-1)[: len(steps)] = steps
    ends = torch.stack(tiles.aminmax())
    # No GPU multiplies matrices of integers.
    sums = tiles.mul_(torch.from_numpy(_factors(0, SUM_TILE)).to(steps.device)).sum(1)
    found = torch.cat([ends, sums]).cpu().numpy()
    return Marks(int(found[2:] @ _factors(1, len(sums))), max(-int(found[0]), int(found[1])))


def _kernel_for(rows: Tensor) -> Any:
    return rows.is_cpu and rows.dtype in REALS and compiled.kernel(REALS[rows.dtype], "sums")


def _run(
    kernel: Any, rows: Tensor, carry: Tensor | None, words: np.ndarray, sizes: Any, reads: bool
) -> Marks:
    tiles = np.zeros((4, -(-len(words) // SUM_TILE)), np.int64)
    sizes = np.array(sizes, float)
    arrays = [
        (a.ctypes.data, a.shape[-1], 0, 0) for a in (sizes, words, _factors(0, SUM_TILE), tiles)
    ]
    fields = reads, words.itemsize, *rows.shape, place(rows), place(carry), *arrays
    job = np.array([fields], struct(Sum, REALS[rows.dtype]))
    threads.run(
        kernel.address, job.ctypes.data, torch.get_num_threads() if rows.numel() > PIECE else 1
    )
    _, checksums, peaks, misfits = tiles
    return Marks(int(checksums @ _factors(1, len(peaks))), int(peaks.max()), not misfits.any())


@lru_cache(256)
def _factors(seed: int, count: int) -> np.ndarray:
    return np.frombuffer(np.random.RandomState(seed).bytes(8 * count), "<i8") | 1
