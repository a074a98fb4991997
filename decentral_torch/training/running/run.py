"""One process's part of a training run: its agents, their data, and the step."""

from typing import Any

import numpy as np
import torch

from decentral_torch import Replicas
from decentral_torch.agents.store import store_of
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.pictures import label_counts
from decentral_torch.training.running.processes import Processes
from decentral_torch.training.setup import auto
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Config, Settings


class Run:
    """The whole data set is dropped when construction ends; only these agents' rows stay."""

    def __init__(self, config: Config, processes: Processes) -> None:
        self.processes, self.step = processes, 0
        with processes.together():
            self.settings = settings = Settings(config)
            problem = Problem(settings, processes.size)
            self.choice = auto.choose(problem)
            self.identity = problem.identity()
        self.topology, data = problem.topology, problem.data
        with processes.together():
            pace = ("steps", "schedule", "warmup", "eval_every", "checkpoint_every")
            shared = {**self.identity, **{key: str(getattr(settings, key)) for key in pace}}
            self.blocks = processes.agree(shared, self.topology.num_agents)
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
                chebyshev=settings.chebyshev,
                local_steps=settings.local_steps,
                optimizer_class=settings.optimizer_class,
                timeout=processes.timeout,
                **settings.options,
            )
        self.identity.update(
            self.optimizer.state_dict()["settings"] | {"algorithm": self.identity["algorithm"]}
        )
        self.batches = Batches(problem, agents)
        self.evaluation = Evaluation(problem, processes, self.batches, self.choice)
        self.loss, self._ridge = problem.loss, data.details.ridge
        self.weights = problem.cast(torch.from_numpy(problem.weights[agents.start : agents.stop]))
        self.names = (
            problem.sites
            if problem.sites and not settings.centralized
            else list(map(str, self.topology.nodes))
        )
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
        self.optimizer.zero_grad()
        losses = self.replicas.losses(self.loss, *self.batches.at(self.step))
        (losses * self.weights).sum().backward()
        if self._ridge:
            store_of(self.replicas).add_to_gradients(2 * self._ridge)
        self.optimizer.step()
        self.step += 1
