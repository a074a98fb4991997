"""Training on sums."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from decentral_torch.training.methods.optimizer import Optimizing, Stepped

_AT_ONCE = 1 << 23  # activations in one pass


class Summing(Optimizing):
    takes = (*Stepped.takes, "prox", "compression", "faults")
    sends_as = "summed"
    uses_graph = False

    def _differentiate(self) -> Tensor:
        """With the ridge in the loss, which a line search reads."""
        loss = super()._differentiate()
        if not self._ridge:
            return loss
        squares = sum(param.detach().square().sum() for param in self.replicas.parameters())
        return loss + self._ridge * self.optimizer.penalty_scale * squares

    def _pieces(self) -> Iterator[tuple[Any, Any, Tensor]]:
        x, y = self.batches.at(self.step)
        if not (torch.is_tensor(x) and self._rows_are_apart):
            yield x, y, self.weights
            return
        rows = max(32, _AT_ONCE // (self.problem.activations * len(x)))
        for inputs, targets in zip(x.split(rows, 1), y.split(rows, 1), strict=True):
            yield inputs, targets, self.weights * (inputs.shape[1] / x.shape[1])

    @cached_property
    def _rows_are_apart(self) -> bool:
        """Known only of torch's own layers and our models, and not of those that normalise."""
        kinds = [type(module) for module in self.problem.model.modules()]
        is_known = all(
            kind.__module__.startswith(("torch.nn.", "decentral_torch.")) for kind in kinds
        )
        is_known &= self.problem.task.rows_are_apart
        return is_known and not any("BatchNorm" in kind.__name__ for kind in kinds)
