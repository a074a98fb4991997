"""Which rows are held out."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from decentral_torch.checks import real
from decentral_torch.numbering import numbered


def held_out(
    strata: np.ndarray, fraction: float, seed: int | list[int], groups: np.ndarray | None = None
) -> np.ndarray:
    """Marks that share of each stratum's rows, or whole groups, leaving it one to train on."""
    if groups is not None:
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        return held_out(strata[first], fraction, seed)[group]
    if real("data.test_fraction", fraction) >= 1:
        raise ValueError(f"data.test_fraction must be below 1, got {fraction}")
    marked = np.zeros(len(strata), dtype=bool)
    rng = np.random.default_rng(seed)
    for rows in rows_by_value(strata) if fraction else ():
        marked[rng.permutation(rows)[: min(round(fraction * len(rows)), len(rows) - 1)]] = True
    return marked


def held_out_by_key(keys: Iterable[bytes], fraction: float, seed: int) -> np.ndarray:
    """Each row by its own key alone, so that no row decides the side of another."""
    if real("data.test_fraction", fraction) >= 1:
        raise ValueError(f"data.test_fraction must be below 1, got {fraction}")
    hashes = (hashlib.sha256(b"%d " % seed + key).digest() for key in keys)
    return np.array([int.from_bytes(each[:8], "big") < fraction * 2**64 for each in hashes], bool)


def with_validation(
    hold_out: Callable[[float], np.ndarray], test_fraction: float, val_fraction: float
) -> tuple[np.ndarray, np.ndarray]:
    """Marks all the rows that are held out, and those of them that are for validation.

    A larger fraction marks the same rows and more, so the test rows do not depend on the second.
    """
    test = hold_out(test_fraction)
    if not real("data.val_fraction", val_fraction):
        return test, np.zeros_like(test)
    if test_fraction + val_fraction >= 1:
        raise ValueError(f"data.val_fraction={val_fraction} leaves no row to train on; lower it")
    both = hold_out(test_fraction + val_fraction)
    return both, both & ~test


def numbered_repeats(contents: Iterable[bytes]) -> list[bytes]:
    """Keys for rows, of which some are equal. Taking any one out takes out just one key."""
    seen = Counter[bytes]()
    keys = []
    for content in contents:
        seen[content] += 1
        keys.append(b"%d " % seen[content] + content)
    return keys


def rows_by_value(values: np.ndarray) -> list[np.ndarray]:
    """The rows of each distinct value, in the values' sorted order."""
    codes = numbered(values)[1]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))[:-1]


def own_held_out(
    site: str, rows: int, fraction: float, seed: int, groups: np.ndarray | None = None
) -> np.ndarray:
    return held_out(np.zeros(rows), fraction, [seed, zlib.crc32(site.encode())], groups)
