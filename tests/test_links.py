"""Compression, changing graphs and faults: exact solutions, dense twins, and invariants."""

import copy
import random

import networkx as nx
import numpy as np
import pytest
import torch
from problems import ALGORITHMS, Point, Quadratic, close, elastic_net, stacked

import decentral_torch as dt
from decentral_torch.gossip import quantiser

RING = dt.Topology.ring(8)
HARD = {
    "int8": {"compression": "int8"},
    "int4": {"compression": "int4"},
    "int4_chebyshev": {"compression": "int4", "rounds": 4, "chebyshev": True},
    **{f"one_peer_{n}": {"topology": dt.Topology.one_peer(n)} for n in (3, 12, 16, 25, 64)},
    "loss": {"faults": dt.Faults(link_loss=0.3)},
    "absence": {"faults": dt.Faults(agent_absence=0.5)},
    "together": {"compression": "int4", "faults": dt.Faults(0.2, 0.2)},
    "outage": {"faults": dt.Faults(outages=[(2, 20, 150), (5, 0, 60)])},
}


def solve(problem, answer, lr, topology=RING, rows=slice(None), most=12_000, **settings):
    """Steps until these agents are within 1e-8 of the answer, with its zeros."""
    models = problem.models()
    penalty = {"prox": dt.prox.L1(0.1), "weight_decay": 0.05}
    optimizer = dt.DecentralizedOptimizer(models, topology, lr, **penalty, **settings)
    for _ in range(most // 200):
        X = problem.run(models, optimizer, 200)[rows]
        if (X - answer).abs().max() < 1e-9:
            break
    close(X, answer.expand_as(X), 1e-8)
    assert torch.equal(X == 0, (answer == 0).expand_as(X))
    return optimizer


@pytest.mark.parametrize("name", HARD)
def test_nids_reaches_scikit_learn(name):
    problem, answer, lr = elastic_net(torch.float64, HARD[name].get("topology", RING).num_agents)
    assert (answer == 0).any()
    solve(problem, answer, lr, **HARD[name])


@pytest.mark.parametrize("compression", [None, "int4"])
@pytest.mark.parametrize("group", [[0, 1, 2], [4, 5, 6, 7]])
def test_each_group_of_survivors_reaches_its_own_solution(group, compression):
    problem, answer, lr = elastic_net(torch.float64, members=group)
    faults = dt.Faults(outages=[(3, 50, None)])
    solve(problem, answer, lr, dt.Topology.path(8), group, faults=faults, compression=compression)


def test_averages_leave_out_whoever_is_in_an_outage():
    problem, answer, lr = elastic_net(torch.float64, members=range(1, 8))
    optimizer = solve(
        problem, answer, lr, rows=slice(1, 8), faults=dt.Faults(outages=[(0, 5, None)])
    )
    close(optimizer.average_model().x, answer, 1e-8)
    assert optimizer.consensus_error() < 1e-8


EVERYTHING = {
    "topology": dt.Topology.one_peer(5),
    "rounds": 3,
    "compression": "int4",
    "faults": dt.Faults(0.1, 0.1, [(1, 30, 60)]),
}


@pytest.mark.parametrize(
    ("lr", "settings"),
    [
        *((0.15, {"algorithm": ALGORITHMS[n][0]}) for n in ("extra", "pg_extra", "alghunaim")),
        (0.03, {"momentum": 0.8, "nesterov": True}),
        (0.08, {"local_steps": 2}),
        (0.02, {"optimizer_class": torch.optim.Adam, "betas": (0.5, 0.99)}),
        *(
            (0.1, {"algorithm": name, "topology": dt.Topology.ring(5), "faults": None})
            for name in ("next", "diging")
        ),
    ],
)
def test_the_features_combine_and_stay_exact(lr, settings):
    problem = Quadratic(5)
    solve(problem, problem.solution(0.1, 0.05), lr, **EVERYTHING | settings)


def test_a_schedule_leaves_converged_agents_in_place():
    problem = Quadratic(5)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, lr=0.3, **EVERYTHING)
    problem.run(models, optimizer, 500)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 50)
    close(problem.run(models, optimizer, 50, scheduler=cosine), problem.solution().expand(5, -1))


def rounded(vector, top):
    pieces = []
    for block in vector.split(256):
        scale = (block.abs().max() / top).float().double()
        pieces.append((block / scale).round() * scale if scale else 0 * block)
    return torch.cat(pieces)


