"""torchvision's ResNet, for grey images too."""

from torch import Tensor
from torchvision.models import ResNet


class AnyColourResNet(ResNet):
    """A hook could do this, but would keep the replicas from being batched."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.expand(-1, 3, -1, -1))
