"""Layers whose rows' gradients follow from their inputs and their outputs' gradients.

A rule is given all rows, as the first dimension of ``x``. It returns the layer's output, the
tensor whose gradient it needs, and what makes the weight's and the bias's parts from that.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from decentral_torch.privacy.parts import Dense, Lookup, Outer, Part

Parts = Sequence[Callable[[Tensor], Part]]
Tapped = tuple[Tensor, Tensor, Parts]


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tapped:
    flat = x.reshape(-1, x.shape[-1])
    rows = len(x)
    out = F.linear(flat, weight, bias)

    def of_weight(grad: Tensor) -> Part:
        return Outer(flat.view(rows, -1, flat.shape[1]), grad.reshape(rows, -1, len(weight)))

    def of_bias(grad: Tensor) -> Part:
        return Dense(grad if len(grad) == rows else grad.reshape(rows, -1, len(weight)).sum(1))

    return out.view(*x.shape[:-1], -1), out, (of_weight, of_bias)


def embedding(x: Tensor, weight: Tensor, padding_idx: int | None = None, **_: Any) -> Tapped:
    indices = x.reshape(len(x), -1).long()
    out = weight.index_select(0, indices.flatten())

    def of_weight(grad: Tensor) -> Part:
        grad = grad.reshape(*indices.shape, -1)
        if padding_idx is not None:
            grad = grad.masked_fill((indices == padding_idx % len(weight))[..., None], 0)
        return Lookup(indices, grad, len(weight))

    return out.view(*x.shape, -1), out, (of_weight,)


def convolution(
    function: Callable[..., Tensor],
    channels_last: bool,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tapped:
    rows = len(x)
    sides = weight.ndim - 2
    flat = x.reshape(-1, *x.shape[-sides - 1 :])
    kernels = weight
    if channels_last and sides == 2:  # on a CPU it and the pooling after it are far faster so
        kernels = torch.empty_like(weight, memory_format=torch.channels_last).copy_(weight)
    out = function(flat, kernels, bias, stride, padding, dilation, groups)
    if not channels_last:
        out = out.contiguous()

    def by_position(grad: Tensor) -> Tensor:
        return grad.movedim(1, -1).reshape(rows, -1, len(weight))

    def of_weight(grad: Tensor) -> Part:
        patches = _patches(flat, weight, stride, padding, dilation)
        grad = by_position(grad)
        shape = weight.shape
        if groups == 1 and shape[1] >= 8:  # copies run along the channels
            inputs = patches.movedim(1, -1).reshape(rows, grad.shape[1], -1)
            return Outer(inputs, grad, lambda g: g.unflatten(2, (*shape[2:], -1)).movedim(-1, 2))
        places, taps = range(2, 2 + sides), range(2 + sides, 2 + 2 * sides)
        inputs = patches.unflatten(0, (rows, -1))
        inputs = inputs.permute(0, 2, *(i + 1 for i in taps), 1, *(i + 1 for i in places))
        inputs = inputs.reshape(rows, groups, -1, grad.shape[1])
        each = inputs @ grad.unflatten(2, (groups, -1)).transpose(1, 2)
        return Dense(each, lambda g: g.mT.reshape(len(g), *shape))

    parts = of_weight, lambda grad: Dense(by_position(grad).sum(1))
    return out.unflatten(0, x.shape[: -sides - 1]), out, parts


def _patches(x: Tensor, weight: Tensor, stride: Any, padding: Any, dilation: Any) -> Tensor:
    """A view, ``[images, channels, *positions, *kernel]``."""

    def each_side(value: Any) -> list[int]:
        values = [value] if isinstance(value, int) else list(value)
        return values * ((weight.ndim - 2) // len(values))

    gaps = each_side(dilation)
    spans = [gap * (size - 1) + 1 for gap, size in zip(gaps, weight.shape[2:], strict=True)]
    if padding == "same":
        pads = [((span - 1) // 2, span // 2) for span in spans]
    else:
        pads = [(pad, pad) for pad in each_side(0 if padding == "valid" else padding)]
    if any(map(any, pads)):
        x = F.pad(x, [pad for pair in reversed(pads) for pad in pair])
    for side, (span, step, gap) in enumerate(zip(spans, each_side(stride), gaps, strict=True)):
        x = x.unfold(2 + side, span, step)[..., ::gap]
    return x


def rules(channels_last: bool) -> dict[Any, Callable[..., Tapped]]:
    found: dict[Any, Callable[..., Tapped]] = {F.linear: linear, F.embedding: embedding}
    convolutions = F.conv1d, F.conv2d, F.conv3d
    return found | {each: partial(convolution, each, channels_last) for each in convolutions}


def _batch_norm(
    x: Tensor, mean: Any, variance: Any, weight: Any, bias: Any, training: bool, **options: Any
) -> Tensor | None:
    if training:
        return None
    scale = (variance + options["eps"]).rsqrt() * (1 if weight is None else weight)
    shape = (-1, *[1] * (x.ndim - 2))
    shift = (0 if bias is None else bias) - mean * scale
    return x * scale.view(shape) + shift.view(shape)


def _instance_norm(x: Tensor, weight: Any, bias: Any, eps: float, **options: Any) -> Tensor | None:
    is_plain = options["use_input_stats"] and options["running_mean"] is None
    return F.group_norm(x, x.shape[1], weight, bias, eps) if is_plain else None


def _class_weighted(loss: Any, output: Tensor, target: Tensor, **options: Any) -> Tensor | None:
    """The mean divides by the weights of a batch's targets, which for one target cancels them."""
    is_mean = options.get("weight") is not None and options.get("reduction") == "mean"
    if not is_mean or target.is_floating_point() or target.numel() != 1:
        return None
    return loss(output, target, **options | {"reduction": "sum"})  # type: ignore[no-any-return]


# What these mean for one row, in terms that vmap gets right; or None if they need no help.
REWRITTEN: dict[Any, Callable[..., Tensor | None]] = {
    F.batch_norm: _batch_norm,
    F.instance_norm: _instance_norm,
    F.cross_entropy: partial(_class_weighted, F.cross_entropy),
    F.nll_loss: partial(_class_weighted, F.nll_loss),
}


class Rewriting(TorchFunctionMode):
    """For a loop too: torch's gradient of BatchNorm is wrong for one row with some strides."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = REWRITTEN[func](*args, **kwargs) if func in REWRITTEN else None
        return func(*args, **kwargs or {}) if result is None else result
