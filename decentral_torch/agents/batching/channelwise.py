"""The direct route's rules for pooling, padding and normalisation, which keep channels apart."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.agents.batching import channels
from decentral_torch.agents.batching.refusals import Unsupported
from decentral_torch.agents.batching.rules import Table
from decentral_torch.agents.batching.stand_ins import relying_on


def _each_channel(func: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
    if any(isinstance(value, Tensor) for value in (*args, *options.values())):
        raise Unsupported
    return channels.stacked(func(channels.grouped(x), *args, **options), len(x))


def _pool(func: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
    if x.ndim != _SPATIAL[func] + 3:  # torch also takes an image with no batch
        raise Unsupported
    return _each_channel(func, x, *args, **options)


def _max_pool2d(
    func: Any,
    x: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Tensor:
    if x.ndim != 5 or return_indices:
        raise Unsupported
    sizes = (kernel_size, stride or kernel_size, padding, dilation)
    options = (*([each] if isinstance(each, int) else each for each in sizes), ceil_mode)
    return channels.stacked(_MaxPool.apply(channels.grouped(x), options), len(x))


class _MaxPool(torch.autograd.Function):
    """torch's own keeps its whole input, of which the backward pass needs only the shape."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, options: Any) -> Tensor:
        output, indices = F.max_pool2d_with_indices(x, *options)
        ctx.save_for_backward(indices)
        ctx.shape = x.shape
        ctx.options = options
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        like = grad.new_empty(ctx.shape[0], *ctx.shape[2:], ctx.shape[1]).movedim(-1, 1)
        spread = torch.ops.aten.max_pool2d_with_indices_backward
        return spread(grad, like, *ctx.options, *ctx.saved_tensors), None


def _pad(func: Any, x: Tensor, pad: Sequence[int], *args: Any, **options: Any) -> Tensor:
    if not 0 < len(pad) <= 2 * (x.ndim - 3):
        raise Unsupported
    return _each_channel(func, x, pad, *args, **options)


def _drop_channels(
    func: Any, x: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor:
    if x.ndim != _SPATIAL[func] + 3 or (inplace and channels.behind(x) is None):
        raise Unsupported
    whole = channels.grouped(x)
    result = func(whole, p, training, inplace)
    return x if result is whole else channels.stacked(result, len(x))


def written(
    func: Any, x: Any, running_mean: Any = None, running_var: Any = None, *_: Any, **options: Any
) -> list[Tensor]:
    """The statistics that a call to one of ``NORMS`` updates."""
    updates = options.get("training", options.get("use_input_stats"))
    return [each for each in (running_mean, running_var) if updates and each is not None]


def _with_statistics(
    func: Any,
    x: Tensor,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Batch and instance normalisation."""
    statistics = [running_mean, running_var]
    if kept := written(func, x, *statistics, **options):
        if not all(each.is_contiguous() for each in kept):  # the update would go to a copy
            raise Unsupported
        for each in kept:  # torch counts no version for this, and a graph may have saved one
            vars(each if each._base is None else each._base)["_updated"] = True
    # For one image, which is how it sees instance normalisation too, torch's backward pass mixes
    # up the layouts unless both the input and the gradient are contiguous. A view makes that so.
    alone = func is F.instance_norm or x.shape[1] == 1
    whole = channels.grouped(x)
    given = whole.contiguous() if alone else whole
    output = func(given, *map(_joined, [*statistics, weight, bias]), **options)
    output = output.view(-1).view(output.shape) if alone else output
    return channels.stacked(relying_on(weight, output), len(x))


def _group_norm(
    func: Any,
    x: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    if x.numel() == len(x) * num_groups:  # torch refuses one value for each group
        raise Unsupported
    whole = channels.grouped(x)
    if not whole.requires_grad:  # with the channels last, torch 2.6 would crash going backward
        whole = whole.contiguous()
    output = func(whole, num_groups * len(x), _joined(weight), _joined(bias), **options)
    return channels.stacked(relying_on(weight, output), len(x))


def _layer_norm(
    func: Any,
    x: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    shape = tuple(normalized_shape)
    affine = [t for t in (weight, bias) if t is not None]
    # In half precision torch would round once, and this twice.
    unlike = any((t.shape[1:], t.dtype) != (shape, x.dtype) for t in affine)
    if unlike or len(shape) >= x.ndim or x.element_size() < 4:
        raise Unsupported
    output = func(x, shape, **options)
    spread = (len(x), *[1] * (x.ndim - 1 - len(shape)), *shape)
    output = output if weight is None else output * weight.reshape(spread)
    return output if bias is None else output + bias.reshape(spread)


def _joined(per_channel: Tensor | None) -> Tensor | None:
    if per_channel is not None and per_channel.ndim != 2:
        raise Unsupported
    return None if per_channel is None else per_channel.flatten().contiguous()


def _in_all_dimensions(names: str) -> dict[Any, int]:
    return {getattr(F, f"{name}{n}d"): n for name in names.split() for n in (1, 2, 3)}


NORMS = (F.batch_norm, F.instance_norm)
_POOLS = _in_all_dimensions("max_pool avg_pool adaptive_max_pool adaptive_avg_pool")
_DROPOUTS = _in_all_dimensions("dropout")
_SPATIAL = _POOLS | _DROPOUTS
TABLE: Table = [
    (_pool, [*_POOLS]),
    (_max_pool2d, [F.max_pool2d]),  # in place of that
    (_drop_channels, [*_DROPOUTS]),
    (_pad, [F.pad]),
    (_each_channel, [F.interpolate]),
    (_with_statistics, [*NORMS]),
    (_group_norm, [F.group_norm]),
    (_layer_norm, [F.layer_norm]),
]
