"""Scores of the average model and of each agent. Every process must take part."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer, Replicas
from decentral_torch.training.data.dataset import rows_by_value
from decentral_torch.training.methods.auto import Choice
from decentral_torch.training.reporting.slope import Slope
from decentral_torch.training.running.processes import Processes
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.losses import predicted_class
from decentral_torch.training.tasks.scores import Answers, Scorer, ranked

_GLANCE = 2000  # rows that an evaluation before the last one looks at
_AT_ONCE = 1 << 23  # activations in one forward pass


class Closing(NamedTuple):
    """What the last evaluation leaves for the pictures and the verdict."""

    answers: Answers  # at a site, for its own rows
    confusion: np.ndarray
    ranks: np.ndarray | None
    idle_loss: float


class Evaluation:
    closing: Closing

    def __init__(
        self, problem: Problem, processes: Processes, batches: Batches, choice: Choice
    ) -> None:
        data = problem.data
        self.held_out = data.x_test is not None
        self._processes, self._choice, self._loss = processes, choice, problem.loss
        self._batches, self._away = batches, frozenset[int]()
        self._train = batches.x, batches.y
        # With nothing held out, the scores are those of all the training rows.
        self._test = self._train
        if data.x_test is not None and data.y_test is not None:
            self._test = problem.cast(data.x_test), problem.targets(data.y_test)
        elif (processes.size > 1 or problem.sites) and not problem.company:
            self._test = problem.cast(data.x), problem.targets(data.y)
        self._glances = [
            _thinned(self._train, _GLANCE // processes.size),
            _thinned(self._test, _GLANCE),
        ]
        self._classifies, self._activations = bool(data.classes), problem.activations
        self._agents = problem.topology.num_agents
        self._unit = data.details.encoding.get("target", {}).get("scale", 1.0)
        self._scorer = Scorer(data.classes, self._unit)
        self._trained_on = self._scorer.spread(data.y.numpy())
        self._slope = Slope.of(problem)
        self._site_of = data.details.test_sites
        self._sites: dict[str, tuple[int, list[float]]] = {}  # their training rows, and targets
        if (sites := data.details.sites) is not None:
            for rows in rows_by_value(sites):
                self._sites[str(sites[rows[0]])] = (
                    len(rows),
                    self._scorer.spread(data.y.numpy()[rows]),
                )
        self.score = "accuracy" if self._classifies else "rmse"

    @torch.no_grad()
    def __call__(
        self, replicas: Replicas, optimizer: DecentralizedOptimizer, step: int, *, final: bool
    ) -> tuple[dict[str, Any], nn.Module]:
        if (away := optimizer.presence.away) != self._away:
            self._leave_out(away)
        train, (x, y) = (self._train, self._test) if final else self._glances
        average = optimizer.average_model().eval()
        losses = self._losses(self._outputs(average, train[0]), train[1])
        output = self._outputs(average, x)
        marks = self._marks(output, y)

        replicas.eval()
        rows = max(1, _AT_ONCE // (self._activations * len(replicas)))
        each = sum(
            self._marks(replicas(part.expand(len(replicas), *part.shape)), labels).sum(1)
            for part, labels in zip(x.split(rows), y.split(rows), strict=True)
        )
        replicas.train()
        mine = [
            float(losses.mean()) * len(self._train[1]) if len(losses) else 0.0,
            len(self._train[1]),
            optimizer.traffic.bytes,
        ]
        reports = self._processes.gather([*mine, (torch.as_tensor(each) / len(y)).tolist()])
        loss, count, sent, means = zip(*reports, strict=True)
        every = [self._score(mean) for part in means for mean in part]
        scores = [score for agent, score in enumerate(every) if agent not in away] or every

        point = torch.cat([param.flatten() for param in average.parameters()])
        metrics: dict[str, Any] = {
            "steps": step,
            "loss": sum(loss) / max(1, sum(count)),
            "test_loss": float(self._losses(output, y).mean()),
            self.score: self._score(float(marks.mean())),
            f"worst_agent_{self.score}": min(scores) if self._classifies else max(scores),
            f"mean_agent_{self.score}": sum(scores) / len(scores),
            "consensus_error": optimizer.consensus_error(),
            "sparsity": 1 - int(point.count_nonzero()) / len(point),
            "rounds": optimizer.traffic.rounds,
            "bytes": sum(sent),
        }
        answers = Answers.of(output, y)
        metrics |= self._scorer.scores(
            self._scorer.tally(self._trained_on, answers), self._trained_on
        )
        if not self.held_out:
            del metrics["test_loss"]
        if self._choice.solution is not None:
            offset = float((point.cpu() - self._choice.solution).norm())
            metrics["distance"] = math.sqrt(self._agents) * math.hypot(
                offset, metrics["consensus_error"]
            )
            if (bound := self._choice.bound(step)) is not None:
                metrics["distance_bound"] = bound
        if final and self._site_of is not None:
            metrics["sites"] = self._by_site(marks.cpu().numpy(), answers, self._site_of, every)
        if final:
            scorer = self._scorer
            ranks = ranked(answers) if scorer.binary else None
            idle = scorer.idle_loss(self._trained_on)
            self.closing = Closing(answers, scorer.confusion(answers), ranks, idle)
            if self._slope:
                parts = self._processes.gather(self._slope.totals(average, *self._train).tolist())
                metrics["slope"] = self._slope.steepest(average, torch.tensor(np.sum(parts, 0)))
        return metrics, average

    def _leave_out(self, away: frozenset[int]) -> None:
        """The training loss is over the rows of the agents that are there."""
        batches, self._away = self._batches, away
        kept = torch.from_numpy(~np.isin(batches.holder, list(away)))
        self._train = (batches.x[kept], batches.y[kept]) if away else (batches.x, batches.y)
        self._glances[0] = _thinned(self._train, _GLANCE // self._processes.size)

    def _by_site(
        self, marks: np.ndarray, answers: Answers, site_of: np.ndarray, scores: list[float]
    ) -> dict[str, Any]:
        tested, found = {site_of[rows[0]]: rows for rows in rows_by_value(site_of)}, {}
        for i, (site, (count, train)) in enumerate(self._sites.items()):
            rows = tested.get(site, np.zeros(0, int))
            found[site] = {
                "rows": count,
                "test_rows": len(rows),
                self.score: self._score(float(marks[rows].mean())) if len(rows) else None,
                f"agent_{self.score}": scores[min(i, len(scores) - 1)],
                **self._scorer.scores(
                    self._scorer.tally(train, answers.some(rows)), self._trained_on
                ),
            }
        return found

    def _outputs(self, model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return torch.cat([model(part) for part in x.split(max(1, _AT_ONCE // self._activations))])

    def _losses(self, output: Tensor, y: Tensor) -> Tensor:
        return self._loss(output, y, reduction="none").double()

    def _marks(self, output: Tensor, y: Tensor) -> Tensor:
        """For each row, whether it is right, or its squared error."""
        marks = predicted_class(output) == y if self._classifies else (output[..., 0] - y).square()
        return marks.double()

    def _score(self, mean_mark: float) -> float:
        return mean_mark if self._classifies else self._unit * math.sqrt(mean_mark)


def _thinned(rows: tuple[Tensor, Tensor], most: int) -> tuple[Tensor, Tensor]:
    if len(rows[1]) <= most:
        return rows
    chosen = torch.from_numpy(
        np.random.default_rng(0).choice(len(rows[1]), max(1, most), replace=False)
    )
    return rows[0][chosen], rows[1][chosen]
