"""``Task``: a loss, and scores that are made from tallies, so that sites can add them up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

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


class Task(ABC):
    """``outputs`` is how many numbers the model gives for a row."""

    score: str  # the name of the main one
    higher_is_better = False
    loss: Callable[..., Tensor]  # of an output and its targets, with a ``reduction``
    curvature: float | None = None  # the most that it curves as a function of the output
    is_quadratic = False
    rows_are_apart = True  # or else one's loss depends on others, and ``scores`` has the main one
    guess = "always answering the mean"  # what the baseline is
    percentages: tuple[str, ...] = ()  # the scores that are shown as such
    # Set where each site has its own intercept, so that only one site's outputs can be compared.
    is_within_sites = False

    def __init__(self, data: Dataset, outputs: int) -> None:
        self.outputs = outputs

    def targets(self, y: Tensor) -> Tensor:
        """As the loss takes them."""
        return y.double()

    @abstractmethod
    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        """A number for each row. Their mean gives the main score."""

    def score_of(self, mean_mark: float) -> float:
        return mean_mark

    def marked(self, output: Tensor, y: Tensor) -> Tally:
        """What the loss and the main score need."""
        return {
            "test_rows": torch.tensor(len(y)),
            "test_loss": self.loss(output, y, reduction="none").double().sum().cpu(),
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


def mean_marks(own: Tally, total: Tally) -> tuple[float, float] | None:
    """One site's, and that of the rest; ``None`` if either has few rows."""
    rows, rest = _rows_here_and_elsewhere(own, total)
    if min(rows, rest) < _FEW_ROWS:
        return None
    return float(own["marks"]) / rows, float(total["marks"] - own["marks"]) / rest


def _rows_here_and_elsewhere(own: Tally, total: Tally) -> tuple[float, float]:
    return float(own["test_rows"]), float(total["test_rows"] - own["test_rows"])
