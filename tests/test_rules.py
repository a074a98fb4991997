"""The shipped rules against their papers' recursions, and a user's own rule wherever it can run."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
import workers
from problems import Quadratic, close, dense_mixing
from sites import Roster
from test_checkpoints import identical
from test_distributed import agree, every_case
from test_sites import NAMES, at_each, training
from test_tracked import HARD, advance, leaves_and_returns, network, resumes_anywhere

import decentral_torch as dt
from decentral_torch.gossip.arcs import Arcs

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
# Agents send to unlike numbers of others, so the weights do not stay at 1.
ARROWS = nx.DiGraph([*nx.cycle_graph(6, nx.DiGraph).edges, (0, 2), (0, 3), (4, 1), (1, 0)])
RING = dt.Topology.ring(6)


class Tracking(dt.Rule):
    """`tracked`, with its correction kept by link."""

    def start(self, agents):
        return {"flows": agents.x.new_zeros(len(agents.owners), agents.x.shape[1])}

    def step(self, agents):
        flows = agents.state["flows"]
        to_x, to_mean = agents.exchange(agents.x, agents.gradient + agents.total(flows))
        flows += agents.weights * to_mean / 2
        x = agents.x + agents.total(agents.weights * to_x) / 2
        return agents.descend(x, agents.gradient + agents.total(flows))

    def link_lost(self, agents, link):
        agents.state["flows"][link] = 0


class Forgetful(Tracking):
    def link_lost(self, agents, link):
        pass


class Stepping(dt.Rule):
    """Whatever a test says."""

    def __init__(self, step, start=lambda agents: {}):
        self._step, self._start = step, start

    def start(self, agents):
        return self._start(agents)

    def step(self, agents):
        return self._step(agents)


def run(algorithm, topology, steps, lr=0.05, **settings):
    problem = Quadratic(topology.num_agents)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, topology, lr, algorithm=algorithm, **settings)
    return problem.run(models, optimizer, steps), optimizer


def pushed(graph):
    keeps = nx.to_numpy_array(graph, range(6)).T + np.eye(6)
    return torch.from_numpy(keeps / keeps.sum(0))


HOPS = [nx.DiGraph([(i, (i + hop) % 6) for i in range(6)]) for hop in (1, 2, 4)]


@pytest.mark.parametrize("graphs", [[ARROWS], HOPS])
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_push_is_assran_et_als_recursion(graphs, momentum):
    problem = Quadratic(6)
    x, z, w, u = problem.start, problem.start, torch.ones(6, 1).double(), 0
    for k in range(40):
        g, P = problem.gradient(z), pushed(graphs[k % len(graphs)])
        u = momentum * u + g
        x, w = P @ (x - 0.05 * (momentum * u + g)), P @ w
        z = x / w
    nesterov = {"momentum": momentum, "nesterov": bool(momentum)}
    found, optimizer = run("push_sum", dt.Topology.directed(graphs), 40, **nesterov)
    close(found, z, 1e-12)
    assert (optimizer.traffic.rounds, optimizer.traffic.bytes) == (
        40,
        40 * len(graphs[0].edges) * 48,
    )


@pytest.mark.parametrize(
    ("topology", "settings"),
    [
        (dt.Topology.directed_ring(6), {}),
        (dt.Topology.directed(ARROWS), {"compression": "int8", "faults": dt.Faults(0.1)}),
    ],
)
def test_push_reaches_the_pooled_solution_as_its_rate_falls(topology, settings):
    problem = Quadratic(6)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(models, topology, 0.1, algorithm="push_sum", **settings)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 / (1 + k / 20))
    early, late = (problem.run(models, optimizer, n, scheduler=schedule) for n in (300, 900))
    errors = [(X - problem.solution()).abs().max() for X in (early, late)]
    assert errors[1] < min(0.01, errors[0] / 2)


@pytest.mark.parametrize("seed", range(4))
def test_push_finds_the_mean_though_links_fail_or_round(seed):
    graph = nx.gnp_random_graph(7, 0.3, seed, directed=True)
    graph.add_edges_from(nx.cycle_graph(7, nx.DiGraph).edges)
    settings = {"compression": "int4"} if seed % 2 else {"faults": dt.Faults(0.3, 0.2, seed=seed)}
    X, _ = run("push_sum", dt.Topology.directed(graph), 200, 0, rounds=2, **settings)
    close(X, Quadratic(7).start.mean(0).expand(7, -1), 1e-9)


def test_push_says_when_an_agent_hears_from_nobody():
    with pytest.raises(FloatingPointError, match="hardly hears"):
        faults = dt.Faults(outages=[(0, 1, None)])
        run("push_sum", dt.Topology.directed_ring(6), 99, 0, faults=faults)


@pytest.mark.parametrize("settings", [{"radius": 0.3}, {"suspects": 1}, {"suspects": 9}, {}])
def test_clipped_gossip_is_he_et_als_recursion(settings):
    topology, problem = dt.Topology.erdos_renyi(8, 0.5), Quadratic(8)
    W, x, m, clipped = topology.matrix, problem.start, problem.gradient(problem.start), 0
    for _ in range(30):
        m = 0.9 * m + 0.1 * problem.gradient(x)
        half = x - 0.2 * m
        x = half.clone()
        for i in range(8):
            others = [j for j in range(8) if j != i and W[i, j]]
            distances = sorted(float((half[j] - half[i]).norm()) for j in others)
            trusted = max(1, len(others) - settings.get("suspects", len(others) // 2))
            tau = settings.get("radius", distances[trusted - 1])
            for j in others:
                z = half[j] - half[i]
                x[i] += W[i, j] * min(1, tau / z.norm()) * z
                clipped += z.norm() > tau
    rule = dt.rules.ClippedGossip(**settings)
    close(run(rule, topology, 30, 0.2, momentum=0.9, dampening=0.9)[0], x, 1e-12)
    assert clipped > 20


@pytest.mark.parametrize(
    "settings",
    [{}, {"faults": dt.Faults(0.2, 0.2), "optimizer_class": torch.optim.Adam}, {"local_steps": 3}],
)
def test_a_rule_of_ones_own_can_be_tracked(settings):
    (X, ours), (expected, theirs) = (run(a, RING, 25, **settings) for a in (Tracking(), "tracked"))
    close(X, expected, 1e-12)
    assert ours.traffic == theirs.traffic


def test_its_word_on_a_lost_link_keeps_it_exact_through_an_outage_with_compression():
    problem = Quadratic(6)
    answer = torch.linalg.solve(problem.H[1:].sum(0), problem.b[1:].sum(0))
    settings = {"faults": dt.Faults(outages=[(0, 10, None)]), "compression": "int4"}
    found = [
        run(r, dt.Topology.complete(6), 300, 0.2, **settings) for r in (Tracking(), Forgetful())
    ]
    errors = [(X[1:] - answer).abs().max() for X, _ in found]
    assert errors[0] < 1e-9 and errors[1] > 1e-2


@pytest.mark.parametrize("chebyshev", [False, True])
def test_mix_is_the_dense_product_and_each_group_has_its_rate(chebyshev):
    rule = Stepping(lambda agents: agents.mix(agents.x - agents.lr * agents.gradient))
    found = []
    for algorithm in (rule, "dgd"):
        replicas = dt.Replicas(network(), 6)
        settings = {"rounds": 4, "chebyshev": chebyshev, "algorithm": algorithm}
        groups = [{"params": "*bias", "lr": 0.3}, {"params": "gain", "private": True}]
        optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1, param_groups=groups, **settings)
        found.append((advance(replicas, optimizer, range(4)), optimizer.traffic.bytes))
    close(*found, 1e-12)
    X, _ = run(rule, RING, 1, 0, rounds=4, chebyshev=chebyshev)
    close(X, dense_mixing(RING.matrix, "dgd", 4, chebyshev) @ Quadratic(6).start, 1e-12)


SEVEN = dt.Topology.directed(nx.DiGraph([*nx.cycle_graph(7, nx.DiGraph).edges, (0, 4), (5, 1)]))
CASES = [
    {"algorithm": "push_sum", "topology": SEVEN, "momentum": 0.5},
    {"algorithm": "push_sum", "topology": SEVEN, **HARD},
    {"algorithm": "clipped_gossip", "faults": dt.Faults(0.2, liars=[3], lie="noise"), "rounds": 2},
    {"algorithm": Tracking(), "topology": dt.Topology.one_peer(7), **HARD},
]


@pytest.mark.parametrize("size", [2, 3])
def test_processes_give_the_simulations_result(size, tmp_path):
    agree(workers.run(partial(every_case, cases=CASES), size, tmp_path), every_case(cases=CASES))


@pytest.mark.parametrize(
    ("algorithm", "topology"), [(Tracking(), RING), ("push_sum", dt.Topology.directed(ARROWS))]
)
def test_a_snapshot_resumes_exactly_and_in_any_number_of_processes(algorithm, topology, tmp_path):
    resumes_anywhere(tmp_path, cls=torch.optim.SGD, algorithm=algorithm, topology=topology)


def test_a_state_of_other_settings_is_refused():
    saved = run(dt.rules.ClippedGossip(1), RING, 1)[1].state_dict()
    with pytest.raises(ValueError, match=r"radius=1.0.* in the state"):
        run("clipped_gossip", RING, 0)[1].load_state_dict(saved)


@pytest.mark.parametrize(
    "settings", [{"algorithm": "clipped_gossip"}, {"algorithm": Tracking(), "compression": "int8"}]
)
def test_sites_give_the_simulations_result(settings, tmp_path):
    results = at_each(Roster(tmp_path, NAMES), lambda i, sites: training(settings, 8, i, sites))
    X, sent, *_ = training(settings, 8)
    close(torch.cat([result[0] for result in results]), X, 1e-9)
    assert sum(result[1] for result in results) == sent


@pytest.mark.parametrize("returns", [False, True])
def test_it_stays_exact_when_a_site_leaves_or_returns(returns, tmp_path):
    assert leaves_and_returns(tmp_path, Tracking(), returns, compression="int8") < 1e-6


def test_a_message_that_a_linked_neighbour_missed_leaves_both_estimates_alone():
    """A site that has just returned may skip a step on a link that stays up."""
    pair = dt.Topology.complete(2).links
    transport = SimpleNamespace(agents=range(1), blocks=[range(1), range(1, 2)])
    transport.post = lambda *_, **__: lambda: [1]
    estimates = torch.zeros(1, 5), torch.zeros(1, 5)
    delivery = Arcs(pair, transport, 8).start(torch.ones(1, 5), 0, np.ones(1), estimates)()
    assert not (delivery.weights_out.any() or estimates[0].any() or estimates[1].any())


def test_sites_refuse_a_rule_that_does_not_say_what_a_lost_link_means(tmp_path):
    roster = Roster(tmp_path, NAMES)
    (error,) = at_each(roster, lambda *at: training({"algorithm": "push_sum"}, 1, *at), ["a"])
    assert "PushSum does not say what a lost link means" in str(error)


def descent(agents):
    return agents.descend(agents.x, agents.gradient)


@pytest.mark.parametrize(
    ("algorithm", "settings", "cause"),
    [
        (Tracking, {}, r"give Tracking\(\)"),
        (Stepping(lambda agents: None), {}, "step returns must be like agents.x.*NoneType"),
        (Stepping(lambda agents: agents.mix(agents.x[0])), {}, r"\[6, entries\].*shape \[5\]"),
        (Stepping(lambda agents: agents.mix(agents.x / 0)), {}, "NaN or an infinity"),
        (Stepping(descent, lambda agents: {"count": 0}), {}, "'count' must be a tensor with a row"),
        (Stepping(descent, lambda agents: None), {}, "must be a dict"),
        (Stepping(lambda agents: agents.x), {"weight_decay": 0.1}, "without agents.descend"),
        ("push_sum", {"prox": dt.prox.L1(1)}, "cannot take a prox"),
        ("clipped_gossip", {"chebyshev": True}, "cannot take chebyshev"),
        ("push_summ", {}, "did you mean 'push_sum'"),
    ],
)
def test_a_mistake_is_named(algorithm, settings, cause):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=cause):
        run(algorithm, RING, 1, **settings)


def test_a_rule_is_told_of_momentum_that_it_ignores_and_of_a_repr_that_cannot_be_compared():
    rule = Stepping(lambda agents: agents.x)
    with pytest.warns(UserWarning, match="without agents.descend"):
        run(rule, RING, 1, momentum=0.9)
    rule.function = descent
    with pytest.raises(ValueError, match="__repr__"):
        run(rule, RING, 1)


@pytest.mark.parametrize("algorithm", ["nids", "dgd", "summed", "clipped_gossip", Tracking()])
def test_only_a_rule_that_allows_it_takes_a_directed_graph(algorithm):
    with pytest.raises(ValueError, match="needs links that work both ways"):
        run(algorithm, dt.Topology.directed(ARROWS), 1)


def test_a_directed_graphs_matrix_and_what_is_no_such_graph():
    topology = dt.Topology.directed(ARROWS)
    close(topology.matrix, pushed(ARROWS), 1e-15)
    close(topology.reordered([5, 4, 3, 2, 1, 0]).matrix, pushed(ARROWS).flip(0, 1), 1e-15)
    assert repr(topology) == "Topology(6 agents, 10 one-way links)"
    assert dt.Topology.directed_ring(8).spectral_gap == pytest.approx(1 - np.cos(np.pi / 8))
    with pytest.raises(ValueError, match="not strongly connected: 'd'"):
        dt.Topology.directed(nx.DiGraph(["ab", "bc", "ca", "cd"]))
    with pytest.raises(ValueError, match="both ways"):
        dt.theory.certify(topology, smoothness=1, strong_convexity=1)
    with pytest.raises(ValueError, match="not of the ABC form"):
        dt.theory.certify(RING, smoothness=1, strong_convexity=1, algorithm="push_sum")
    with pytest.raises(ValueError, match="both ways"):
        dt.Topology.sequence([topology])
    for wrong in ([], "ring", nx.DiGraph()):
        with pytest.raises((TypeError, ValueError), match=r"DiGraph|agents"):
            dt.Topology.directed(wrong)


def test_a_rule_has_a_row_in_a_sweep_and_resumes(cli):
    Path("own/algorithm").mkdir(parents=True)
    Path("own/algorithm/own.yaml").write_text("_target_: test_rules.Tracking")
    words = ["agents=4", "steps=4", "faults.link_loss=0.2", "checkpoint_every=2", "chebyshev=false"]
    sweep = ["--multirun", "algorithm=own,tracked,push_sum", "hydra.sweep.dir=all"]
    assert cli.status("--config-dir=own", *sweep, *words) == 0, cli.err
    own, twin, _ = pd.read_csv("all/results.csv").itertuples()
    assert (own.algorithm, own.bytes, own.loss) == ("own", twin.bytes, pytest.approx(twin.loss))
    cli("--config-dir=own", "algorithm=own", *words, "resume=all/0/checkpoints/step-00000002.pt")
    identical("all/0", cli.folder)
    assert "ClippedGossip cannot take" in cli.refusal("algorithm=clipped_gossip", "rounds=auto")
    assert "push_sum" in cli.refusal("topology=directed_ring")


def test_a_rule_gets_a_step_size_on_a_convex_problem_and_no_promise(cli):
    words = ["data=elastic_net", "algorithm=push_sum", "topology=directed_ring", "agents=4"]
    result = cli(*words, "steps=400", "schedule=cosine")
    first = pd.read_csv(cli.folder / "curves.csv").distance[0]
    assert result["distance"] < first / 10 and "distance_bound" not in result
    assert "the theory does not cover a rule" in cli.out


@pytest.mark.parametrize("algorithm", ["tracked", "push_sum", "clipped_gossip", Tracking()])
@pytest.mark.parametrize("compression", [None, "int4"])
def test_a_lone_agent_takes_plain_steps(algorithm, compression):
    alone = dt.Topology.directed_ring(1) if algorithm == "push_sum" else dt.Topology.ring(1)
    X, optimizer = run(algorithm, alone, 5, momentum=0.5, compression=compression)
    models = Quadratic(1).models()
    plain = torch.optim.SGD(models[0].parameters(), 0.05, momentum=0.5)
    close(X, Quadratic(1).run(models, plain, 5), 1e-14)
    assert optimizer.traffic.rounds == 0
