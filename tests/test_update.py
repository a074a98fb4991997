"""The update against the dense formula, the original recursions, and scikit-learn."""

import networkx as nx
import pytest
import torch
import torch.nn.functional as F
from problems import (
    ALGORITHMS,
    EXACT,
    Quadratic,
    close,
    dense_mixing,
    dense_run,
    elastic_net,
    mlp,
    soft,
    stacked,
)

import decentral_torch as dt
from decentral_torch.algorithms import M

GRAPH = dt.Topology(nx.lollipop_graph(4, 3))


@pytest.mark.parametrize(("rounds", "chebyshev"), [(1, False), (3, False), (1, True), (4, True)])
@pytest.mark.parametrize("l1", [0, 0.2])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_follows_the_dense_update_at_the_tabled_exchanges(name, l1, rounds, chebyshev):
    problem = Quadratic(7)
    models = problem.models()
    algorithm, _, applications = ALGORITHMS[name]
    settings = {"algorithm": algorithm, "rounds": rounds, "chebyshev": chebyshev}
    optimizer = dt.DecentralizedOptimizer(
        models, GRAPH, 0.05, prox=dt.prox.L1(l1) if l1 else None, **settings
    )
    mixing = dense_mixing(GRAPH.matrix, name, rounds, chebyshev)
    for expected in dense_run(problem, name, mixing, 0.05, l1, 100):
        close(problem.run(models, optimizer, 1), expected)
    assert optimizer.traffic.rounds == 100 * rounds * applications[bool(l1)]
    certificate = dt.theory.certify(
        GRAPH, smoothness=2, strong_convexity=1, composite=bool(l1), **settings
    )
    assert certificate.exchanges == rounds * applications[bool(l1)]


@pytest.mark.parametrize(
    "topology", [dt.Topology.complete(12), dt.Topology.exponential(70)], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_graphs_and_many_slices_follow_the_dense_update(topology, dtype):
    agents = topology.num_agents
    start, target = torch.randn(2, agents, 30_000, dtype=dtype)
    problem = Quadratic(1)
    problem.start, problem.gradient = start, lambda X, rows=None: X - target
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, topology, 0.3, prox=dt.prox.L1(0.1))
    *_, expected = dense_run(
        problem, "nids", dense_mixing(topology.matrix.to(dtype), ""), 0.3, 0.1, 3
    )
    close(problem.run(models, optimizer, 3), expected, 100 * torch.finfo(dtype).eps)


def trajectory(name, l1=0.0):
    problem = Quadratic(7)
    models = problem.models()
    prox = dt.prox.L1(l1) if l1 else None
    optimizer = dt.DecentralizedOptimizer(models, GRAPH, 0.05, algorithm=name, prox=prox)
    lazy = (torch.eye(7, dtype=torch.float64) + GRAPH.matrix) / 2
    return [problem.start] + [problem.run(models, optimizer, 1) for _ in range(100)], problem, lazy


@pytest.mark.parametrize("name", ["extra", "nids"])
def test_two_step_recursions(name):
    X, problem, lazy = trajectory(name)
    old, new = X[:2]
    for ours in X[2:]:
        change = 0.05 * (problem.gradient(new) - problem.gradient(old))
        mixed = lazy @ (2 * new - old)
        old, new = new, mixed - (change if name == "extra" else lazy @ change)
        close(ours, new)


def test_diging_is_gradient_tracking():
    X, problem, lazy = trajectory("diging")
    x = X[0]
    tracker = (lazy @ x - X[1]) / 0.05
    close(tracker.mean(0), problem.gradient(x).mean(0))
    for ours in X[1:]:
        following = lazy @ x - 0.05 * tracker
        tracker = lazy @ tracker + problem.gradient(following) - problem.gradient(x)
        x = following
        close(ours, x)


def test_pg_extra_recursion():
    X, problem, lazy = trajectory("pg_extra", l1=0.2)
    old = X[0]
    half = lazy @ old - 0.05 * problem.gradient(old)
    new = soft(half, 0.01)
    for ours in X[1:]:
        close(ours, new)
        change = 0.05 * (problem.gradient(new) - problem.gradient(old))
        half = GRAPH.matrix @ new + half - lazy @ old - change
        old, new = new, soft(half, 0.01)


