"""Training by ``DecentralizedOptimizer``."""

import logging
import math
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import Algorithm, DecentralizedOptimizer, Rule, Topology
from decentral_torch.checks import plural
from decentral_torch.federation import Outgoing
from decentral_torch.training.methods import auto
from decentral_torch.training.methods.method import Method
from decentral_torch.training.methods.solution import solution_of
from decentral_torch.training.methods.weights import groups_without, reweighted
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

INTERCEPT = Outgoing("its own intercept", exact=False, details=("at the end, for their mean",))


class Stepped(Method):
    """A method whose models and state an optimizer keeps."""

    takes: tuple[str, ...] = (
        *("lr", "optimizer", "schedule", "warmup", "weight_decay", "penalize_bias"),
        *("private", "site_effects"),
    )
    optimizer: DecentralizedOptimizer
    sends_as = "nids"  # the algorithm whose messages it sends

    def __init__(self, problem: Problem, model: nn.Module | None = None) -> None:
        super().__init__(problem, model)
        self.solution = solution_of(problem)

    @classmethod
    def outgoing(cls, settings: Settings) -> tuple[Outgoing, ...]:
        found = cls._sends_in_training(settings)
        return (*found, INTERCEPT) if settings.site_effects else found

    @classmethod
    def _sends_in_training(cls, settings: Settings) -> tuple[Outgoing, ...]:
        return DecentralizedOptimizer.sends(cls.sends_as, bool(settings.privacy))

    @torch.no_grad()
    def model(self) -> nn.Module:
        """Private layers get the crew's mean, and only a site effect that of all sites."""
        model = self.optimizer.average_model()
        problem = self.problem
        for name in problem.private:
            is_told = problem.site_effects and name == "bias" and name not in problem.asked_private
            others = problem.federation if is_told else problem.federation.crew
            if others.size > 1:
                own = torch.stack([replica.get_parameter(name) for replica in self.replicas])
                with others.sending(INTERCEPT):
                    sums, count = others.total([own.sum(0), torch.tensor(len(own))])
                model.get_parameter(name).copy_(sums / count)
        return model

    def snapshot(self) -> dict[str, Any] | None:
        return self.optimizer.snapshot()

    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        self.optimizer.restore(checkpoint)
        self.step = self.optimizer.steps
        if self.problem.federation.lossy and not self.uses_graph:
            # A step that is repeated on the same rows, without some site, would show its part.
            self.batches.reseed(secrets.randbits(64))

    def identity(self) -> dict[str, str]:
        return super().identity() | self.optimizer.state_dict()["settings"]

    def warnings(self) -> list[str]:
        return self.optimizer.warnings

    def traffic(self) -> tuple[int, int]:
        return self.optimizer.traffic.rounds, self.optimizer.traffic.bytes

    def measures(self, model: nn.Module) -> dict[str, Any]:
        found = {"consensus_error": self.optimizer.consensus_error()}
        if self.solution is not None:
            point = nn.utils.parameters_to_vector(model.parameters()).cpu()
            error = math.hypot(float((point - self.solution.x).norm()), found["consensus_error"])
            found["distance"] = math.sqrt(len(self.problem.names)) * error
        return found

    def chosen(self) -> dict[str, Any]:
        name, compression = self.settings.optimizer_class.__name__, self.settings.compression
        return {"optimizer": name.lower(), "compression": compression or "none"}

    def remedy(self) -> str:
        return f"lower lr from {self.chosen()['lr']:.3g}"


