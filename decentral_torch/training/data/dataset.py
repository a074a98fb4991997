"""What every data source returns."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import real
from decentral_torch.sketches import checksum, sketch

MAX_CLASSES = 25_000


@dataclass
class Gaps:
    """Among the rows that this process read, unless they ``are_of_all_sites``."""

    left_out: int = 0
    filled: dict[str, int] = field(default_factory=dict)  # in each column's training rows
    are_of_all_sites: bool = False


@dataclass
class Details:
    """What the built-in sources know beyond the rows."""

    sites: np.ndarray | None = None  # each training row's
    test_sites: np.ndarray | None = None
    # Where each site has a source of its own: all sites' training and held-out rows, counted.
    site_rows: dict[str, tuple[int, int]] | None = None
    min_count: int = 0  # a rehearsal shows no site's scores on fewer rows
    withheld: int = 0  # by disclosure control, over all sites
    warnings: list[str] = field(default_factory=list)  # that the summary repeats
    is_screened: bool = False  # whether disclosure control has passed the rows for a regression
    coefficients: int = 0  # the most that a linear model can have, as far as that control knew
    encoding: dict[str, Any] = field(default_factory=dict)
    # For "count", y's columns are the count and the exposure; for "survival", time, event and site.
    task: str | None = None
    groups: np.ndarray | None = None  # each training row's patient
    gaps: Gaps = field(default_factory=Gaps)
    intercept: bool = True
    ridge: float = 0.0  # each agent's loss adds ridge·‖x‖²
    summed: float = 0.0  # if set, the loss is this times a sum over rows


@dataclass
class Dataset:
    """Rows of ``x`` with targets ``y``: integers from 0 for classes, floats for regression.

    Without ``x_test`` and ``y_test``, scores are measured on the training rows.
    """

    x: Tensor
    y: Tensor
    x_test: Tensor | None = None
    y_test: Tensor | None = None
    classes: Sequence[str] | None = None
    details: Details = field(default_factory=Details, repr=False)

    def __post_init__(self) -> None:
        self.x, self.y = _checked(self.x, self.y, "x", "y", self.details)
        if (self.x_test is None) != (self.y_test is None):
            raise ValueError("x_test and y_test go together; give both or neither")
        targets = self.y
        if self.x_test is not None:
            self.x_test, self.y_test = _checked(
                self.x_test, self.y_test, "x_test", "y_test", self.details
            )
            if self.x_test.shape[1:] != self.x.shape[1:]:
                raise ValueError(
                    f"rows of x have shape {list(self.x.shape[1:])}, but those of x_test "
                    f"{list(self.x_test.shape[1:])}"
                )
            targets = torch.cat([targets, self.y_test])
        if targets.is_floating_point():
            if self.classes is not None:
                raise ValueError("with classes, y must hold integers; use y.long()")
            return
        count = int(targets.max()) + 1 if self.classes is None else len(self.classes)
        check_classes(count)
        if ((targets < 0) | (targets >= count)).any():
            raise ValueError(f"y must hold class numbers from 0 to {count - 1}")
        self.classes = [str(name) for name in self.classes or range(count)]

    @property
    def outputs(self) -> int:
        """Two classes take one logit, so that a linear model is plain logistic regression."""
        return len(self.classes) if self.classes and len(self.classes) > 2 else 1

    @property
    def features(self) -> int:
        """How many numbers a row has."""
        return self.x.shape[1:].numel()

    @property
    def task(self) -> str:
        return self.details.task or ("classification" if self.classes else "regression")

    def fingerprint(self) -> str:
        """For ``checks.close``. A computed feature's last bits differ between machines."""
        return self._described(" ".join(sketch(t, torch.float32) for t in (self.x, self.y)))

    def released_fingerprint(self) -> tuple[str, bool]:
        """As earlier checkpoints have it, and whether any machine is sure to get the same."""
        sure = all(_rounds_alike(t) for t in (self.x, self.y) if t.is_floating_point())
        return self._described(checksum(self.x.float(), self.y.float())), sure

    def _described(self, mark: str) -> str:
        return f"{len(self.y)} rows of shape {list(self.x.shape[1:])}, {mark}"


