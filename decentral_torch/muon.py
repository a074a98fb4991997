"""``Muon``: an optimizer that goes far in few, large steps."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import flag, real, whole

__all__ = ["Muon"]

_QUINTIC = 3.4445, -4.7750, 2.0315  # Jordan et al.'s, which favours speed over exactness


class Muon(torch.optim.Optimizer):
    """For a whole model: Muon on matrices and flattened kernels, and Adam on the rest.

    A matrix moves by its momentum, with the singular values brought near 1, times
    ``0.2·sqrt(max(shape))``. That is about the size of Adam's step.

    Args:
        params: parameters, or groups of them. A group with ``"muon": False`` takes Adam's steps.
        lr: the learning rate of the matrices.
        momentum, nesterov, ns_steps: as in ``torch.optim.Muon``.
        adam_share: Adam's learning rate, as a share of ``lr``, so that one schedule moves both.
        betas, eps: Adam's.
        weight_decay: decoupled, as in ``AdamW``.
    """

    _stacked = False  # whether each tensor has a row for each agent

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 0.03,
        momentum: float = 0.8,
        nesterov: bool = True,
        ns_steps: int = 5,
        adam_share: float = 0.33,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
    ) -> None:
        for name, value in (("momentum", momentum), ("betas[0]", betas[0]), ("betas[1]", betas[1])):
            if real(name, value) >= 1:
                raise ValueError(f"{name} must be below 1, got {value}")
        sizes = {"lr": lr, "adam_share": adam_share, "eps": eps, "weight_decay": weight_decay}
        defaults: dict[str, Any] = {name: real(name, value) for name, value in sizes.items()}
        defaults |= {"momentum": momentum, "nesterov": flag("nesterov", nesterov), "betas": betas}
        super().__init__(params, defaults | {"ns_steps": whole("ns_steps", ns_steps), "muon": True})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for param in (param for param in group["params"] if param.grad is not None):
                is_matrix = group["muon"] and param.ndim > 1 + self._stacked and param.numel()
                grad = param.grad.to_dense().to(torch.promote_types(param.dtype, torch.float32))
                if is_matrix:
                    update = _muon(grad, self.state[param], group, self._stacked)
                else:
                    update = _adam(grad, self.state[param], group)
                lr = float(group["lr"]) * (1 if is_matrix else group["adam_share"])
                if group["weight_decay"]:
                    param.mul_(1 - lr * group["weight_decay"])
                param.sub_(update, alpha=lr)
        return loss


class StackedMuon(Muon):
    """For tensors of shape ``[agents, ...]``: each agent's own step, in batched products."""

    _stacked = True


def _muon(grad: Tensor, state: dict[str, Any], group: dict[str, Any], stacked: bool) -> Tensor:
    buffer = _moment(state, "momentum_buffer", grad).lerp_(grad, 1 - group["momentum"])
    direction = grad.lerp(buffer, group["momentum"]) if group["nesterov"] else buffer
    matrix = direction.flatten(1 + stacked)
    rows, columns = matrix.shape[-2:]
    norm = torch.linalg.matrix_norm(matrix, keepdim=True) if stacked else matrix.norm()
    add_product = torch.baddbmm if stacked else torch.addmm
    a, b, c = _QUINTIC
    x = (matrix.mT if rows > columns else matrix) / norm.clamp(min=1e-7)
    with torch.autocast(x.device.type, enabled=False):
        for _ in range(group["ns_steps"]):
            gram = x @ x.mT
            x = add_product(x, add_product(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x.mT if rows > columns else x
    return x.reshape(grad.shape).mul_(0.2 * math.sqrt(max(rows, columns)))


def _adam(grad: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    first, second = group["betas"]
    state["step"] = state.get("step", 0) + 1
    mean = _moment(state, "exp_avg", grad).lerp_(grad, 1 - first) / (1 - first ** state["step"])
    squares = _moment(state, "exp_avg_sq", grad).lerp_(grad.square(), 1 - second)
    return mean / (squares / (1 - second ** state["step"])).sqrt_().add_(group["eps"])


def _moment(state: dict[str, Any], key: str, like: Tensor) -> Tensor:
    # Loading a state casts it to the parameter's type, which may be half.
    found: Tensor = state[key].to(like.dtype) if key in state else torch.zeros_like(like)
    state[key] = found
    return found
