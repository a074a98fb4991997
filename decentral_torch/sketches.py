"""Short texts that tell tensors apart. ``checks.close`` compares them."""

import zlib
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

_MARGINS = {8: 1e-12, 4: 3e-6, 2: 1e-4}  # by the size of an entry


def checksum(*tensors: Tensor) -> str:
    """Equal for the same bits."""
    total = 0
    flat = (tensor.detach().reshape(-1) for tensor in tensors if tensor.numel())
    for piece in (piece for tensor in flat for piece in tensor.split(1 << 20)):
        # A copy, since numpy() would end the tensor's sharing.
        copy = torch.empty(len(piece), dtype=piece.dtype, device="cpu").copy_(piece)
        total = zlib.crc32(copy.view(torch.uint8).numpy().data, total)
    return f"checksum {total:08x}"


def fingerprint(*tensors: Tensor) -> list[int]:
    """Their checksum's halves, each with its square. ``are_all_equal`` reads the totals."""
    value = int(checksum(*tensors)[-8:], 16)
    return [half**power for half in divmod(value, 1 << 16) for power in (1, 2)]


def are_all_equal(members: int, *totals: int) -> bool:
    """Numbers are all equal only if their variance is zero."""
    return all(members * totals[i + 1] == totals[i] ** 2 for i in (0, 2))


def are_far(pairs: Iterable[tuple[Tensor, Tensor]]) -> bool:
    """Whether tensors are further from their means than unlike machines' rounding takes them."""
    distance = size = 0.0
    for ours, mean in pairs:
        distance += float((ours - mean).square().sum())
        size += float(mean.square().sum())
    return distance > 1e-8 * size


def sketch(tensor: Tensor, precision: torch.dtype | None = None) -> str:
    """Close for numbers that differ only as two machines' last bits do.

    A checksum of rounded numbers would not do: among millions, one lies on a boundary.
    """
    if not (tensor.is_floating_point() and tensor.numel()):
        return checksum(tensor)
    margin = _MARGINS.get((precision or tensor.dtype).itemsize, 1e-4)
    return " ".join(f"{value:.13f}±{margin:.1e}" for value in random_sums(tensor).tolist())


def random_sums(tensor: Tensor) -> Tensor:
    """Three numbers, of about size 1."""
    rows = tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1)
    draw = np.random.RandomState(0).uniform
    sums = torch.zeros(())
    squares = torch.zeros(())
    for piece in rows.split(max(1, (1 << 16) // rows.shape[1])):
        piece = piece.to("cpu", torch.float64, copy=True).nan_to_num_(3.0, 5.0, -5.0)
        sums = sums + torch.from_numpy(draw(-1, 1, (2, len(piece)))) @ piece
        squares = squares + piece.square_().sum(0)
    # Each column counts by its own size, so that a large one hides no change in a small one.
    sizes = squares.sqrt() + 1e-4 * squares.max().sqrt() + 1e-300
    found = torch.vstack([sums / sizes, sizes.log()]) @ torch.from_numpy(draw(-1, 1, len(sizes)))
    return found / len(sizes) ** 0.5
