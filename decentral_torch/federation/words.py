"""Words: integers that wrap. Their sum has no order, so everyone gets the same bits.

A message is a list of arrays. A flat one holds plain integers. One with rows holds a long integer
in each column, as 32-bit digits from the lowest up.
"""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

Words = list[np.ndarray]


class _Views(list[np.ndarray]):
    """Words that lie in one buffer, as they do on a link."""

    data: Any


def size(words: Words) -> int:
    return sum(map(padded, (part.nbytes for part in words)))


def padded(count: int) -> int:
    return -(-count // 8) * 8


def outline(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that take no memory, for words of which only the form is needed."""
    return np.ndarray(shape, dtype, bytes(8), strides=(0,) * len(shape))


def packed(words: Words) -> Any:
    if isinstance(words, _Views):
        return words.data
    pieces: list[Any] = []
    for part in words:
        pieces += np.ascontiguousarray(part), bytes(padded(part.nbytes) - part.nbytes)
    return b"".join(pieces)


def unpacked(data: Any, like: Words) -> _Views:
    """Views of any buffer of the right size."""
    found = _Views()
    start = 0
    found.data = data
    for part in like:
        found.append(np.frombuffer(data, part.dtype, part.size, start).reshape(part.shape))
        start += padded(part.nbytes)
    return found


def added(words: Words, terms: Iterable[tuple[int, Any]], into: Any = None) -> Words:
    """With each packed message added or subtracted, as its sign says, in a new buffer or that."""
    sums = unpacked(np.empty(size(words), np.uint8) if into is None else into, words)
    work = [p.astype(np.int64) if p.ndim > 1 else t for p, t in zip(words, sums, strict=True)]
    last = words
    start = 0
    for sign, data in terms:
        for a, b, out in zip(last, unpacked(data, words), work, strict=True):
            (np.add if sign > 0 else np.subtract)(a, b, out=out, dtype=out.dtype)
        last = work
    for part, total in zip(last, sums, strict=True):
        if part is not total:
            total[...] = carried(part) if last is work else part
        sums.data[start + total.nbytes : (start := start + padded(total.nbytes))] = 0
    return sums


def carried(digits: np.ndarray) -> np.ndarray:
    """Long integers, from signed sums of their digits, which it overwrites."""
    for place in range(len(digits) - 1):
        digits[place + 1] += digits[place] >> 32
    return digits.astype("<u4")


def scrambled(words: Words) -> Words:
    """In place of numbers that cannot be sent. Zeros would show the others' total without them."""
    return unpacked(os.urandom(size(words)), words)
