"""A target that is a count. A row's ``y`` has it, and what an output of zero expects."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.task import Tally, Task, reduced


def half_deviance(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    """Poisson's negative log likelihood, less that of a perfect fit."""
    count, exposure = y.unbind(-1)
    eta = output[..., 0]
    losses = torch.xlogy(count, count / exposure) - count * (eta + 1) + exposure * eta.exp()
    return reduced(losses, reduction)


class Count(Task):
    score = "deviance"

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self.loss = half_deviance

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return 2 * half_deviance(output, y, "none")

    def spread(self, y: Tensor) -> Tensor:
        count, exposure = y.double().cpu().unbind(-1)
        parts = torch.ones_like(count), count, exposure, torch.xlogy(count, count / exposure)
        return torch.stack(parts).sum(1)

    def cells(self, y: Tensor) -> np.ndarray:
        return np.array([int(y[:, 0].count_nonzero())])

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        rate = (pooled_train[1] / pooled_train[2]).clamp(min=1e-300)
        return {"baseline": 2 * _loss_at(rate, tally["test"]) if tally["test"][0] else None}

    def idle_loss(self, pooled_train: Tensor) -> float:
        return _loss_at(torch.ones(()), pooled_train)


def _loss_at(rate: Tensor, spread: Tensor) -> float:
    rows, count, exposure, perfect = spread
    return float((perfect - count * (rate.log() + 1) + exposure * rate) / rows)
