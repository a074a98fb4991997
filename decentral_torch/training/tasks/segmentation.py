"""A target that is a mask of class numbers, where 0 is the background and -1 is ignored.

Dice is MONAI's without the background: an image's is the mean over the classes that it truly has.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.disclosure import Seats
from decentral_torch.training.backbones.hub import needed
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.task import Scored, Tally, TaskByClass, added, reduced

_SURE = 30.0  # a logit
_STEPS = 4096  # to which a site rounds each image's Dice


class Segmentation(TaskByClass):
    score = "dice"
    by_class = "class_dice"
    first_class = 1
    minor_scores = ("baseline",)

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        losses = needed("monai.losses", "imaging", "segmentation")
        self._dice = losses.DiceLoss(include_background=False, reduction="none")
        self._weights: Tensor | None = None
        self.loss = self._loss

    def targets(self, y: Tensor) -> Tensor:
        return y.long()

    def class_counts(self, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return (y > 0).sum(0).cpu().numpy(), y.sum(0).cpu().numpy()

    def weigh(self, weights: Tensor) -> None:
        self._weights = weights

    def condensed(self, output: Tensor, y: Tensor) -> Scored:
        """Each image's loss, and its Dice for each class; and its pixels of each class."""
        if output.ndim > y.ndim + 1:
            each = [self.condensed(own, y) for own in output]
            return Scored(torch.stack([own.output for own in each]), each[0].y)
        size = len(self.classes)
        said = output.argmax(1).where(y >= 0, -1)
        truth, predicted, both = (_counts(each, size) for each in (y, said, y.where(said == y, -1)))
        dice = 2 * both.double() / (truth + predicted).clamp(min=1)
        losses = self._loss(output, y, "none").double()
        return Scored(torch.cat([losses[:, None], dice[:, 1:]], 1), truth)

    def row_losses(self, output: Tensor, y: Tensor) -> Tensor:
        return output[:, 0]

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return output[..., 1:].sum(-1) / (y[:, 1:] > 0).sum(1).clamp(min=1)

    def marked_rows(self, y: Tensor) -> Tensor:
        return (y[:, 1:] > 0).any(1)

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        found = {"dice": output[:, 1:].sum(0), "images": (y[:, 1:] > 0).sum(0)}
        found["marked"] = self.marked_rows(y).sum()
        return {key: each.double().cpu() for key, each in found.items()}

    def joint_tally(self, sites: Sequence[Scored], seats: Seats) -> tuple[Tally, list[str]]:
        """A class that too few images have is left out of the mean too, which would show it."""
        is_thin = seats.thin([self.class_counts(own.y)[0][1:] for own in sites])
        tallies = []
        for output, y in sites:
            kept = torch.from_numpy(np.r_[True, ~is_thin]).to(y.device)
            output, y = (output * kept * _STEPS).round() / _STEPS, y * kept
            tallies.append(
                self.tally(output, y, False) | {"marks": self.marks(output, y).sum().cpu()}
            )
        return added(tallies), self.left_out("Dice", is_thin, seats)

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        if not tally.get("marked"):
            return {"dice": None, self.by_class: dict.fromkeys(self.classes[1:])}
        pairs = zip(tally["dice"].tolist(), tally["images"].tolist(), strict=True)
        each = [total / images if images else None for total, images in pairs]
        found = {"dice": float(tally["marks"] / tally["marked"]), "baseline": None}
        return found | {self.by_class: dict(zip(self.classes[1:], each, strict=True))}

    def _loss(self, output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
        """The cross-entropy, and Dice's over the classes that the image has, as in the score.

        An ignored pixel is background beyond doubt.
        """
        classes = torch.arange(output.shape[1], device=y.device).view(-1, *[1] * (y.ndim - 1))
        known, y = (y >= 0)[:, None], y.clamp(min=0)
        logs = output.where(known, _SURE * (classes == 0).to(output.dtype)).log_softmax(1)
        truth = (y[:, None] == classes).to(output.dtype)
        has = truth[:, 1:].flatten(2).amax(2)
        dice = (self._dice(logs.exp(), truth).flatten(1) * has).sum(1) / has.sum(1).clamp(min=1)
        weights = None if self._weights is None else self._weights.to(output)
        entropy = F.nll_loss(logs, y, weights, reduction="none")
        return reduced(dice + entropy.flatten(1).mean(1), reduction)


def _counts(masks: Tensor, size: int) -> Tensor:
    """Of each class in each image."""
    places = (
        masks.flatten(1) + 1 + (size + 1) * torch.arange(len(masks), device=masks.device)[:, None]
    )
    return places.flatten().bincount(minlength=len(masks) * (size + 1)).view(-1, size + 1)[:, 1:]
