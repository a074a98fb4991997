"""Nested tensors and plain data, as JSON and raw bytes. Nothing is pickled."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree


def outlined(tree: Any) -> tuple[Any, list[Tensor]]:
    """With each tensor's type and shape in its place, and the tensors' bytes."""
    tensors: list[Tensor] = []

    def outline(tensor: Tensor) -> dict[str, Any]:
        tensors.append(_raw(tensor.detach()))
        return {"_tensor": [str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]}

    return pytree.tree_map_only(Tensor, outline, tree), tensors


def filled(outline: Any, read: Callable[[int], Tensor]) -> Any:
    """``read`` gives the next so many bytes, in memory of their own."""

    def fill(leaf: Any) -> Any:
        if not _is_outline(leaf):
            return leaf
        dtype = getattr(torch, leaf["_tensor"][0])
        shape = torch.Size(leaf["_tensor"][1])
        return read(shape.numel() * dtype.itemsize).view(dtype).view(shape)

    return pytree.tree_map(fill, outline, is_leaf=_is_outline)


def _is_outline(node: Any) -> bool:
    return isinstance(node, dict) and "_tensor" in node


def _raw(tensor: Tensor) -> Tensor:
    # A lone entry counts as contiguous whatever its stride, which a view as bytes refuses.
    return tensor.contiguous().as_strided([tensor.numel()], [1]).view(torch.uint8)


def to_bytes(tree: Any) -> bytearray:
    outline, tensors = outlined(tree)
    heading = json.dumps(outline).encode() + b"\n"
    sizes = [len(heading), *map(len, tensors)]
    data = bytearray(sum(sizes))
    data[: len(heading)] = heading
    places = torch.frombuffer(data, dtype=torch.uint8).split(sizes)[1:]
    for place, tensor in zip(places, tensors, strict=True):
        place.copy_(tensor)
    return data


def from_bytes(data: bytes | bytearray) -> Any:
    start = data.index(b"\n") + 1
    outline = json.loads(data[:start])

    def read(size: int) -> Tensor:
        nonlocal start
        start += size
        return torch.from_numpy(np.frombuffer(data, np.uint8, size, start - size).copy())

    return filled(outline, read)
