"""The tally of all sites' rows, under disclosure control. No row is withheld from a score.

Where a breakdown would rest on too few rows, the breakdown is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch import disclosure
from decentral_torch.disclosure import Seats
from decentral_torch.federation import Outgoing
from decentral_torch.training.setup import algorithm
from decentral_torch.training.setup.settings import Settings
from decentral_torch.training.tasks import Task, ranks
from decentral_torch.training.tasks.task import Scored, Tally, added

SCORES = Outgoing(
    "the model's loss and scores on its rows, and what a baseline needs of their targets",
    details=("at the end. Its own scores stay with it",),
)
_OF_CLASSES = "for classes: its counts by class and by answer, and its rows' ranks, summed"
_OF_TWO_CLASSES = "with two: the sums of its chances and outcomes in up to 11 bins of chances"
_OF_LABELS = "for each label: its counts of rows, and their ranks, summed"
_OF_MASKS = "for each class: its count of images, and their Dice, summed"
_OF_SURVIVAL = "its count of events, and a blurred count of pairs in the right order"
UNCHECKED = Outgoing("the model's loss and scores on its rows, however few, with no checks")


class Joint(NamedTuple):
    tally: Tally | None  # the share of the sites here; ``None`` if no score may be added up
    hidden: list[str]  # the keys of the scores that it lacks
    notes: list[str]
    has_validation: bool = False  # whether enough rows are in the scores on those


def sends(settings: Settings, task: str | None) -> list[Outgoing]:
    """``task`` is ``None`` while it is unknown."""
    least = settings.config["data"].get("min_count")  # our own sources of sites' files have one
    may_be_classes = task in ("classification", None)
    found: list[Outgoing] = []
    details = []
    if may_be_classes:
        details += [_OF_CLASSES, _OF_TWO_CLASSES]
    others = {"survival": _OF_SURVIVAL, "multilabel": _OF_LABELS, "segmentation": _OF_MASKS}
    if task is None and not settings.source.is_table:
        details += [_OF_LABELS, _OF_MASKS]
    elif task in others:
        details.append(others[task])
    has_ranks = (may_be_classes and not settings.site_effects) or task == "multilabel"
    if (
        settings.model.is_linear
        and not settings.method.only_scores
        and settings.batch_size is None
        and not algorithm.may_be_direct(settings)
    ):
        details.append("and the loss's gradient, to tell whether the fit has settled")
    if settings.rules.disclosure_control and least != 1:
        found += [disclosure.CHECKS, SCORES.detailed(*details)]
        if has_ranks:
            found.append(ranks.BINS)
        if least is not None:
            return found
        details.append("only if all sites have the same rows")
    if has_ranks:
        details.append("with two classes: each one's rows in 4,096 bins of odds")
    return [*found, UNCHECKED.detailed(*details)]


def guarded(
    task: Task, seats: Seats, train: Sequence[Tensor], test: Sequence[Scored], val: Sequence[int]
) -> Joint:
    """Each site's training targets, what it scores, and its count of validation rows."""
    cells = [
        np.r_[len(y), len(own.y), count, task.cells(y), task.cells(own.y)]
        for y, own, count in zip(train, test, val, strict=True)
    ]
    rows, (of_val,), of_targets = np.split(seats.thin(cells), [2, 3])
    of_train, of_test = (each.any() for each in np.split(of_targets, 2))
    few = f"under {seats.min_count} rows"
    if rows.any():
        return Joint(None, [], [f"joint scores, since some site's others score or train on {few}"])
    notes = []
    if of_val:
        notes.append(f"scores on the validation rows, since some site's others have {few}")
    tally = added([task.marked(*own) for own in test])
    tally["train"] = torch.stack([task.spread(y) for y in train]).sum(0)
    if of_train:
        tally["train"].zero_()
    tally["test"] = torch.stack([task.spread(own.y) for own in test]).sum(0)
    if not (of_train or of_test):
        more, left_out = task.joint_tally(test, seats)
        return Joint(tally | more, [], notes + left_out, not of_val)
    tally["test"] = torch.zeros_like(tally["test"])
    hidden = ["test_class_counts", "class_counts"] if of_train else ["test_class_counts"]
    notes.append(f"scores by outcome, since some site's others have {few} of one")
    return Joint(tally, hidden, notes, not of_val)