@pytest.mark.parametrize(("compression", "top", "size"), [("int4", 7, 313), ("int8", 127, 613)])
def test_follows_the_rule_link_by_link(compression, top, size):
    graphs = [nx.path_graph(4), nx.star_graph(3), nx.cycle_graph(4)]
    X, target = torch.randn(2, 4, 601, dtype=torch.float64)
    models = [Point(x) for x in X]
    faults = dt.Faults(link_loss=0.25, agent_absence=0.2)
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.sequence(graphs), 0.3, rounds=2, compression=compression, faults=faults
    )
    union = sorted({tuple(sorted(edge)) for graph in graphs for edge in graph.edges})
    U, references, sent = torch.zeros_like(X), dict.fromkeys(union, 0), 0
    for step in range(12):
        for model, grad in zip(models, X - target, strict=True):
            model.x.grad = grad
        optimizer.step()
        awake, up, _ = optimizer.presence
        psi = mixed = X - 0.3 * (X - target) - U
        for k in range(2):
            W, flows = dt.Topology(graphs[(2 * step + k) % 3]).matrix, torch.zeros_like(X)
            for i, j in (link for link, works in zip(union, up, strict=True) if works and W[link]):
                ours, theirs = (rounded(mixed[a] - references[i, j], top) for a in (i, j))
                flows[i] += W[i, j] / 2 * (ours - theirs)
                flows[j] -= W[i, j] / 2 * (ours - theirs)
                references[i, j] = references[i, j] + (ours + theirs) / 2
                sent += 2 * size
            mixed = mixed - flows
        U = U + 2 / 3 * 0.75 * 0.8**2 * (psi - mixed)
        X = torch.where(torch.from_numpy(awake)[:, None], mixed, X)
        close(stacked(models), X, 1e-6)
    assert optimizer.traffic.bytes == sent


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("columns", [1, 255, 256, 777])
@pytest.mark.parametrize("scale", [0, 1e-44, 1e-20, 1, 1e30])
def test_a_packed_message_holds_the_nearest_levels(bits, columns, scale):
    rows = torch.randn(3, columns, dtype=torch.float64) * scale
    levels, scales = quantiser.quantise(rows.clone(), bits)
    message = quantiser.pack(levels, scales, columns, bits)
    assert message.nbytes == 3 * (4 * -(-columns // 256) + -(-columns * bits // 8))
    values = quantiser.restore(*quantiser.unpack(message, columns, bits, rows.dtype), columns)
    assert torch.equal(values, quantiser.restore(levels, scales, columns))
    assert (values - rows).abs().max() <= rows.abs().max() / (2**bits - 2) * 1.001 + 1e-43


def test_faults_come_at_their_rates_and_a_sleeper_keeps_its_state():
    problem = Quadratic(8)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(
        models, RING, 0.01, optimizer_class=torch.optim.Adam, faults=dt.Faults(0.3, 0.25, seed=3)
    )
    problem.run(models, optimizer, 1)
    moved, state = [], optimizer.state[models[0].x]

    def everything():
        return torch.cat([stacked(models), *filter(torch.is_tensor, state.values())], 1)

    for _ in range(400):
        before = everything()
        problem.run(models, optimizer, 1)
        moved.append((everything() != before).any(1))
        assert moved[-1].tolist() == optimizer.presence.awake.tolist()
    assert torch.stack(moved).double().mean() == pytest.approx(0.75, abs=0.03)
    assert optimizer.traffic.bytes / (401 * 16 * 2 * 40) == pytest.approx(0.7 * 0.75**2, abs=0.03)


def test_an_absent_agents_gradient_may_be_anything():
    models = Quadratic(8).models()
    optimizer = dt.DecentralizedOptimizer(models, RING, 0.1, faults=dt.Faults(outages=[(2, 0, 1)]))
    for refused in (False, True):
        models[2].x.grad = torch.full((5,), torch.nan, dtype=torch.float64)
        if refused:
            with pytest.raises(FloatingPointError, match="agent 2"):
                optimizer.step()
        else:
            optimizer.step()
    assert stacked(models).isfinite().all()


def random_case(rng):
    n = rng.choice([2, 3, 5, 8, 13, 24])
    graph = rng.choice(
        [nx.path_graph, nx.cycle_graph, nx.complete_graph, lambda n: nx.star_graph(n - 1)]
    )(n)
    graphs = [nx.empty_graph(n) for _ in range(rng.choice([2, 3, 5]))]
    for edge in graph.edges:
        rng.choice(graphs).add_edge(*edge)
    random_graph = dt.Topology.erdos_renyi(n, seed=rng.randrange(99))
    topology = rng.choice(
        [graph, graph, random_graph, dt.Topology.sequence(graphs), dt.Topology.one_peer(n)]
    )
    outages = [(rng.randrange(n), rng.randrange(30), rng.choice([40, None]))] * (rng.random() < 0.3)
    faults = dt.Faults(
        rng.choice([0, 0.1, 0.5]), rng.choice([0, 0, 0.3]), outages, rng.randrange(99)
    )
    return n, {
        "topology": topology,
        "algorithm": ALGORITHMS[rng.choice([*["nids"] * 14, *ALGORITHMS])][0],
        "rounds": rng.choice([1, 1, 2, 3, 7]),
        "chebyshev": rng.random() < 0.3,
        "local_steps": rng.choice([1, 1, 1, 2]),
        "compression": rng.choice([None, "int8", "int4", "int4"]),
        "faults": rng.choice([None, faults, faults]),
        "prox": rng.choice([None, dt.prox.L1(0.1)]),
        **rng.choice([{}, {}, {"momentum": 0.5}, {"optimizer_class": torch.optim.Adam}]),
    }


@pytest.mark.parametrize("seed", range(6))
def test_the_duals_sum_to_zero_and_nothing_that_is_accepted_diverges(seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(12):
        n, settings = random_case(rng)
        problem = Quadratic(n, 6, seed=seed)
        models = problem.models()
        try:
            optimizer = dt.DecentralizedOptimizer(models, lr=0.002, **settings)
        except ValueError:
            continue
        accepted += 1
        for _ in range(200):
            X = problem.run(models, optimizer, 1)
            for key in optimizer.state[models[0].x].keys() & {"dual", "moment_correction"}:
                assert optimizer.state[models[0].x][key].sum(0).abs().max() < 1e-12, settings
        assert X.norm() < 1.5 * problem.start.norm(), settings
    assert accepted > 3


@pytest.mark.parametrize("rounds", [2, 7, 16])
@pytest.mark.parametrize("graph", [dt.Topology.path(33), dt.Topology.star(40)], ids=str)
def test_int4_under_chebyshev_settles_on_poorly_connected_graphs(graph, rounds):
    models = [Point(x) for x in torch.randn(graph.num_agents, 256)]
    optimizer = dt.DecentralizedOptimizer(
        models, graph, 0.0, rounds=rounds, chebyshev=True, compression="int4"
    )
    for _ in range(400 // rounds):
        optimizer.step()
    assert optimizer.consensus_error() < 3  # from 16


@pytest.mark.parametrize("n", [*range(1, 20), 31, 33, 100, 255])
def test_one_peer_pairs_the_agents_and_a_period_gives_the_mean(n):
    topology, start = dt.Topology.one_peer(n), torch.eye(n, dtype=torch.float64)
    models = [Point(x) for x in start]
    optimizer = dt.DecentralizedOptimizer(models, topology, 0.0, algorithm="dgd")
    for step in range(topology.period):
        optimizer.step()
        assert optimizer.traffic.bytes <= (step + 1) * n * 8 * n
        assert np.diff(topology.links.phases[step].indptr).max() <= 1
    close(stacked(models), torch.full((n, n), 1 / n, dtype=torch.float64), 1e-15)
    close(topology.matrix, stacked(models), 1e-15)
    assert topology.period <= max(1, 2 * n.bit_length() - 1)


@pytest.mark.parametrize("n", [6, 600])
def test_a_sequence_matches_nodes_by_name_and_reports_its_period(n):
    first = nx.random_regular_graph(3, n, seed=0)
    second = nx.Graph()
    second.add_nodes_from(reversed(list(first))), second.add_edges_from([(0, 1), (1, 2)])
    topology, places = (
        dt.Topology.sequence([first, second]),
        [list(first).index(i) for i in range(3)],
    )
    W = torch.eye(n, dtype=torch.float64)
    W[np.ix_(places, places)] = dt.Topology.path(3).matrix
    close(topology.matrix, W @ dt.Topology(first).matrix)
    assert (topology.period, RING.period) == (2, 1)
    assert topology.spectral_gap == pytest.approx(1 - torch.linalg.svdvals(topology.matrix)[1])


def test_a_certificate_covers_whole_periods_and_nothing_less():
    topology, known = dt.Topology.one_peer(12), {"smoothness": 2, "strong_convexity": 0.5}
    for rounds in (1, topology.period + 1):
        certificate = dt.theory.certify(topology, rounds=rounds, **known)
        assert certificate.rate is None
        assert "changes from step to step" in certificate.violations[0]
    tuned, problem = dt.theory.tune(topology, **known), Quadratic(12)
    assert (tuned.rounds, tuned.rate) == (topology.period, pytest.approx(0.36))
    models, solution = problem.models(), problem.solution()
    optimizer = dt.DecentralizedOptimizer(models, topology, tuned.lr, rounds=tuned.rounds)
    start = (problem.start - solution).norm().item()
    spread = problem.gradient(solution.expand(12, -1)).norm().item()
    for step in range(1, 30):
        error = (problem.run(models, optimizer, 1) - solution).square().sum()
        assert error <= tuned.bound(step, distance=start, heterogeneity=spread)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_resuming_is_exact(dtype):
    def build():
        models = [model.to(dtype) for model in Quadratic(5).models()]
        settings = {**EVERYTHING, "optimizer_class": torch.optim.Adam}
        return models, dt.DecentralizedOptimizer(models, lr=0.01, **settings)

    def train(models, optimizer, steps):
        for _ in range(steps):
            for i, model in enumerate(models):
                model.x.grad = model.x.detach() - i
            optimizer.step()
        return stacked(models)

    from test_drop_in import through_file

    original, fresh = build(), build()
    train(*original, 40)
    for source, target in zip(
        *([*models, optimizer] for models, optimizer in (original, fresh)), strict=True
    ):
        target.load_state_dict(through_file(source.state_dict()))
    others = fresh, copy.deepcopy(original)
    expected = train(*original, 30)
    assert all(torch.equal(train(*other, 30), expected) for other in others)
    plain = dt.DecentralizedOptimizer(
        fresh[0], EVERYTHING["topology"], 0.1, rounds=3, optimizer_class=torch.optim.Adam
    )
    with pytest.raises(ValueError, match="compression is int4 in the state but absent here"):
        plain.load_state_dict(original[1].state_dict())


def build(topology=RING, **settings):
    return dt.DecentralizedOptimizer(Quadratic(8).models(), topology, 0.1, **settings)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: build(compression="int2"), "unknown compression 'int2'"),
        (lambda: build(compression="int4", algorithm="mansoori"), "mansoori.*compression"),
        (lambda: build(compression="int8", algorithm=ALGORITHMS["own"][0]), "this algorithm"),
        (lambda: build(faults=dt.Faults(0.1), algorithm="diging"), "diging needs one fixed graph"),
        (lambda: build(dt.Topology.one_peer(8), algorithm="next"), "next needs one fixed graph"),
        (lambda: build(dt.Topology.one_peer(8), chebyshev=True), "chebyshev needs one fixed"),
        (lambda: build(faults={"link_loss": 0.1}), "faults must be"),
        (lambda: build(faults=dt.Faults(outages=[(8, 0, None)])), "agent 8"),
        (lambda: build(faults=dt.Faults(outages=[(i, i, None) for i in range(8)])), "every agent"),
        (lambda: dt.Faults(link_loss=1), "below 1"),
        (lambda: dt.Faults(agent_absence=-0.1), "agent_absence"),
        (lambda: dt.Faults(outages=(3, 10, None)), "each outage is"),
        (lambda: dt.Faults(outages=[(3, 10, 10)]), "back_at must be at least 11"),
        (lambda: dt.Topology.sequence([]), "empty"),
        (lambda: dt.Topology.sequence(nx.path_graph(3)), "list of graphs"),
        (lambda: dt.Topology.sequence([nx.path_graph(3), nx.path_graph(4)]), "both have 3"),
        (lambda: dt.Topology.sequence([nx.empty_graph(3)] * 2), "disconnected"),
        (lambda: dt.Topology.one_peer(0), "at least 1"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_references_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("decentral_torch.memory._container_limit", lambda: 1e9)
    replicas = dt.Replicas(torch.nn.Linear(300, 300), 100)
    dt.DecentralizedOptimizer(replicas, dt.Topology.ring(100), 0.1, compression="int8")
    with pytest.raises(ValueError, match=r"4,950 links would need about 1\.8 GB"):
        dt.DecentralizedOptimizer(replicas, dt.Topology.complete(100), 0.1, compression="int8")
