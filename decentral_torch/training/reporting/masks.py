"""A few images with their true and predicted masks. The picture stays where the rows are."""

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch.training import modes
from decentral_torch.training.reporting import pictures
from decentral_torch.training.setup.feed import Rows
from decentral_torch.training.setup.problem import Problem

_SHOWN = 6


@torch.no_grad()
def of_a_few(problem: Problem, model: nn.Module, rows: Rows) -> np.ndarray:
    places = np.unique(np.linspace(0, len(rows) - 1, _SHOWN).round().astype(int))
    images, masks = [], []
    with modes.evaluating(model):
        for x, y in rows[places].pieces(1):
            image, pair = _flat(x[0].cpu(), torch.cat([y, model(x).argmax(1)]).cpu())
            image = image if len(image) == 3 else image[:1]
            low, high = np.quantile(image, [0.005, 0.995])
            images.append(((image - low) / (high - low or 1)).clamp(0, 1).permute(1, 2, 0).numpy())
            masks.append(pair.numpy())
    return pictures.masks_picture(images, masks, problem.encoding["classes"])


def _flat(image: Tensor, masks: Tensor) -> tuple[Tensor, Tensor]:
    """Of a volume, the slice with most of the true mask, seen from the top."""
    if image.ndim == 3:
        return image, masks
    depth = int((masks[0] > 0).sum((0, 1)).argmax()) or image.shape[-1] // 2
    return image[..., depth].rot90(1, (1, 2)), masks[..., depth].rot90(1, (1, 2))
