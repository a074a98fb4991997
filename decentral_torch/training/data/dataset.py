"""What every data source returns."""

from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from decentral_torch.numbering import numbered
from decentral_torch.sketches import checksum, sketch
from decentral_torch.tables import Encoded, Facts, check_classes
from decentral_torch.training.data.stored import IGNORED, Stored, signatures
from decentral_torch.training.data.torch_rows import TorchRows

# Their ``y`` has a column for each class: its label, or its count of pixels in the row's mask.
BY_CLASS = ("multilabel", "segmentation")
_SIDES = ("", "_val", "_test")


@dataclass
class Details(Facts):
    """What the built-in sources know beyond the rows."""

    sites: np.ndarray | None = None  # each training row's
    val_sites: np.ndarray | None = None
    test_sites: np.ndarray | None = None
    signatures: Tensor | None = None  # of the training rows' files, whether or not they are held
    intercept: bool = True
    ridge: float = 0.0  # each agent's loss adds ridge·‖x‖²
    summed: float = 0.0  # if set, the loss is this times a sum over rows


@dataclass
class Dataset:
    """Rows of ``x`` with targets ``y``: integers from 0 for classes, floats for regression.

    A row's ``y`` may also be several labels as 0 and 1, or a mask of class numbers. In both, -1 is
    unknown. Without ``x_test`` and ``y_test``, scores are measured on the training rows.
    ``groups`` has each training row's patient, whom ``data.val_fraction`` keeps on one side.
    """

    x: Any  # a tensor, or the rows of files or of a torch dataset
    y: Tensor
    x_test: Any = None
    y_test: Tensor | None = None
    classes: Sequence[str] | None = None
    details: Details = field(default_factory=Details, repr=False)
    x_val: Any = None
    y_val: Tensor | None = None
    groups: InitVar[Sequence[Any] | None] = None

    def __post_init__(self, groups: Sequence[Any] | None) -> None:
        for side in _SIDES[1:]:
            if (getattr(self, f"x{side}") is None) != (getattr(self, f"y{side}") is None):
                raise ValueError(f"x{side} and y{side} go together; give both or neither")
        if groups is not None:
            if len(groups) != len(self.y):
                raise ValueError(f"groups has {len(groups)} entries, for {len(self.y)} rows")
            self.details.groups = numbered(np.asarray(groups))[1]
        if not self.details.task:
            self._note_the_task()
        for side, (x, y) in self.sides().items():
            self.set_side(side, *_checked(x, y, f"x{side}", f"y{side}", self.details))
            if (shape := getattr(self, f"x{side}").shape[1:]) != self.shape:
                raise ValueError(
                    f"rows of x have shape {list(self.shape)}, but those of x{side} {list(shape)}"
                )
        targets = torch.cat([y for _, y in self.sides().values()])
        if self.details.task in BY_CLASS:
            self._name_the_columns(targets)
        elif not targets.is_floating_point():
            count = int(targets.max()) + 1 if self.classes is None else len(self.classes)
            check_classes(count)
            if ((targets < 0) | (targets >= count)).any():
                raise ValueError(f"y must hold class numbers from 0 to {count - 1}")
            self.classes = [str(name) for name in self.classes or range(count)]
        elif self.classes is not None:
            raise ValueError("with classes, y must hold integers; use y.long()")

    @classmethod
    def from_torch(
        cls,
        train: Any,
        val: Any = None,
        test: Any = None,
        classes: Sequence[str] | None = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        groups: Sequence[Any] | None = None,
    ) -> "Dataset":
        """From ``torch.utils.data.Dataset``s, whose rows are read as they are needed.

        Each row is read once now, to find its target and to name any that cannot be read.
        ``classes`` defaults to those of ``train``, as torchvision's sets have them.
        """
        if groups is not None and len(groups) != len(train):
            raise ValueError(f"groups has {len(groups)} entries, for {len(train)} rows")
        found = TorchRows([train, val, test], collate_fn).survey(classes is not None)
        (x, x_val, x_test), (y, y_val, y_test) = found.x, found.y
        assert y is not None
        if classes is None and not (found.task or y.is_floating_point()):
            own = [getattr(each, "classes", None) for each in (train, val, test)]
            if any(each is not None and list(each) != list(own[0] or each) for each in own):
                raise ValueError(f"the datasets number their classes differently: {own}")
            classes = None if getattr(train, "target_transform", None) else own[0]
        kept: Any = None if groups is None else np.asarray(groups)[found.kept]
        return cls(x, y, x_test, y_test, classes, Details(task=found.task), x_val, y_val, kept)

    @property
    def length(self) -> int:
        """How many training rows there are."""
        return len(self.y)

    @property
    def shape(self) -> torch.Size:
        """That of one row."""
        return torch.Size(self.x.shape[1:])

    def rows(self, index: np.ndarray | slice) -> tuple[Tensor, Tensor]:
        """Some training rows, and their targets."""
        places = torch.from_numpy(index) if isinstance(index, np.ndarray) else index
        if not isinstance(self.x, Stored):
            return self.x[places], self.y[places]
        x, masks, _ = self.x[places].read()
        return x, self.y[places] if masks is None else masks

    def sides(self) -> dict[str, tuple[Any, Tensor]]:
        """``x`` and ``y`` of each side that it has, by the ending of their names."""
        found = {side: (getattr(self, f"x{side}"), getattr(self, f"y{side}")) for side in _SIDES}
        return {side: pair for side, pair in found.items() if pair[0] is not None}

    def set_side(self, side: str, x: Any, y: Tensor | None) -> None:
        setattr(self, f"x{side}", x)
        setattr(self, f"y{side}", y)

    def trial_row(self) -> Tensor:
        """A batch of one, which costs a model as much as any row can."""
        if not self.length:
            return torch.zeros(1, *self.shape, dtype=self.x.dtype)
        x = self.rows(slice(1))[0]
        return x.clamp(min=0) if "text" in self.details.encoding else x

    @property
    def outputs(self) -> int:
        """Two classes take one logit, so that a linear model is plain logistic regression."""
        count = len(self.classes or ())
        return count if count > 2 or self.details.task in BY_CLASS else 1

    @property
    def features(self) -> int:
        """How many numbers a row has."""
        return self.shape.numel()

    @property
    def task(self) -> str:
        return self.details.task or ("classification" if self.classes else "regression")

    def fingerprint(self) -> str:
        """For ``checks.close``. A computed feature's last bits differ between machines."""
        own = self.details.signatures
        parts = signatures(self.x) if own is None else own, self.y
        return self._described(" ".join(sketch(t, torch.float32) for t in parts))

    def released_fingerprint(self) -> tuple[str, bool]:
        """As earlier checkpoints have it, and whether any machine is sure to get the same."""
        sure = all(_rounds_alike(t) for t in (self.x, self.y) if t.is_floating_point())
        return self._described(checksum(self.x.float(), self.y.float())), sure

    def _described(self, mark: str) -> str:
        return f"{self.length} rows of shape {list(self.shape)}, {mark}"

    def _note_the_task(self) -> None:
        """Masks are kept with their rows, as those of a torch dataset are."""
        y = torch.as_tensor(self.y)
        if y.ndim == 2 and y.shape[1] > 1:
            self.details.task = "multilabel"
        elif y.ndim > 2 and len(y) == len(self.x):
            given = {s: TensorDataset(*map(torch.as_tensor, xy)) for s, xy in self.sides().items()}
            reader = TorchRows([given.get(side) for side in _SIDES], None)
            reader.is_held = True
            found = reader.survey(False)
            for side, x, counts in zip(_SIDES, found.x, found.y, strict=True):
                self.set_side(side, x, counts)
            self.details.task = found.task
            if self.details.groups is not None:
                self.details.groups = self.details.groups[found.kept]

    def _name_the_columns(self, targets: Tensor) -> None:
        is_masks = self.details.task == "segmentation"
        if not is_masks and not torch.isin(targets, torch.tensor([IGNORED, 0, 1])).all():
            raise ValueError(
                "several targets for a row must be labels, each 0 or 1, or -1 if unknown"
            )
        self.classes = [str(name) for name in self.classes or range(targets.shape[1])]
        lacking = len(self.classes) - targets.shape[1]
        if lacking < 0 or (lacking and not is_masks):
            raise ValueError(f"y has {targets.shape[1]} classes, and classes {len(self.classes)}")
        for side, (x, y) in self.sides().items():
            self.set_side(side, x, torch.nn.functional.pad(y.long(), (0, lacking)))


