"""A target of several labels. A row's ``y`` has 0 or 1 for each, or -1 where it is unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.disclosure import Seats
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks import ranks
from decentral_torch.training.tasks.task import Scored, Tally, TaskByClass, reduced

_Label = tuple[np.ndarray, np.ndarray]  # the log odds and the truth of the rows that know it


class Multilabel(TaskByClass):
    score = "auc"
    score_is_a_mean = False
    guess = "chance"
    by_class = "label_auc"

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self._weights = torch.ones(2, outputs)
        self.loss = self._loss

    def class_counts(self, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        counts = torch.stack([(y == side).sum(0) for side in (0, 1)]).cpu().numpy()
        return counts, counts

    def weigh(self, weights: Tensor) -> None:
        """Given one for each label, they are those of its positive rows."""
        self._weights = weights if weights.ndim == 2 else torch.stack([weights**0, weights])

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(output[..., 0])

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        counts = [ranks.ranked(*label, binned=not exact) for label in _labels(output, y)]
        found = {"labels": self.class_counts(y)[0]}
        found |= {f"ranks {place}": each for place, each in enumerate(counts)}
        return {key: torch.from_numpy(each).double() for key, each in found.items()}

    def joint_tally(self, sites: Sequence[Scored], seats: Seats) -> tuple[Tally, list[str]]:
        """A label is left out if too few rows have it, lack it, or do not know it."""
        counts = [np.stack([(own.y == side).sum(0).cpu() for side in (0, 1, -1)]) for own in sites]
        is_thin: Any = seats.thin([each.ravel() for each in counts]).reshape(3, -1).any(0)
        labels = [_labels(*own) for own in sites]
        sums = np.zeros(self.outputs)
        for place in np.flatnonzero(~is_thin):
            odds, truths = zip(*(own[place] for own in labels), strict=True)
            sums[place] = ranks.joint_sum(seats, odds, truths)
        found = {"labels": np.sum(counts, 0)[:2] * ~is_thin, "rank_sums": sums}
        tally = {key: torch.from_numpy(each).double() for key, each in found.items()}
        return tally, self.left_out("AUC", is_thin, seats)

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        areas = [self._area(tally, place) for place in range(self.outputs)]
        known = [each for each in areas if each is not None]
        found = {"auc": sum(known) / len(known) if known else None, "baseline": 0.5}
        return found | {self.by_class: dict(zip(self.classes, areas, strict=True))}

    def _area(self, tally: Tally, place: int) -> float | None:
        area = -1.0
        if f"ranks {place}" in tally:
            area = ranks.area_of_counts(tally[f"ranks {place}"].numpy())
        elif "rank_sums" in tally:
            area = ranks.area(float(tally["rank_sums"][place]), *tally["labels"][:, place].tolist())
        return area if area >= 0 else None

    def _loss(self, output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
        negative, positive = self._weights.to(output)
        weights = torch.where(y > 0, positive, negative) * (y >= 0)
        losses = F.binary_cross_entropy_with_logits(output, y.clamp(min=0), reduction="none")
        return reduced((losses * weights).mean(-1), reduction)


def _labels(output: Tensor, y: Tensor) -> list[_Label]:
    pairs = zip(output.double().cpu().numpy().T, y.long().cpu().numpy().T, strict=True)
    return [(odds[truth >= 0], truth[truth >= 0]) for odds, truth in pairs]
