"""``augment=[...]``: random changes to a batch of images or volumes, and to their masks alike."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.checks import unknown

_Pair = tuple[Tensor, Tensor | None]
_Draw = Callable[[int, int], Tensor]  # numbers between -1 and 1, of that shape


class Augment:
    """Each row is changed by its own draws, and by nothing of another row."""

    def __init__(self, names: Sequence[str]) -> None:
        if strange := [name for name in names if name not in _CHANGES]:
            raise unknown("change in augment", strange[0], _CHANGES)
        self.names = list(names)

    def check(self, shape: Sequence[int]) -> None:
        if len(shape) not in (3, 4):
            raise ValueError(f"augment needs images or volumes, and these rows are {list(shape)}")
        if "turn" in self.names and shape[1] != shape[2]:
            raise ValueError(f"augment=[turn] needs square images, and these are {list(shape[1:])}")

    def __call__(self, x: Tensor, masks: Tensor | None, seed: int) -> _Pair:
        generator = torch.Generator().manual_seed(seed)

        def draw(rows: int, columns: int) -> Tensor:
            return torch.rand(rows, columns, generator=generator) * 2 - 1

        for name in self.names:
            x, masks = _CHANGES[name](x, masks, draw)
        return x, masks


def _for_half(
    change: Callable[[Tensor], Tensor], x: Tensor, masks: Tensor | None, draw: _Draw
) -> _Pair:
    """``change`` gets channels, and its first two axes after them are the image's plane."""
    chosen = (draw(len(x), 1) > 0).view(-1, *[1] * (x.ndim - 1))
    if masks is not None:
        masks = change(masks[:, None]).where(chosen, masks[:, None])[:, 0]
    return change(x).where(chosen, x), masks


def _flip(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    """Left and right, which is a volume's first axis."""
    axis = 3 if x.ndim == 4 else 2
    return _for_half(lambda each: each.flip(axis), x, masks, draw)


def _vflip(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    axis = 2 if x.ndim == 4 else 3
    return _for_half(lambda each: each.flip(axis), x, masks, draw)


def _turn(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    x, masks = _for_half(lambda each: each.rot90(1, (2, 3)), x, masks, draw)
    return _for_half(lambda each: each.flip(2, 3), x, masks, draw)


def _crop(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    """As after padding by an eighth. The border's pixels are repeated."""
    for axis, side in enumerate(x.shape[2:], 2):
        shifts = (draw(len(x), 1) * (side // 8 + 0.5)).round().long()
        shape = [len(x), *(side if each == axis else 1 for each in range(1, x.ndim))]
        places = (torch.arange(side) + shifts).clamp(0, side - 1).view(shape).expand(x.shape)
        x = x.gather(axis, places)
        masks = None if masks is None else masks.gather(axis - 1, places[:, 0])
    return x, masks


def _rotate(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    angles = draw(len(x), 1)[:, 0] * math.radians(15)
    matrices = torch.eye(x.ndim - 2).repeat(len(x), 1, 1)
    aspect = x.shape[2] / x.shape[3]  # the grid counts each side as 2
    matrices[:, 0, 0] = matrices[:, 1, 1] = angles.cos()
    matrices[:, 0, 1] = angles.sin() / aspect
    matrices[:, 1, 0] = -angles.sin() * aspect
    return _warped(x, masks, matrices)


def _zoom(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    return _warped(x, masks, torch.eye(x.ndim - 2) * 1.2 ** draw(len(x), 1)[:, :, None])


def _warped(x: Tensor, masks: Tensor | None, matrices: Tensor) -> _Pair:
    backwards = F.pad(matrices.flip(1, 2), (0, 1)).to(x.dtype)  # torch counts the last axis first
    grid = F.affine_grid(backwards, list(x.shape), align_corners=False)
    if masks is not None:
        moved = F.grid_sample(masks[:, None].to(x.dtype), grid, "nearest", "border", False)
        masks = moved[:, 0].to(masks.dtype)
    return F.grid_sample(x, grid, "bilinear", "border", False), masks


def _contrast(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    gains, offsets = draw(2, len(x)).to(x.dtype).view(2, -1, *[1] * (x.ndim - 1))
    return x * (1 + gains / 5) + offsets / 5, masks


def _noise(x: Tensor, masks: Tensor | None, draw: _Draw) -> _Pair:
    return x + draw(len(x), x[0].numel()).view(x.shape).to(x.dtype) / 6, masks


_CHANGES = {
    "flip": _flip,
    "vflip": _vflip,
    "turn": _turn,
    "crop": _crop,
    "rotate": _rotate,
    "zoom": _zoom,
    "contrast": _contrast,
    "noise": _noise,
}
