"""A linear head on features that never train."""

from typing import Any

import torch
from torch import Tensor, nn


def as_read(x: Tensor, pixels: dict[str, list[float]] | None) -> Tensor:
    """Images as they were before the trainer standardised them: from 0 to 1, for 8 bits."""
    if not pixels:
        return x
    scale, mean = (x.new_tensor(pixels[key])[:, None, None] for key in ("scale", "mean"))
    return x * scale + mean


class FixedFeatures(nn.Module):
    """The base is no part of the module. So all copies share it, and it is never saved or sent."""

    base_checksum: str

    def __init__(self, base: nn.Module, width: int, outputs: int) -> None:
        super().__init__()
        self._base = _Shared(base)
        self.head = nn.Linear(width, outputs)
        for param in self.head.parameters():
            nn.init.zeros_(param)

    @torch.no_grad()
    def features(self, x: Tensor) -> Tensor:
        return self._base.like(x)(x)  # type: ignore[no-any-return]

    def forward(self, x: Tensor) -> Tensor:
        """Of images, or of their features."""
        return self.head(self.features(x) if x.ndim > 2 else x)  # type: ignore[no-any-return]


class _Shared:
    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._kind: tuple[Any, Any] = (torch.device("cpu"), torch.float32)

    def like(self, x: Tensor) -> nn.Module:
        if self._kind != (kind := (x.device, x.dtype)):
            self._module.to(*kind)
            self._kind = kind
        return self._module

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self
