"""Centring and scaling each channel of images. A run records it as ``pixels``."""

import math
from typing import Any

import torch
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset

Pixels = dict[str, list[float]]  # each channel's "mean" and "scale"


def rounded(scale: Any, mean: Any, channels: int, dtype: torch.dtype) -> Pixels:
    """So that every machine and thread count gets the same numbers."""
    scale, mean = (torch.as_tensor(each, dtype=dtype).expand(channels) for each in (scale, mean))
    digits = 3
    if dtype == torch.float64 and scale.max() > 0:  # their levels may be of any size
        digits -= math.floor(math.log10(scale.max()))
    scale = scale.round(decimals=digits).clamp(min=10.0**-digits)
    return {"mean": mean.round(decimals=digits).tolist(), "scale": scale.tolist()}


def by_channel(values: list[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *[1] * (like.ndim - 2))


def standardise_(x: Tensor, pixels: Pixels) -> Tensor:
    return x.sub_(by_channel(pixels["mean"], x)).div_(by_channel(pixels["scale"], x))


def standardised(images: Dataset, given: tuple[Any, Any] | None = None) -> Dataset:
    """By the training images, or else by the scale and the mean that are ``given``."""
    x = images.x
    scale, mean = given or torch.std_mean(x, (0, 2, 3), correction=0)
    images.details.encoding["pixels"] = pixels = rounded(scale, mean, x.shape[1], x.dtype)
    for rows, _ in images.sides().values():
        standardise_(rows, pixels)
    return images
