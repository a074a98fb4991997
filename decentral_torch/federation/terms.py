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

    def fill(self, absent: int) -> None:  # noqa: B027
        """For a sum that lacks so many members. Before it, only the words' shapes may be known."""

    def release(self) -> None:  # noqa: B027
        """Its words have been taken. It need not keep them, if it can make them again."""

    @abstractmethod
    def read(self, total: Words) -> Tensor | Term:
        """The total of the numbers, or else the same numbers in wider words."""


def filled(terms: Iterable[Term], absent: int = 0) -> Iterator[np.ndarray]:
    """The first can leave while the rest are made."""
    for term in terms:
        term.fill(absent)
        yield from term.words
        term.release()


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
        flat = real.reshape(len(real), real.shape[1:].numel())
        whole_range = _DOUBLE if real.dtype == torch.float64 else _SINGLE
        form = whole_range if exact or flat.shape[1] <= SMALL else _LARGE
        count, self._lowest = form if real.is_floating_point() else _WHOLE
        digits = np.zeros((count, flat.shape[1]), np.int64)
        broken = False
        misfit = False
        for row in flat if flat.numel() else ():
            if not row.is_floating_point():
                whole = row.to("cpu", torch.int64, copy=True).numpy()
                digits[:2] += whole & 0xFFFFFFFF, whole >> 32
                continue
            values = row.to("cpu", torch.float64, copy=True).numpy()
            largest = float(np.abs(values).max())
            if not math.isfinite(largest):
                broken = True
            elif form is _LARGE and largest and not _LARGE_RANGE[0] <= largest < _LARGE_RANGE[1]:
                misfit = True
            else:
                _add_digits(digits, values, self._lowest, largest)
        own = [words.carried(digits)]
        flags = np.array([broken, misfit], "<i4")
        self.words = [*(words.scrambled(own) if flags.any() else own), flags]

    def read(self, total: Words) -> Tensor | Term:
        digits, (broken, misfit) = total
        rows = self._rows
        if broken:
            return rows.new_full(rows.shape[1:], math.nan)
        if misfit:
            return Wide(rows, exact=True)
        if not (rows.is_floating_point() or rows.is_complex()):
            return _whole_numbers(digits, rows.dtype).view(self._shape).to(rows.device)
        values = torch.from_numpy(_floats(digits, self._lowest)).view(self._shape)
        return (torch.view_as_complex(values) if rows.is_complex() else values).to(rows)


def _add_digits(digits: np.ndarray, values: np.ndarray, lowest: int, largest: float) -> None:
    """Each step is exact, but for the rounding of the last digit."""
    for place in range(max(0, math.frexp(largest)[1] - 1 - lowest) // 32, -1, -1):
        if not values.any():
            break
        power = lowest + 32 * place
        digit = (np.trunc if place else np.rint)(np.ldexp(values, -power))
        values -= np.ldexp(digit, power)
        digits[place] += digit.astype(np.int64)


def _floats(digits: np.ndarray, lowest: int) -> np.ndarray:
    """Rounded once, at the end: what each addition drops is kept apart."""
    sign = np.where(digits[-1] >> 31, -1, 1)
    digits = words.carried(digits * sign)
    total, dropped = np.zeros((2, digits.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        for place in np.flatnonzero(digits.any(1)):
            term = np.ldexp(digits[place].astype(float), lowest + 32 * int(place))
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
