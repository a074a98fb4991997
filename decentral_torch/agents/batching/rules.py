"""The direct route's rules for linear layers, arithmetic, shapes and losses.

A rule takes the function that was called, and its arguments with all agents in dimension 0.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.agents.batching import channels
from decentral_torch.agents.batching.products import product
from decentral_torch.agents.batching.refusals import Unsupported

Table = list[tuple[Callable[..., Any], list[Any]]]


def _linear(_: Any, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if weight.ndim != 3 or (bias is not None and bias.ndim != 2):
        raise Unsupported
    rows = x if x.ndim == 3 else x.reshape(len(x), -1, x.shape[-1])
    if weight.stride(0) == 0:  # all agents share it
        out = F.linear(rows, weight[0])
        out = out if bias is None else out + bias.unsqueeze(1).to(out.dtype)
    else:
        out = channels.turned(product(weight, channels.batch_last(rows), bias))
    return out if x.ndim == 3 else out.reshape(*x.shape[:-1], -1)


def _unary(func: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    if any(isinstance(value, Tensor) for value in (*args, *kwargs.values())):
        raise Unsupported
    return _entrywise(lambda x: func(x, *args, **kwargs), x)


def _entrywise(func: Callable[..., Tensor], x: Tensor, *others: Any) -> Tensor:
    if not others and (last := channels.behind(x, "_last")) is not None:
        return x if (result := func(last)) is last else channels.turned(result)
    if (whole := channels.behind(x)) is None:
        return func(x, *others)
    tensors = [each for each in others if isinstance(each, Tensor)]
    if any(each.shape != x.shape for each in tensors):
        return func(x, *others)
    result = func(whole, *(map(channels.grouped, tensors) if tensors else others))
    return x if result is whole else channels.stacked(result, len(x))


def _binary(func: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Tensor) and isinstance(b, Tensor) and a.ndim != b.ndim:
        # A scalar tensor promotes differently once it is stacked.
        if a.dtype != b.dtype or (func in IN_PLACE and a.ndim < b.ndim):
            raise Unsupported
        a, b = _padded(a, b.ndim), _padded(b, a.ndim)
    return _entrywise(func, a, b) if isinstance(a, Tensor) else func(a, b)


def _padded(x: Tensor, ndim: int) -> Tensor:
    """With the leading dimensions that broadcasting would give one agent's tensor."""
    return x[(slice(None), *[None] * (ndim - x.ndim))] if ndim > x.ndim else x


def _shifted(x: Tensor, dim: int) -> int:
    if not -x.ndim < dim < x.ndim - 1:
        raise Unsupported
    return dim if dim < 0 else dim + 1


def _along(func: Any, x: Tensor, dim: int, **kwargs: Any) -> Any:
    return func(x, _shifted(x, dim), **kwargs)


def _flatten(_: Any, x: Tensor, start_dim: int = 0, end_dim: int = -1) -> Tensor:
    return x.flatten(_shifted(x, start_dim), _shifted(x, end_dim))


def _reshape(_: Any, x: Tensor, *shape: Any) -> Tensor:
    return x.reshape(len(x), *_sizes(shape))


def _sizes(given: tuple[Any, ...]) -> Any:
    """torch takes a shape as one argument, or as several."""
    return given[0] if isinstance(given[0], tuple | list) else given


def _expand(_: Any, x: Tensor, *shape: Any) -> Tensor:
    if len(sizes := _sizes(shape)) != x.ndim - 1:
        raise Unsupported
    return x.expand(-1, *sizes)


def _join(_: Any, parts: list[Tensor], dim: int = 0) -> Tensor:
    return torch.cat(parts, _shifted(parts[0], dim))


def _size(_: Any, x: Tensor, dim: int | None = None) -> Any:
    return x.shape[1:] if dim is None else x.shape[1:][dim]


def _total(func: Any, x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is not None or keepdim:
        dims = [_shifted(x, each) for each in ([dim] if isinstance(dim, int) else dim)]
        if not dims:  # which means all
            raise Unsupported
        return func(x, dims, keepdim)
    return func(x, tuple(range(1, x.ndim))) if x.ndim > 1 else func(x.unsqueeze(1), 1)


def _reduce(losses: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return losses
    return _total({"mean": torch.mean, "sum": torch.sum}[reduction], losses)


def _pointwise_loss(
    func: Any, x: Tensor, y: Tensor, reduction: str = "mean", **rest: Any
) -> Tensor:
    if x.shape != y.shape or any(value is not None for value in rest.values()):
        raise Unsupported
    if reduction != "none" and (last := channels.behind(x, "_last")) is not None:
        x, y = last, y.mT
    return _reduce(func(x, y, reduction="none"), reduction)


def _class_loss(func: Any, x: Tensor, y: Tensor, reduction: str = "mean", **rest: Any) -> Tensor:
    weighted = any(rest.get(key) is not None for key in ("weight", "size_average", "reduce"))
    if weighted or x.ndim != 3 or y.ndim != 2:
        raise Unsupported
    losses = func(channels.batch_last(x), y, reduction="none", **rest)
    ignored = rest.get("ignore_index", -100)
    if reduction != "mean" or (y.is_cpu and y.numel() and y.min().item() > ignored):
        return _reduce(losses, reduction)
    return losses.sum(1) / (y != ignored).sum(1)


def named(names: str, *owners: Any) -> list[Any]:
    return [getattr(o, name) for name in names.split() for o in owners if hasattr(o, name)]


_ACTIVATIONS = "relu relu6 gelu silu elu selu leaky_relu softplus mish hardtanh hardswish"
_ARITHMETIC = "add sub mul div pow __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__"
_UPDATES = named("add_ sub_ mul_ div_ __iadd__ __isub__ __imul__ __itruediv__", Tensor)
_FLATTENS, _RESHAPES = named("flatten", torch, Tensor), named("reshape view", torch, Tensor)

IN_PLACE = frozenset([*_UPDATES, torch.relu_, Tensor.relu_])
# These may copy for all agents where they would give one agent a view, or the reverse.
MAY_COPY = frozenset([*_FLATTENS, *_RESHAPES, Tensor.contiguous])
TABLE: Table = [
    (_linear, [F.linear]),
    (_unary, named(f"{_ACTIVATIONS} hardsigmoid dropout", F)),
    (_unary, named("relu relu_ tanh sigmoid exp abs square neg", torch, Tensor)),
    (lambda _, x, **format: x, [Tensor.contiguous]),
    (lambda get, x: get(x), [Tensor.dtype.__get__, Tensor.device.__get__]),  # type: ignore[attr-defined]
    (_binary, [*named(f"{_ARITHMETIC} __pow__", torch, Tensor), *_UPDATES]),
    (_along, named("softmax log_softmax squeeze", F, torch, Tensor)),
    (_flatten, _FLATTENS),
    (_reshape, _RESHAPES),
    (_expand, [Tensor.expand]),
    (_join, [torch.cat]),
    (_size, [Tensor.size, Tensor.shape.__get__]),  # type: ignore[attr-defined]
    (lambda _, x: x.ndim - 1, [Tensor.dim, Tensor.ndim.__get__]),  # type: ignore[attr-defined]
    (lambda _, x: x.shape[1], [Tensor.__len__]),
    (_total, named("mean sum", torch, Tensor)),
    (_pointwise_loss, [F.mse_loss, F.l1_loss, F.binary_cross_entropy_with_logits]),
    (_class_loss, [F.cross_entropy, F.nll_loss]),
]
