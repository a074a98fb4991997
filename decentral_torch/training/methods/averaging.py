"""FedAvg, FedProx and SCAFFOLD, with the federation's sum in place of a server.

A server's update is one step of ``summed``, at a rate of 1, whose gradient is each agent's way
back to the joint model. So masks, compression, lost sites and the count of bytes are that method's.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer, Replicas
from decentral_torch.checks import real
from decentral_torch.federation import Outgoing
from decentral_torch.training.methods.optimizer import Stepped
from decentral_torch.training.methods.weights import shared_statistics, weigh_statistics
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

CHANGE = Outgoing(
    "its model's change, with its BatchNorm statistics and any control variate",
    details=("in each round. No disclosure rule covers these totals, and they can show rows",),
)


class FedAvg(Stepped):
    """McMahan et al., 2017. The chosen agents' models are averaged in proportion to their rows."""

    takes = (*Stepped.takes, "compression", "local_steps", "participation", "faults")
    refuses = (
        *("rounds", "chebyshev", "lr=auto", "compression=int4"),
        *("a prox", "LBFGS", "privacy.epsilon"),
    )
    uses_graph = False
    averages = True
    agents_agree = True
    takes_recipes = False
    sends_as = "summed"
    server_lr = 1.0

    @classmethod
    def _sends_in_training(cls, settings: Settings) -> tuple[Outgoing, ...]:
        _gradient, *others = super()._sends_in_training(settings)
        return CHANGE, *others

    def __init__(self, problem: Problem) -> None:
        settings, federation, model = problem.settings, problem.federation, problem.model
        self._trained = [name for name, param in model.named_parameters() if param.requires_grad]
        self._shared = [name for name in self._trained if name not in problem.private]
        self._count = settings.in_a_round(len(problem.names))
        if federation.site and self._count < min(3, federation.size):
            log.warning("with only %d in a round, the sum shows a site's own steps", self._count)
        problem.require_memory(3 * len(problem.agents) * problem.model_bytes, "models and state")
        self._workers = Replicas(model, min(self._count, len(problem.agents)))
        joint, own = self._with_state(model)
        super().__init__(problem, joint)
        own += problem.private
        self.optimizer = DecentralizedOptimizer(
            self.replicas,
            problem.topology,
            1.0,
            algorithm="summed",
            compression=settings.compression,
            faults=replace(problem.faults, link_loss=0, agent_absence=0, outages=()),
            sites=federation,
            param_groups=[{"params": own, "private": True}] if own else [],
        )
        mean = torch.tensor(problem.weights.mean(), dtype=settings.dtype, device=settings.device)
        self._weights = mean.expand(len(self._workers))
        self._ridge = problem.data.details.ridge

    def advance(self) -> None:
        """A round."""
        settings, agents, optimizer = self.settings, self.problem.agents, self.optimizer
        steps = range(self.step, min(self.step + settings.local_steps, settings.steps))
        members = np.setdiff1d(np.arange(len(self.problem.names)), list(optimizer.presence.away))
        present = np.setdiff1d(members, list(self.problem.faults.away(steps[-1])))
        rng = np.random.default_rng([settings.seed, optimizer.steps])
        drawn = rng.permutation(present)[: self._count]
        self._chosen = chosen = np.intersect1d(drawn, self._within_reach(steps[-1]))
        weights = self.problem.weights * len(members)
        ours = [agent - agents.start for agent in chosen.tolist() if agent in agents]
        optimizer.zero_grad()
        if ours:
            self._train(ours, steps)
        with torch.no_grad():
            for worker, i in zip(self._workers, ours, strict=False):
                share = self.server_lr * weights[agents[i]] / self.problem.weights[chosen].sum()
                self._report(worker, self.replicas[i], share)
            if len(present):
                shares = np.isin(agents, present) * weights[agents.start : agents.stop]
                self._end_round(shares / self.problem.weights[present].sum())
        with self.problem.federation.sending(CHANGE):
            optimizer.step()
        self._count_steps()

    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        super().restore(checkpoint)
        self._count_steps()

    def away(self) -> frozenset[int]:
        return self.problem.faults.away(self.step - 1)

    def at_work(self) -> np.ndarray:
        return np.isin(np.arange(len(self.problem.names)), self._chosen)

    def identity(self) -> dict[str, str]:
        chosen = {key: str(value) for key, value in self.settings.config["algorithm"].items()}
        chosen |= {k: str(getattr(self.settings, k)) for k in ("local_steps", "participation")}
        if self.problem.faults.any:
            chosen["faults"] = repr(self.problem.faults)
        return super().identity() | chosen

    def chosen(self) -> dict[str, Any]:
        return super().chosen() | {
            "lr": self.settings.lr,
            "participation": self.settings.participation,
        }

    def _within_reach(self, step: int) -> np.ndarray:
        """The agents of the largest part of the graph that the faults leave."""
        faults, links = self.problem.faults, self.problem.topology.links
        if not faults.interrupts:
            return np.arange(links.agents)
        awake, up = faults.draw(step, links.agents, links.ends)
        graph = sparse.csr_array((up[up], tuple(links.ends[:, up])), links.weights.shape)
        part = sparse.csgraph.connected_components(graph, directed=False)[1]
        return np.flatnonzero(awake & (part == np.bincount(part, awake).argmax()))

    def _with_state(self, model: nn.Module) -> tuple[nn.Module, list[str]]:
        """The model with any state as further parameters, and the names of an agent's own."""
        return model, []

    def _correct(self, ours: list[int], lr: float) -> None:
        """The workers' gradients, before each local step."""

    def _end_round(self, shares: np.ndarray) -> None:
        """The gradients of any further parameters."""

    def _train(self, ours: list[int], steps: range) -> None:
        workers, settings = self._workers, self.settings
        rows = ours + ours[:1] * (len(workers) - len(ours))  # a spare worker's result is not read
        for worker, i in zip(workers, rows, strict=True):
            _copy(self.replicas[i], worker, self._trained)
        groups = []
        for is_spared in (False, True):
            names = [name for name in self._trained if (name in self.problem.spared) == is_spared]
            decay = 0.0 if is_spared else settings.weight_decay
            if names:
                groups.append({"params": _named(workers, names), "weight_decay": decay})
        inner = settings.optimizer_class(groups, settings.lr, **settings.options)
        for step in steps:
            x, y = (
                each[rows] if torch.is_tensor(each) else [each[i] for i in rows]
                for each in self.batches.at(step)
            )
            workers.zero_grad()
            self.problem.backward(workers, x, y, self._weights)
            if self._ridge:
                workers.decay_grad_(2 * self._ridge)
            lr = (settings.lr or 0.0) * settings.lr_factor(step)
            for group in inner.param_groups:
                group["lr"] = lr
            with torch.no_grad():
                self._correct(ours, lr)
            inner.step()

    def _report(self, worker: nn.Module, replica: nn.Module, share: float) -> None:
        for x, y in zip(*(_named([m], self._shared) for m in (replica, worker)), strict=True):
            x.grad = torch.sub(x, y, out=x.grad).mul_(share)
        own = shared_statistics(replica, self.problem.private)
        joint = [each.clone() for each in own]
        _copy(worker, replica, self.problem.private)
        weigh_statistics(own, joint, share / self.server_lr)

    def _count_steps(self) -> None:
        self.step = min(self.settings.steps, self.optimizer.steps * self.settings.local_steps)