def _rounds_alike(t: Tensor) -> bool:
    low, high = ((t * (1 + side * 1e-13)).float() for side in (-1, 1))
    return t.dtype == torch.float64 and torch.equal(low, high)


def split(
    x: Any, y: Tensor, held_out: np.ndarray, validation: np.ndarray | None = None, **rest: Any
) -> Dataset:
    """``validation`` marks some of the rows that are ``held_out``."""
    if not held_out.any():
        return Dataset(x, y, **rest)
    val = np.zeros_like(held_out) if validation is None else validation
    for side, rows in (("val", val), ("test", held_out & ~val)):
        if (mask := torch.from_numpy(rows)).any():
            rest |= {f"x_{side}": x[mask], f"y_{side}": y[mask]}
    mask = torch.from_numpy(~held_out)
    return Dataset(x[mask], y[mask], **rest)


def of_encoded(rows: Encoded) -> Dataset:
    details = Details(**{each.name: getattr(rows, each.name) for each in fields(Facts)})
    held = rows.held_out
    val = np.zeros_like(held) if rows.validation is None else rows.validation
    if rows.sites is not None:
        details.sites = rows.sites[~held]
        details.val_sites = rows.sites[val]
        details.test_sites = rows.sites[held & ~val] if (held & ~val).any() else details.sites
    return split(rows.x, rows.y, held, val, classes=rows.classes, details=details)


def _checked(x: Any, y: Any, x_name: str, y_name: str, details: Details) -> tuple[Any, Tensor]:
    x = x if isinstance(x, Stored) else torch.as_tensor(x).detach()
    y = torch.as_tensor(y).detach()
    y = y.squeeze(1) if y.ndim == 2 and not details.task else y
    is_empty = len(y) == 0 and not details.withheld  # a site may have had to withhold all
    if y.ndim != (2 if details.task else 1) or len(x.shape) < 2 or len(x) != len(y) or is_empty:
        raise ValueError(
            f"{x_name} must be [rows, ...] and {y_name} [rows], with at least one row; got "
            f"{list(x.shape)} and {list(y.shape)}"
        )
    for name, tensor in ((x_name, signatures(x)), (y_name, y)):
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            bad = (~tensor.isfinite()).nonzero()
            if len(bad):
                raise ValueError(f"row {int(bad[0, 0])} of {name} has a NaN or an infinity")
    return x, y if y.is_floating_point() else y.long()