def solve_elastic_net(dtype, algorithm, steps):
    problem, answer, lr = elastic_net(dtype)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(
        models,
        dt.Topology.ring(8),
        lr,
        algorithm=algorithm,
        prox=dt.prox.L1(0.1),
        weight_decay=0.05,
    )
    return problem.run(models, optimizer, steps).double(), answer.expand(8, -1)


def test_nids_reaches_scikit_learn_where_dgd_stalls():
    X, answer = solve_elastic_net(torch.float64, "nids", 1500)
    close(X, answer, 1e-8)
    assert (answer == 0).any()
    assert torch.equal(X == 0, answer == 0)
    assert (solve_elastic_net(torch.float64, "dgd", 1500)[0] - answer).abs().max() > 1e-2


def test_float32_does_not_drift():
    X, answer = solve_elastic_net(torch.float32, "nids", 8000)
    assert (X - answer).norm() / answer.norm() < 1e-5


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_dgd_on_a_complete_graph_is_pooled_sgd(momentum):
    pooled = mlp(4, 6, 3)
    replicas = dt.Replicas(pooled, 5)
    ours = dt.DecentralizedOptimizer(
        replicas, dt.Topology.complete(5), 0.1, algorithm="dgd", momentum=momentum
    )
    plain = torch.optim.SGD(pooled.parameters(), 0.1, momentum=momentum)
    for _ in range(30):
        x, y = torch.randn(5, 8, 4, dtype=torch.float64), torch.randint(3, (5, 8))
        ours.zero_grad(), plain.zero_grad()
        replicas.losses(F.cross_entropy, x, y).sum().backward()
        F.cross_entropy(pooled(x.flatten(0, 1)), y.flatten()).backward()
        ours.step(), plain.step()
    close(stacked(replicas), stacked([pooled] * 5), 1e-13)


@pytest.mark.parametrize("l1", [0, 0.1])
@pytest.mark.parametrize("name", [name for name in EXACT if name != "own_indivisible"])
def test_local_steps_keep_exact_convergence(name, l1):
    problem = Quadratic(4)
    models = problem.models()
    algorithm, _, applications = ALGORITHMS[name]
    prox = dt.prox.L1(l1) if l1 else None
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.ring(4), 0.04, algorithm=algorithm, local_steps=4, prox=prox
    )
    close(problem.run(models, optimizer, 1000), problem.solution(l1).expand(4, -1), 1e-8)
    assert optimizer.traffic.rounds == 250 * applications[1]


def test_nids_keeps_and_sends_one_vector():
    problem = Quadratic(7)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, GRAPH, 0.1, prox=dt.prox.L1(0.1))
    problem.run(models, optimizer, 3)
    kept = [v for s in optimizer.state.values() for v in s.values() if torch.is_tensor(v)]
    assert sum(v.numel() for v in kept) == 7 * 5
    assert optimizer.traffic.bytes == 3 * (2 * 9) * 5 * 8


@pytest.mark.parametrize("chebyshev", [False, True])
@pytest.mark.parametrize(
    "graph",
    [nx.empty_graph(1), nx.path_graph(2), nx.Graph([("a", "a"), ("a", (1, 2)), ((1, 2), 3.5)])],
)
def test_small_and_odd_graphs_converge(graph, chebyshev):
    problem = Quadratic(len(graph))
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, graph, 0.5, rounds=2, chebyshev=chebyshev)
    close(problem.run(models, optimizer, 200), problem.solution().expand(len(graph), -1))


@pytest.mark.parametrize(
    ("polynomials", "cause"),
    [
        ({"A": M / 2, "B": M, "C": 1 - M}, "A must be 1"),
        ({"A": M**2, "B": 1 + M, "C": 1 - M}, "B must be 1"),
        ({"A": M, "B": M, "C": M}, "C must be 0"),
        ({"A": M, "B": M, "C": 0}, "C must be positive"),
        ({"A": M, "B": M, "C": M - 1}, "C must be positive"),
        ({"A": M, "B": M, "C": 9 * (1 - M)}, "diverges on this graph"),
        ({"A": 2 - M, "B": 1, "C": 1 - M}, "diverges on this graph"),
        ({"A": M * float("nan"), "B": 1, "C": 1 - M}, "finite"),
    ],
)
def test_hopeless_polynomials_are_refused(polynomials, cause):
    with pytest.raises(ValueError, match=cause):
        dt.DecentralizedOptimizer(
            Quadratic(7).models(), GRAPH, 0.1, algorithm=dt.Algorithm(**polynomials)
        )