class FedProx(FedAvg):
    """Li et al., 2020. Each local loss gains ``(mu / 2)·‖y - x‖²``."""

    def __init__(self, problem: Problem) -> None:
        self._mu = real("algorithm.mu", problem.settings.config["algorithm"]["mu"])
        super().__init__(problem)

    def _correct(self, ours: list[int], lr: float) -> None:
        local = _named(self._workers, self._shared)
        joint = _named(self.replicas[:1], self._shared) * len(self._workers)
        torch._foreach_add_(_grads(local), torch._foreach_sub(local, joint), alpha=self._mu)


class Scaffold(FedAvg):
    """Karimireddy et al., 2020, with option II: an agent's control is its round's mean gradient.

    The joint control is added up anew in each round, so a lost sum or site leaves no lasting error.
    """

    fears_long_rounds = True  # a control is of the last round, and goes stale

    def __init__(self, problem: Problem) -> None:
        given = problem.settings.config["algorithm"]["global_lr"]
        self.server_lr = real("algorithm.global_lr", given, positive=True)
        super().__init__(problem)

    def model(self) -> nn.Module:
        model = super().model()
        for name in (*self._joint, *self._own):
            delattr(model, name)
        return model

    def _with_state(self, model: nn.Module) -> tuple[nn.Module, list[str]]:
        self._joint = [f"_joint_control_{i}" for i in range(len(self._shared))]
        self._own = [name.replace("joint", "own") for name in self._joint]
        model = Replicas(model, 1)[0]  # a copy that shares what is frozen
        for name, param in zip(
            self._joint + self._own, _named([model], self._shared) * 2, strict=True
        ):
            model.register_parameter(
                name, nn.Parameter(torch.zeros_like(param), name in self._joint)
            )
        return model, list(self._own)

    def _train(self, ours: list[int], steps: range) -> None:
        replicas = [self.replicas[i] for i in ours]
        own = _named(replicas, self._own)
        self._drift = torch._foreach_sub([c.detach() for c in _named(replicas, self._joint)], own)
        self._sums = list(map(torch.zeros_like, own))
        self._length = 0.0
        super()._train(ours, steps)
        if self._length:
            for control, total in zip(own, self._sums, strict=True):
                torch.div(total, self._length, out=control)

    def _correct(self, ours: list[int], lr: float) -> None:
        grads = _grads(_named(self._workers[: len(ours)], self._shared))
        torch._foreach_add_(self._sums, grads, alpha=lr)
        torch._foreach_add_(grads, self._drift)
        self._length += lr

    def _end_round(self, shares: np.ndarray) -> None:
        for replica, share in zip(self.replicas, shares.tolist(), strict=True):
            for c, own in zip(
                *(_named([replica], n) for n in (self._joint, self._own)), strict=True
            ):
                c.grad = torch.sub(c, own, out=c.grad).mul_(share)


def _named(models: Any, names: list[str]) -> list[Tensor]:
    return [model.get_parameter(name) for model in models for name in names]


def _grads(params: list[Any]) -> list[Tensor]:
    return [param.grad for param in params]


@torch.no_grad()
def _copy(source: nn.Module, target: nn.Module, names: list[str]) -> None:
    """With the statistics of normalisation."""
    for name in names:
        target.get_parameter(name).copy_(source.get_parameter(name))
    for ours, theirs in zip(target.modules(), source.modules(), strict=True):
        if getattr(ours, "track_running_stats", False):
            for buffer, value in zip(ours.buffers(), theirs.buffers(), strict=True):
                buffer.copy_(value)
