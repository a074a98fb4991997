"""Linear algebra modulo a prime, where a random matrix shows its rank and its span, and no more.

Residues are held as float64, so that BLAS multiplies them. The prime is small enough for that to
be exact.
"""

import numpy as np
from scipy.linalg import blas

PRIME = 2_097_143
EXACT_TERMS = 2000  # products of residues that float64 adds up without rounding
_DIGITS = 12


def residues(values: np.ndarray) -> np.ndarray:
    """Of numbers as their decimal digits, so that 0.1 + 0.2 = 0.3 holds here too."""
    size = np.abs(values)
    exponents = np.floor(np.log10(np.where(size > 1e-280, size, 1.0))).astype(int) + 1 - _DIGITS
    different, places = np.unique(exponents, return_inverse=True)
    powers = np.array([pow(10, int(each), PRIME) for each in different], float)
    digits = np.rint(values / 10.0**exponents)
    return digits % PRIME * powers[places].reshape(values.shape) % PRIME


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    total = np.zeros((*left.shape[:-1], right.shape[-1]))
    for start in range(0, left.shape[-1], EXACT_TERMS):
        some = slice(start, start + EXACT_TERMS)
        total = (total + left[..., some] @ right[..., some, :]) % PRIME
    return total


def ranks(matrices: np.ndarray) -> np.ndarray:
    """Of many small matrices at once."""
    found = np.zeros(len(matrices), int)
    each = np.arange(len(matrices))
    while matrices.shape[1]:
        row, rest = matrices[:, 0], matrices[:, 1:]
        column = (row != 0).argmax(1)
        pivot = row[each, column]
        found += pivot != 0
        scaled = rest * np.where(pivot != 0, pivot, 1)[:, None, None]
        matrices = (scaled - rest[each, :, column][:, :, None] * row[:, None]) % PRIME
    return found


def echelon(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The reduced rows that are not zero, and the column of each one's leading 1."""
    work = np.array(matrix, order="F")
    pivots = list[int]()
    for column in range(work.shape[1]):
        entries = work[:, column] % PRIME
        top = len(pivots)
        if not len(candidates := np.flatnonzero(entries[top:])):
            continue
        swap = [top, top + int(candidates[0])]
        work[swap] = work[swap[::-1]]
        entries[swap] = entries[swap[::-1]]
        row = work[top] % PRIME * pow(int(entries[top]), -1, PRIME) % PRIME
        work = blas.dger(-1.0, entries, row, a=work, overwrite_a=True)
        work[top] = row
        pivots.append(column)
        if len(pivots) % EXACT_TERMS == 0:
            work %= PRIME
    return work[: len(pivots)] % PRIME, pivots


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Its rows span the ``v`` with ``v @ matrix == 0``."""
    reduced, pivots = echelon(matrix.T)
    free = np.setdiff1d(np.arange(len(matrix)), pivots)
    basis = np.zeros((len(free), len(matrix)))
    basis[np.arange(len(free)), free] = 1
    basis[:, pivots] = -reduced[:, free].T % PRIME
    return basis
