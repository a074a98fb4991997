"""Numbers as the words of a sum, and back. Nothing that did not fit is read as a number."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation import words
from decentral_torch.federation.words import Words

SMALL = 1024  # entries; a tensor of no more is summed exactly
_AT_ONCE = 1 << 16  # digits, for the cache's sake
# The digits of a long integer, and the power of two that its lowest stands for.
_WHOLE = (3, 0)
_SINGLE = (10, -160)
_DOUBLE = (67, -1088)
_LARGE = (4, -80)
_LARGE_RANGE = 2.0**-27, 2.0**30  # of the largest entry: 53 bits below it, and 2^17 agents above


class Term(ABC):
    """One tensor of a sum."""

    words: Words

    @property
    def size(self) -> int:
        """Of its words on a link, in bytes."""
        return words.size(self.words)

    def filled(self, absent: int) -> Iterator[np.ndarray]:
        """Its words, for a sum that lacks so many members. ``words`` may have only their shapes."""
        return iter(self.words)

    @abstractmethod
    def read(self, total: Words) -> Tensor | Term:
        """The total of the numbers, or else the same numbers in wider words."""


def filled(terms: Iterable[Term], absent: int = 0) -> Iterator[np.ndarray]:
    """The first can leave while the rest are made."""
    for term in terms:
        yield from term.filled(absent)


class Counts(Term):
    """A few whole numbers that are small enough to add up in 64 bits."""

    def __init__(self, counts: list[int]) -> None:
        self.words = [np.array(counts, "<i8")]

    def read(self, total: Words) -> Tensor:
        return torch.tensor(total[0])


class Wide(Term):
    """The sum of ``rows`` over their first dimension, as one long fixed-point integer an entry.

    Beside them go the counts of members that have a NaN or an infinity, and that need more digits.
    """

    def __init__(self, rows: Tensor, exact: bool = False) -> None:
        self._rows = rows = rows.detach()
        real = torch.view_as_real(rows.resolve_conj()) if rows.is_complex() else rows
        self._shape = real.shape[1:]
        self._flat = flat = real.reshape(len(real), real.shape[1:].numel())
        size = flat.shape[1]
        whole_range = _DOUBLE if real.dtype == torch.float64 else _SINGLE
        form = whole_range if exact or size <= SMALL else _LARGE
        self._count, self._lowest = form if real.is_floating_point() else _WHOLE
        self._peaks = [0.0] * len(flat)
        if size and flat.is_floating_point():
            self._peaks = torch.maximum(flat.amax(1), -flat.amin(1)).tolist()
        is_broken = not all(map(math.isfinite, self._peaks))
        low, high = _LARGE_RANGE if form is _LARGE else (0, math.inf)
        is_misfit = not all(low <= peak < high for peak in self._peaks if 0 < peak < math.inf)
        width = max(SMALL, _AT_ONCE // self._count)
        self._cuts = [slice(i, min(size, i + width)) for i in range(0, size or 1, width)]
        self.words = [words.outline((self._count, c.stop - c.start), "<u4") for c in self._cuts]
        self.words.append(np.array([is_broken, is_misfit], "<i4"))

    def filled(self, absent: int) -> Iterator[np.ndarray]:
        *outlines, flags = self.words
        for cut, outline in zip(self._cuts, outlines, strict=True):
            yield words.scrambled([outline])[0] if flags.any() else self._digits(cut)
        yield flags

    def read(self, total: Words) -> Tensor | Term:
        *parts, (broken, misfit) = total
        rows = self._rows
        if broken:
            return rows.new_full(rows.shape[1:], math.nan)
        if misfit:
            return Wide(rows, exact=True)
        values = torch.empty(self._flat.shape[1], dtype=self._flat.dtype, device="cpu")
        for cut, digits in zip(self._cuts, parts, strict=True):
            if values.is_floating_point():
                values[cut] = torch.from_numpy(_floats(digits, self._lowest))
            else:
                values[cut] = _whole_numbers(digits, rows.dtype)
        values = values.view(self._shape)
        return (torch.view_as_complex(values) if rows.is_complex() else values).to(rows.device)

    def _digits(self, cut: slice) -> np.ndarray:
        digits = np.zeros((self._count, cut.stop - cut.start), np.int64)
        for row, peak in zip(self._flat[:, cut], self._peaks, strict=True):
            if row.is_floating_point():
                values = row.to("cpu", torch.float64, copy=True).numpy()
                _add_digits(digits, values, self._lowest, peak)
            else:
                whole = row.to("cpu", torch.int64, copy=True).numpy()
                digits[:2] += whole & 0xFFFFFFFF, whole >> 32
        return words.carried(digits)


def _add_digits(digits: np.ndarray, values: np.ndarray, lowest: int, largest: float) -> None:
    """Each step is exact, but for the rounding of the last digit."""
    for place in range(max(0, math.frexp(largest)[1] - 1 - lowest) // 32, -1, -1):
        if not values.any():
            break
        power = lowest + 32 * place
        digit = (np.trunc if place else np.rint)(_times_two_to(values, -power))
        values -= _times_two_to(digit, power)
        digits[place] += digit.astype(np.int64)


def _times_two_to(values: np.ndarray, power: int) -> np.ndarray:
    return values * 2.0**power if abs(power) < 1000 else np.ldexp(values, power)  # which is slow


def _floats(digits: np.ndarray, lowest: int) -> np.ndarray:
    """Rounded once, at the end: what each addition drops is kept apart."""
    sign = np.where(digits[-1] >> 31, -1, 1)
    digits = words.carried(digits * sign)
    total, dropped = np.zeros((2, digits.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        for place in np.flatnonzero(digits.any(1)):
            term = _times_two_to(digits[place].astype(float), lowest + 32 * int(place))
            before = total
            total = total + term
            dropped += before - (total - term)
        return sign * np.where(np.isinf(total), total, total + dropped)


def _whole_numbers(digits: np.ndarray, dtype: torch.dtype) -> Tensor:
    values = digits[0].astype(np.int64) | digits[1].astype(np.int64) << 32
    exact = torch.from_numpy(values)
    fits = torch.equal(exact.to(dtype).long(), exact)
    if not fits or (digits[2].astype(np.int32) != values >> 63).any():
        raise OverflowError(f"a total does not fit in {dtype}; give the numbers in a wider type")
    return exact.to(dtype)
