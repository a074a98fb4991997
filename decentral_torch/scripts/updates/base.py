"""What the updates have in common."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer
from decentral_torch.scripts.gradients import GradientWatch
from decentral_torch.scripts.options import Options
from decentral_torch.scripts.progress import Progress
from decentral_torch.scripts.schedule import Schedule
from decentral_torch.scripts.weights import Weights

log = logging.getLogger(__name__)

Closure = Callable[[], Any] | None


@dataclass
class Parts:
    options: Options
    weights: Weights
    schedule: Schedule
    progress: Progress
    live: Callable[[], AbstractContextManager[None]]  # around whatever involves the other sites
    updated: Callable[[], None]  # the joint model has taken a step


class Update:
    """``engine`` is the ``DecentralizedOptimizer`` that makes the sums, or the gossip.

    Attributes:
        weight: of this site's rows, against an average site's.
        is_torn: whether the model is now in no state to resume from.
    """

    holds_equal_models = True
    shares_moments = False
    is_behind = False
    local_steps = 1  # in the last update
    engine: DecentralizedOptimizer
    watch: GradientWatch

    def __init__(self, parts: Parts, **place: Any) -> None:
        self.parts = parts
        self.progress = parts.progress
        self.optimizer = parts.schedule.optimizer
        self.privacy = parts.options.privacy
        self.weight = 1.0
        self.is_torn = False
        model = parts.weights.model
        if isinstance(model, Sequence | nn.ModuleList):  # which would be taken for several agents
            raise TypeError("federate takes one module; put a list's modules in an nn.ModuleDict")
        own = {"compression": parts.options.compression, "privacy": self.privacy, **place}
        own |= {"balance": parts.options.balance, "deadline": parts.options.deadline}
        self.engine = DecentralizedOptimizer(model, lr=1.0, **own, **self._settings())
        self.watch = GradientWatch(parts.weights.parameters.values())

    @property
    def is_accumulating(self) -> bool:
        """Whether a gradient is waiting for a later batch's."""
        return self.watch.is_fresh

    def step(self, real: Callable[..., Any], closure: Closure) -> Any:
        """``real`` is the optimizer's own."""
        if not self.progress.is_skipping:
            return self._step(real, closure)
        loss = evaluated(closure)
        self._skip()
        return loss

    def end_pass(self) -> None:
        """The loop over batches has ended."""

    def before_a_call(self) -> None:
        """Or before an epoch."""

    def gradients(self) -> dict[str, Tensor]:
        """Those that are joint already, and have yet to be used."""
        return {}

    def _settings(self) -> dict[str, Any]:
        private = sorted(self.parts.weights.private)
        groups = [{"params": private, "private": True}] if private else []
        return {"algorithm": "summed", "param_groups": groups}

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        raise NotImplementedError

    def _skip(self) -> None:
        self.watch.rest()
        if self.privacy:
            self.privacy.take_draw()
        self.parts.updated()

    def _is_beyond_the_budget(self) -> bool:
        """Steps that a crash undid are not refunded, so the script's last ones are left out."""
        if self.privacy and self.progress.steps < self.privacy.steps <= self.engine.steps:
            log.warning("this step is left out, since its budget went on one that a crash undid")
            return True
        return False


def evaluated(closure: Closure) -> Any:
    with torch.enable_grad():
        return closure() if closure else None
