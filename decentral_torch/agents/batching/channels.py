"""The layouts in which one operator serves all agents. For a convolution their channels lie side
by side, and last.

Rules pass ``[agents, batch, channels, ...]`` views of these along, so a network is converted once.
"""

import torch
from torch import Tensor


def grouped(x: Tensor) -> Tensor:
    """``[batch, agents · channels, ...]``, with the channels last in memory."""
    if (whole := behind(x)) is not None:
        return whole
    last = x.permute(1, *range(3, x.ndim), 0, 2).flatten(-2)
    return last.clone(memory_format=torch.contiguous_format).movedim(-1, 1)


def stacked(whole: Tensor, agents: int) -> Tensor:
    view = whole.unflatten(1, (agents, -1)).transpose(0, 1)
    vars(view)["_whole"] = whole
    return view


def batch_last(rows: Tensor) -> Tensor:
    """``[agents, features, batch]``, in which linear layers work."""
    return rows.mT if (last := behind(rows, "_last")) is None else last


def turned(last: Tensor) -> Tensor:
    view = last.mT
    vars(view)["_last"] = last
    return view


def behind(x: Tensor, layout: str = "_whole") -> Tensor | None:
    """What ``x`` is such a view of. Working on that keeps the views out of the backward pass."""
    return vars(x).get(layout)


def forget(x: Tensor) -> Tensor:
    """For a tensor that goes back to the user."""
    vars(x).pop("_whole", None)
    vars(x).pop("_last", None)
    return x
