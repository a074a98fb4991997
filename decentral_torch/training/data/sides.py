"""Moving a source's rows from one side to another: to validation, or to a test at one site."""

from functools import partial

import numpy as np
import torch

from decentral_torch.tables import splits
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.stored import joined, signatures


def set_aside_validation(data: Dataset, fraction: float, seed: int, is_private: bool) -> None:
    """That share of the training rows, for a source that does not do so itself."""
    hold_out = partial(_by_key if is_private else _by_class, data, seed)
    val = splits.with_validation(hold_out, 0, fraction)[1]
    if not val.any():
        return
    data.set_side("_val", data.x[rows := torch.from_numpy(val)], data.y[rows])
    if data.details.sites is not None:
        data.details.val_sites = data.details.sites[val]
    _keep(data, ~val)


def leave_out(data: Dataset, rows: np.ndarray, site: str) -> None:
    """Those training ``rows``, and any others of their site, become the only test rows."""
    details = data.details
    own = np.isin(np.arange(data.length), rows)
    parts = [(data.x[ours := torch.from_numpy(own)], data.y[ours])]
    for side, sites in (("_val", details.val_sites), ("_test", details.test_sites)):
        if sites is not None and (pair := data.sides().get(side)):
            ours = torch.from_numpy(sites == site)
            parts.append((pair[0][ours], pair[1][ours]))
            data.set_side(side, pair[0][~ours], pair[1][~ours])
    data.set_side("_test", *map(joined, zip(*parts, strict=True)))
    _keep(data, ~own)
    if details.sites is not None:
        details.test_sites = np.full(len(data.x_test), site)
    if details.val_sites is not None:
        details.val_sites = details.val_sites[details.val_sites != site]
    if details.site_rows:
        details.site_rows = {s: (n, 0) for s, (n, _) in details.site_rows.items() if s != site}
    details.is_screened = False


def score_only(data: Dataset) -> None:
    """A source's test rows, where it has some, become its only ones."""
    details = data.details
    if data.x_test is not None and data.y_test is not None:
        data.set_side("", data.x_test, data.y_test)
        details.sites = details.test_sites
        details.groups = details.signatures = None
    data.set_side("_test", None, None)
    data.set_side("_val", None, None)
    details.test_sites = details.sites
    if details.site_rows:
        details.site_rows = {s: (held or n, 0) for s, (n, held) in details.site_rows.items()}


def _keep(data: Dataset, rows: np.ndarray) -> None:
    details = data.details
    data.set_side("", data.x[torch.from_numpy(rows)], data.y[rows])
    for name in ("sites", "groups", "weights", "start", "signatures"):
        if (each := getattr(details, name)) is not None:
            setattr(details, name, each[rows])
    if data.x_test is None:
        details.test_sites = details.sites


def _by_class(data: Dataset, seed: int, fraction: float) -> np.ndarray:
    strata = data.y.numpy() if data.task == "classification" else np.zeros(data.length)
    return splits.held_out(strata, fraction, [seed, 1], data.details.groups)


def _by_key(data: Dataset, seed: int, fraction: float) -> np.ndarray:
    if data.details.groups is not None:
        raise ValueError("with privacy and groups, give the Dataset its validation rows yourself")
    rows = signatures(data.x).reshape(data.length, -1).numpy()
    keys = splits.numbered_repeats(row.tobytes() for row in rows) if fraction else [b""] * len(rows)
    return splits.held_out_by_key(keys, fraction, seed)
