"""Sites' counts and moments, added up under masks."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables.schema.totals import Moments

MOMENTS = Outgoing("its count of each named category, and each number's count, sum and squares")


def added(
    federation: Federation, own: Iterable[tuple[Sequence[int], Sequence[Moments]]]
) -> tuple[list[int], list[Moments]]:
    """All sites' totals, given the counts and the moments of each site whose rows are here."""
    each_count, each_moment = zip(*own, strict=True)
    parts = [[each for each in column if each.rows] for column in zip(*each_moment, strict=True)]
    counts = np.array(each_count, np.int64).sum(0).tolist()
    if not (counts or parts):
        return [], []
    federation = federation if federation.site else Federation()  # a rehearsal has all the sites
    rows = [sum(each.rows for each in part) for part in parts]
    sums = [_sum([each.total for each in part]) for part in parts]
    given = [
        torch.tensor(counts + rows, dtype=torch.int64),
        torch.tensor(sums, dtype=torch.float64),
    ]
    with federation.sending(MOMENTS):
        both, sums = (each.tolist() for each in federation.total(given, once="the counts and sums"))
    counts, rows = both[: len(counts)], both[len(counts) :]

    # Squares about zero would lose a column's digits to its offset, so they wait for the mean.
    means = [total / max(1, count) for total, count in zip(sums, rows, strict=True)]
    squares = [_squares(*pair) for pair in zip(parts, means, strict=True)]
    about_means = torch.tensor(squares, dtype=torch.float64)
    if parts:
        with federation.sending(MOMENTS):
            squares = federation.total(about_means, once="the sums of squares").tolist()
    if not all(map(math.isfinite, sums + squares)):
        raise ValueError("the sites' numbers together are too large to scale")
    return counts, list(map(Moments, rows, sums, squares))


def total(
    federation: Federation, numbers: Sequence[float], topic: str, outgoing: Outgoing
) -> list[float]:
    """Given those of all the sites whose rows are here."""
    own = torch.tensor(numbers, dtype=torch.float64)
    with federation.sending(outgoing):
        return (federation.total(own, once=topic) if federation.site else own).tolist()


def _squares(parts: list[Moments], mean: float) -> float:
    gaps = [(each, each.total / each.rows - mean) for each in parts]
    return _sum([each.squares + each.rows * gap * gap for each, gap in gaps])


def _sum(values: list[float]) -> float:
    """Rounded once, as a sum between sites is."""
    return math.fsum(values) if math.isfinite(sum(values)) else math.inf
