"""What every data source returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.sketches import checksum, sketch
from decentral_torch.tables import Encoded, Facts, check_classes


@dataclass
class Details(Facts):
    """What the built-in sources know beyond the rows."""

    sites: np.ndarray | None = None  # each training row's
    test_sites: np.ndarray | None = None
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
    def length(self) -> int:
        """How many training rows there are."""
        return len(self.y)

    @property
    def shape(self) -> torch.Size:
        """That of one row."""
        return self.x.shape[1:]

    def rows(self, index: np.ndarray | slice) -> tuple[Tensor, Tensor]:
        """Some training rows, and their targets."""
        places = torch.from_numpy(index) if isinstance(index, np.ndarray) else index
        return self.x[places], self.y[places]

    def trial_row(self) -> Tensor:
        """A batch of one, which costs a model as much as any row can."""
        if not self.length:
            return self.x.new_zeros(1, *self.shape)
        return self.x[:1].clamp(min=0) if "text" in self.details.encoding else self.x[:1]

    @property
    def outputs(self) -> int:
        """Two classes take one logit, so that a linear model is plain logistic regression."""
        return len(self.classes) if self.classes and len(self.classes) > 2 else 1

    @property
    def features(self) -> int:
        """How many numbers a row has."""
        return self.shape.numel()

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
        return f"{self.length} rows of shape {list(self.shape)}, {mark}"


def _rounds_alike(t: Tensor) -> bool:
    low, high = ((t * (1 + side * 1e-13)).float() for side in (-1, 1))
    return t.dtype == torch.float64 and torch.equal(low, high)


def split(x: Tensor, y: Tensor, test: np.ndarray, **rest: Any) -> Dataset:
    if not test.any():
        return Dataset(x, y, **rest)
    mask = torch.from_numpy(test)
    return Dataset(x[~mask], y[~mask], x[mask], y[mask], **rest)


def of_encoded(rows: Encoded) -> Dataset:
    details = Details(**{each.name: getattr(rows, each.name) for each in fields(Facts)})
    test = rows.held_out
    if rows.sites is not None:
        details.sites = rows.sites[~test]
        details.test_sites = rows.sites[test] if test.any() else details.sites
    return split(rows.x, rows.y, test, classes=rows.classes, details=details)


def standardised(images: Dataset, given: tuple[Any, Any] | None = None) -> Dataset:
    """Pixels, centred and scaled for each channel by the training images.

    ``given`` is the scale and the mean to use instead, for each channel or for all.
    """
    x = images.x
    channels = images.x.shape[1]
    found = given or torch.std_mean(x, (0, 2, 3), correction=0)
    scale, mean = (torch.as_tensor(v, dtype=x.dtype).expand(channels)[:, None, None] for v in found)
    # Rounded, so that every machine and thread count gets the same numbers.
    digits = 3
    if images.x.dtype == torch.float64 and scale.max() > 0:  # their levels may be of any size
        digits -= math.floor(math.log10(scale.max()))
    mean = mean.round(decimals=digits)
    scale = scale.round(decimals=digits).clamp(min=10.0**-digits)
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
