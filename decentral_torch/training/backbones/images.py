"""``model=timm``: a pretrained image network, whole or as fixed features under a new head."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from decentral_torch.checks import digest, flag, whole
from decentral_torch.sketches import checksum
from decentral_torch.training.backbones.fixed import FixedFeatures, as_read
from decentral_torch.training.backbones.hub import needed, opening
from decentral_torch.training.declarations import Model, Recipe

_LEAST_SIDE = 64  # most networks shrink an image 32 times
_FROZEN = Model(
    recipe=Recipe(lr=0.01, batch_size=64),
    private_recipe=Recipe(0.01, (0.5, 0.999), "full", sample_rate=0.2),
    has_fixed_features=True,
    is_shallow=True,
    base_keys=("name",),
    folder_keys=("name",),
)


@Model(
    recipe=Recipe(lr=2e-4, batch_size=16),
    evaluations=5,
    glance=200,
    in_turn=True,
    folder_keys=("name",),
    when={"frozen": _FROZEN},
)
def timm(
    name: str,
    shape: Sequence[int],
    outputs: int,
    frozen: bool = False,
    size: int | None = None,
    pixels: dict[str, list[float]] | None = None,
    is_restored: bool = False,
) -> nn.Module:
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise ValueError(
            f"model=timm needs grey or colour images, and these rows are {list(shape)}"
        )
    frozen = flag("model.frozen", frozen)
    network = _open(str(name), 0 if frozen else outputs, frozen or not is_restored)
    whole_network = _Network(network, _size(network, shape, size), pixels)
    if not frozen:
        return whole_network.train()
    whole_network.eval().requires_grad_(False)
    with torch.no_grad():
        width = whole_network(torch.zeros(1, *shape)).shape[1]
    model = FixedFeatures(whole_network, width, outputs)
    weights = sorted(checksum(each) for each in network.state_dict().values())
    model.base_checksum = f"checksum {digest(weights):08x}"
    return model


class _Network(nn.Module):
    """It brings the trainer's pixels to the size and the scale that the network was trained on."""

    def __init__(
        self, network: Any, size: list[int], pixels: dict[str, list[float]] | None
    ) -> None:
        super().__init__()
        self.network = network
        self._size = size
        self._pixels = pixels
        self._usual = {key: list(network.pretrained_cfg[key]) for key in ("mean", "std")}

    def forward(self, x: Tensor) -> Tensor:
        if self._pixels:  # a user's own rows are as the user made them
            mean, scale = (x.new_tensor(each)[:, None, None] for each in self._usual.values())
            x = (as_read(x, self._pixels) - mean) / scale
        if list(x.shape[2:]) != self._size:
            x = F.interpolate(x, self._size, mode="bilinear")
        return self.network(x.expand(-1, len(self._usual["mean"]), -1, -1))  # type: ignore[no-any-return]

    def train(self, mode: bool = True) -> "_Network":
        """BatchNorm keeps its pretrained statistics. A site's small batch would give its own."""
        super().train(mode)
        for layer in self.modules():
            if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                layer.eval()
        return self


def _open(name: str, outputs: int, pretrained: bool) -> Any:
    library = needed("timm", "imaging", "model=timm")
    own = name.removeprefix("hf-hub:").removeprefix("hf_hub:")
    if Path(name).is_dir():
        place = f"local-dir:{name}"
    elif "/" in own.removeprefix("timm/"):
        place = f"hf-hub:{own}"
    else:
        place = own.removeprefix("timm/")
    with opening(name):
        return library.create_model(place, pretrained=pretrained, num_classes=outputs)


def _size(network: Any, shape: Sequence[int], given: int | None) -> list[int]:
    config = network.pretrained_cfg
    if config.get("fixed_input_size"):
        if given not in (None, config["input_size"][1]):
            raise ValueError(f"this network takes only model.size={config['input_size'][1]}")
        return list(config["input_size"][1:])
    if given is not None:
        return [whole("model.size", given)] * 2
    return [max(side, _LEAST_SIDE) for side in shape[1:]]
