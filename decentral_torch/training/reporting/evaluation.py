"""Scores of the joint model and of each agent's own. Every member must take part."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch.checks import listing
from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation, PeerError, Unfinished
from decentral_torch.training.methods import Method
from decentral_torch.training.reporting import joint as joint_scores
from decentral_torch.training.reporting import outputs
from decentral_torch.training.reporting.agents import AgentScores, Scores, over_agents
from decentral_torch.training.reporting.sites import SiteScores
from decentral_torch.training.reporting.slope import Slope
from decentral_torch.training.reporting.validation import Validation
from decentral_torch.training.setup.feed import Rows
from decentral_torch.training.tasks.task import Scored, Tally


class Evaluation:
    """Each process has its agents' training rows. A crew has the same test rows throughout."""

    # From the last evaluation: the tally of all, and this process's targets and outputs.
    tally: Tally
    answers: tuple[Tensor, Tensor]
    other_scores: list[str]  # the names of the task's, beyond the main one and the baseline
    warnings: list[str]  # of sites whose scores stand far out
    shifts: dict[str, list[float]]  # with site effects, what each site here adds to the outputs

    def __init__(self, method: Method) -> None:
        self.method = method
        self.problem = problem = method.problem
        self.task = problem.task
        data = problem.data
        counted = data.details.site_rows or {}
        self.held_out = data.x_test is not None or any(held for _, held in counted.values())
        own = problem.batches.rows
        if data.x_test is not None and data.y_test is not None:
            self.test = problem.feed.rows(data.x_test, data.y_test)
        elif self.held_out:  # a site too small to hold out a row adds nothing to those scores
            self.test = own[:0]
        elif data.details.sites is None and problem.federation.crew.size == 1:
            self.test = own
        else:
            self.test = problem.feed.rows(data.x, data.y)
        self.validation = Validation(problem)
        # Privacy does not cover scores, so a site keeps them.
        self.is_local = bool(problem.privacy and problem.federation.site)
        self._least = 0 if problem.federation.site else data.details.min_count
        self._most = problem.settings.model.glance
        self._glance = _few_of(len(self.test), self._most)
        self._away: frozenset[int] | None = None
        self._trained_on = self.task.spread(own.y if problem.federation.site else data.y)
        self._agents = AgentScores(method, self.test.y, self._least, self._trained_on)
        self._slope = Slope.of(problem)
        self._sites = SiteScores(problem, len(self.test), self._least)

    @torch.no_grad()
    def __call__(self, *, final: bool) -> tuple[dict[str, Any], nn.Module]:
        method, task, federation = self.method, self.task, self.problem.federation
        # Until the end no failure may hold training up, so a site scores its own model alone.
        is_joint = final or not federation.lossy
        model = method.model() if is_joint else method.replicas[0]
        members = federation.members
        rows = slice(None) if final else self._glance
        test = self.test[rows]
        scored = outputs.scored(self.problem, model, test)
        val = self.validation.rows
        val = val if final else val[_few_of(len(val), self._most)]
        validated = outputs.scored(self.problem, model, val) if len(val) else None
        rounds, sent = method.traffic() or (None, 0)
        own = {**self._training_sums(model, final), "bytes": sent}
        others = federation if is_joint and not self.is_local else Federation()
        parts = self._sites.parted(scored, rows) if task.is_within_sites else [scored]
        common = task.whole_tally(self._trained_on, parts, exact=others.size == others.crew.size)
        common |= self.validation.tally(validated)
        about = f"the model of {listing(members, 256)}"
        try:
            if final and self.problem.min_count > 1:
                self.tally, guarded = self._guarded_total(own, common, scored, about)
            else:
                guarded = joint_scores.Joint(None, [], [])
                with others.sending(joint_scores.UNCHECKED):
                    self.tally = self._total(others, own, common, about)
        except ValueError as error:  # a split healed just now
            raise PeerError(str(error)) from error
        in_the_total = federation.members if federation.site else self.problem.names

        metrics = {"steps": method.step, "rounds": rounds, **self._of_the_total(model, guarded)}
        if rounds is None:
            metrics["bytes"] = None
        if self.problem.clock:
            metrics["simulated_seconds"] = self.problem.clock.seconds
        if is_joint:
            metrics |= method.measures(model)
        if final and not math.isfinite(metrics["loss"] + (metrics.get("consensus_error") or 0)):
            raise FloatingPointError(
                f"training diverged: the loss is not finite; {method.remedy()}"
            )
        names = self.problem.names
        away = method.away()
        present = [name for agent, name in enumerate(names) if agent not in away]
        # A site's own scores stay with it.
        agents = _merged(federation.crew, self._agents(test, rows, scored))
        if method.is_direct:
            same = {"common": task.all_scores(common, self.tally["train"])[task.score]}
            agents = {name: each | same for name, each in agents.items()}
        liars = [names[agent] for agent in self.problem.liars]
        honest = [name for name in present or agents if name in agents and name not in liars]
        metrics |= over_agents(task, [agents[name] for name in honest])
        if final and validated and not (federation.site or self._least):
            found = _merged(federation.crew, self._agents.on_validation(val, validated))
            if scores := [found[name] for name in honest if found[name] is not None]:
                metrics[f"mean_agent_val_{task.score}"] = sum(scores) / len(scores)
        if final:
            metrics |= {"score": task.score, "agent_scores": agents}
            if liars:
                metrics["liars"] = liars
            if federation.site:
                metrics |= {"site": federation.site, "members": members}
            if absent := set(names) - (set(in_the_total) & set(present)):
                metrics["absent"] = sorted(absent, key=names.index)
            metrics |= self._at_each_site(model, scored, agents)
        return metrics, model

    def _training_sums(self, model: nn.Module, final: bool) -> dict[str, Any]:
        rows = self._training_rows(final)
        count = len(self._train)
        losses = self.task.row_losses(*outputs.scored(self.problem, model, rows))
        mean = losses.double().sum().cpu() / max(1, len(rows))
        sums: dict[str, Any] = {"loss": mean * count, "count": count}
        if final and self._slope:
            sums["slope"] = self._slope.totals(model, *rows.feed.on_the_device(rows.x, rows.y))
        return sums

    def _of_the_total(self, model: nn.Module, guarded: joint_scores.Joint) -> dict[str, Any]:
        task, total = self.task, self.tally
        point = torch.cat([param.flatten() for param in model.parameters()])
        scores = task.all_scores(total, total["train"])
        self.other_scores = [
            name
            for name, value in scores.items()
            if name not in (task.score, "baseline") and isinstance(value, float | int | None)
        ]
        metrics = {
            "loss": float(total["loss"] / total["count"].clamp(min=1)),
            "bytes": int(total["bytes"]),
            "sparsity": 1 - int(point.count_nonzero()) / len(point),
            **{name: value for name, value in scores.items() if name not in guarded.hidden},
        }
        if guarded.notes:
            metrics["not_shown"] = guarded.notes
        if self.held_out and total["test_rows"]:
            metrics["test_loss"] = float(total["test_loss"] / total["test_rows"])
        metrics |= self.validation.scores(total)
        if "slope" in total and self._slope:
            metrics["slope"] = self._slope.steepest(model, total["slope"])
        return metrics

    def _at_each_site(self, model: nn.Module, scored: Scored, agents: Scores) -> dict[str, Any]:
        self.shifts = self._shifts(model) if self.problem.site_effects else {}
        shifted = Scored(self._sites.with_shifts(scored.output, self.shifts), scored.y)
        self.answers = shifted.y.cpu(), shifted.output.cpu()
        sites, self.warnings = self._sites(scored, shifted, self.tally)
        for site, scores in sites.items():
            own_agent = agents.get(site, agents.get("0", {}))  # pooled rows have one agent
            scores[f"agent_{self.task.score}"] = own_agent.get("common")
        return {"sites": sites} if sites else {}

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
        train = list(self._sites.trained_on.values()) or [problem.batches.rows.y]
        test = self._sites.of_each(scored) or [scored]
        if self.method.withheld():
            notes = ["joint scores, since the fit itself withheld rows that they would count"]
            hidden = joint_scores.Joint(None, [], notes)
            return self._total(federation.crew, own, common, about), hidden
        while True:
            others = federation if federation.site else Federation()
            seats = Seats(others, problem.min_count, "the scores", once=is_direct)
            try:
                found = joint_scores.guarded(self.task, seats, train, test, self.validation.counts)
                if found.tally is None:
                    return self._total(federation.crew, own, common, about), found
                with federation.sending(joint_scores.SCORES):
                    same = bool(federation.site) and not is_direct
                    tally = found.tally | self.validation.tally(None)
                    tally |= {key: common[key] for key in Validation.KEYS if found.has_validation}
                    total = self._total(federation, own, tally, about, same_members=same)
            except Unfinished as error:
                if not error.is_safe:
                    raise
            else:
                # Where the total of the training targets is hidden, our own stand in for it.
                return total | ({} if total["train"].any() else {"train": common["train"]}), found

    def _training_rows(self, every: bool) -> Rows:
        """Those of the honest agents that are there."""
        if (away := self.method.away().union(self.problem.liars)) != self._away:
            batches = self.problem.batches
            self._train = (
                batches.rows[~np.isin(batches.holder, list(away))] if away else batches.rows
            )
            few = _few_of(len(self._train), self._most // self.problem.federation.crew.size)
            self._few = self._train[few]
            self._away = away
        return self._train if every else self._few

    def _shifts(self, model: Any) -> dict[str, list[float]]:
        """They stay out of the totals, where rows by their odds would show each site's rate."""
        problem = self.problem
        replicas = list[Any](self.method.replicas)
        pairs = zip(problem.agents, replicas, strict=True)
        own = {problem.names[i]: (each.bias - model.bias).tolist() for i, each in pairs}
        return _merged(problem.federation.crew, own)


def _merged(crew: Federation, ours: dict[str, Any]) -> dict[str, Any]:
    return {name: value for each in crew.gather(ours).values() for name, value in each.items()}


def _few_of(rows: int, most: int) -> Any:
    return (
        slice(None) if rows <= most else np.random.default_rng(0).choice(rows, max(1, most), False)
    )
