"""A site's scores: its own as training goes on, and at the end the totals over all sites."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from decentral_torch import DecentralizedOptimizer, Replicas
from decentral_torch.training.methods.auto import Choice
from decentral_torch.training.reporting.evaluation import Closing, Evaluation
from decentral_torch.training.running.processes import Processes
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.scores import Answers, Tally, added, area, ranked

_TALLIES = ("rows", "loss", "test_rows", "test_loss", "marks", "own_marks", "bytes")


class SiteEvaluation(Evaluation):
    def __init__(
        self, problem: Problem, processes: Processes, batches: Batches, choice: Choice
    ) -> None:
        super().__init__(problem, processes, batches, choice)
        assert problem.company
        self._site, self._names = problem.company.site, problem.names
        counted = problem.data.details.site_rows
        # A site too small to hold out a row adds nothing to the others' held-out scores.
        self._has_test = self.held_out or not any(held for _, held in (counted or {}).values())
        self.held_out |= not self._has_test

    @torch.no_grad()
    def __call__(
        self, replicas: Replicas, optimizer: DecentralizedOptimizer, step: int, *, final: bool
    ) -> tuple[dict[str, Any], nn.Module]:
        """Before the end nobody else is needed, so that no failure can hold training up."""
        own = replicas[0].eval()
        model = optimizer.average_model().eval() if final else own
        train, (x, y) = (self._train, self._test) if final else self._glances
        output = self._outputs(model, x)
        tested: list[Any] = [len(y), self._losses(output, y).sum(), self._marks(output, y).sum()]
        tested.append(self._marks(self._outputs(own, x), y).sum())
        own.train()
        mine: list[Any] = [
            len(train[1]),
            self._losses(self._outputs(model, train[0]), train[1]).sum(),
        ]
        mine += [*(each * self._has_test for each in tested), optimizer.traffic.bytes]
        if not all(map(math.isfinite, mine)):
            raise FloatingPointError("training diverged: the loss is not finite; lower lr")
        point = torch.cat([param.flatten() for param in model.parameters()])
        metrics: dict[str, Any] = {"steps": step, "rounds": optimizer.traffic.rounds}
        metrics["sparsity"] = 1 - int(point.count_nonzero()) / len(point)
        answers = Answers.of(output, y).some(np.arange(len(y) * self._has_test))
        tally = self._scorer.tally(self._scorer.spread(train[1].cpu().numpy()), answers)
        said: dict[str, Any] = {
            self._site: {**dict(zip(_TALLIES, map(float, mine), strict=True)), "tally": tally}
        }
        if final:
            metrics["consensus_error"] = optimizer.consensus_error()
            said = optimizer.everyone.by_site(said[self._site])
        metrics |= self._combined(list(said.values()))
        total = {**tally, **added(each["tally"] for each in said.values())}
        if final:
            metrics |= self._close(model, answers, total, optimizer.everyone)
            metrics["site"] = self._site
            metrics["sites"] = {s: self._of_site(t, total["train"]) for s, t in said.items()}
            if absent := [name for name in self._names if name not in said]:
                metrics["absent"] = absent
        return metrics | self._scorer.scores(total, total["train"]), model

    def _close(
        self, model: nn.Module, answers: Answers, total: Tally, everyone: Any
    ) -> dict[str, Any]:
        """Add up what the pictures need, which no site is told of site by site. It sets the AUC."""
        scorer = self._scorer
        sums = {"confusion": torch.from_numpy(scorer.confusion(answers)).double()}
        if scorer.binary:
            sums["ranks"] = torch.from_numpy(ranked(answers, binned=True)).double()
        if self._slope:
            sums["slope"] = self._slope.totals(model, *self._train)
        everyone.add(list(sums.values()))
        ranks = sums["ranks"].numpy() if scorer.binary else None
        if ranks is not None:
            total["auc"] = area(ranks)
        confusion, idle = sums["confusion"].numpy().astype(int), scorer.idle_loss(total["train"])
        self.closing = Closing(answers, confusion, ranks, idle)
        return {"slope": self._slope.steepest(model, sums["slope"])} if self._slope else {}

    def _combined(self, sites: list[dict[str, Any]]) -> dict[str, Any]:
        total = {key: sum(site[key] for site in sites) for key in _TALLIES}
        metrics = {"loss": total["loss"] / total["rows"], "bytes": int(total["bytes"])}
        if not (tested := total["test_rows"]):
            return metrics
        scores = [self._score(s["own_marks"] / s["test_rows"]) for s in sites if s["test_rows"]]
        return {
            **metrics,
            **({"test_loss": total["test_loss"] / tested} if self.held_out else {}),
            self.score: self._score(total["marks"] / tested),
            f"worst_agent_{self.score}": min(scores) if self._classifies else max(scores),
            f"mean_agent_{self.score}": sum(scores) / len(scores),
        }

    def _of_site(self, tally: dict[str, Any], pooled_train: list[float]) -> dict[str, Any]:
        tested = tally["test_rows"]
        return {
            "rows": int(tally["rows"]),
            "test_rows": int(tested),
            self.score: self._score(tally["marks"] / tested) if tested else None,
            f"agent_{self.score}": self._score(tally["own_marks"] / tested) if tested else None,
            **self._scorer.scores(tally["tally"], pooled_train),
        }