def _rounds_alike(t: Tensor) -> bool:
    low, high = ((t * (1 + side * 1e-13)).float() for side in (-1, 1))
    return t.dtype == torch.float64 and torch.equal(low, high)


def check_classes(count: int) -> None:
    if count < 2:
        raise ValueError("the data has only one class, so there is nothing to learn")
    if count > MAX_CLASSES:
        raise ValueError(f"the data has {count:,} classes, over the limit of {MAX_CLASSES:,}")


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
    for rows in rows_by_value(strata):
        marked[rng.permutation(rows)[: min(round(fraction * len(rows)), len(rows) - 1)]] = True
    return marked


def held_out_by_key(keys: Iterable[bytes], fraction: float, seed: int) -> np.ndarray:
    """Each row by its own key alone, so that no row decides the side of another."""
    if real("data.test_fraction", fraction) >= 1:
        raise ValueError(f"data.test_fraction must be below 1, got {fraction}")
    hashes = (hashlib.sha256(b"%d " % seed + key).digest() for key in keys)
    return np.array([int.from_bytes(each[:8], "big") < fraction * 2**64 for each in hashes], bool)


def numbered_repeats(contents: Iterable[bytes]) -> list[bytes]:
    """Keys for rows, of which some are equal. Taking any one out takes out just one key."""
    seen, keys = Counter[bytes](), []
    for content in contents:
        seen[content] += 1
        keys.append(b"%d " % seen[content] + content)
    return keys


def rows_by_value(values: np.ndarray) -> list[np.ndarray]:
    """The rows of each distinct value, in the values' sorted order."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(counts))[:-1]


def split(x: Tensor, y: Tensor, test: np.ndarray, **rest: Any) -> Dataset:
    if not test.any():
        return Dataset(x, y, **rest)
    mask = torch.from_numpy(test)
    return Dataset(x[~mask], y[~mask], x[mask], y[mask], **rest)


def standardised(images: Dataset, given: tuple[Any, Any] | None = None) -> Dataset:
    """Pixels, centred and scaled for each channel by the training images.

    ``given`` is the scale and the mean to use instead, for each channel or for all.
    """
    x, channels = images.x, images.x.shape[1]
    found = given or torch.std_mean(x, (0, 2, 3), correction=0)
    scale, mean = (torch.as_tensor(v, dtype=x.dtype).expand(channels)[:, None, None] for v in found)
    # Rounded, so that every machine and thread count gets the same numbers.
    digits = 3
    if images.x.dtype == torch.float64 and scale.max() > 0:  # their levels may be of any size
        digits -= math.floor(math.log10(scale.max()))
    mean, scale = mean.round(decimals=digits), scale.round(decimals=digits).clamp(min=10.0**-digits)
    for pixels in (x, images.x_test):
        if pixels is not None:
            pixels.sub_(mean).div_(scale)
    images.details.encoding["pixels"] = {
        "mean": mean.flatten().tolist(),
        "scale": scale.flatten().tolist(),
    }
    return images


def _checked(x: Any, y: Any, x_name: str, y_name: str, details: Details) -> tuple[Tensor, Tensor]:
    x, y = torch.as_tensor(x).detach(), torch.as_tensor(y).detach()
    y = y.squeeze(1) if y.ndim == 2 else y
    is_empty = len(y) == 0 and not details.withheld  # a site may have had to withhold all
    if y.ndim != (2 if details.task else 1) or x.ndim < 2 or len(x) != len(y) or is_empty:
        raise ValueError(
            f"{x_name} must be [rows, ...] and {y_name} [rows], with at least one row; got "
            f"{list(x.shape)} and {list(y.shape)}"
        )
    for name, tensor in ((x_name, x), (y_name, y)):
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            bad = (~tensor.isfinite()).nonzero()
            if len(bad):
                raise ValueError(f"row {int(bad[0, 0])} of {name} has a NaN or an infinity")
    return x, y if y.is_floating_point() else y.long()
