"""Inner optimizers and learning rates: the plain optimizer's steps, and an unmoved solution."""

import copy

import pytest
import torch
from problems import ALGORITHMS, EXACT, Quadratic, close, mlp, stacked
from torch.optim import SGD, Adam, AdamW, RMSprop
from torch.optim import lr_scheduler as sched

import decentral_torch as dt

RING, ALONE = dt.Topology.ring(4), dt.Topology.ring(1)
INNER = [
    (SGD, {}),
    (SGD, {"momentum": 0.9}),
    (SGD, {"momentum": 0.8, "nesterov": True}),
    (SGD, {"momentum": 0.8, "dampening": 0.3, "maximize": True}),
    (Adam, {}),
    (Adam, {"betas": (0.8, 0.9), "eps": 1e-3}),
    (AdamW, {}),
    (RMSprop, {}),
    (RMSprop, {"momentum": 0.7, "alpha": 0.9}),
]
SCHEDULES = {
    "constant": lambda o: sched.ConstantLR(o, 1.0),
    "step": lambda o: sched.StepLR(o, 10, 0.1),
    "exponential": lambda o: sched.ExponentialLR(o, 0.8),
    "polynomial": lambda o: sched.PolynomialLR(o, 20),
    "cosine": lambda o: sched.CosineAnnealingLR(o, 15),
    "restarts": lambda o: sched.CosineAnnealingWarmRestarts(o, 7),
    "zeros": lambda o: sched.LambdaLR(o, lambda step: step % 3 / 2),
    "sequential": lambda o: sched.SequentialLR(o, [sched.LinearLR(o), sched.StepLR(o, 5)], [8]),
    "one_cycle": lambda o: sched.OneCycleLR(o, o.defaults["lr"], total_steps=41),
    "cyclic": lambda o: sched.CyclicLR(o, 1e-4, o.defaults["lr"], 5),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("kind", "options"), INNER)
def test_one_agent_follows_the_plain_optimizer(kind, options, schedule):
    models = [mlp(3, 4, 1)]
    models.append(copy.deepcopy(models[0]))
    ours = dt.DecentralizedOptimizer(models[0], ALONE, 0.02, optimizer_class=kind, **options)
    plain = kind(models[1].parameters(), 0.02, weight_decay=0, **options)
    x = torch.randn(40, 8, 3, dtype=torch.float64)
    for model, optimizer in zip(models, (ours, plain), strict=True):
        scheduler = SCHEDULES[schedule](optimizer)
        for batch in x:
            optimizer.zero_grad()
            model(batch).sin().mean().backward()
            optimizer.step()
            scheduler.step()
    close(*stacked(models), 1e-12)


def converged(l1, lr=0.3, steps=600, **settings):
    problem = Quadratic(4)
    models = problem.models()
    prox = dt.prox.L1(l1) if l1 else None
    optimizer = dt.DecentralizedOptimizer(models, RING, lr, prox=prox, **settings)
    solution = problem.solution(l1, settings.get("weight_decay", 0)).expand(4, -1)
    close(problem.run(models, optimizer, steps), solution, 1e-9)
    return problem, models, optimizer, solution


@pytest.mark.parametrize("l1", [0, 0.1])
@pytest.mark.parametrize("name", EXACT)
def test_drop_zero_and_restart_leave_converged_agents_in_place(name, l1):
    problem, models, optimizer, solution = converged(l1, 0.1, algorithm=ALGORITHMS[name][0])
    for lr in (0.01, 0, 0.1, 1e-9, 0.05):
        optimizer.param_groups[0]["lr"] = lr
        for _ in range(15):
            close(problem.run(models, optimizer, 1), solution, 1e-8)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("nesterov", [False, True])
def test_no_schedule_moves_the_solution_under_momentum(schedule, nesterov):
    problem, models, optimizer, solution = converged(
        0.1, 0.05, 900, momentum=0.9, nesterov=nesterov, weight_decay=0.3
    )
    scheduler = SCHEDULES[schedule](optimizer)
    for _ in range(40):
        close(problem.run(models, optimizer, 1, scheduler=scheduler), solution, 1e-8)


def test_plateau_scheduler_reaches_the_step():
    problem = Quadratic(1)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, ALONE, 0.5)
    scheduler = sched.ReduceLROnPlateau(optimizer, patience=0)
    scheduler.step(1.0), scheduler.step(1.0)
    close(problem.run(models, optimizer, 1), problem.start - 0.05 * problem.gradient(problem.start))


@pytest.mark.parametrize("first", [0, 1e-8])
@pytest.mark.parametrize("name", ["nids", "extra", "next"])
def test_warm_up_from_unlike_starting_points(name, first):
    problem = Quadratic(4)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, RING, 0.2, algorithm=name)
    scheduler = sched.LambdaLR(optimizer, lambda step: min(1, first / 0.2 + step / 50))
    largest = max(
        problem.run(models, optimizer, 1, scheduler=scheduler).abs().max() for _ in range(600)
    )
    assert largest < 2 * problem.start.abs().max()
    close(stacked(models), problem.solution().expand(4, -1), 1e-8)


@pytest.mark.parametrize("l1", [0, 0.1])
@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer_class": Adam, "betas": (0.9, 0.95)},
        {"optimizer_class": Adam, "betas": (0.9, 0.95), "weight_decay": 0.3, "algorithm": "extra"},
        {"optimizer_class": RMSprop, "alpha": 0.9, "rounds": 2, "chebyshev": True},
        {"optimizer_class": RMSprop, "alpha": 0.9, "momentum": 0.5, "local_steps": 2},
    ],
)
def test_adaptive_optimizers_reach_the_true_solution_on_unlike_data(settings, l1):
    converged(l1, 0.03, 1800, **settings)


def test_the_second_moment_doubles_the_bytes_and_not_the_rounds():
    problem = Quadratic(4)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, RING, 0.1, optimizer_class=Adam, rounds=3)
    problem.run(models, optimizer, 2)
    assert (optimizer.traffic.rounds, optimizer.traffic.bytes) == (6, 6 * 8 * 2 * 5 * 8)


def test_adamw_decays_outside_the_adaptive_scaling():
    problem = Quadratic(1)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, ALONE, 0.1, optimizer_class=AdamW, weight_decay=2)
    expected = (problem.start - 0.1 * problem.gradient(problem.start).sign()) / 1.2
    close(problem.run(models, optimizer, 1), expected, 1e-7)


def test_a_callable_prox_gets_adams_step_for_each_entry():
    results = []
    for prox in (dt.prox.L1(0.2), lambda z, step: z - z.clamp(-0.2 * step, 0.2 * step)):
        problem = Quadratic(4)
        models = problem.models()
        optimizer = dt.DecentralizedOptimizer(models, RING, 0.1, optimizer_class=Adam, prox=prox)
        results.append(problem.run(models, optimizer, 20))
    close(*results)
