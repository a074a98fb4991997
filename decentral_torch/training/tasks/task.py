"""``Task``: a loss, and scores that are made from tallies, so that sites can add them up."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset

Tally = dict[str, Tensor]  # float64 sums over rows


class Task(ABC):
    """``outputs`` is how many numbers the model gives for a row."""

    score: str  # the name of the main one
    higher_is_better = False
    loss: Callable[..., Tensor]  # of an output and its targets, with a ``reduction``
    curvature: float | None = None  # the most that it curves as a function of the output
    is_quadratic = False
    rows_are_apart = True  # or else one's loss depends on others, and ``scores`` has the main one
    guess = "always answering the mean"  # what the baseline is

    def __init__(self, data: Dataset, outputs: int) -> None:
        self.outputs = outputs

    def targets(self, y: Tensor) -> Tensor:
        """As the loss takes them."""
        return y.double()

    @abstractmethod
    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        """A number for each row. Their mean gives the main score."""

    def score_of(self, mean_mark: float) -> float:
        return mean_mark

    def spread(self, y: Tensor) -> Tensor:
        """What a baseline needs of some targets: by default their count, sum and sum of squares."""
        return torch.stack([y.double().pow(power).sum() for power in range(3)]).cpu()

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        """What the other scores need. Unless ``exact``, it has the same shapes for any rows."""
        return {}

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        """``tally`` also has the spreads ``train`` and ``test``; the other is that of all sites."""
        return {"baseline": None}

    def idle_loss(self, pooled_train: Tensor) -> float:
        """That of a model whose outputs are all zero; 0 if that says nothing."""
        return 0.0
