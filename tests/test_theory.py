import random

import pytest
import torch
import torch.nn.functional as F
from problems import ALGORITHMS, EXACT, Quadratic, close, dense_mixing, mlp, stacked
from torch import nn

import decentral_torch as dt
from decentral_torch import theory


def constants(problem, solution):
    gradients = problem.gradient(solution.expand_as(problem.start))
    return {
        "distance": (problem.start - solution).norm().item(),
        "heterogeneity": (gradients - gradients.mean(0)).norm().item(),
    }


def test_no_run_is_slower_than_its_certificate():
    rng, certified = random.Random(0), set()
    for seed in range(130):
        n, kappa, l1 = rng.randint(2, 9), rng.choice([1.2, 3, 10, 50]), rng.choice([0, 0.1])
        name = rng.choice(EXACT)
        topology = dt.Topology.erdos_renyi(n, rng.uniform(0.3, 1), seed=seed)
        settings = {
            "algorithm": ALGORITHMS[name][0],
            "rounds": rng.randint(1, 4),
            "chebyshev": rng.random() < 0.5,
        }
        shape = {"smoothness": 2, "strong_convexity": 2 / kappa, "composite": bool(l1), **settings}
        best = theory.certify(topology, **shape).lr
        certificate = theory.certify(topology, lr=best and best * rng.choice([1, 0.5]), **shape)
        assert (certificate.rate is None) == bool(certificate.violations)
        if certificate.rate is None:
            continue
        certified.add((name, bool(l1)))
        problem = Quadratic(n, 3, 2 / kappa, 2, seed)
        models, solution = problem.models(), problem.solution(l1)
        prox = dt.prox.L1(l1) if l1 else None
        optimizer = dt.DecentralizedOptimizer(
            models, topology, certificate.lr, prox=prox, **settings
        )
        known = constants(problem, solution)
        for step in range(1, 80):
            error = (problem.run(models, optimizer, 1) - solution).square().sum()
            assert error <= certificate.bound(step, **known) + 1e-24, (seed, step)
    assert {name for name, _ in certified} == set(EXACT)
    assert ("nids", True) in certified


def test_the_worst_case_quadratic_runs_at_exactly_the_certified_rate():
    topology = dt.Topology.complete(6)
    certificate = theory.certify(topology, smoothness=10, strong_convexity=1)
    problem = Quadratic(6, 2)
    problem.H = torch.diag(torch.tensor([1.0, 10.0])).double().expand(6, 2, 2)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, topology, certificate.lr)
    early, late = (
        (problem.run(models, optimizer, n) - problem.solution()).square().sum() for n in (70, 20)
    )
    assert round(certificate.rate, 4) == round((late / early).item() ** (1 / 20), 4) == 0.6694
    assert certificate.lr == pytest.approx(2 / 11)
    assert "0.6694" in str(certificate)
    assert "6 steps and 6 exchanges" in str(certificate)
    assert "conditioning" in str(certificate)


@pytest.mark.parametrize("name", EXACT)
def test_rate_and_step_size_match_the_dense_formulas(name):
    topology = dt.Topology.grid(6)
    identity = torch.eye(6, dtype=torch.float64)
    A, B, C = ALGORITHMS[name][1](dense_mixing(topology.matrix, name), identity)
    d = torch.linalg.eigvalsh(torch.linalg.solve(B, A))[0].item()
    lr = 2 * d / (5 + d)
    stretch = torch.linalg.eigvalsh(A @ B @ (identity - C).inverse())[-1].item()
    rate = max((1 - 2 * lr * 5 / (5 + d)) * stretch, 1 - torch.linalg.eigvalsh(C)[1].item())
    certificate = theory.certify(
        topology, smoothness=5, strong_convexity=1, algorithm=ALGORITHMS[name][0]
    )
    assert (certificate.lr, certificate.rate) == pytest.approx((lr, rate))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"algorithm": "extra", "composite": True}, "B^2 must be below"),
        ({"algorithm": "pg_extra", "composite": True}, "O(1/k)"),
        ({"algorithm": "dgd"}, "no dual"),
        ({"lr": 1.0}, "step size 1 is above"),
        ({"strong_convexity": 0, "composite": True}, "only pg_extra"),
        (
            {
                "algorithm": dt.Algorithm(
                    A=dt.algorithms.M, B=dt.algorithms.M**2, C=1 - dt.algorithms.M
                )
            },
            "at most I",
        ),
    ],
)
def test_a_failed_assumption_is_named_and_nothing_is_promised(settings, cause):
    certificate = theory.certify(
        dt.Topology.ring(8), **{"smoothness": 60, "strong_convexity": 1, **settings}
    )
    assert certificate.rate is None
    assert cause in str(certificate)
    assert "no guarantee" in str(certificate)
    with pytest.raises(ValueError, match="no bound"):
        certificate.bound(1, distance=1, heterogeneity=1)


