"""Rounding to a few levels, and the bytes that carry the result.

A row of a message is one float32 scale for each ``BLOCK`` entries, and then the levels: a signed
byte each, or two to a byte, each plus 8, with the earlier entry in the low half.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

BLOCK = 256
BITS = {"int8": 8, "int4": 4}


def top_level(bits: int) -> int:
    return (1 << (bits - 1)) - 1


def blocks_in(columns: int) -> int:
    return -(-columns // BLOCK)


def packed_size(columns: int, bits: int) -> int:
    return 4 * blocks_in(columns) + -(-columns * bits // 8)


def quantise(rows: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Whole levels, ``[rows, blocks, BLOCK]``, and the scale of each block. It uses up ``rows``."""
    top = top_level(bits)
    blocks = _blocked(rows)
    largest = torch.maximum(blocks.amax(2, keepdim=True), blocks.amin(2, keepdim=True).neg_())
    # With no coarse, subnormal scale, no level can pass the top one.
    scales = largest.div_(top).float().clamp_(min=torch.finfo(torch.float32).tiny)
    return blocks.div_(scales.to(rows.dtype)).round_(), scales


def restore(levels: Tensor, scales: Tensor, columns: int) -> Tensor:
    """The values, to the same bits at both ends of a link. It uses up ``levels``."""
    return levels.mul_(scales.to(levels.dtype)).flatten(1)[:, :columns]


def pack(levels: Tensor, scales: Tensor, columns: int, bits: int) -> Tensor:
    codes = levels.flatten(1).to(torch.int8).view(torch.uint8)
    if bits == 4:
        codes = codes.add_(8).bitwise_and_(15)
        codes = codes[:, ::2] | codes[:, 1::2] << 4
    head = scales.flatten(1).view(torch.uint8)
    return torch.cat([head, codes[:, : packed_size(columns, bits) - head.shape[1]]], dim=1)


def unpack(message: Tensor, columns: int, bits: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    codes = message[:, 4 * blocks_in(columns) :]
    if bits == 4:
        codes = torch.stack([codes & 15, codes >> 4], dim=2).flatten(1).sub_(8)
    return _blocked(codes.view(torch.int8).to(dtype)), _scales_of(message, columns)


def soundness(columns: int) -> Callable[[Tensor], bool]:
    """A test that whatever a message from outside unpacks to is finite."""
    return lambda message: bool((_scales_of(message, columns) * 128).isfinite().all())


def _scales_of(message: Tensor, columns: int) -> Tensor:
    head = message[:, : 4 * blocks_in(columns)].flatten().clone()
    return head.view(torch.float32).view(len(message), -1, 1)


def _blocked(rows: Tensor) -> Tensor:
    count = blocks_in(rows.shape[1])
    short = -rows.shape[1] % BLOCK
    return (F.pad(rows, (0, short)) if short else rows).reshape(len(rows), count, BLOCK)
