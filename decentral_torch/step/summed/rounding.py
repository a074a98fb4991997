"""Gradients as short words, on a grid that follows from the earlier totals, which all know.

Only the total has to fit in a word. A checksum tells when it did not, and the same numbers are
then sent again in wider words.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation import words
from decentral_torch.federation.terms import SMALL, Term
from decentral_torch.step.noised import Noised
from decentral_torch.step.summed import passes
from decentral_torch.step.summed.passes import Numbers

_FIRST_STEP = 2.0**-24  # for 32 bits, before any total is known
_LEAST_STEPS = 1 << 14  # that the largest entry of a 32-bit total must span
_SCALES = 1e-280, 1e280
_IN_A_DEVIATION = {8: 4.25, 16: 16, 32: 256}  # steps, under privacy
_MOST_NOISY = 24  # agents whose noise fits in 8 bits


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


class Grids:
    def __init__(self, bits: int | None, agents: int, fused: bool) -> None:
        # Past that many agents, their rounding errors alone would fill 8 bits.
        self._bits = 16 if bits == 8 and agents > 256 else bits
        self._limit = 2.0**62 / agents  # so that no total leaves 64 bits
        self._agents = agents
        self._may_fuse = fused
        self._fuses = False
        self.scales: dict[str, float] = {}  # the recent largest entry of each tensor's totals

    def term(self, name: str, numbers: Numbers) -> Term:
        # A small model would not repay loading the kernel.
        self._fuses |= self._may_fuse and numbers.rows.numel() > passes.PIECE
        form = self._format(numbers)
        scale = self.scales.get(name)
        if scale is not None:
            return Rounded(numbers, form.step(scale), form.bits, self._limit, self._fuses)
        if self._bits and not numbers.is_exact:
            return Rounded(numbers, _FIRST_STEP, 32, self._limit, self._fuses)
        return numbers.wide()

    def noisy_term(self, numbers: Numbers, noised: Noised) -> Term:
        """The grid follows from the noise alone, and is fine enough to leave it Gaussian."""
        self._fuses |= self._may_fuse and numbers.rows.numel() > passes.PIECE
        bits = min(32, self._format(numbers).bits)
        bits = 16 if bits == 8 and self._agents > _MOST_NOISY else bits
        step = noised.deviation / _IN_A_DEVIATION[bits]
        return Noisy(noised, numbers, step, bits, self._limit, self._fuses)

    def learn(self, sums: list[tuple[str, Numbers, Term, Tensor]]) -> bool:
        """Whether the totals are finite. Each operation here rounds alike on any machine."""
        peaks = [getattr(term, "peak", 0.0) or float(total.abs().max()) for *_, term, total in sums]
        if not all(
            peak <= torch.finfo(each[3].dtype).max for peak, each in zip(peaks, sums, strict=True)
        ):
            return False
        for (name, numbers, term, _), peak in zip(sums, peaks, strict=True):
            change = getattr(term, "change", self._format(numbers).decay)
            # A tensor that has had no gradient yet will likely get one like the others'.
            if scale := max(peak, self.scales.get(name, 0.0) * change) or max(peaks):
                self.scales[name] = min(max(scale, _SCALES[0]), _SCALES[1])
        return True

    def _format(self, numbers: Numbers) -> Format:
        if self._bits and not numbers.is_exact:
            return _FORMATS[self._bits if numbers.rows.shape[1] > SMALL else 32]
        return _FORMATS[64 if numbers.is_exact or numbers.dtype == torch.float64 else 32]


class Rounded(Term):
    """With the words go a checksum, and marks for numbers that are NaN, too large or too small."""

    peak: float  # of the total, once that is read
    _is_filled: bool
    _refines = True  # a grid that proves too coarse
    change: float  # the factor on the scale, if the grid proved unfit

    def __init__(self, numbers: Numbers, step: float, bits: int, limit: float, fused: bool) -> None:
        self._numbers = numbers if bits < 32 else numbers._replace(carry=None)
        self._step = step
        self._first_bits = bits
        self._limit = limit
        self._fused = fused
        self._make_room(bits)

    def read(self, total: words.Words) -> Tensor | Term:
        steps, (checksum, broken, misfit, vanished) = total
        numbers = self._numbers
        if broken:
            return numbers.rows.new_full(steps.shape, math.nan, dtype=numbers.dtype)
        values, marks = passes.to_numbers(steps, self._step, numbers.dtype, self._fused)
        if not misfit and steps.itemsize < 8 and checksum != marks.checksum:
            self._make_room(16 * steps.itemsize)
            return self
        is_coarse = marks.peak < _LEAST_STEPS and self._first_bits == 32 if marks.peak else vanished
        if misfit or (is_coarse and self._refines):
            self.change = 256.0 if misfit else 0.0
            return numbers.wide()
        self.peak = marks.peak * self._step
        return values.to(numbers.rows.device)

    def fill(self, absent: int) -> None:
        if self._is_filled:
            return
        steps, notes = self.words
        rows = self._numbers.rows
        self._is_filled = True
        marks = passes.to_words(self._numbers, self._step, self._limit, steps, self._fused)
        broken = not marks.fits and not bool(rows.isfinite().all())
        vanished = self._refines and self._first_bits >= 32 and not marks.peak and bool(rows.any())
        notes[:] = marks.checksum, broken, not marks.fits, vanished
        if not marks.fits:
            steps[:], notes[:1] = words.scrambled([steps, notes[:1]])

    def _make_room(self, bits: int) -> None:
        self.words = [np.empty(self._numbers.rows.shape[1], f"<i{bits // 8}"), np.empty(4, "<i8")]
        self._is_filled = False


class Noisy(Rounded):
    """Its noise is added at the last moment, when it is known who else adds theirs."""

    _refines = False

    def __init__(self, noised: Noised, *rest: Any) -> None:
        super().__init__(*rest)
        self._noised = noised
        self._absent = -1

    def fill(self, absent: int) -> None:
        if absent > self._absent:
            self._noised.cover(absent)
            self._absent = absent
            self._is_filled = False
        super().fill(absent)
