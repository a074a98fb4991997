"""``Method``: what the loop advances, saves, and asks for a model."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import nn

from decentral_torch import Replicas
from decentral_torch.federation import Outgoing
from decentral_torch.fits import Fit
from decentral_torch.training.declarations import MethodTraits
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings


class Method(MethodTraits, ABC):
    """Every member of ``problem.federation`` has one, and all make the same calls."""

    fit: Fit | None = None  # a regression's table, once it has one
    # For the preview and a site's policy. Send each inside ``federation.sending``.
    sends: tuple[Outgoing, ...] = (
        Outgoing(
            "numbers that its own code does not describe",
            details=("a policy with `masked` refuses whatever else that code tries to send",),
        ),
    )

    def __init__(self, problem: Problem, model: nn.Module | None = None) -> None:
        self.problem = problem
        self.settings = problem.settings
        self.batches = problem.batches
        model = problem.model if model is None else model
        self.replicas = Replicas(model, len(problem.agents))  # the agents' own models
        self.step = 0

    @classmethod
    def create(cls, problem: Problem, algorithm: Any) -> "Method":
        """For a config that gives it by name."""
        return cls(problem)

    @classmethod
    def outgoing(cls, settings: Settings) -> tuple[Outgoing, ...]:
        """``sends``, for a method in which they depend on the settings."""
        return cls.sends

    @classmethod
    def caveats(cls, sites: int) -> list[str]:
        """For the preview: what so many sites can work out from its totals."""
        return []

    @abstractmethod
    def advance(self) -> None:
        """Take a step, and count it. A site that is behind may skip forward."""

    @abstractmethod
    def model(self) -> nn.Module:
        """The joint one."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any] | None:
        """Tensors and plain data for a checkpoint, on the crew's leader."""

    @abstractmethod
    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        """Only the leader is given it."""

    def is_done(self) -> bool:
        return self.step >= self.settings.steps

    def identity(self) -> dict[str, str]:
        """What a checkpoint must share with this run, beyond the problem."""
        return {"algorithm": type(self).__name__, **self.replicas.outline()}

    def away(self) -> frozenset[int]:
        """The agents that the scores leave out."""
        return frozenset()

    def at_work(self) -> np.ndarray | None:
        """For the clock: a mask of the agents that computed in the last ``advance``, if not all."""
        return None

    def traffic(self) -> tuple[int, int] | None:
        """The rounds so far, and the bytes that this process's agents sent, if it counts them."""
        return None

    def measures(self, model: nn.Module) -> dict[str, Any]:
        """For the summary, beside the scores of the joint model.

        By default the consensus error is given only where one process has all the agents, since
        it would otherwise have to be sent.
        """
        if self.problem.federation.size > 1:
            return {"consensus_error": None}
        each = zip(*(replica.parameters() for replica in self.replicas), strict=True)
        stacked = (torch.stack(own).detach().double() for own in each)
        squares = sum(float((x - x.mean(0)).square().sum()) for x in stacked)
        return {"consensus_error": math.sqrt(squares / len(self.replicas))}

    def curves(self) -> dict[str, float]:
        """For TensorBoard alone, since the last call."""
        return {}

    def chosen(self) -> dict[str, Any]:
        """The settings that it chose or was given."""
        return {}

    def headline(self) -> str:
        """The closing summary's first words."""
        return f"Trained {self.problem.topology.num_agents} agents for {self.step:,} steps"

    def withheld(self) -> int:
        """How many more rows than the source's its own totals had to leave out."""
        return 0

    def facts(self) -> dict[str, str]:
        """Lines for the closing summary."""
        return {}

    def warnings(self) -> list[str]:
        """For the closing summary."""
        return []

    def remedy(self) -> str:
        """What to try if training diverges."""
        return "try other settings"
