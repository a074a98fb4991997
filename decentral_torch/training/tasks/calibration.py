"""Whether predicted chances come true, from sums over bins of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special

from decentral_torch.disclosure import Seats
from decentral_torch.training.tasks.ranks import Bins
from decentral_torch.training.tasks.task import Tally

_BINS = 10
_FULL = 4  # times min_count rows in a bin, between sites
_STEPS = 1024  # to which a site rounds each chance, so that their sum is no fingerprint


def tally(odds: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """In bins of equal width, as scikit-learn's ``calibration_curve`` has them."""
    chances = special.expit(np.nan_to_num(odds))
    bins = np.searchsorted(np.linspace(0, 1, _BINS + 1)[1:-1], chances)
    return _sums(bins, chances, np.square(chances - truth), truth)


def joint_tally(
    odds: Sequence[np.ndarray], truths: Sequence[np.ndarray], ranked: Bins, seats: Seats
) -> Tally:
    """In bins of about equal counts, each made of those that the ranks used.

    So no two counts differ by a few rows. Nor does an edge lie near that between the two answers.
    """
    counts = ranked.counts_of_all
    wanted = min(_BINS, max(1, counts.sum() // (_FULL * seats.min_count)))
    groups = wanted * (counts.cumsum() - counts) // max(1, counts.sum())
    is_edge = np.diff(groups, prepend=0) > 0
    middle = ranked.bin_of_even_odds
    is_edge[middle : middle + 2] = False
    sides = [each > 0 for each in odds]
    bins = [is_edge.cumsum()[own] + side for own, side in zip(ranked.bins, sides, strict=True)]
    if seats.thin([np.bincount(own, minlength=_BINS + 1) for own in bins]).any():
        bins = [side.astype(int) for side in sides]
    chances, truth = special.expit(np.nan_to_num(np.concatenate(odds))), np.concatenate(truths)
    rough = (np.rint(each * _STEPS) / _STEPS for each in (chances, np.square(chances - truth)))
    sums = _sums(np.concatenate(bins), *rough, truth)  # type: ignore[call-arg]
    return {key: torch.from_numpy(each) for key, each in sums.items()}


def scores(total: Tally) -> dict[str, Any]:
    if "chances" not in total or not total["chances"][0].any():
        return {"brier": None, "calibration_error": None}
    rows, predicted, observed = total["chances"][:, total["chances"][0] > 0]
    curve = {"predicted": (predicted / rows).tolist(), "observed": (observed / rows).tolist()}
    return {
        "brier": float(total["squared_errors"] / rows.sum()),
        "calibration_error": float((predicted - observed).abs().sum() / rows.sum()),
        "calibration": curve | {"rows": rows.long().tolist()},
    }


def _sums(
    bins: np.ndarray, chances: np.ndarray, errors: np.ndarray, truth: np.ndarray
) -> dict[str, np.ndarray]:
    sums = [np.bincount(bins, each, _BINS + 1) for each in (np.ones(len(bins)), chances, truth)]
    return {"chances": np.stack(sums).astype(float), "squared_errors": np.asarray(errors.sum())}
