"""The direct route's rule for convolutions. Each layer takes the form that suits its shapes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.agents.batching import channels
from decentral_torch.agents.batching.refusals import TooWide, Unsupported
from decentral_torch.agents.batching.rules import Table
from decentral_torch.agents.batching.stand_ins import part_of, relying_on

CACHE_BYTES = 12 << 20  # of one activation, for all agents that run together

_Sizes = int | Sequence[int]


def _convolve(
    func: Any,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: _Sizes = 1,
    padding: _Sizes | str = 0,
    dilation: _Sizes = 1,
    groups: int = 1,
) -> Tensor:
    dims = _check(func, x, weight)
    steps, spread = _each(stride, dims), _each(dilation, dims)
    if isinstance(padding, str):
        return _grouped(func, x, weight, bias, steps, padding, spread, groups)
    pads = _each(padding, dims)
    sides = x.shape[3:]
    taps = weight.shape[3:]
    sizes = zip(sides, pads, spread, taps, steps, strict=True)
    points = math.prod(max(0, (n + 2 * p - d * (k - 1) - 1) // s + 1) for n, p, d, k, s in sizes)
    inputs = x.numel() // len(x)
    outputs = x.shape[1] * weight.shape[1] * points
    if x.is_cpu:
        _fit_in_cache(x, max(inputs, outputs))
    if x.is_cpu and _is_heavy(weight.numel() // len(x), inputs + outputs):
        reach = [min(n, k - p) for n, k, p in zip(sides, taps, pads, strict=True)]
        valid = min(*reach, *steps, *spread) > 0 and min(pads) >= 0  # or else torch says why not
        if valid and points == groups == max(spread) == 1 and x.shape[2] == weight.shape[2]:
            return _one_point(x, weight, bias, pads, reach)
        return _apart(func, x, weight, bias, steps, pads, spread, groups)
    return _grouped(func, x, weight, bias, steps, pads, spread, groups)


def _transposed(
    func: Any,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: _Sizes = 1,
    padding: _Sizes = 0,
    output_padding: _Sizes = 0,
    groups: int = 1,
    dilation: _Sizes = 1,
) -> Tensor:
    dims = _check(func, x, weight)
    if x.is_cpu:
        widening = weight.shape[2] * groups * math.prod(_each(stride, dims)) / x.shape[2]
        _fit_in_cache(x, x.numel() // len(x) * max(1, math.ceil(widening)))
    options = (stride, padding, output_padding, groups * len(x), dilation)
    output = func(*_together(x, weight, bias), *options)
    return channels.stacked(relying_on(weight, output), len(x))


def _grouped(
    func: Any,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: list[int],
    padding: list[int] | str,
    dilation: list[int],
    groups: int,
) -> Tensor:
    """One convolution, with each agent's channels as groups of their own."""
    whole, weights, biases = _together(x, weight, bias)
    if len(stride) > 1:
        output = func(whole, weights, biases, stride, padding, dilation, groups * len(x))
    else:  # conv1d would put the channels first again
        padding = padding if isinstance(padding, str) else [0, *padding]
        options: Any = ([1, *stride], padding, [1, *dilation], groups * len(x))
        output = F.conv2d(whole.unsqueeze(2), weights.unsqueeze(2), biases, *options).squeeze(2)
    return channels.stacked(relying_on(weight, output), len(x))


def _apart(func: Any, x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Tensor:
    """Where the weights outweigh the images, gathering them costs more than grouping gains."""
    biases = [None] * len(x) if bias is None else bias.unbind()
    outputs = [
        func(image, part_of(weight, (agent,)), each, *options)
        for agent, (image, each) in enumerate(zip(x.contiguous(), biases, strict=True))
    ]
    return torch.stack(outputs)


def _one_point(
    x: Tensor, weight: Tensor, bias: Tensor | None, pads: list[int], reach: list[int]
) -> Tensor:
    """An output of one pixel is a linear layer, over the few taps that miss the padding."""
    taps = [slice(pad, pad + n) for pad, n in zip(pads, reach, strict=True)]
    used = part_of(weight, (slice(None),) * 3 + tuple(taps)).flatten(2).contiguous()
    seen = x[(slice(None),) * 3 + tuple(map(slice, reach))].flatten(2).mT
    out = used.bmm(seen) if bias is None else bias.unsqueeze(2).baddbmm(used, seen)
    return relying_on(weight, out).mT[(..., *[None] * len(reach))]


def _together(
    x: Tensor, weight: Tensor, bias: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    last = weight.movedim(2, -1).clone(memory_format=torch.contiguous_format)
    weights = last.flatten(0, 1).movedim(-1, 1)
    return channels.grouped(x), weights, None if bias is None else bias.flatten()


def _check(func: Any, x: Tensor, weight: Tensor) -> int:
    """Gives the number of spatial dimensions."""
    dims = int(func.__name__[-2])
    # A weight that all agents share would be copied for each, and kept for the backward pass.
    if not x.ndim == weight.ndim == dims + 3 or weight.stride(0) == 0:
        raise Unsupported
    return dims


def _is_heavy(weights: int, activations: int) -> bool:
    return weights >= max(1 << 16, 2 * activations)


def _fit_in_cache(x: Tensor, entries: int) -> None:
    size = entries * x.element_size()
    if len(x) > 1 and len(x) * size > CACHE_BYTES:
        raise TooWide(max(1, CACHE_BYTES * 2 // (3 * size)))  # once parted, smaller is better


def _each(value: _Sizes, dims: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * dims if len(values) == 1 else values


TABLE: Table = [
    (_convolve, [F.conv1d, F.conv2d, F.conv3d]),
    (_transposed, [F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d]),
]
