"""``model=unet``: MONAI's residual U-Net, for images and volumes of any size."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn

from decentral_torch.checks import whole
from decentral_torch.training.backbones.hub import needed
from decentral_torch.training.declarations import Model, Recipe


@Model(recipe=Recipe(lr=0.01, batch_size=8, muon_lr=0.03), evaluations=10, glance=200, in_turn=True)
class UNet(nn.Module):
    """It normalises each image by itself, so sites, small batches and privacy change nothing."""

    def __init__(
        self, shape: Sequence[int], outputs: int, widths: Sequence[int] = (16, 32, 64, 128)
    ) -> None:
        super().__init__()
        if len(shape) not in (3, 4):
            raise ValueError(
                f"model=unet needs images or volumes, and these rows are {list(shape)}"
            )
        if not isinstance(widths, list | tuple) or len(widths) < 2:
            raise ValueError(f"model.widths lists the channels of two or more levels, got {widths}")
        self._multiple = 2 ** (len(widths) - 1)
        self.network = needed("monai.networks.nets", "imaging", "model=unet").UNet(
            spatial_dims=len(shape) - 1,
            in_channels=shape[0],
            out_channels=outputs,
            channels=[whole("model.widths", width) for width in widths],
            strides=[2] * (len(widths) - 1),
            num_res_units=2,
        )

    def forward(self, x: Tensor) -> Tensor:
        """Each side is padded until it can be halved at every level, and leaves more than one."""
        sides = x.shape[2:]
        more = [max(-side % self._multiple, 2 * self._multiple - side) for side in sides]
        padded = F.pad(x, [end for each in reversed(more) for end in (0, each)]) if any(more) else x
        output: Tensor = self.network(padded)
        for axis, side in enumerate(sides, 2):
            output = output.narrow(axis, 0, side)
        return output
