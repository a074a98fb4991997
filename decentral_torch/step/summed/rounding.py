"""Gradients as short words, on a grid that follows from the earlier totals, which all know.

Only the total has to fit in a word. A checksum tells when it did not, and the same numbers are
then sent again in wider words.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import digest
from decentral_torch.federation import words
from decentral_torch.federation.terms import SMALL, Term, Wide
from decentral_torch.step.noised import Noised
from decentral_torch.step.summed import lines, passes
from decentral_torch.step.summed.lines import Lines
from decentral_torch.step.summed.passes import Numbers

_FIRST_STEP = 2.0**-24  # for 32 bits, before any total is known
_LEAST_STEPS = 1 << 14  # that a 32-bit total must span; with no compression, each of its lines
_WISHED_STEPS = 1 << 16  # with fewer in a line, later totals take 64 bits
_FINER = 2.0**-25  # the step of 64 bits, against that of 32
_SURVEYED = 1 << 18  # entries with no grid, past which a survey costs less than wide words do
_MOST_SURVEYED = 8  # agents whose survey is near enough to their total for 8 bits
_ROOM_OVER_A_BOUND = 1.1  # for the agents' rounding errors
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


class Total(NamedTuple):
    name: str
    numbers: Numbers
    term: Term
    values: Tensor
    peak: float  # its largest entry

    @classmethod
    def of(cls, name: str, numbers: Numbers, term: Term, values: Tensor) -> Total:
        peak = getattr(term, "peak", 0.0) or float(values.abs().max())
        return cls(name, numbers, term, values, peak)

    @property
    def is_finite(self) -> bool:
        return self.peak <= torch.finfo(self.values.dtype).max


class Grids:
    def __init__(self, bits: int | None, agents: int, fused: bool) -> None:
        # Past that many agents, their rounding errors alone would fill 8 bits.
        self._bits = 16 if bits == 8 and agents > 256 else bits
        self._limit = 2.0**62 / agents  # so that no total leaves 64 bits
        self._agents = agents
        self._may_fuse = fused
        self._fuses = False
        self.scales: dict[str, float] = {}  # the recent largest entry of each tensor's totals
        self.lines: dict[str, Lines] = {}

    def state(self) -> dict[str, Any]:
        sizes = {name: each.sizes for name, each in self.lines.items()}
        return {"scales": dict(self.scales), "lines": sizes}

    def load(self, state: dict[str, Any]) -> None:
        self.scales = {name: float(v) for name, v in state.get("scales", {}).items()}
        self.lines = {name: Lines.of(v.cpu()) for name, v in state.get("lines", {}).items()}

    def checksum(self) -> int:
        least = [(name, each.least) for name, each in self.lines.items()]
        return digest(sorted(self.scales.items()) + sorted(least))

    def survey(self, given: dict[str, Numbers]) -> tuple[list[str], Term] | None:
        """For a large model's first step: the agents' largest entries, to bound the totals."""
        new = {n: each for n, each in given.items() if n not in self.scales and not each.is_exact}
        if sum(each.rows.shape[1] for each in new.values()) <= _SURVEYED:
            return None
        for each in new.values():
            each.wait()
        peaks = [each.rows.abs().amax(1).cpu().double() * abs(each.gain) for each in new.values()]
        return list(new), Wide(torch.stack(peaks, 1), exact=True)

    def term(self, name: str, numbers: Numbers, bound: float | None = None) -> Term:
        # A small model would not repay loading the kernel.
        self._fuses |= self._may_fuse and numbers.rows.numel() > passes.PIECE
        form = self._format(numbers)
        scale = self.scales.get(name)
        if bound is not None:
            form = _FORMATS[16] if form.bits == 8 and self._agents > _MOST_SURVEYED else form
            scale = _usable(bound * _ROOM_OVER_A_BOUND / form.room if math.isfinite(bound) else 1)
        if scale is None:
            if self._bits and not numbers.is_exact:
                return Rounded(numbers, _FIRST_STEP, 32, self._limit, self._fuses)
            return numbers.wide()
        step = form.step(scale)
        if not self._has_lines(numbers):
            return Rounded(numbers, step, form.bits, self._limit, self._fuses)
        known = self.lines.get(name)
        if known and known.least < _WISHED_STEPS * step:
            return Rounded(numbers, step * _FINER, 64, self._limit, self._fuses)
        return Lined(known, numbers, step, 32, self._limit, self._fuses)

    def noisy_term(self, numbers: Numbers, noised: Noised) -> Term:
        """The grid follows from the noise alone, and is fine enough to leave it Gaussian."""
        self._fuses |= self._may_fuse and numbers.rows.numel() > passes.PIECE
        bits = min(32, self._format(numbers).bits)
        bits = 16 if bits == 8 and self._agents > _MOST_NOISY else bits
        step = noised.deviation / _IN_A_DEVIATION[bits]
        return Noisy(noised, numbers, step, bits, self._limit, self._fuses)

    def learn(self, totals: list[Total]) -> None:
        """Each operation here rounds alike on any machine."""
        largest = max((each.peak for each in totals), default=0.0)
        for name, numbers, term, total, peak in totals:
            if self._has_lines(numbers):
                found = getattr(term, "learnt", None)
                self.lines[name] = found or lines.learnt(self.lines.get(name), total, numbers.width)
            change = getattr(term, "change", self._format(numbers).decay)
            # A tensor that has had no gradient yet will likely get one like the others'.
            if scale := max(peak, self.scales.get(name, 0.0) * change) or largest:
                self.scales[name] = _usable(scale)

    def _has_lines(self, numbers: Numbers) -> bool:
        return not self._bits and self._format(numbers).bits == 32

    def _format(self, numbers: Numbers) -> Format:
        if self._bits and not numbers.is_exact:
            return _FORMATS[self._bits if numbers.rows.shape[1] > SMALL else 32]
        return _FORMATS[64 if numbers.is_exact or numbers.dtype == torch.float64 else 32]


def _usable(scale: float) -> float:
    return min(max(scale, _SCALES[0]), _SCALES[1])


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
        values, marks = passes.to_numbers(steps, self._step, numbers.room(), self._fused)
        if not misfit and steps.itemsize < 8 and checksum != marks.checksum:
            self._make_room(16 * steps.itemsize)
            return self
        is_coarse = marks.peak < _LEAST_STEPS and self._first_bits == 32 if marks.peak else vanished
        if misfit or (is_coarse and self._refines):
            self.change = 256.0 if misfit else 0.0
            return numbers.wide()
        self.peak = marks.peak * self._step
        return values

    def filled(self, absent: int) -> Iterator[np.ndarray]:
        if not self._is_filled:
            self._fill()
        yield from self.words
        if self._numbers.carry is None:  # which a second rounding would take in twice
            self._make_room(8 * self.words[0].itemsize)

    def _fill(self) -> None:
        self._numbers.wait()
        self.words = steps, notes = [np.empty(part.shape, part.dtype) for part in self.words]
        rows = self._numbers.rows
        self._is_filled = True
        marks = passes.to_words(self._numbers, self._step, self._limit, steps, self._fused)
        broken = not marks.fits and not bool(rows.isfinite().all())
        vanished = self._refines and self._first_bits >= 32 and not marks.peak and bool(rows.any())
        notes[:] = marks.checksum, broken, not marks.fits, vanished or self._loses_a_line()
        if not marks.fits:
            steps[:], notes[:1] = words.scrambled([steps, notes[:1]])

    def _loses_a_line(self) -> bool:
        return False

    def _make_room(self, bits: int) -> None:
        size = self._numbers.rows.shape[1]
        self.words = [words.outline((size,), f"<i{bits // 8}"), words.outline((4,), "<i8")]
        self._is_filled = False


class Lined(Rounded):
    """It is sent again on a finer grid, if a row or a column is too small for this one."""

    learnt: Lines | None = None

    def __init__(self, known: Lines | None, *rest: Any) -> None:
        super().__init__(*rest)
        self._known = known

    def read(self, total: words.Words) -> Tensor | Term:
        found = super().read(total)
        _, broken, _, vanished = total[1]
        if isinstance(found, Term) or broken:
            return found
        now = lines.learnt(self._known, found, self._numbers.width)
        if now.least < _LEAST_STEPS * self._step or (vanished and now.has_unseen):
            return Rounded(self._numbers, self._step * _FINER, 64, self._limit, self._fused)
        self.learnt = now
        return found

    def _loses_a_line(self) -> bool:
        """Which would show on the finer grid, and on this one is nothing."""
        numbers = self._numbers
        step = self._step / (abs(numbers.gain) or 1)
        ends = step * _FINER, step / 2
        return lines.any_unseen_between(self._known, numbers.rows, numbers.width, *ends)


class Noisy(Rounded):
    """Its noise is added at the last moment, when it is known who else adds theirs."""

    _refines = False

    def __init__(self, noised: Noised, *rest: Any) -> None:
        super().__init__(*rest)
        self._noised = noised
        self._absent = -1

    def filled(self, absent: int) -> Iterator[np.ndarray]:
        if absent > self._absent:
            self._noised.cover(absent)
            self._absent = absent
            self._is_filled = False
        return super().filled(absent)
