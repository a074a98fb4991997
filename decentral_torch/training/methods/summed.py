"""Training on sums."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import needs_closure
from decentral_torch.training.methods.optimizer import Optimizing, Stepped
from decentral_torch.training.methods.weights import shared_statistics, weigh_statistics
from decentral_torch.training.setup.problem import Problem

log = logging.getLogger(__name__)

_AT_ONCE = 1 << 23  # activations in one pass


class Summing(Optimizing):
    takes = (*Stepped.takes, "prox", "compression", "faults", "balance")
    sends_as = "summed"
    uses_graph = False
    agents_agree = True

    def __init__(self, problem: Problem, algorithm: Any) -> None:
        super().__init__(problem, algorithm)
        usual, clock, agents = problem.batch_size, problem.clock, problem.agents
        self._measures_its_pace = self.settings.balance and not clock
        if not self.settings.balance:
            return
        if usual is None:
            raise ValueError("balance makes a slow site's batches smaller, so give a batch_size")
        if clock:
            self.batches.sizes = clock.balance(usual)[agents.start : agents.stop]
        elif problem.federation.size == 1:
            log.info("All agents are equally fast here, so balance needs clock.slow to act on")

    def _take_a_step(self) -> None:
        problem, optimizer = self.problem, self.optimizer
        if self._measures_its_pace and problem.batch_size:
            self.batches.sizes = [optimizer.batch_size(problem.batch_size)] * len(problem.agents)
        if (
            not problem.federation.site
            or self._ridge
            or needs_closure(self.settings.optimizer_class)
        ):
            super()._take_a_step()
            return
        optimizer.zero_grad()
        *earlier, last = self._pieces()
        with self._statistics_by_rows():
            for piece in earlier:
                problem.backward(self.replicas, *piece)
            (loss,) = problem.losses(self.replicas, *last)
        self._route = self.replicas.route
        optimizer.backward_and_step(loss)

    def _differentiate(self) -> Tensor:
        """With the ridge in the loss, which a line search reads."""
        with self._statistics_by_rows():
            loss = super()._differentiate()
        if not self._ridge:
            return loss
        squares = sum(param.detach().square().sum() for param in self.replicas.parameters())
        return loss + self._ridge * self.optimizer.penalty_scale * squares

    @contextmanager
    def _statistics_by_rows(self) -> Iterator[None]:
        problem = self.problem
        if not self._has_unequal_statistics:
            yield
            return
        each = [shared_statistics(replica, problem.private) for replica in self.replicas]
        joint = [statistic.clone() for statistic in each[0]]
        yield
        mean = problem.weights.mean() * self.optimizer.penalty_scale
        for own, weight in zip(each, self.weights.tolist(), strict=True):
            weigh_statistics(own, joint, weight / mean)

    @cached_property
    def _has_unequal_statistics(self) -> bool:
        problem = self.problem
        return bool(np.ptp(problem.weights) and shared_statistics(problem.model, problem.private))

    def _pieces(self) -> Iterator[tuple[Any, Any, Tensor]]:
        x, y = self.batches.at(self.step)
        if not (torch.is_tensor(x) and self._rows_are_apart):
            yield x, y, self.weights
            return
        rows = max(32, _AT_ONCE // (self.problem.activations * len(x)))
        for inputs, targets in zip(x.split(rows, 1), y.split(rows, 1), strict=True):
            yield inputs, targets, self.weights * (inputs.shape[1] / x.shape[1])

    @cached_property
    def _rows_are_apart(self) -> bool:
        """Known only of torch's own layers and our models, and not of those that normalise."""
        kinds = [type(module) for module in self.problem.model.modules()]
        is_known = all(
            kind.__module__.startswith(("torch.nn.", "decentral_torch.")) for kind in kinds
        )
        is_known &= self.problem.task.rows_are_apart
        return is_known and not any("BatchNorm" in kind.__name__ for kind in kinds)
