"""The built-in models. Each takes one row's ``shape`` and the number of ``outputs``."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

from decentral_torch.checks import real, whole
from decentral_torch.training.declarations import Model


@Model(is_linear=True)
class Linear(nn.Linear):
    """Starts at zero, since its problems are convex."""

    def __init__(self, shape: Sequence[int], outputs: int, bias: bool = True) -> None:
        super().__init__(math.prod(shape), outputs, bias)
        for param in self.parameters():
            nn.init.zeros_(param)

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(input.flatten(1), self.weight, self.bias)


@Model(is_shallow=True)
def mlp(
    shape: Sequence[int], outputs: int, hidden: int | Sequence[int], dropout: float
) -> nn.Module:
    widths = hidden if isinstance(hidden, list | tuple) else [hidden]
    sizes = [math.prod(shape), *(whole("model.hidden", width) for width in widths)]
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, width in pairwise(sizes):
        layers += [nn.Linear(inputs, width), nn.ReLU()]
        if real("model.dropout", dropout, high=1):
            layers.append(nn.Dropout(dropout))
    return nn.Sequential(*layers, nn.Linear(sizes[-1], outputs))


def cnn(shape: Sequence[int], outputs: int) -> nn.Module:
    _need_images("cnn", shape)
    layers: list[nn.Module] = []
    for inputs, width in pairwise([shape[0], 16, 32]):
        convolution = nn.Conv2d(inputs, width, 3, padding=1)
        layers += [convolution, nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)]
    pixels = math.ceil(shape[1] / 4) * math.ceil(shape[2] / 4)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * pixels, outputs))


def tanh_cnn(shape: Sequence[int], outputs: int) -> nn.Module:
    """Tramèr and Boneh's, which is small and bounded, and so learns well through noise."""
    _need_images("tanh_cnn", shape)
    sides = [(((side - 4) // 2) - 4) // 2 for side in shape[1:]]
    if min(sides) < 1:
        raise ValueError(f"model=tanh_cnn needs 16 pixels a side, and these have {list(shape[1:])}")
    return nn.Sequential(
        *(nn.Conv2d(shape[0], 16, 8, 2, padding=2), nn.Tanh(), nn.MaxPool2d(2, 1)),
        *(nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1), nn.Flatten()),
        *(nn.Linear(32 * math.prod(sides), 32), nn.Tanh(), nn.Linear(32, outputs)),
    )


def resnet18(shape: Sequence[int], outputs: int) -> nn.Module:
    """torchvision's, so that its state dict loads there. Grey is repeated over three channels."""
    from torchvision.models.resnet import BasicBlock

    from decentral_torch.training.resnet import AnyColourResNet

    _need_images("resnet18", shape)
    return AnyColourResNet(BasicBlock, [2, 2, 2, 2], num_classes=outputs)


def _to_colour(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    """The hook that pickles of an earlier ``resnet18`` name."""
    return inputs[0].expand(-1, 3, -1, -1)


def _need_images(name: str, shape: Sequence[int]) -> None:
    if len(shape) != 3:
        raise ValueError(
            f"model={name} needs images, and these rows have shape {list(shape)}; use model=mlp"
        )
