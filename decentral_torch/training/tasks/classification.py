"""A target that is a class."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.task import Tally, Task

BINS = 4096  # of the log odds, between sites
MOST_CONFUSED = 40  # classes


def logistic(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    return F.binary_cross_entropy_with_logits(output.squeeze(-1), y, reduction=reduction)


def predicted_class(output: Tensor) -> Tensor:
    return (output[..., 0] > 0).to(torch.int64) if output.shape[-1] == 1 else output.argmax(-1)


class Answers(NamedTuple):
    """For some rows. With two classes, ``values`` are the log odds."""

    truth: np.ndarray
    classes: np.ndarray
    values: np.ndarray


class Classification(Task):
    score, higher_is_better = "accuracy", True

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self._classes = list(data.classes or ())
        self.loss, self.curvature = (logistic, 0.25) if outputs == 1 else (F.cross_entropy, 0.5)

    def targets(self, y: Tensor) -> Tensor:
        return y.double() if self.outputs == 1 else y

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return predicted_class(output) == y

    def spread(self, y: Tensor) -> Tensor:
        return y.long().cpu().bincount(minlength=len(self._classes)).double()

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        values = output[:, 1] - output[:, 0] if output.shape[1] == 2 else output[:, 0]
        parts = (y.long(), predicted_class(output), values.double())
        answers, size, found = Answers(*(p.cpu().numpy() for p in parts)), len(self._classes), {}
        if size <= MOST_CONFUSED:  # a row for each true class
            cells = np.bincount(answers.truth * size + answers.classes, minlength=size**2)
            found["confusion"] = cells.reshape(size, size)
        if size == 2:
            found["ranks"] = ranked(answers, not exact)
        return {key: torch.from_numpy(counts).double() for key, counts in found.items()}

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        test = tally["test"].tolist()
        found: dict[str, Any] = {"baseline": _share(test[int(pooled_train.argmax())], sum(test))}
        if "ranks" in tally:
            found["auc"] = auc if (auc := area(tally["ranks"].numpy())) >= 0 else None
            right = tally["confusion"].diagonal().tolist()
            found["specificity"], found["sensitivity"] = map(_share, right, test)
        for key, counts in (("class_counts", tally["train"].tolist()), ("test_class_counts", test)):
            found[key] = dict(zip(self._classes, map(int, counts), strict=True))
        return found

    def idle_loss(self, pooled_train: Tensor) -> float:
        return math.log(len(self._classes))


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
