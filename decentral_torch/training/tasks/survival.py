"""A target that is a time. A row's ``y`` has it, whether it ended in the event, and its site."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.disclosure import Seats
from decentral_torch.fits import cox_losses
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.tasks.task import Scored, Tally, Task, added, reduced

_BLUR = 0.1


def partial_loss(output: Tensor, y: Tensor, reduction: str = "mean") -> Tensor:
    """Cox's, among the rows that are given together."""
    return reduced(cox_losses(output[:, 0], *y.unbind(1)), reduction)


class Survival(Task):
    score = "concordance"
    higher_is_better = True
    rows_are_apart = False
    guess = "chance"

    def __init__(self, data: Dataset, outputs: int) -> None:
        super().__init__(data, outputs)
        self.loss = partial_loss

    def marks(self, output: Tensor, y: Tensor) -> Tensor:
        """The score is one of pairs, and comes from the tally."""
        return torch.zeros_like(output[..., 0])

    def spread(self, y: Tensor) -> Tensor:
        return torch.tensor([len(y), y[:, 1].sum()], dtype=torch.float64)

    def tally(self, output: Tensor, y: Tensor, exact: bool) -> Tally:
        counts = pairs(output[:, 0].cpu().numpy(), *y.T.cpu().numpy())
        return {"pairs": torch.tensor(counts, dtype=torch.float64)}

    def shown(self, name: str, value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    def warning_for_site(self, own: Tally, total: Tally) -> str:
        events = max(1.0, float(own["test"][1]))
        return self.warning_about_ranking(self.score, own, total, (12 * events) ** -0.5)

    def cells(self, y: Tensor) -> np.ndarray:
        return np.array([int(y[:, 1].sum())])

    def joint_tally(self, sites: Sequence[Scored], seats: Seats) -> tuple[Tally, list[str]]:
        """A site's number of pairs can follow from its events alone, so its weight is blurred."""
        tallies = [self.tally(*own, False) for own in sites]
        for tally, own in zip(tallies, sites, strict=True):
            secret = hashlib.sha256(own.y[:, :2].double().cpu().numpy().tobytes()).digest()
            tally["pairs"] *= 1 + _BLUR * (int.from_bytes(secret[:8], "little") / 2**63 - 1)
        return added(tallies), []

    def scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        right, compared = tally["pairs"].tolist() if "pairs" in tally else (0, 0)
        return {"concordance": right / compared if compared else None, "baseline": 0.5}


def pairs(risk: np.ndarray, time: np.ndarray, event: np.ndarray, site: np.ndarray) -> list[float]:
    """Harrell's, within sites: those in the right order, with half for a tie; and all of them."""
    order = np.lexsort((-event, time, site))
    risk, time, event, site = (each[order] for each in (risk, time, event, site))
    block = np.cumsum(np.r_[False, (np.diff(np.c_[site, time, event], axis=0) != 0).any(1)])
    dead = np.flatnonzero(event)
    # An event is compared with the rows from the next block to its site's end.
    starts, ends = (np.searchsorted(each, each[dead], "right") for each in (block, site))
    rank = np.unique(risk, return_inverse=True)[1]
    compared = int((ends - starts).sum())
    lower = 0
    own = rank[dead]
    # Each round sorts by one more bit of the ranks, and keeps the rows that match so far.
    for bit in reversed(range(int(rank.max(initial=0)).bit_length())):
        is_one = (rank >> bit) & 1 == 1
        ours = (own >> bit) & 1 == 1
        zeros = np.r_[0, np.cumsum(~is_one)]
        lower += int((zeros[ends] - zeros[starts])[ours].sum())
        starts, ends = (np.where(ours, zeros[-1] + i - zeros[i], zeros[i]) for i in (starts, ends))
        rank = np.r_[rank[~is_one], rank[is_one]]
    return [lower + int((ends - starts).sum()) / 2, compared]
