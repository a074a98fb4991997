"""Gradients as short words, on a grid that follows from the earlier totals, which all know.

Only the total has to fit in a word. A checksum tells when it did not, and the same numbers are
then sent again in wider words.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation import words
from decentral_torch.federation.terms import SMALL, Term, Wide
from decentral_torch.step.kernels import compiled
from decentral_torch.step.kernels.call import REALS

_PIECE = 1 << 15  # entries at a time, for the cache's sake
_FIRST_STEP = 2.0**-24  # for 32 bits, before any total is known
_LEAST_STEPS = 1 << 14  # that the largest entry of a 32-bit total must span
_SCALES = 1e-280, 1e280
_ODD = 0x9E3779B97F4A7C15


class Format(NamedTuple):
    bits: int
    room: float  # a total fits if it is under this many times the recent largest entry
    decay: float  # of that entry, in a step

    def step(self, scale: float) -> float:
        if self.bits >= 32:  # a power of two, so that scaling adds no error
            scale = 2.0 ** math.frexp(scale)[1]
        return self.room * scale / 2 ** (self.bits - 1)


_FORMATS = {8: Format(8, 2, 0.8), 16: Format(16, 16, 0.9), 32: Format(32, 16, 0.95)}
_FORMATS[64] = Format(64, 2**11, 0.99)


class Numbers(NamedTuple):
    """``gain`` times the sum of ``rows``. Short words leave their rounding errors in ``carry``."""

    rows: Tensor
    gain: float = 1.0
    carry: Tensor | None = None
    is_exact: bool = False

    @property
    def dtype(self) -> torch.dtype:
        return torch.promote_types(self.rows.dtype, torch.float32)

    def wide(self) -> Wide:
        rows = self.rows.to(self.dtype)
        return Wide(rows if self.gain == 1 else rows * self.gain)


class Grids:
    def __init__(self, bits: int | None, agents: int, fused: bool) -> None:
        # Past that many agents, their rounding errors alone would fill 8 bits.
        self._bits = 16 if bits == 8 and agents > 256 else bits
        self._limit, self._fused = 2.0**62 / agents, fused  # so no total leaves 64 bits
        self.scales: dict[str, float] = {}  # the recent largest entry of each tensor's totals

    def term(self, name: str, numbers: Numbers) -> Term:
        form, scale = self._format(numbers), self.scales.get(name)
        if scale is not None:
            return Rounded(numbers, form.step(scale), form.bits, self._limit, self._fused)
        if self._bits and not numbers.is_exact:
            return Rounded(numbers, _FIRST_STEP, 32, self._limit, self._fused)
        return numbers.wide()

    def learn(self, sums: list[tuple[str, Numbers, Term, Tensor]]) -> None:
        """From finite totals. Each operation rounds alike on any machine."""
        peaks = [max(map(abs, map(float, total.aminmax()))) for *_, total in sums]
        for (name, numbers, term, _), peak in zip(sums, peaks, strict=True):
            change = term.change if isinstance(term, Rounded) else None
            change = self._format(numbers).decay if change is None else change
            # A tensor that has had no gradient yet will likely get one like the others'.
            if scale := max(peak, self.scales.get(name, 0.0) * change) or max(peaks):
                self.scales[name] = min(max(scale, _SCALES[0]), _SCALES[1])

    def _format(self, numbers: Numbers) -> Format:
        if self._bits and not numbers.is_exact:
            return _FORMATS[self._bits if numbers.rows.shape[1] > SMALL else 32]
        return _FORMATS[64 if numbers.is_exact or numbers.dtype == torch.float64 else 32]


class Rounded(Term):
    """With the words go a checksum, and marks for numbers that are NaN, too large or too small."""

    change: float | None = None  # the factor on the scale, if the grid proved unfit

    def __init__(self, numbers: Numbers, step: float, bits: int, limit: float, fused: bool) -> None:
        self._numbers, self._step, self._first_bits = numbers, step, bits
        numbers = numbers if bits < 32 else numbers._replace(carry=None)
        self._steps, fits = (_fused if fused else _plain)(numbers, step, limit)
        broken = not fits and not bool(numbers.rows.isfinite().all())
        vanished = bits >= 32 and not self._steps.any() and bool(numbers.rows.any())
        self._notes = np.array([_checksum(self._steps), broken, not fits, vanished], "<i8")
        self._cut(bits)
        if not fits:
            self.words[0], self._notes[:1] = words.scrambled([self.words[0], self._notes[:1]])

    def read(self, total: words.Words) -> Tensor | Term:
        (steps, (checksum, broken, misfit, vanished)), numbers = total, self._numbers
        if broken:
            return numbers.rows.new_full(steps.shape, math.nan, dtype=numbers.dtype)
        if misfit:
            self.change = 256.0
            return numbers.wide()
        if steps.itemsize < 8 and checksum != _checksum(steps):
            self._cut(16 * steps.itemsize)
            return self
        peak = max(steps.max(), -int(steps.min()))
        if peak < _LEAST_STEPS and self._first_bits == 32 if peak else vanished:
            self.change = 0.0
            return numbers.wide()
        values = np.empty(len(steps), REALS[numbers.dtype])
        with np.errstate(over="ignore"):
            np.multiply(steps, self._step, out=values, dtype=float, casting="same_kind")
        return torch.from_numpy(values).to(numbers.rows.device)

    def _cut(self, bits: int) -> None:
        self.words = [self._steps.astype(f"<i{bits // 8}", copy=False), self._notes]


def _plain(numbers: Numbers, step: float, limit: float) -> tuple[np.ndarray, bool]:
    """Each row in whole steps, added up; and whether every number was under the limit."""
    rows, gain, carry, _ = numbers
    total, fits = (
        rows.new_empty(rows.shape[1], dtype=torch.int64),
        rows.new_ones((), dtype=torch.bool),
    )
    width = max(64, _PIECE // len(rows)) if rows.is_cpu else len(total)
    for start in range(0, len(total), width):
        cut = slice(start, start + width)
        exact = rows[:, cut].double() * gain
        exact = exact if carry is None else exact.add_(carry[:, cut])
        whole = (exact * (1 / step)).round_()
        good = whole.abs() < limit
        whole, fits = whole.where(good, 0), fits & good.all()
        total[cut] = whole.long().sum(0)
        if carry is not None:
            carry[:, cut] = exact.sub_(whole * step).where(good, 0)
    return total.cpu().numpy(), bool(fits)


def _fused(numbers: Numbers, step: float, limit: float) -> tuple[np.ndarray, bool]:
    rows, gain, carry, _ = numbers
    is_covered = rows.is_cpu and rows.dtype in REALS and rows.numel() > _PIECE
    if not is_covered or (kernel := compiled.kernel(REALS[rows.dtype], "sums")) is None:
        return _plain(numbers, step, limit)
    from decentral_torch.step.kernels import sums

    return sums.run(kernel, rows, carry, gain, step, limit)


def _checksum(steps: np.ndarray) -> int:
    """Linear modulo 2^64, with odd factors. A total that wrapped passes one time in 2^32."""
    found = 0
    for start in range(0, len(steps), _PIECE):
        piece = steps[start : start + _PIECE]
        found = (found * _ODD + int(np.einsum("i,i", piece, _factors()[: len(piece)]))) % 2**64
    return found - (found >> 63 << 64)


@cache
def _factors() -> np.ndarray:
    return np.frombuffer(np.random.RandomState(0).bytes(8 * _PIECE), "<i8") | 1
