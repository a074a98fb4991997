"""Combinations of columns that only a few rows have.

A regression's totals give ``Σ x·xᵀ``. If ``x·v`` is zero in all of the others' rows but one, then
that total times ``v`` is this row. Two columns that differ in one patient are enough.

To find such a ``v`` without that total, each row is stretched to ``x ⊗ g``, with ``fold`` random
numbers in ``g``. The stretched rows span all of ``v ⊗ (anything)`` only if ``fold`` rows or more
have ``x·v ≠ 0``. A site adds random vectors from its rows' span. Their total shows the others'
span, which tells of a rare row only the directions in which it is rare.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decentral_torch.disclosure import field
from decentral_torch.disclosure.cells import by_stratum, off_the_mode
from decentral_torch.disclosure.field import PRIME
from decentral_torch.disclosure.seats import Seats, uniform
from decentral_torch.privacy.secret import Secret


class Design(NamedTuple):
    """One site's rows. With ``strata``, only the differences within each are in the totals."""

    x: np.ndarray  # residues
    strata: np.ndarray | None = None


def marked(
    seats: Seats, sites: Sequence[Sequence[Design]], fold: int
) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """For each site and design, the rows that another site could set apart; and by which columns.

    All designs have the same columns.
    """
    secrets = [seats.random(*(design.x for design in own)) for own in sites]
    probes = [
        np.stack([_probe(design, fold, secret) for design in own])
        for own, secret in zip(sites, secrets, strict=True)
    ]
    found = [
        np.stack([_thin_direction(probe, fold, secret) for probe in theirs])
        for theirs, secret in zip(seats.others(probes)[0], secrets, strict=True)
    ]
    total = seats.add(found)[0]
    rows = []
    for own, ours in zip(sites, found, strict=True):
        # What is thin from our own seat is for the others to withhold.
        theirs = total if seats.is_alone(len(sites)) else (total - ours) % PRIME
        rows.append([_rows_along(*pair) for pair in zip(own, theirs, strict=True)])
    return rows, np.count_nonzero(total, 0) > 0


def _probe(design: Design, fold: int, secret: Secret) -> np.ndarray:
    """``[columns · fold, one more]``: random vectors from the span of the stretched rows."""
    size = design.x.shape[1] * fold
    total = np.zeros((design.x.shape[1], fold, size + 1))
    is_centred = design.strata is not None
    for rows in [np.arange(len(design.x))] if design.strata is None else by_stratum(design.strata):
        x = design.x[rows]
        origins = np.zeros((fold, design.x.shape[1]))
        if is_centred:  # the stratum's own intercept uses up one row for each of the fold
            origins, x = x[:fold], x[fold:]
        mixing = uniform(secret, fold, fold)
        for start in range(0, len(x), field.EXACT_TERMS):
            some = x[start : start + field.EXACT_TERMS]
            stretched = (some[:, None] - origins) * uniform(secret, len(some), fold, 1) % PRIME
            columns = stretched.transpose(2, 1, 0).reshape(size, len(some))
            spanned = field.product(columns, uniform(secret, len(some), size + 1))
            total += field.product(mixing, spanned.reshape(total.shape))
    return total.reshape(size, size + 1) % PRIME


def _thin_direction(probe: np.ndarray, fold: int, secret: Secret) -> np.ndarray:
    """A random ``v`` among those that too few rows have; zeros if there is none."""
    width = len(probe) // fold
    if not len(unspanned := field.null_space(probe)):
        return np.zeros(width)
    parts = unspanned.reshape(-1, width, fold).transpose(0, 2, 1).reshape(-1, width)
    direction = field.product(uniform(secret, 1, len(parts)), parts)
    # Directions that no row has at all are harmless, and would name columns for no reason.
    absent, pivots = field.echelon(field.null_space(probe.reshape(width, -1)))
    return (direction - field.product(direction[:, pivots], absent))[0] % PRIME


def _rows_along(design: Design, direction: np.ndarray) -> np.ndarray:
    values = field.product(design.x, direction[:, None])[:, 0]
    return values != 0 if design.strata is None else off_the_mode(values, design.strata)
