"""Gradients that stand far out. A member judges from its own and the total, so nothing is sent."""

import logging
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.step.summed.passes import Numbers

log = logging.getLogger(__name__)

_SUDDEN = 30  # times the largest entry of any earlier total
_FAR = 10  # times the other members'
_EVERY = 100  # steps
_ADVICE = "check the units of this site's inputs and targets, and its loss"


class Outliers:
    """``warnings`` has the first of each kind."""

    def __init__(self) -> None:
        self.largest = 0.0
        self.warnings: dict[str, str] = {}

    def note(self, peak: float, step: int) -> None:
        """A total's largest entry, which all members find alike."""
        if 0 < _SUDDEN * self.largest <= peak:
            text = (
                f"the joint gradient of step {step:,} was {peak / self.largest:.3g} times the "
                "largest before it, and may have ruined the model; look for a bad row or a lower "
                "lr, and resume from a checkpoint before that step"
            )
            self.warnings.setdefault("sudden", text)
            log.warning("%s", text)
        self.largest = max(self.largest, peak)

    def is_due(self, peak: float, step: int) -> bool:
        """For ``compare``, which takes a pass over the model."""
        is_sudden = peak >= _SUDDEN * self.largest
        return is_sudden or step % _EVERY == 0 or step.bit_count() == 1

    def compare(self, totals: Iterable[tuple[Numbers, Tensor]], share: float, step: int) -> None:
        """``share`` is our part of the total's weight."""
        squares: Any = 0.0
        for numbers, total in totals:
            own = numbers.rows.sum(0, dtype=torch.float64) * numbers.gain
            squares = squares + torch.stack([own.square().sum(), (total - own).square().sum()])
        ours, theirs = map(math.sqrt, squares.tolist())
        # Near the optimum the others' gradients add up to minus ours, whatever their number.
        self._judge("gradient", ours, theirs, min(1.0, (1 - share) / share), step)

    def compare_loss(self, own: float, mean: float, share: float, step: int) -> None:
        self._judge("loss", own, (mean - share * own) / (1 - share), 1.0, step)

    def _judge(self, what: str, ours: float, theirs: float, gain: float, step: int) -> None:
        if what not in self.warnings and 0 <= _FAR * theirs < gain * ours:
            times = f"{ours / theirs:.3g} times" if theirs else "far larger than"
            text = f"in step {step:,} this site's {what} was {times} the other sites'; {_ADVICE}"
            self.warnings[what] = text
            log.warning("%s", text)
