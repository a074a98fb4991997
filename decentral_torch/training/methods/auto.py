"""``lr=auto`` and ``rounds=auto``: the theory applied to this run."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from decentral_torch import Algorithm, Topology, rules, theory
from decentral_torch.checks import MAX_ROUNDS
from decentral_torch.federation import Outgoing
from decentral_torch.tables.schema import totals
from decentral_torch.training.methods.solution import Solution
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.regression import half_squared

log = logging.getLogger(__name__)

CURVATURE = Outgoing("powers of its loss's curvature, for lr=auto or rounds=auto")
OWN_CURVATURE = Outgoing("its loss's curvature, for lr=auto or rounds=auto", "unmasked")
_POWER = 20
_FLAT = 1e-15


@dataclass
class Choice:
    lr: float
    rounds: int
    curvature: theory.Curvature | None = None
    certificate: theory.Certificate | None = None  # only where this run meets its conditions

    def bound(self, step: int, solution: Solution | None) -> float | None:
        """On the distance to the solution."""
        if solution is None or self.certificate is None or self.certificate.rate is None:
            return None
        known = {"distance": solution.distance, "heterogeneity": solution.heterogeneity}
        return math.sqrt(self.certificate.bound(step, **known))


def choose(problem: Problem, algorithm: Any) -> Choice:
    settings = problem.settings
    sums = algorithm == "summed"
    if sums and settings.rounds is None:
        raise ValueError("rounds is a setting of gossip; leave it out, or use algorithm=nids")
    if settings.lr is not None and settings.rounds is not None:
        return Choice(settings.lr, settings.rounds)
    L, mu = curvature = _curvature(problem)
    if L == 0:
        raise ValueError(
            "the loss is flat at the start, so nothing can be computed from it; give lr and rounds"
        )
    source = (
        "exact for a linear model"
        if settings.model.is_linear
        else "estimated at the starting point"
    )
    log.info("Smoothness %.4g and strong convexity %.4g, %s", L, mu, source)
    rounds = settings.rounds or _rounds(problem, algorithm, L, mu)
    is_a_rule = rules.resolve(algorithm) is not None  # it gets one agent's step size
    certificate = theory.certify(
        Topology.complete(1) if sums or is_a_rule else problem.topology,
        smoothness=L,
        strong_convexity=mu,
        algorithm="nids" if settings.method.pools_rows or sums or is_a_rule else algorithm,
        rounds=rounds,
        chebyshev=settings.chebyshev(problem.topology),
        composite=bool(problem.prox or settings.weight_decay),
        lr=settings.lr or None,
    )
    unsteady = problem.faults.any or bool(settings.compression) or is_a_rule
    lr = settings.lr
    momentum = settings.options.get("momentum", 0)
    if lr is None:
        if certificate.lr is None:
            raise ValueError(f"lr=auto found no step size: {certificate.violations[0]}; give lr")
        lr = certificate.lr * (1 - momentum)
        if unsteady:  # the longest step is at the edge of stability, which these would cross
            lr = min(lr, (1 - momentum) / L)
        is_proved = not (unsteady or (settings.method.tracks and certificate.violations))
        how = "the longest step that the theory allows" if is_proved else "a cautious step"
        log.info("lr=auto chose %.4g, %s for these constants", lr, how)
    choice = Choice(lr, rounds, curvature)

    departures = {
        "a model that is not linear": not settings.model.is_linear,
        "a rule": is_a_rule,
        "minibatches": settings.batch_size is not None,
        "momentum or an adaptive optimizer": momentum
        or settings.optimizer_class is not torch.optim.SGD,
        "a changing learning rate": settings.schedule != "constant" or settings.warmup or not lr,
        "compression": settings.compression,
        "faults": problem.faults.any,
        "local steps": settings.local_steps > 1,
    }
    if found := [what for what, present in departures.items() if present]:
        log.info("No guarantee holds: the theory does not cover %s", ", nor ".join(found))
    elif not sums:
        log.info("%s", certificate)
        choice.certificate = certificate
    return choice


def _rounds(problem: Problem, algorithm: str | Algorithm, L: float, mu: float) -> int:
    # Past a hundredth, more rounds gain next to nothing even at a condition number of 1.
    least = 0.01 if mu else 0.5
    chebyshev = problem.settings.chebyshev(problem.topology)
    rounds = theory.fewest_rounds(problem.topology, algorithm, (L, mu), least, chebyshev)
    if rounds > MAX_ROUNDS:
        raise ValueError(
            f"rounds=auto needs {rounds:,} rounds, over the limit of {MAX_ROUNDS:,}; "
            "use a better connected graph"
        )
    aim = "keep up with the centralised rate" if mu else "halve the agents' disagreement"
    log.info("rounds=auto chose %d, the fewest with which the network can %s", rounds, aim)
    return rounds


def _curvature(problem: Problem) -> theory.Curvature:
    data = problem.data
    model = problem.model
    task = problem.task
    federation = problem.federation
    here = list(problem.agents if federation.site else range(len(problem.shards)))
    shards = [problem.shards[agent] for agent in here]
    if problem.settings.model.is_linear and task.curvature:
        # The Hessian is the loss's curvature times that of one least-squares output.
        model = nn.Linear(data.features, 1, bias=data.details.intercept)
        rows = [(x.flatten(1), torch.zeros(len(x))) for x, _ in map(data.rows, shards)]
        factor, loss = task.curvature, half_squared
    else:
        seed = problem.settings.seed
        apart = federation.site or data.details.site_rows
        rng = np.random.default_rng(seed)
        samples = [
            (np.random.default_rng(seed) if apart else rng).permutation(s)[:256] for s in shards
        ]
        rows = [(problem.cast(x), problem.targets(y)) for x, y in map(data.rows, samples)]
        factor = 1.0
        loss = task.loss
    # Each agent's weight rides along as a second column of its targets.
    weighted = [
        (x, torch.stack([y.double(), torch.full_like(y, w, dtype=torch.float64)], 1))
        for (x, y), w in zip(rows, problem.weights[here], strict=True)
    ]
    kind = torch.float64 if rows[0][1].is_floating_point() else torch.int64

    def measured(parts: list[Any]) -> theory.Curvature:
        return theory.estimate_smoothness(
            model, lambda out, y: y[0, 1] * loss(out, y[:, 0].to(kind)), parts
        )

    site = federation.site
    if problem.settings.rules.masked_set_up and (site or data.details.site_rows):
        L, mu = _extremes([measured([each]) for each in weighted], problem)
    elif site:
        with federation.sending(OWN_CURVATURE):
            said = federation.announce("the curvature", {site: measured(weighted)}, exact=False)
        with totals.checked(federation):
            L, mu = (pick(float(e[i]) for e in said.values()) for i, pick in enumerate((max, min)))
    else:
        L, mu = measured(weighted)
    ridge = 2 * data.details.ridge
    if not problem.settings.model.is_linear:
        return theory.Curvature(factor * L + ridge, 0.0)
    return theory.Curvature(factor * L + ridge, mu + ridge if task.is_quadratic else ridge)


def _extremes(own: list[theory.Curvature], problem: Problem) -> tuple[float, float]:
    """Just over the sites' greatest and under their least, from masked totals of high powers."""
    highs, lows = torch.tensor(own, dtype=torch.float64).T
    sums = torch.stack([highs.pow(_POWER).sum(), lows.clamp(min=_FLAT).pow(-_POWER).sum()])
    if problem.federation.site:
        with problem.federation.sending(CURVATURE):
            sums = problem.federation.total(sums, once="powers of the loss's curvature")
    high = float(sums[0]) ** (1 / _POWER)
    low = float(sums[1]) ** (-1 / _POWER)
    if not math.isfinite(high):
        raise ValueError("the loss curves too steeply for lr=auto; scale the rows, or give lr")
    return high, low if low > 2 * _FLAT else 0.0
