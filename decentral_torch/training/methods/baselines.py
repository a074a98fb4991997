"""The two ends to compare with: all rows in one place, and each agent alone."""

from typing import Any

import numpy as np

from decentral_torch import Topology
from decentral_torch.federation import Outgoing
from decentral_torch.training.methods.method import Method
from decentral_torch.training.methods.optimizer import Optimizing, Stepped
from decentral_torch.training.methods.summed import Summing
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings


class Centralized(Optimizing):
    """With one agent, gossip and sums are both plain steps, so it takes whichever can."""

    takes = (*Stepped.takes, "prox")
    pools_rows = True

    @classmethod
    def create(cls, problem: Problem, algorithm: Any) -> Method:
        return cls(problem, "dgd") if problem.settings.can_gossip else Summing(problem, "summed")


class Local(Optimizing):
    """Every parameter is private, and each agent has its own mean loss."""

    takes = (*Stepped.takes, "prox", "faults")
    refuses = ("lr=auto", "rounds=auto", "privacy.epsilon")
    uses_graph = False
    is_alone = True

    @classmethod
    def create(cls, problem: Problem, algorithm: Any) -> Method:
        problem.weights = np.full_like(problem.weights, problem.weights.mean())
        if problem.settings.can_gossip:
            return cls(problem, "dgd")
        return cls(problem, "tracked" if problem.faults.any else "summed")

    @classmethod
    def _sends_in_training(cls, settings: Settings) -> tuple[Outgoing, ...]:
        return ()

    def traffic(self) -> tuple[int, int]:
        return 0, 0

    def _others(self) -> tuple[Topology, Any]:
        federation = self.problem.federation
        return Topology.complete(1) if federation.site else self.problem.topology, federation.crew
