"""Runs code written for one agent on stacked tensors, for the operators of a perceptron.

``vmap`` handles far more, but its set-up costs as much as a small model's whole step, and it
keeps the batch in the middle. Here a linear layer is one ``baddbmm`` with the batch last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from decentral_torch.agents import sharing
from decentral_torch.agents.batching.inputs import Inputs


class Unsupported(Exception):
    """This route cannot run the code; a slower one will."""


def run(fn: Callable[..., Any], inputs: Inputs, stand_ins: dict[int, Tensor]) -> Any:
    """``stand_ins`` has the stacked tensor for the id of each of the first agent's parameters."""
    mode = Direct(stand_ins, inputs.tensors)
    with mode:
        output = fn(*inputs.args, **inputs.kwargs)
    if mode.refused:
        raise Unsupported
    if isinstance(output, Tensor):
        return mode.stacked(output)
    if not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(output)):
        raise Unsupported
    return pytree.tree_map(mode.stacked, output)


class Direct(TorchFunctionMode):
    """Within it, each tensor stands for one agent's and carries all agents in dimension 0.

    An operator without a rule, or a tensor of unknown origin, raises ``Unsupported``.
    """

    def __init__(self, stand_ins: dict[int, Tensor], inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self._known = {**stand_ins, **{id(tensor): tensor for tensor in inputs}}
        self._given = list(self._known.values())
        self._grad_mode = torch.is_grad_enabled()
        self.refused = False  # in case the user's code catches the exception

    def stacked(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._known:
            self.refused = True
            raise Unsupported
        return self._known[id(value)]

    def _is_given(self, tensor: Tensor) -> bool:
        return sharing.address(tensor) in map(sharing.address, self._given)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        rule = _RULES.get(func)
        try:
            # A change of grad mode betrays a custom Function, whose backward we would not see.
            if rule is None or torch.is_grad_enabled() != self._grad_mode:
                raise Unsupported
            options = {key: self.stacked(value) for key, value in (kwargs or {}).items()}
            if options.get("inplace") and self._is_given(self.stacked(args[0])):
                raise Unsupported  # a slower route may yet need it as it was
            result = rule(func, *map(self.stacked, args), **options)
        except Exception:
            self.refused = True
            raise
        if isinstance(result, Tensor):
            self._known[id(result)] = result
        return result


def _linear(_: Any, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if weight.ndim != 3 or (bias is not None and bias.ndim != 2):
        raise Unsupported
    rows = x if x.ndim == 3 else x.reshape(len(x), -1, x.shape[-1])
    if weight.stride(0) == 0:  # all agents share it
        out = F.linear(rows, weight[0])
        out = out if bias is None else out + bias.unsqueeze(1).to(out.dtype)
    elif bias is None:
        out = torch.bmm(weight, rows.mT).mT
    else:
        out = torch.baddbmm(bias.unsqueeze(2), weight, rows.mT).mT
    return out if x.ndim == 3 else out.reshape(*x.shape[:-1], -1)


def _unary(func: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    if any(isinstance(value, Tensor) for value in (*args, *kwargs.values())):
        raise Unsupported
    return func(x, *args, **kwargs)


def _binary(func: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Tensor) and isinstance(b, Tensor) and a.ndim != b.ndim:
        if a.dtype != b.dtype:  # a scalar tensor promotes differently once it is stacked
            raise Unsupported
        a, b = (t[(slice(None), *[None] * (max(a.ndim, b.ndim) - t.ndim))] for t in (a, b))
    return func(a, b)


def _shifted(x: Tensor, dim: int) -> int:
    if not -x.ndim < dim < x.ndim - 1:
        raise Unsupported
    return dim if dim < 0 else dim + 1


def _along(func: Any, x: Tensor, dim: int, **kwargs: Any) -> Any:
    return func(x, _shifted(x, dim), **kwargs)


def _flatten(_: Any, x: Tensor, start_dim: int = 0, end_dim: int = -1) -> Tensor:
    return x.flatten(_shifted(x, start_dim), _shifted(x, end_dim))


def _reshape(_: Any, x: Tensor, *shape: Any) -> Tensor:
    return x.reshape(len(x), *(shape[0] if isinstance(shape[0], tuple | list) else shape))


def _size(_: Any, x: Tensor, dim: int | None = None) -> Any:
    return x.shape[1:] if dim is None else x.shape[1:][dim]


def _total(func: Any, x: Tensor) -> Any:
    return func(x if x.ndim == 2 else x.reshape(len(x), -1), 1)


def _reduce(losses: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return losses
    return _total({"mean": torch.mean, "sum": torch.sum}[reduction], losses)


def _pointwise_loss(
    func: Any, x: Tensor, y: Tensor, reduction: str = "mean", **rest: Any
) -> Tensor:
    if x.shape != y.shape or any(value is not None for value in rest.values()):
        raise Unsupported
    return _reduce(func(x, y, reduction="none"), reduction)


def _class_loss(func: Any, x: Tensor, y: Tensor, reduction: str = "mean", **rest: Any) -> Tensor:
    weighted = any(rest.get(key) is not None for key in ("weight", "size_average", "reduce"))
    if weighted or x.ndim != 3 or y.ndim != 2:
        raise Unsupported
    losses = func(x.mT, y, reduction="none", **rest)
    ignored = rest.get("ignore_index", -100)
    if reduction != "mean" or (y.is_cpu and y.numel() and y.min().item() > ignored):
        return _reduce(losses, reduction)
    return losses.sum(1) / (y != ignored).sum(1)


def _named(names: str, *owners: Any) -> list[Any]:
    return [getattr(o, name) for name in names.split() for o in owners if hasattr(o, name)]


_ACTIVATIONS = "relu relu6 gelu silu elu selu leaky_relu softplus mish hardtanh hardswish dropout"
_ARITHMETIC = "add sub mul div pow __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__"
_TABLE: list[tuple[Callable[..., Any], list[Any]]] = [
    (_linear, [F.linear]),
    (_unary, _named(_ACTIVATIONS, F)),
    (_unary, _named("relu tanh sigmoid exp abs square neg contiguous", torch, Tensor)),
    (_unary, [Tensor.dtype.__get__, Tensor.device.__get__]),  # type: ignore[attr-defined]
    (_binary, _named(f"{_ARITHMETIC} __pow__", torch, Tensor)),
    (_along, _named("softmax log_softmax squeeze", F, torch, Tensor)),
    (_flatten, [torch.flatten, Tensor.flatten]),
    (_reshape, [torch.reshape, Tensor.reshape, Tensor.view]),
    (_size, [Tensor.size, Tensor.shape.__get__]),  # type: ignore[attr-defined]
    (lambda _, x: x.ndim - 1, [Tensor.dim, Tensor.ndim.__get__]),  # type: ignore[attr-defined]
    (lambda _, x: x.shape[1], [Tensor.__len__]),
    (_total, _named("mean sum", torch, Tensor)),
    (_pointwise_loss, [F.mse_loss, F.l1_loss, F.binary_cross_entropy_with_logits]),
    (_class_loss, [F.cross_entropy, F.nll_loss]),
]
_RULES = {func: rule for rule, funcs in _TABLE for func in funcs}
