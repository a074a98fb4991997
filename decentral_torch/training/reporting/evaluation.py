"""Scores of the joint model and of each agent's own. Every member must take part."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch.checks import listing
from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation, PeerError, Unfinished
from decentral_torch.tables.splits import rows_by_value
from decentral_torch.training.methods import Method
from decentral_torch.training.reporting import joint as joint_scores
from decentral_torch.training.reporting.agents import AgentScores, rows_at_once
from decentral_torch.training.reporting.slope import Slope
from decentral_torch.training.tasks.task import Scored, Tally

_Rows = tuple[Tensor, Tensor]


class Evaluation:
    """Each process has its agents' training rows. A crew has the same test rows throughout."""

    # From the last evaluation: the tally of all, and this process's targets and outputs.
    tally: Tally
    answers: _Rows
    other_scores: list[str]  # the names of the task's, beyond the main one and the baseline
    shifts: dict[str, list[float]]  # with site effects, what each site here adds to the outputs

    def __init__(self, method: Method) -> None:
        self.method, self.problem, self.task = method, method.problem, method.problem.task
        problem, data = self.problem, self.problem.data
        counted = data.details.site_rows or {}
        self.held_out = data.x_test is not None or any(held for _, held in counted.values())
        if data.x_test is not None and data.y_test is not None:
            self._test = problem.cast(data.x_test), problem.targets(data.y_test)
        elif self.held_out:  # a site too small to hold out a row adds nothing to those scores
            self._test = problem.batches.x[:0], problem.batches.y[:0]
        elif data.details.sites is None and problem.federation.crew.size == 1:
            self._test = problem.batches.x, problem.batches.y
        else:
            x, y = data.rows(slice(None))
            self._test = problem.cast(x), problem.targets(y)
        # Privacy does not cover scores, so a site keeps them.
        self.is_local = bool(problem.privacy and problem.federation.site)
        self._least = 0 if problem.federation.site else data.details.min_count
        self._most = problem.settings.model.glance
        self._glance = _few_of(len(self._test[1]), self._most)
        self._agents = AgentScores(method, self._test[1], self._least)
        self._away: frozenset[int] | None = None
        targets = problem.batches.y if problem.federation.site else data.y
        self._trained_on = self.task.spread(targets)
        self._slope = Slope.of(problem)
        self._sites: dict[str, tuple[Tensor, np.ndarray]] = {}  # training targets, and test rows
        if (sites := data.details.sites) is not None:
            labels = sites[:0] if data.details.test_sites is None else data.details.test_sites
            labels = labels[: len(self._test[1])]
            tested = {labels[rows[0]]: rows for rows in rows_by_value(labels) if len(rows)}
            for rows in rows_by_value(sites):
                own = tested.get(sites[rows[0]], rows[:0])
                self._sites[str(sites[rows[0]])] = data.y[rows], own

    @torch.no_grad()
    def __call__(self, *, final: bool) -> tuple[dict[str, Any], nn.Module]:
        method, task, federation = self.method, self.task, self.problem.federation
        # Until the end no failure may hold training up, so a site scores its own model alone.
        joint = final or not federation.lossy
        model = (method.model() if joint else method.replicas[0]).eval()
        members, site, crew = federation.members, federation.site, federation.crew
        federation = federation if joint and not self.is_local else Federation()
        train, rows = self._training_rows(final), slice(None) if final else self._glance
        x, y = (each[rows] for each in self._test)
        output = self._outputs(model, x)
        rounds, sent = method.traffic() or (None, 0)
        loss = self._loss(self._outputs(model, train[0]), train[1]) / max(1, len(train[1]))
        count = len(self._train[1])
        own: dict[str, Any] = {"loss": loss * count, "count": count, "bytes": sent}
        if final and self._slope:
            own["slope"] = self._slope.totals(model, *train)
        exact = federation.size == federation.crew.size  # all the test rows are here
        common = self._tally(self._trained_on, output, y, exact)
        about, guarded = f"the model of {listing(members, 256)}", joint_scores.Joint(None, [], [])
        try:
            if final and self.problem.min_count > 1:
                total, guarded = self._guarded_total(own, common, Scored(output, y), about)
            else:
                with federation.sending(joint_scores.UNCHECKED):
                    total = self._total(federation, own, common, about)
            self.tally = total
        except ValueError as error:  # a split healed just now
            raise PeerError(str(error)) from error
        scored = set(self.problem.federation.members if site else self.problem.names)

        point = torch.cat([param.flatten() for param in model.parameters()])
        metrics: dict[str, Any] = {"steps": method.step, "rounds": rounds}
        metrics["loss"] = float(total["loss"] / total["count"].clamp(min=1))
        metrics["bytes"] = None if rounds is None else int(total["bytes"])
        metrics["sparsity"] = 1 - int(point.count_nonzero()) / len(point)
        scored_by_task = self._scores(total, total["train"])
        self.other_scores = [
            name
            for name, value in scored_by_task.items()
            if name not in (task.score, "baseline") and isinstance(value, float | int | None)
        ]
        metrics |= scored_by_task
        if joint:
            metrics |= method.measures(model)
        metrics = {key: value for key, value in metrics.items() if key not in guarded.hidden}
        if guarded.notes:
            metrics["not_shown"] = guarded.notes
        if self.held_out and total["test_rows"]:
            metrics["test_loss"] = float(total["test_loss"] / total["test_rows"])
        if final and not math.isfinite(metrics["loss"] + (metrics.get("consensus_error") or 0)):
            raise FloatingPointError(
                f"training diverged: the loss is not finite; {method.remedy()}"
            )
        if "slope" in total and self._slope:
            metrics["slope"] = self._slope.steepest(model, total["slope"])

        names, away = self.problem.names, method.away()
        agents = _merged(crew, self._agents(x, y, rows, self._main_score))  # a site's stay with it
        if method.is_direct:
            same = {"common": self._scores(common, total["train"])[task.score]}
            agents = {name: each | same for name, each in agents.items()}
        present = [name for agent, name in enumerate(names) if agent not in away]
        for rows_are, word in (("common", "agent"), ("own", "own")):
            scores = [agents[name][rows_are] for name in present or agents if name in agents]
            if scores := [score for score in scores if score is not None]:
                metrics[f"worst_{word}_{task.score}"] = (min if task.higher_is_better else max)(
                    scores
                )
                metrics[f"mean_{word}_{task.score}"] = sum(scores) / len(scores)
        if final:
            self.answers = y.cpu(), output.cpu()
            self.shifts = self._shifts(model) if self.problem.site_effects else {}
            metrics |= {"score": task.score, "agent_scores": agents}
            metrics |= {"site": site, "members": members} if site else {}
            if absent := sorted(set(names) - (scored & set(present)), key=names.index):
                metrics["absent"] = absent
            if self._sites:
                metrics["sites"] = self._by_site(output, y, agents)
        return metrics, model

    def _total(
        self, federation: Federation, own: dict[str, Any], common: Tally, about: str, **how: Any
    ) -> Tally:
        """``common`` is the same throughout a crew, so its leader alone adds it."""
        if not federation.leads:
            common = {key: torch.zeros_like(value) for key, value in common.items()}
        shares = {
            key: torch.as_tensor(value, dtype=torch.float64, device="cpu")
            for key, value in (own | common).items()
        }
        once = "the scores" if self.method.is_direct else None
        return federation.total(shares, about=about, once=once, **how)  # type: ignore[no-any-return]

    def _guarded_total(
        self, own: dict[str, Any], common: Tally, scored: Scored, about: str
    ) -> tuple[Tally, joint_scores.Joint]:
        """The checks hold only for the sites that made them, so a loss of one starts them anew."""
        problem, is_direct = self.problem, self.method.is_direct
        federation = problem.federation
        sites = list(self._sites.values()) or [(problem.batches.y, np.zeros(0, int))]
        test = [Scored(scored.output[rows], scored.y[rows]) for _, rows in sites]
        if self.method.withheld():
            notes = ["joint scores, since the fit itself withheld rows that they would count"]
            hidden = joint_scores.Joint(None, [], notes)
            return self._total(federation.crew, own, common, about), hidden
        while True:
            others = federation if federation.site else Federation()
            seats = Seats(others, problem.min_count, "the scores", once=is_direct)
            try:
                found = joint_scores.guarded(self.task, seats, [y for y, _ in sites], test)
                if found.tally is None:
                    return self._total(federation.crew, own, common, about), found
                with federation.sending(joint_scores.SCORES):
                    same = bool(federation.site) and not is_direct
                    total = self._total(federation, own, found.tally, about, same_members=same)
            except Unfinished as error:
                if not error.is_safe:
                    raise
            else:
                # Where the total of the training targets is hidden, our own stand in for it.
                return total | ({} if total["train"].any() else {"train": common["train"]}), found

    def _training_rows(self, every: bool) -> _Rows:
        """Those of the agents that are there."""
        if (away := self.method.away()) != self._away:
            batches = self.problem.batches
            kept = torch.from_numpy(~np.isin(batches.holder, list(away)))
            self._train = (batches.x[kept], batches.y[kept]) if away else (batches.x, batches.y)
            few = _few_of(len(self._train[1]), self._most // self.problem.federation.crew.size)
            self._few = self._train[0][few], self._train[1][few]
            self._away = away
        return self._train if every else self._few

    def _main_score(self, model: nn.Module, x: Tensor, y: Tensor) -> float | None:
        tally = self.task.tally(self._outputs(model, x), y, True)
        return self.task.scores(tally, self._trained_on)[self.task.score]  # type: ignore[no-any-return]

    def _shifts(self, model: Any) -> dict[str, list[float]]:
        """They stay out of the totals, where rows by their odds would show each site's rate."""
        problem, replicas = self.problem, list[Any](self.method.replicas)
        pairs = zip(problem.agents, replicas, strict=True)
        own = {problem.names[i]: (each.bias - model.bias).tolist() for i, each in pairs}
        return _merged(problem.federation.crew, own)

    def _by_site(self, output: Tensor, y: Tensor, agents: dict[str, Any]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for site, (train, rows) in self._sites.items():
            spread = self.task.spread(train)
            found[site] = {"rows": len(train), "test_rows": len(rows)}
            own = output[rows] + output.new_tensor(self.shifts.get(site, 0.0))
            scores = self._scores(self._tally(spread, own, y[rows], True), self.tally["train"])
            found[site] |= dict.fromkeys(scores) if len(rows) < self._least else scores
            found[site][f"agent_{self.task.score}"] = agents.get(site, agents.get("0", {})).get(
                "common"
            )
        return found

    def _tally(self, train: Tensor, output: Tensor, y: Tensor, exact: bool) -> Tally:
        return {
            "train": train,
            "test": self.task.spread(y),
            **self.task.marked(output, y),
            **self.task.tally(output, y, exact),
        }

    def _scores(self, tally: Tally, pooled_train: Tensor) -> dict[str, Any]:
        rows = float(tally["test_rows"])
        score = self.task.score_of(float(tally["marks"]) / rows) if rows else None
        return {self.task.score: score, "baseline": None, **self.task.scores(tally, pooled_train)}

    def _outputs(self, model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        given = x if len(x) else self.problem.batches.x[:1]  # some models refuse an empty batch
        parts = given.split(rows_at_once(self.problem, 1))
        return torch.cat(list(map(model, parts)))[: len(x)]

    def _loss(self, output: Tensor, y: Tensor) -> Tensor:
        return self.task.loss(output, y, reduction="none").double().sum().cpu()


def _merged(crew: Federation, ours: dict[str, Any]) -> dict[str, Any]:
    return {name: value for each in crew.gather(ours).values() for name, value in each.items()}


def _few_of(rows: int, most: int) -> Any:
    return (
        slice(None) if rows <= most else np.random.default_rng(0).choice(rows, max(1, most), False)
    )
