"""How far a linear model of a table is from its exact fit, from totals over the training rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from decentral_torch.training.setup.problem import Problem


class Slope(NamedTuple):
    loss: Callable[..., Tensor]
    weight_decay: float
    penalize_bias: bool

    @classmethod
    def of(cls, problem: Problem) -> "Slope | None":
        """``None`` where the gradient need not vanish at the end."""
        settings = problem.settings
        exact = settings.model.is_linear and settings.batch_size is None and problem.prox is None
        exact &= problem.task.rows_are_apart and not problem.site_effects
        exact &= not (problem.privacy or problem.chosen.method.is_direct or settings.early_stop)
        if not exact or "columns" not in problem.encoding:
            return None
        return cls(problem.task.loss, settings.weight_decay, settings.penalize_bias)

    def totals(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        """The loss's gradient for each output, and then the inputs' squares. The bias is last."""
        with torch.enable_grad():
            loss = self.loss(model(x), y, reduction="sum")
            weight, bias = torch.autograd.grad(loss, list(model.parameters()))
        squares = torch.cat([x.square().sum(0), x.new_tensor([len(x)])])
        return torch.vstack([torch.column_stack([weight, bias]), squares]).to("cpu", torch.float64)

    def steepest(self, model: nn.Module, totals: Tensor) -> float:
        """Relative to each input's mean square, so that a rare value's coefficient counts fully."""
        weight, bias = (param.cpu() for param in model.parameters())
        pull = self.weight_decay * totals[-1, -1]
        slopes = totals[:-1] + pull * torch.column_stack([weight, bias * self.penalize_bias])
        return float((slopes / (totals[-1] + pull).clamp(min=1)).abs().max())
