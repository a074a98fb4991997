"""The loss of each kind of task."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset

Loss = Callable[..., Tensor]


def half_squared(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    """Halved, so that ``prox.strength`` is the ``alpha`` of scikit-learn's Lasso."""
    return F.mse_loss(output.squeeze(-1), y, reduction=reduction) / 2


def logistic(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    return F.binary_cross_entropy_with_logits(output.squeeze(-1), y, reduction=reduction)


def loss_of(data: Dataset, outputs: int) -> Loss:
    if not data.classes:
        return half_squared
    return logistic if outputs == 1 else F.cross_entropy


# The most that each loss curves as a function of the model's output.
CURVATURE: dict[Loss, float] = {half_squared: 1.0, logistic: 0.25, F.cross_entropy: 0.5}


def predicted_class(output: Tensor) -> Tensor:
    return (output[..., 0] > 0).to(torch.int64) if output.shape[-1] == 1 else output.argmax(-1)