class Optimizing(Stepped):
    """By gossip, with any algorithm of the ABC family."""

    takes = (*Stepped.takes, "prox", "compression", "rounds", "chebyshev", "local_steps", "faults")

    @classmethod
    def create(cls, problem: Problem, algorithm: Any) -> Method:
        return cls(problem, algorithm)

    def __init__(self, problem: Problem, algorithm: str | Algorithm | Rule) -> None:
        self.problem = problem
        settings = problem.settings
        self.topology, federation = self._others()
        self._chebyshev = settings.chebyshev(self.topology)
        self.choice = choice = auto.choose(problem, algorithm)
        # Machines may differ in its last bits.
        choice.lr = problem.federation.crew.deal(lambda rank: choice.lr)
        if privacy := problem.privacy:
            log.info(
                "For privacy: %s, lr=%.3g, %s steps, each on about %.3g%% of the rows, clipped to "
                "%g, with a noise multiplier of %g",
                *(settings.optimizer_class.__name__, choice.lr, f"{privacy.steps:,}"),
                *(100 * privacy.sample_rate, privacy.clip, privacy.noise_multiplier),
            )
        elif settings.for_table:
            log.info(
                "For a table: %s, lr=%.3g, batch_size=%s, rounds=%d, weight_decay=%.3g",
                *(settings.optimizer_class.__name__, choice.lr),
                *(settings.batch_size or "full", choice.rounds, settings.weight_decay),
            )
        if settings.compression and algorithm != "summed":  # each link keeps a copy
            links = self.topology.links.count / problem.federation.size
            problem.require_memory(links * problem.model_bytes, "models and links")
        super().__init__(problem)
        self.optimizer = problem.optimizer(
            self.replicas,
            self.topology,
            choice.lr,
            algorithm=algorithm,
            rounds=choice.rounds,
            chebyshev=self._chebyshev,
            compression=settings.compression,
            faults=problem.faults,
            sites=federation,
            local_steps=settings.local_steps,
            privacy=problem.privacy,
            balance=settings.balance and "balance" in self.takes,
            optimizer_class=settings.optimizer_class,
            **settings.options,
        )
        problem.require_memory(self.optimizer.state_bytes, "models and state")
        self._ridge = problem.data.details.ridge
        self._route: str | None = None  # of the last training step
        self._up = np.zeros(3)  # steps since it was last read, and the agents and links up in them
        self._weigh(frozenset())
        self.step = self.optimizer.steps

    def advance(self) -> None:
        optimizer, faults = self.optimizer, self.problem.faults
        lr = self.choice.lr * self.settings.lr_factor(self.step)
        for group in optimizer.param_groups:
            group["lr"] = lr
        # A simulated outage is known beforehand, and a real one only afterwards.
        away = faults.away(self.step) if faults.outages else optimizer.presence.away
        if away != self._away:
            self._weigh(away)
        if privacy := optimizer.privacy:
            privacy.backward(self.problem.task.loss, *self.batches.to_draw_from())
            optimizer.step()
        else:
            self._take_a_step()
        self.step = optimizer.steps
        awake, up, _ = optimizer.presence
        self._up += np.array([1, np.count_nonzero(awake), np.count_nonzero(up)])

    def identity(self) -> dict[str, str]:
        found = super().identity()
        return found | {"algorithm": "centralized"} if self.settings.method.pools_rows else found

    def away(self) -> frozenset[int]:
        return self.optimizer.presence.away if self.problem.faults.outages else frozenset()

    def at_work(self) -> np.ndarray:
        return self.optimizer.presence.awake

    def measures(self, model: nn.Module) -> dict[str, Any]:
        found = super().measures(model)
        if (bound := self.choice.bound(self.step, self.solution)) is not None:
            found["distance_bound"] = bound
        if away := self.away():
            groups = groups_without(self.topology, away)
            found["groups"] = [[self.problem.names[agent] for agent in group] for group in groups]
        return found

    def curves(self) -> dict[str, float]:
        steps, agents, links = self._up
        self._up = np.zeros(3)
        up = {"agents_up": agents / steps, "links_up": links / steps} if steps else {}
        return {**up, "lr": self.optimizer.param_groups[0]["lr"]}

    def chosen(self) -> dict[str, Any]:
        found = {"lr": self.choice.lr, "rounds": self.choice.rounds, "chebyshev": self._chebyshev}
        return found | super().chosen()

    def facts(self) -> dict[str, str]:
        update = "the fused kernel" if self.optimizer.fused else "tensor operations"
        return {"ran by": f"the {self._route} route, and {update}"} if self._route else {}

    def remedy(self) -> str:
        if self.settings.for_table:  # giving lr alone would also change the optimizer
            return f"try optimizer=adam lr={self.choice.lr / 10:.2g}, or lr=auto"
        if "columns" in self.problem.encoding and self.settings.rules.table_defaults:
            return f"{super().remedy()}, or leave out lr and optimizer"
        return super().remedy()

    def _others(self) -> tuple[Topology, Any]:
        return self.problem.topology, self.problem.federation

    def _take_a_step(self) -> None:
        self.optimizer.step(self._differentiate)

    def _differentiate(self) -> Tensor:
        self.optimizer.zero_grad()
        parts = [self.problem.backward(self.replicas, *piece) for piece in self._pieces()]
        self._route = self.replicas.route
        if self._ridge:
            self.replicas.decay_grad_(2 * self._ridge * self.optimizer.penalty_scale)
        return sum(parts[1:], parts[0])

    def _pieces(self) -> Iterable[tuple[Any, Any, Tensor]]:
        return [(*self.batches.at(self.step), self.weights)]

    def _weigh(self, away: frozenset[int]) -> None:
        weights, agents = self.problem.weights, self.problem.agents
        scale = 1.0
        if away:
            weights, scale = reweighted(weights, groups_without(self.topology, away))
        mine = torch.from_numpy(weights[agents.start : agents.stop])
        self.weights = mine.to(self.settings.device, self.settings.dtype)
        self.optimizer.penalty_scale = scale
        self._away = away


class Tracking(Optimizing):
    sends_as = "tracked"
    tracks = True

    def facts(self) -> dict[str, str]:
        kind = plural("Chebyshev round" if self._chebyshev else "round", self.choice.rounds)
        return {"mixing": f"{self.choice.rounds} {kind} in each exchange", **super().facts()}


class Ruled(Optimizing):
    """By a ``Rule``."""

    refuses = ("rounds=auto",)
    sends_as = "push_sum"
    takes_recipes = False  # on unlike data, each agent's own Adam would move the solution
