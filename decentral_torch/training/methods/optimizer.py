"""One process's part of a training run: its agents, their data, and the step."""

import logging
from typing import Any

import numpy as np
import torch

from decentral_torch import Replicas
from decentral_torch.agents.store import store_of
from decentral_torch.gossip.presence import FaultSchedule
from decentral_torch.training.methods import auto
from decentral_torch.training.methods.weights import groups_without, reweighted
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.pictures import label_counts
from decentral_torch.training.reporting.site_evaluation import SiteEvaluation
from decentral_torch.training.running.processes import Processes
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.company import Company
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Config, Settings

log = logging.getLogger(__name__)


class Run:
    """The whole data set is dropped when construction ends; only these agents' rows stay."""

    def __init__(
        self, config: Config, processes: Processes, company: Company | None = None
    ) -> None:
        self.processes, self.company, self.step = processes, company, 0
        with processes.together():
            self.settings = settings = Settings(config)
            problem = Problem(settings, processes.size, company)
            self.choice = auto.choose(problem)
            if settings.for_table:
                log.info(
                    "For a table: %s, lr=%.3g, batch_size=%s, rounds=%d, weight_decay=%.3g",
                    *(settings.optimizer_class.__name__, self.choice.lr),
                    *(settings.batch_size or "full", self.choice.rounds, settings.weight_decay),
                )
            self.identity = problem.identity()
        self.topology, data = problem.topology, problem.data
        with processes.together():
            pace = ("steps", "schedule", "warmup", "eval_every", "checkpoint_every")
            shared = {**self.identity, **{key: str(getattr(settings, key)) for key in pace}}
            self.blocks = processes.agree(shared, self.topology.num_agents)
            if company:
                self.blocks = [range(company.agent, company.agent + 1)]
            self.agents = agents = self.blocks[processes.rank]
            if settings.lr is None:  # machines may differ in its last bits
                self.choice.lr = processes.gather(self.choice.lr)[0]
            self.replicas = Replicas(problem.model, len(agents))
            self.optimizer = problem.optimizer(
                self.replicas,
                self.topology,
                self.choice.lr,
                algorithm=problem.algorithm,
                rounds=self.choice.rounds,
                chebyshev=problem.chebyshev,
                compression=settings.compression,
                faults=problem.faults,
                sites=company and company.sites,
                local_steps=settings.local_steps,
                optimizer_class=settings.optimizer_class,
                timeout=processes.timeout,
                **settings.options,
            )
        self.identity.update(
            self.optimizer.state_dict()["settings"] | {"algorithm": self.identity["algorithm"]}
        )
        self.batches = Batches(problem, agents)
        scoring = SiteEvaluation if company else Evaluation
        self.evaluation = scoring(problem, processes, self.batches, self.choice)
        self.loss, self._ridge = problem.loss, data.details.ridge
        self.names, self.chebyshev = problem.names, problem.chebyshev
        self._faults = FaultSchedule(self.topology.links, problem.faults)
        self._all_weights = problem.weights
        self._weigh(frozenset())
        self.route: str | None = None  # of the last training step
        self._up = np.zeros(3)  # steps since it was last read, and the agents and links up in them
        self.label_counts = label_counts(problem) if processes.leads else np.empty(0)
        self.encoding: dict[str, Any] = {
            "model": problem.model_arguments,
            "classes": data.classes,
            **data.details.encoding,
        }
        self.seed_dropout()

    def seed_dropout(self) -> None:
        """Masks must differ between processes, which all built the model from one seed."""
        entropy = np.random.SeedSequence([self.settings.seed, self.agents.start, self.step])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def advance(self) -> None:
        lr = self.choice.lr * self.settings.lr_factor(self.step)
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        away = self.optimizer.presence.away if self.company else self._faults.away(self.step)
        if away != self._away:
            self._weigh(away)
        self.optimizer.zero_grad()
        losses = self.replicas.losses(self.loss, *self.batches.at(self.step))
        self.route = self.replicas.route
        (losses * self.weights).sum().backward()
        if self._ridge:
            store_of(self.replicas).add_to_gradients(2 * self._ridge * self.optimizer.penalty_scale)
        self.optimizer.step()
        self.step = self.optimizer.steps  # a site that is behind skips forward
        presence = self.optimizer.presence
        self._up += np.array([1, np.count_nonzero(presence.awake), np.count_nonzero(presence.up)])

    def up(self) -> dict[str, float]:
        """How many agents and links were up, on average over the steps since the last call."""
        (steps, agents, links), self._up = self._up, np.zeros(3)
        return {"agents_up": agents / steps, "links_up": links / steps} if steps else {}

    def absences(self) -> dict[str, Any]:
        """For the summary: who is missing at the end, and what is left of the graph."""
        if self.company or not (away := self.optimizer.presence.away):
            return {}
        groups = groups_without(self.topology.links, away)
        return {
            "absent": [self.names[agent] for agent in sorted(away)],
            "groups": [[self.names[agent] for agent in group] for group in groups],
        }

    def _weigh(self, away: frozenset[int]) -> None:
        weights, scale = self._all_weights, 1.0
        if away:
            weights, scale = reweighted(weights, groups_without(self.topology.links, away))
        mine = torch.from_numpy(weights[self.agents.start : self.agents.stop])
        self.weights = mine.to(self.settings.device, self.settings.dtype)
        self._away, self.optimizer.penalty_scale = away, scale
