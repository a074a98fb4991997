"""A target that is a class."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from decentral_torch.checks import listing
from decentral_torch.disclosure import Seats
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks import calibration, ranks
from decentral_torch.training.tasks.task import Scored, Tally, Task, mean_marks, reduced

MOST_CONFUSED = 40  # classes
_FAR_ACCURACY = 0.3
_STEPS = 16  # of a row, to which a site rounds its placements


def logistic(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    return F.binary_cross_entropy_with_logits(output.squeeze(-1), y, reduction=reduction)


def predicted_class(output: Tensor) -> Tensor:
    return (output[..., 0] > 0).to(torch.int64) if output.shape[-1] == 1 else output.argmax(-1)


def chances(output: Tensor) -> Tensor:
    """Of each class."""
    logits = output if output.shape[1] > 1 else torch.cat([torch.zeros_like(output), output], 1)
    return logits.softmax(1)


class Answers(NamedTuple):
    """For some rows. With two classes, ``values`` are the log odds."""

    truth: np.ndarray
    classes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, output: Tensor, y: Tensor) -> "Answers":
        values = output[:, 1] - output[:, 0] if output.shape[1] == 2 else output[:, 0]
        parts = (y.long(), predicted_class(output), values.double())
        return cls(*(part.cpu().numpy() for part in parts))

    def ranked(self, binned: bool = False) -> np.ndarray:
        return ranks.ranked(self.values, self.truth, binned)

    def confusion(self, size: int) -> np.ndarray:
        """With a row for each true class."""
        return np.bincount(self.truth * size + self.classes, minlength=size**2).reshape(size, size)


class Classification(Task):
    score = "accuracy"
    higher_is_better = True
    percentages = ("accuracy", "balanced_accuracy", "sensitivity", "specificity")
    minor_scores = ("balanced_accuracy", "brier", "calibration_error")

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self._classes = list(data.classes or ())
        self.loss, self.curvature = (logistic, 0.25) if outputs == 1 else (F.cross_entropy, 0.5)

    def targets(self, y: Tensor) -> Tensor:
        return y.double() if self.outputs == 1 else y

    def class_counts(self, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self.cells(y), self.cells(y)

    def weigh(self, weights: Tensor) -> None:
        """A batch's loss is not divided by its weights, so that all rows' losses add up."""
        plain = self.loss

        def loss(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
            return reduced(
                plain(output, y, reduction="none") * weights.to(output)[y.long()], reduction
            )

        self.loss = loss
        self.curvature = self.curvature and self.curvature * float(weights.max())

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        return predicted_class(output) == y

    def spread(self, y: Tensor) -> Tensor:
        return y.long().cpu().bincount(minlength=len(self._classes)).double()

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        answers = Answers.of(output, y)
        size = len(self._classes)
        found = {}
        if size <= MOST_CONFUSED:
            found["confusion"] = answers.confusion(size)
        else:
            found["right"] = np.bincount(
                answers.truth[answers.truth == answers.classes], None, size
            )
        if size == 2 and self.is_within_sites:
            found["placements"] = np.array(placements(answers))
        elif size == 2:
            found["ranks"] = answers.ranked(not exact)
        if size == 2 and (exact or not self.is_within_sites):
            found |= calibration.tally(answers.values, answers.truth)
        return {key: torch.from_numpy(counts).double() for key, counts in found.items()}

    def cells(self, y: Tensor) -> np.ndarray:
        return self.spread(y).long().numpy()

    def joint_tally(self, sites: Sequence[Scored], seats: Seats) -> tuple[Tally, list[str]]:
        """The rows with one answer are a bin of scores, and must be enough like any other."""
        answers = [Answers.of(*own) for own in sites]
        size = len(self._classes)
        if size > MOST_CONFUSED:
            return {}, []
        if size == 2:
            return of_two_classes(answers, seats, self.is_within_sites)
        if seats.thin([np.bincount(own.classes, minlength=size) for own in answers]).any():
            return {}, [f"the confusion matrix, {_rare_answer(seats)}"]
        return {"confusion": _confusion(answers, size)}, []

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        test = tally["test"].tolist()
        found: dict[str, Any] = {"baseline": _share(test[int(pooled_train.argmax())], sum(test))}
        if len(test) == 2:
            auc = -1.0
            if "ranks" in tally:
                auc = ranks.area_of_counts(tally["ranks"].numpy())
            elif "rank_sum" in tally:
                auc = ranks.area(float(tally["rank_sum"]), *test)
            elif "placements" in tally and all(test):
                auc = float(tally["placements"]) / test[1]
            found |= {"auc": auc if auc >= 0 else None, "sensitivity": None, "specificity": None}
            if "confusion" in tally:
                right = tally["confusion"].diagonal().tolist()
                found["specificity"], found["sensitivity"] = map(_share, right, test)
            if auc >= 0:
                found["auc_interval"] = ranks.interval(auc, *test)
            found |= calibration.scores(tally)
        found["balanced_accuracy"] = _balanced_accuracy(tally)
        for key, counts in (("class_counts", tally["train"].tolist()), ("test_class_counts", test)):
            found[key] = dict(zip(self._classes, map(int, counts), strict=True))
        return found

    def warning_for_site(self, own: Tally, total: Tally) -> str:
        counts = own["test"].tolist()
        if len(counts) == 2:
            error = math.sqrt((sum(counts) + 1) / (12 * max(1, math.prod(counts))))
            return self.warning_about_ranking("auc", own, total, error)
        means = mean_marks(own, total)
        if not means or means[1] - means[0] < max(_FAR_ACCURACY, 2 / math.sqrt(sum(counts))):
            return ""
        return self.contrast(self.score, *means)

    def shown(self, name: str, value: float | None) -> str:
        return f"{value:.3f}" if name == "auc" and value is not None else super().shown(name, value)

    def facts(self, metrics: dict[str, Any], others: Sequence[str]) -> dict[str, str]:
        counts, tested = metrics.get("class_counts"), metrics.get("test_class_counts")
        commonest = repr(max(counts, key=counts.get)) if counts else "the commonest class"
        baseline = self.shown(self.score, metrics["baseline"])
        found = {"baseline": f"{baseline}, by always answering {commonest}"}
        if not counts:
            return found
        if max(counts.values()) > 2 * min(counts.values()):
            name = "balanced_accuracy"
            found["balanced accuracy"] = self.shown(name, metrics.get(name))
        if "auc" in metrics:
            negative, positive = counts
            title = "AUC within sites" if self.is_within_sites else "AUC"
            found[title] = self.shown("auc", metrics["auc"])
            if ends := metrics.get("auc_interval"):
                found[title] += f" (95% interval {ends[0]:.3f} to {ends[1]:.3f})"
            for key, name in (("sensitivity", positive), ("specificity", negative)):
                if tested:
                    share = self.shown(key, metrics[key])
                    found[key] = f"{share} of the {tested[name]:,} rows that are {name!r}"
            if metrics.get("brier") is not None:
                off, brier = metrics["calibration_error"], metrics["brier"]
                found["calibration"] = f"chances are off by {off:.3f}; Brier score {brier:.3f}"
        found["trained on"] = listing((f"{n:,} of {name!r}" for name, n in counts.items()), 10)
        return found

    def idle_loss(self, pooled_train: Tensor) -> float:
        return math.log(len(self._classes))


def of_two_classes(
    answers: list[Answers], seats: Seats, is_within_sites: bool = False
) -> tuple[Tally, list[str]]:
    """The answers and any bins of scores are tested together, which saves two round trips."""
    bins = None if is_within_sites else ranks.Bins(seats, [own.values for own in answers])
    cells = given = [np.bincount(own.classes, minlength=2) for own in answers]
    if bins:
        cells = [np.r_[pair] for pair in zip(given, bins.counts(), strict=True)]
    flags = []
    for theirs in seats.count(cells)[0]:
        edges = bins.edges_to_remove(theirs[2:]) if bins else np.zeros(0, bool)
        flags.append(np.r_[seats.are_thin(theirs[:2]), theirs[:2] < seats.min_count, edges])
    is_thin, is_short, removed = np.split(seats.anywhere(flags), [2, 4])
    if bins:
        pairs = zip(bins.ranks(removed), answers, strict=True)
        key = "rank_sum"
        sums = [rank[own.truth == 1].sum() for rank, own in pairs]
    else:  # rounded, or their denominators would give each site's count of negative rows
        key = "placements"
        sums = [round(placements(own) * _STEPS) / _STEPS for own in answers]
    tally = {key: torch.tensor(math.fsum(sums), dtype=torch.float64)}
    if not is_thin.any():
        if bins:
            odds, truths = [own.values for own in answers], [own.truth for own in answers]
            tally |= calibration.joint_tally(odds, truths, bins, seats)
        return tally | {"confusion": _confusion(answers, 2)}, []
    rare = int(is_thin.argmax())
    if is_short[1 - rare]:
        return tally, [f"sensitivity and specificity, {_rare_answer(seats)}"]
    # The accuracy less the baseline would show those few rows' classes too.
    merged = [
        own._replace(classes=np.full_like(own.classes, 1 - rare))
        if n[rare] < seats.min_count
        else own
        for own, n in zip(answers, given, strict=True)
    ]
    tally["confusion"] = _confusion(merged, 2)
    tally["marks"] = tally["confusion"].trace()
    return tally, [f"a few answers, which count as the other class, {_rare_answer(seats)}"]


def _confusion(answers: list[Answers], size: int) -> Tensor:
    return torch.from_numpy(np.sum([own.confusion(size) for own in answers], 0)).double()


def _rare_answer(seats: Seats) -> str:
    return f"since under {seats.min_count} rows of some site's others get one of the answers"


def placements(answers: Answers) -> float:
    """Over one site's positive rows, the sum of the shares of its negative rows that each outranks.

    Their mean over all sites is Janes and Pepe's adjusted AUC. It needs no site's count of events.
    """
    own = ranks.area_of_counts(answers.ranked())
    return float(answers.truth.sum()) * (own if own >= 0 else 0.5)


def _balanced_accuracy(tally: Tally) -> float | None:
    """The mean recall of the classes that have rows."""
    right = tally["confusion"].diagonal() if "confusion" in tally else tally.get("right")
    rows = tally["test"]
    return None if right is None or not rows.any() else float((right / rows)[rows > 0].mean())


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
