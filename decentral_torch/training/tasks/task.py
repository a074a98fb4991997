"""``Task``: a loss, and scores that are made from tallies, so that sites can add them up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import listing
from decentral_torch.disclosure import Seats
from decentral_torch.training.data.dataset import Dataset

Tally = dict[str, Tensor]  # float64 sums over rows

_FEW_ROWS = 20
_FAR_MARKS = 9  # times the other sites' mean mark, which is 3 times their RMSE
_FAR_AREA = 0.2
_STANDARD_ERRORS = 4


class Scored(NamedTuple):
    """One site's rows."""

    output: Tensor
    y: Tensor


def added(tallies: Sequence[Tally]) -> Tally:
    return {key: torch.stack([each[key] for each in tallies]).sum(0) for key in tallies[0]}


def reduced(losses: Tensor, reduction: str) -> Tensor:
    return losses if reduction == "none" else getattr(losses, reduction)()


class Task(ABC):
    """``outputs`` is how many numbers the model gives for a row."""

    score: str  # the name of the main one
    higher_is_better = False
    loss: Callable[..., Tensor]  # of an output and its targets, with a ``reduction``
    curvature: float | None = None  # the most that it curves as a function of the output
    is_quadratic = False
    rows_are_apart = True  # or else one's loss depends on others, and ``scores`` has the main one
    score_is_a_mean = True  # of the marks. Or else, too, ``scores`` has it
    guess = "always answering the mean"  # what the baseline is
    percentages: tuple[str, ...] = ()  # the scores that are shown as such
    minor_scores: tuple[str, ...] = ()  # those that the table of sites leaves out
    # Set where each site has its own intercept, so that only one site's outputs can be compared.
    is_within_sites = False

    def __init__(self, data: Dataset, outputs: int) -> None:
        self.outputs = outputs

    def targets(self, y: Tensor) -> Tensor:
        """As the loss takes them."""
        return y.double()

    def class_counts(self, y: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
        """For ``class_weight``: the rows that have each class, and how much of it they have."""
        return None

    def weigh(self, weights: Tensor) -> None:
        raise NotImplementedError

    def condensed(self, output: Tensor, y: Tensor) -> Scored:
        """What the scores need of some rows. It is kept for all of them, so it must be small.

        The methods below get this in place of the model's outputs, which may have the agent first.
        """
        return Scored(output, y)

    def row_losses(self, output: Tensor, y: Tensor) -> Tensor:
        return self.loss(output, y, reduction="none")

    def marked_rows(self, y: Tensor) -> Tensor:
        """Those that count in the mean mark."""
        return torch.ones(len(y), dtype=torch.bool)

    @abstractmethod
    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        """A number for each row. Their mean gives the main score."""

    def score_of(self, mean_mark: float) -> float:
        return mean_mark

    def marked(self, output: Tensor, y: Tensor) -> Tally:
        """What the loss and the main score need."""
        return {
            "test_rows": torch.tensor(len(y)),
            "test_loss": self.row_losses(output, y).double().sum().cpu(),
            "marks": self.marks(output, y).double().sum().cpu(),
        }

    def spread(self, y: Tensor) -> Tensor:
        """What a baseline needs of some targets: by default their count, sum and sum of squares."""
        return torch.stack([y.double().pow(power).sum() for power in range(3)]).cpu()

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        """What the other scores need. Unless ``exact``, it has the same shapes for any rows."""
        return {}

    def cells(self, y: Tensor) -> np.ndarray:
        """How many rows are in each set that ``spread`` or ``tally`` would show by itself.

        By default those are the rows without the commonest target.
        """
        counts = y.unique(dim=0, return_counts=True)[1] if len(y) else torch.zeros(1).long()
        return np.array([len(y) - int(counts.max())])

    def joint_tally(self, sites: Sequence[Scored], seats: Seats) -> tuple[Tally, list[str]]:
        """These sites' share of the ``tally`` under disclosure control, and what it leaves out."""
        return added([self.tally(*own, False) for own in sites]), []

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        """``tally`` also has the spreads ``train`` and ``test``; the other is that of all sites."""
        return {"baseline": None}

    def whole_tally(self, train: Tensor, parts: Sequence[Scored], exact: bool) -> Tally:
        """All that the scores need. ``train`` is a spread, and no ``tally`` spans two ``parts``."""
        tallies = [
            {"test": self.spread(part.y), **self.marked(*part), **self.tally(*part, exact)}
            for part in parts
        ]
        return {"train": train, **added(tallies)}

    def all_scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        rows = float(tally["test_rows"])
        score = self.score_of(float(tally["marks"]) / rows) if rows else None
        return {self.score: score, "baseline": None, **self.scores(tally, pooled_train)}

    def warning_for_site(self, own: Tally, total: Tally) -> str:
        """In words, if one site's scores are far worse than the others' in the ``total``."""
        if self.higher_is_better or not (means := mean_marks(own, total)):
            return ""
        ours, theirs = means
        if not ours > _FAR_MARKS * theirs > 0:
            return ""
        return self.contrast(self.score, self.score_of(ours), self.score_of(theirs))

    def contrast(self, name: str, ours: float, theirs: float) -> str:
        return f"the {name} is {self.shown(name, ours)}, and elsewhere {self.shown(name, theirs)}"

    def warning_about_ranking(self, name: str, own: Tally, total: Tally, error: float) -> str:
        """For a score that is the share of pairs in the right order, with that standard error."""
        rows, rest = _rows_here_and_elsewhere(own, total)
        ours, joint = (self.scores(each, total["train"])[name] for each in (own, total))
        if min(rows, rest) < _FEW_ROWS or ours is None or joint is None:
            return ""
        theirs = min(1.0, joint + (joint - ours) * rows / rest)
        if theirs - ours < max(_FAR_AREA, _STANDARD_ERRORS * error) or ours > 0.5 + error:
            return ""
        return f"the model ranks rows no better than chance: {self.contrast(name, ours, theirs)}"

    def shown(self, name: str, value: float | None) -> str:
        if value is None:
            return "-"
        return format(value, ".1%" if name in self.percentages else ".4g")

    def facts(self, metrics: dict[str, Any], others: Sequence[str]) -> dict[str, str]:
        """Lines for the closing summary, after the main score. ``others`` names the rest."""
        found = {name: self.shown(name, metrics.get(name)) for name in others}
        if metrics["baseline"] is None:
            return found
        return {
            "baseline": f"{self.shown(self.score, metrics['baseline'])}, by {self.guess}"
        } | found

    def idle_loss(self, pooled_train: Tensor) -> float:
        """That of a model whose outputs are all zero; 0 if that says nothing."""
        return 0.0


class TaskByClass(Task):
    """Its main score is also given for each class. All its counts by class are in the tally."""

    higher_is_better = True
    by_class: str  # the name of those scores
    first_class = 0

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self.classes = list(data.classes or ())

    def spread(self, y: Tensor) -> Tensor:
        return torch.tensor([len(y)], dtype=torch.float64)

    def cells(self, y: Tensor) -> np.ndarray:
        return np.zeros(0, int)

    def left_out(self, score: str, is_thin: np.ndarray, seats: Seats) -> list[str]:
        if not is_thin.any():
            return []
        names = listing(np.array(self.classes[self.first_class :])[is_thin])
        return [f"the {score} of {names}, also in the mean, for want of {seats.min_count} rows"]

    def shown(self, name: str, value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    def facts(self, metrics: dict[str, Any], others: Sequence[str]) -> dict[str, str]:
        each = (
            f"{name}: {self.shown(self.score, own)}" for name, own in metrics[self.by_class].items()
        )
        return super().facts(metrics, others) | {"for each class": listing(each, 20)}


def mean_marks(own: Tally, total: Tally) -> tuple[float, float] | None:
    """One site's, and that of the rest; ``None`` if either has few rows."""
    rows, rest = _rows_here_and_elsewhere(own, total)
    if min(rows, rest) < _FEW_ROWS:
        return None
    return float(own["marks"]) / rows, float(total["marks"] - own["marks"]) / rest


def _rows_here_and_elsewhere(own: Tally, total: Tally) -> tuple[float, float]:
    return float(own["test_rows"]), float(total["test_rows"] - own["test_rows"])
