"""``class_weight``: how much each class counts in the loss."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch import disclosure
from decentral_torch.checks import listing, real, unknown
from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.training.setup.settings import Settings
from decentral_torch.training.tasks import Task

log = logging.getLogger(__name__)

COUNTS = Outgoing("its count of each class, for class_weight=balanced")


def sends(settings: Settings) -> list[Outgoing]:
    return [disclosure.CHECKS, COUNTS] if settings.class_weight == "balanced" else []


def apply(
    given: Any,
    task: Task,
    classes: Sequence[str],
    sites: list[Tensor],
    federation: Federation,
    least: int,
) -> None:
    """``sites`` has the training targets of each whose rows are here."""
    if task.class_counts(sites[0]) is None:
        raise ValueError("class_weight is for the built-in tasks with classes; leave it out")
    weights = (
        _balanced(task, sites, federation, least)
        if given == "balanced"
        else _listed(given, classes)
    )
    shown = (
        f"{name} {weight:.3g}"
        for name, weight in zip(classes, weights.view(-1, len(classes))[-1], strict=True)
    )
    log.info("Class weights: %s", listing(shown, 20))
    task.weigh(weights)


def _balanced(task: Task, sites: list[Tensor], federation: Federation, least: int) -> Tensor:
    """As scikit-learn has it: every class then counts alike."""
    found: list[Any] = [task.class_counts(y) for y in sites]
    seats = Seats(federation, least, "the class weights")
    if least > 1 and seats.thin([rows.ravel() for rows, _ in found]).any():
        raise ValueError(
            f"class_weight=balanced would tell of a class that under {least} rows of some site's "
            "others have; give the weights, as in class_weight=[1,10]"
        )
    counts = seats.total([amounts for _, amounts in found], COUNTS)
    mean = counts.sum(0) / np.count_nonzero(counts, 0).clip(1)
    return torch.from_numpy(np.where(counts > 0, mean / counts.clip(1), 1.0))


def _listed(given: Any, classes: Sequence[str]) -> Tensor:
    if isinstance(given, dict):
        named = {str(name): weight for name, weight in given.items()}
        if strange := [name for name in named if name not in classes]:
            raise unknown("class in class_weight", strange[0], classes)
        given = [named.get(name, 1.0) for name in classes]
    if not isinstance(given, list) or len(given) != len(classes):
        raise ValueError(
            f"class_weight is balanced, or has a weight for each of {listing(classes)}"
        )
    return torch.tensor([real("class_weight", each) for each in given], dtype=torch.float64)
