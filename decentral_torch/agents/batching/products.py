"""A linear layer's product for all agents.

A wide weight's gradient is as large as all else that a step touches. Such a weight has a block of
its own, which is contiguous, so the backward product can add to ``.grad`` with no temporary.
"""

from typing import Any

import torch
from torch import Tensor

from decentral_torch.agents.batching.stand_ins import Delivery, is_plain_backward
from decentral_torch.eager import eager, is_autocast


def product(weight: Tensor, columns: Tensor, bias: Tensor | None) -> Tensor:
    """``weight @ columns + bias``, for ``columns`` that are ``[agents, features, batch]``."""
    shift = None if bias is None else bias.unsqueeze(2)
    delivery, path = vars(weight).get("source", (None, ()))
    if delivery and delivery.is_wide and not is_autocast(weight.device):
        return _Wide.apply(weight, columns, shift, delivery, path)
    return _affine(weight, columns, shift)


def _affine(weight: Tensor, columns: Tensor, shift: Tensor | None) -> Tensor:
    return torch.bmm(weight, columns) if shift is None else torch.baddbmm(shift, weight, columns)


class _Wide(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, weight: Tensor, columns: Tensor, shift: Any, delivery: Delivery, path: Any
    ) -> Tensor:
        ctx.set_materialize_grads(False)
        # As torch does, so that an edit spoils the graph only if the backward pass would read it.
        ctx.save_for_backward(weight if ctx.needs_input_grad[1] else None, columns)
        ctx.delivery = delivery
        ctx.path = path
        return _affine(weight, columns, shift)

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 5
        weight, columns = ctx.saved_tensors
        delivery = ctx.delivery
        place = delivery.block.place(delivery.name, ctx.path) if is_plain_backward() else None
        if place is not None:
            place.baddbmm_(grad, columns.mH)
        return (
            grad @ columns.mH if place is None else None,
            None if weight is None else weight.mH @ grad,
            grad.sum(2, keepdim=True) if ctx.needs_input_grad[2] else None,
            None,
            None,
        )
