"""The main score of each agent's own model: on the common test rows, and on those like its own.

Those are its site's, where rows have sites. Otherwise each test row is weighed, so that every
class, or tenth of the targets, counts as it does in the agent's training rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from decentral_torch.numbering import numbered
from decentral_torch.training.methods import Method
from decentral_torch.training.partitions import labels_of
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks import Task

_AT_ONCE = 1 << 23  # activations in one forward pass

Scores = dict[str, dict[str, float | None]]  # by agent, and then "common" and "own"


def rows_at_once(problem: Problem, models: int) -> int:
    return problem.settings.model.rows_at_once or max(1, _AT_ONCE // (problem.activations * models))


def over_agents(task: Task, agents: list[dict[str, float | None]]) -> dict[str, float]:
    """The worst and the mean of their scores."""
    worst = min if task.higher_is_better else max
    found = {}
    for rows, word in (("common", "agent"), ("own", "own")):
        if scores := [score for each in agents if (score := each[rows]) is not None]:
            found[f"worst_{word}_{task.score}"] = worst(scores)
            found[f"mean_{word}_{task.score}"] = sum(scores) / len(scores)
    return found


class AgentScores:
    def __init__(self, method: Method, y: Tensor, least: int) -> None:
        """``y`` has the targets that are scored. An own score on under ``least`` rows is hidden."""
        self._method = method
        self._least = max(1, least)
        problem, data = method.problem, method.problem.data
        self._by_site = data.details.sites is not None
        if data.details.sites is not None:
            tested = data.details.test_sites
            both = np.r_[data.details.sites, data.details.sites[:0] if tested is None else tested]
            train, test = np.split(numbered(both)[1], [len(data.y)])
        else:
            train, test = labels_of(data), labels_of(data, y.cpu())
        rows = [problem.shards[agent] for agent in problem.agents]
        places = np.repeat(np.arange(len(rows)), list(map(len, rows))), train[np.concatenate(rows)]
        shape = len(rows), 1 + max(train.max(initial=0), test.max(initial=0))
        self._counts = sparse.csc_array((np.ones(len(places[0])), places), shape)
        self._strata = test[: len(y)]

    def __call__(self, x: Tensor, y: Tensor, rows: Any, tally: Callable[..., Any]) -> Scores:
        """On those ``rows`` of the test's. ``tally(model, x, y)`` is for a task like Cox's."""
        method = self._method
        problem = method.problem
        strata = self._strata[rows]
        replicas = method.replicas.eval()
        task = problem.task
        found: list[tuple[Any, Any]] = [(None, None)] * len(replicas)
        if len(y) and task.rows_are_apart:
            sums = np.zeros((4, len(replicas)))
            sizes = np.bincount(strata)
            count = rows_at_once(problem, len(replicas))
            for start in range(0, len(y), count):
                part, labels, kinds = (each[start : start + count] for each in (x, y, strata))
                output = replicas(part.expand(len(replicas), *part.shape))
                marks = task.marks(output, labels).double().cpu().numpy()
                weights = self._counts[:, kinds].toarray() / sizes[kinds]
                own = np.where(weights > 0, marks, 0) * weights  # a mark may be infinite
                sums += [each.sum(1) for each in (marks, own, weights, weights > 0)]
            found = [
                (
                    task.score_of(common / len(y)),
                    task.score_of(own / weight) if n >= self._least else None,
                )
                for common, own, weight, n in sums.T.tolist()
            ]
        elif len(y):
            for i, replica in enumerate(replicas):
                own = torch.from_numpy(self._counts[[i]].toarray()[0, strata] > 0)
                has_own = self._by_site and own.sum() >= self._least
                common = None if method.is_direct else tally(replica, x, y)
                found[i] = common, tally(replica, x[own], y[own]) if has_own else None
        replicas.train()
        pairs = zip(problem.agents, found, strict=True)
        return {problem.names[i]: {"common": common, "own": own} for i, (common, own) in pairs}
