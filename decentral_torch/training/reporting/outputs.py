"""Running models over rows, a few at a time, and keeping what the scores need."""

from collections.abc import Iterator

import torch
from torch import nn

from decentral_torch import Replicas
from decentral_torch.training import modes
from decentral_torch.training.setup.feed import Rows
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.task import Scored

_AT_ONCE = 1 << 23  # activations in one forward pass


def rows_at_once(problem: Problem, models: int) -> int:
    return problem.settings.model.rows_at_once or max(1, _AT_ONCE // (problem.activations * models))


@torch.no_grad()
def scored(problem: Problem, model: nn.Module, rows: Rows) -> Scored:
    given = rows if len(rows) else problem.batches.rows[:1]  # some models refuse an empty batch
    with modes.evaluating(model):
        pieces = given.pieces(rows_at_once(problem, 1))
        parts = [problem.task.condensed(model(x), y) for x, y in pieces]
    return Scored(*(torch.cat(each)[: len(rows)] for each in zip(*parts, strict=True)))


@torch.no_grad()
def of_each(problem: Problem, replicas: Replicas, rows: Rows) -> Iterator[Scored]:
    """The rows in order, some at a time, with the agent first in the outputs."""
    with modes.evaluating(replicas):
        for x, y in rows.pieces(rows_at_once(problem, len(replicas))):
            yield problem.task.condensed(replicas(x.expand(len(replicas), *x.shape)), y)
