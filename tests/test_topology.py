import networkx as nx
import numpy as np
import pytest
import torch
from problems import Quadratic, close
from scipy import sparse

import decentral_torch as dt

NAMED = ["ring", "path", "star", "complete", "grid", "torus", "exponential"]
RANDOM = ["random_regular", "erdos_renyi", "small_world"]


@pytest.mark.parametrize("weights", ["metropolis", "max_degree", "best_constant", "weighted"])
@pytest.mark.parametrize("name", [*NAMED, *RANDOM, "hypercube"])
def test_named_graphs_have_exactly_n_agents_and_mix(name, weights):
    for n in (1, 2, 4, 16) if name == "hypercube" else (1, 2, 3, 4, 7, 12):
        topology = getattr(dt.Topology, name)(n, weights=weights)
        W = topology.matrix
        assert (topology.num_agents, W.shape, W.dtype) == (n, (n, n), torch.float64)
        close(W, W.T, 0)
        close(W.sum(1), torch.ones(n, dtype=W.dtype), 1e-14)
        eigenvalues = torch.linalg.eigvalsh(W)
        assert eigenvalues[0] > -1
        assert topology.spectral_gap == pytest.approx(1 - eigenvalues[-2].item() if n > 1 else 1)


@pytest.mark.parametrize(
    ("name", "degrees"),
    [
        ("ring", {2}),
        ("star", {1, 15}),
        ("grid", {2, 3, 4}),
        ("torus", {4}),
        ("hypercube", {4}),
        ("exponential", {7}),
        ("random_regular", {4}),
    ],
)
def test_named_graphs_have_their_shape(name, degrees):
    assert set(((getattr(dt.Topology, name)(16).matrix > 0).sum(1) - 1).tolist()) == degrees


def test_metropolis_follows_node_order_and_ignores_loops_and_repeats():
    graph = nx.MultiGraph([("z", "hub"), ("hub", 3), ("hub", 3), ("hub", "hub"), (3, (1,))])
    expected = [[2, 1, 0, 0], [1, 1, 1, 0], [0, 1, 1, 1], [0, 0, 1, 2]]
    close(dt.Topology(graph).matrix, torch.tensor(expected, dtype=torch.float64) / 3)


def test_weighted_links_keep_their_proportions():
    W = dt.Topology(nx.Graph([(0, 1, {"weight": 30}), (0, 2, {"weight": 10})]), "weighted").matrix
    assert W[0, 1] == pytest.approx(3 * W[0, 2].item())


@pytest.mark.parametrize(
    "form", [torch.clone, torch.Tensor.float, torch.Tensor.tolist, sparse.coo_array]
)
def test_own_matrix_is_kept(form):
    W = dt.Topology.star(5).matrix
    close(dt.Topology.from_matrix(form(W)).matrix, W, 1e-7)


@pytest.mark.parametrize("name", ["ring", "path", "grid", "star", "exponential", *RANDOM])
def test_sparse_eigenvalues_match_dense_ones(name):
    topology = getattr(dt.Topology, name)(600)
    dense = 1 - np.linalg.eigvalsh(topology.matrix.numpy())
    np.testing.assert_allclose(topology.links.eigenvalues, dense[[-2, 0]], rtol=1e-8)


def test_a_ring_of_ten_thousand_stays_sparse(monkeypatch):
    for method in ("toarray", "todense"):
        monkeypatch.setattr(sparse.csr_array, method, None)
    topology = dt.Topology.ring(10_000)
    assert topology.spectral_gap == pytest.approx(4 / 3 * np.sin(np.pi / 10_000) ** 2, rel=1e-6)
    problem = Quadratic(10_000, 2)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, topology, 0, rounds=5, chebyshev=True)
    close(problem.run(models, optimizer, 1).mean(0), problem.start.mean(0))
    assert dt.theory.tune(topology, smoothness=10, strong_convexity=1).rate == pytest.approx(
        81 / 121
    )


def test_the_papers_sparse_random_graph_is_found_and_seeded():
    a, b, c = (dt.Topology.erdos_renyi(50, 0.05, seed=seed).matrix for seed in (0, 0, 1))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda T: T(nx.Graph([(0, 1), (1, 2), ("x", "y")])), "disconnected.*'x', 'y'"),
        (lambda T: T(nx.DiGraph([(0, 1)])), "directed.*to_undirected"),
        (lambda T: T(nx.Graph()), "empty"),
        (lambda T: T(np.eye(2)), "from_matrix"),
        (lambda T: T(nx.path_graph(2), "metro"), "metropolis"),
        (lambda T: T.from_matrix([[0.5, 0.5], [0.4, 0.6]]), "not symmetric"),
        (lambda T: T.from_matrix([[0.5, 0.4], [0.4, 0.5]]), "not doubly stochastic"),
        (lambda T: T.from_matrix([[2, -1], [-1, 2]]), "negative"),
        (lambda T: T.from_matrix([[np.nan, 1], [1, 0]]), "not finite"),
        (lambda T: T.from_matrix(np.eye(3)), "disconnected"),
        (lambda T: T.from_matrix([[1, 0]]), "square"),
        (lambda T: T.ring(0), "at least 1"),
        (lambda T: T.ring(2.5), "whole number"),
        (lambda T: T.ring(10**9), "limit"),
        (lambda T: T.complete(50_000), "limit"),
        (lambda T: T.hypercube(12), "8 or 16"),
        (lambda T: T.random_regular(5, 3), "even"),
        (lambda T: T.erdos_renyi(300, 0.001), "raise p"),
    ],
)
def test_bad_graphs_are_refused(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build(dt.Topology)
