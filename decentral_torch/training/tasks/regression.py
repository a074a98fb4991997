"""A target that is a number."""

import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.task import Tally, Task


def half_squared(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    """Halved, so that ``prox.strength`` is the ``alpha`` of scikit-learn's Lasso."""
    return F.mse_loss(output.squeeze(-1), y, reduction=reduction) / 2


class Regression(Task):
    score = "rmse"
    curvature = 1.0
    is_quadratic = True

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self.loss = half_squared
        self._unit = data.details.encoding.get("target", {}).get("scale", 1.0)

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return (output[..., 0] - y).square()

    def score_of(self, mean_mark: float) -> float:
        return self._unit * math.sqrt(mean_mark)

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        mean = float(pooled_train[1] / pooled_train[0].clamp(min=1))
        rows, total, squares = tally["test"].tolist()
        error = max(0.0, squares - 2 * mean * total + rows * mean**2)
        return {"baseline": self.score_of(error / rows) if rows else None}

    def idle_loss(self, pooled_train: Tensor) -> float:
        return float(pooled_train[2] / pooled_train[0] / 2)
