"""The main score of each agent's own model: on the common test rows, and on those like its own.

Those are its site's, where rows have sites. Otherwise each test row is weighed, so that every
class, or tenth of the targets, counts as it does in the agent's training rows.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from decentral_torch.numbering import numbered
from decentral_torch.training.methods import Method
from decentral_torch.training.partitions import labels_of
from decentral_torch.training.reporting import outputs
from decentral_torch.training.setup.feed import Rows
from decentral_torch.training.tasks import Scored, Task

_AT_ONCE = 1 << 22  # rows, times the agents

_Pair = tuple[float | None, float | None]
Scores = dict[str, dict[str, float | None]]  # by agent, and then "common" and "own"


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
    def __init__(self, method: Method, y: Tensor, least: int, trained_on: Tensor) -> None:
        """``y`` has the targets that are scored. An own score on under ``least`` rows is hidden."""
        self._method = method
        self._least = max(1, least)
        self._trained_on = trained_on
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

    def __call__(self, test: Rows, places: Any, joint: Scored) -> Scores:
        """On the test rows at those ``places``. ``joint`` has the joint model's outputs."""
        problem = self._method.problem
        found = self._scores(test, self._strata[places], joint)
        pairs = zip(problem.agents, found, strict=True)
        return {problem.names[i]: {"common": common, "own": own} for i, (common, own) in pairs}

    def on_validation(self, rows: Rows, joint: Scored) -> dict[str, float | None]:
        problem = self._method.problem
        found = self._scores(rows, np.zeros(len(rows), int), joint)
        return {problem.names[i]: own[0] for i, own in zip(problem.agents, found, strict=True)}

    def _scores(self, rows: Rows, strata: np.ndarray, joint: Scored) -> list[_Pair]:
        method, task = self._method, self._method.problem.task
        agents = len(method.replicas)
        if not len(rows):
            return [(None, None)] * agents
        pieces: Iterable[Scored] = outputs.of_each(method.problem, method.replicas, rows)
        if method.agents_agree and not method.problem.private:
            count = max(1, _AT_ONCE // agents)
            pairs = zip(joint.output.split(count), joint.y.split(count), strict=True)
            pieces = (Scored(output[None], y) for output, y in pairs)
        if task.rows_are_apart and task.score_is_a_mean:
            return self._means(pieces, strata)
        each, targets = zip(*pieces, strict=True)
        return self._from_tallies(torch.cat(each, 1), torch.cat(targets), strata)

    def _means(self, pieces: Iterable[Scored], strata: np.ndarray) -> list[_Pair]:
        task = self._method.problem.task
        sums = np.zeros((5, len(self._method.replicas)))
        sizes = np.bincount(strata)
        done = 0
        for output, y in pieces:
            counts = task.marked_rows(y).cpu().numpy()
            kinds = strata[done : (done := done + len(y))][counts]
            marks = task.marks(output, y).double().cpu().numpy()[:, counts]
            weights = self._counts[:, kinds].toarray() / sizes[kinds]
            own = np.where(weights > 0, marks, 0) * weights  # a mark may be infinite
            parts = marks, np.ones_like(marks), own, weights, weights > 0
            for total, part in zip(sums, parts, strict=True):
                total += part.sum(1)
        return [
            (
                task.score_of(common / rows) if rows else None,
                task.score_of(own / weight) if n >= self._least else None,
            )
            for common, rows, own, weight, n in sums.T.tolist()
        ]

    def _from_tallies(self, outputs: Tensor, y: Tensor, strata: np.ndarray) -> list[_Pair]:
        task = self._method.problem.task

        def score(output: Tensor, y: Tensor) -> Any:
            return task.scores(task.tally(output, y, True), self._trained_on)[task.score]

        agents = len(self._method.replicas)
        common = [score(output, y) for output in outputs] * (agents // len(outputs))
        found = []
        for i, output in enumerate(outputs.expand(agents, *outputs.shape[1:])):
            own = torch.from_numpy(self._counts[[i]].toarray()[0, strata] > 0)
            has_own = self._by_site and own.sum() >= self._least
            found.append((common[i], score(output[own], y[own]) if has_own else None))
        return found
