"""What a statistician asks of a model's answers, from totals that sites can add up."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from decentral_torch.training.tasks.losses import predicted_class

BINS = 4096  # of the log odds, between sites
MOST_CONFUSED = 40  # classes

Tally = dict[str, Any]


class Answers(NamedTuple):
    """For some rows. ``values`` are predicted numbers, or with two classes the log odds."""

    truth: np.ndarray
    classes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, output: Tensor, y: Tensor) -> "Answers":
        values = output[:, 1] - output[:, 0] if output.shape[1] == 2 else output[:, 0]
        parts = (y.double(), predicted_class(output), values.double())
        return cls(*(part.cpu().numpy() for part in parts))

    def some(self, rows: np.ndarray) -> "Answers":
        return Answers(*(part[rows] for part in self))


class Scorer:
    """``unit`` is the scale of a target of numbers."""

    def __init__(self, classes: Sequence[str] | None, unit: float) -> None:
        self.classes, self._unit = list(classes or ()), unit
        self.binary = len(self.classes) == 2

    def spread(self, y: np.ndarray) -> list[float]:
        """Each class's rows; or the count, the sum and the sum of squares."""
        if self.classes:
            return np.bincount(y.astype(int), minlength=len(self.classes)).astype(float).tolist()
        return [float(len(y)), float(y.sum(dtype=float)), float(np.square(y, dtype=float).sum())]

    def tally(self, train: list[float], answers: Answers) -> Tally:
        found: Tally = {"train": train, "test": self.spread(answers.truth)}
        if self.binary:
            found["right"] = self.spread(answers.truth[answers.truth == answers.classes])
            found["auc"] = area(ranked(answers))
        return found

    def scores(self, tally: Tally, pooled_train: Sequence[float]) -> dict[str, Any]:
        """The baseline answers what is commonest in everyone's training rows, or their mean."""
        test = tally["test"]
        if not self.classes:
            mean, (rows, total, squares) = pooled_train[1] / pooled_train[0], test
            error = max(0.0, squares - 2 * mean * total + rows * mean**2)
            return {"baseline": self._unit * math.sqrt(error / rows) if rows else None}
        found: dict[str, Any] = {"baseline": _share(test[int(np.argmax(pooled_train))], sum(test))}
        if self.binary:
            found["auc"] = tally["auc"] if tally["auc"] >= 0 else None
            found["specificity"], found["sensitivity"] = map(_share, tally["right"], test)
        for key, counts in (("class_counts", tally["train"]), ("test_class_counts", test)):
            found[key] = dict(zip(self.classes, map(int, counts), strict=True))
        return found

    def idle_loss(self, pooled_train: Sequence[float]) -> float:
        """That of a model whose outputs are all zero."""
        return (
            math.log(len(self.classes)) if self.classes else pooled_train[2] / pooled_train[0] / 2
        )

    def confusion(self, answers: Answers) -> np.ndarray:
        """A row for each true class. It is empty for numbers, and for very many classes."""
        size = len(self.classes) * (len(self.classes) <= MOST_CONFUSED)
        cells = answers.truth.astype(int) * size + answers.classes if size else np.zeros(0, int)
        return np.bincount(cells, minlength=size**2).reshape(size, size)


def added(tallies: Iterable[Tally]) -> Tally:
    """But for the AUC, which is no sum."""
    first, *_ = every = list(tallies)
    return {key: np.sum([each[key] for each in every], 0).tolist() for key in first if key != "auc"}


def ranked(answers: Answers, binned: bool = False) -> np.ndarray:
    """``[2, levels]``: the negative and the positive rows at each level of the log odds, rising."""
    if binned:
        position = np.arcsinh(np.nan_to_num(answers.values)).clip(-6, 6) / 12 + 0.5
        levels, count = (position * (BINS - 1)).round().astype(int), BINS
    else:
        found, levels = np.unique(answers.values, return_inverse=True)
        count = len(found)
    return np.stack([np.bincount(levels[answers.truth == k], minlength=count) for k in (0, 1)])


def area(counts: np.ndarray) -> float:
    """The chance that a positive row outranks a negative one; -1 if either kind is absent."""
    negative, positive = counts.astype(float)
    pairs = negative.sum() * positive.sum()
    return float(positive @ (negative.cumsum() - negative / 2) / pairs) if pairs else -1.0


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