@pytest.mark.parametrize("chebyshev", [False, True])
@pytest.mark.parametrize("kappa", [2, 10, 300])
def test_tune_gives_the_fewest_rounds(kappa, chebyshev):
    topology = dt.Topology.path(12)
    tuned = theory.tune(topology, smoothness=kappa, strong_convexity=1, chebyshev=chebyshev)
    central = ((kappa - 1) / (kappa + 1)) ** 2

    def network(rounds):
        return torch.linalg.eigvalsh(dense_mixing(topology.matrix, "nids", rounds, chebyshev))[-2]

    assert tuned.rate == pytest.approx(central)
    assert network(tuned.rounds) <= central
    if tuned.rounds > 1:
        assert network(tuned.rounds - 1) > central
        fewer = theory.certify(
            topology,
            smoothness=kappa,
            strong_convexity=1,
            rounds=tuned.rounds - 1,
            chebyshev=chebyshev,
        )
        assert fewer.bottleneck == "network"


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize(
    ("name", "l1"), [("nids", 0), ("extra", 0), ("next", 0), ("pg_extra", 0.1)]
)
def test_sublinear_bounds_hold_at_every_step(name, l1, balanced):
    topology, problem = dt.Topology.ring(6), Quadratic(6, mu=0.0)
    solution = problem.solution(l1)
    known = constants(problem, solution)
    certificate = theory.certify(
        topology,
        smoothness=2,
        strong_convexity=0,
        algorithm=name,
        composite=bool(l1),
        **(known if balanced else {}),
    )
    assert (certificate.rate, certificate.violations) == (None, ())
    assert "O(1/k)" in str(certificate)
    models = problem.models()
    prox = dt.prox.L1(l1) if l1 else None
    optimizer = dt.DecentralizedOptimizer(
        models, topology, certificate.lr, algorithm=name, prox=prox
    )
    average, history = theory.RunningAverage(models), []

    def objective(X):
        return (X * (problem.gradient(X) - problem.b)).sum() / 2 + l1 * X.abs().sum()

    for step in range(1, 300):
        history.append(problem.run(models, optimizer, 1))
        mean = average.update()
        merit = theory.merit(mean, solution, objective, known["heterogeneity"])
        assert 0 < merit <= certificate.bound(step, **known)
    close(mean, torch.stack(history).mean(0))


def test_merit_is_the_larger_of_disagreement_and_gap():
    X, zero = torch.tensor([[3.0], [-3.0]]), torch.zeros(1)
    assert theory.merit(X, zero, lambda X: X.abs().sum(), 1) == 6
    assert theory.merit(X, zero, lambda X: X.abs().sum(), 2) == pytest.approx(2 * 18**0.5)


@pytest.mark.parametrize("features", [4, 300])
def test_smoothness_is_exact_for_least_squares(features):
    data = [(torch.randn(n, features), torch.randn(n, 1)) for n in (9, 20, 9)]
    spectra = torch.cat(
        [torch.linalg.eigvalsh(2 * x.double().T @ x.double() / len(x)) for x, _ in data]
    )
    found = theory.estimate_smoothness(nn.Linear(features, 1, bias=False), F.mse_loss, data)
    assert found == pytest.approx((spectra.max().item(), spectra.min().item()), abs=1e-8)


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda out, y: F.cross_entropy(out[y >= 0], y)])
def test_smoothness_of_a_network_matches_finite_differences(loss):
    model, x, y = mlp(2, 3, 2), torch.randn(9, 2).double(), torch.randint(2, (9,))
    found = theory.estimate_smoothness(model, loss, [(x, y)])
    point = stacked([model])[0]

    def gradient(at):
        nn.utils.vector_to_parameters(at, model.parameters())
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(loss(model(x), y), [*model.parameters()])]
        )

    steps = 1e-5 * torch.eye(len(point)).double()
    hessian = torch.stack([gradient(point + e) - gradient(point - e) for e in steps]) / 2e-5
    assert found == pytest.approx((torch.linalg.eigvalsh(hessian).abs().max().item(), 0), rel=1e-5)


def test_a_layer_under_two_names_is_estimated_as_one_that_is_called_twice():
    layer, data = torch.nn.Linear(2, 2), [(torch.randn(5 + i, 2),) * 2 for i in range(3)]
    models = [torch.nn.Sequential(layer, second) for second in (torch.nn.Linear(2, 2), layer)]
    models[0][1].weight, models[0][1].bias = layer.weight, layer.bias
    tied, twice = (theory.estimate_smoothness(m, torch.nn.MSELoss(), data) for m in models)
    assert twice == pytest.approx(tied)
