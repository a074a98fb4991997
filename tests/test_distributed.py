"""Real processes against the simulation, and what happens when one of them fails."""

import itertools
import os
import signal
from functools import cache, partial

import networkx as nx
import pytest
import torch
import torch.distributed as dist
import workers
from problems import ALGORITHMS, Point, Quadratic, close, mlp, stacked

import decentral_torch as dt

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
GRAPH = dt.Topology(nx.Graph([*nx.cycle_graph(7).edges, (0, 4), (2, 6)]))
CASES = [
    {"algorithm": algorithm, "prox": prox, "rounds": 1 + 2 * chebyshev, "chebyshev": chebyshev}
    for (algorithm, *_), prox, chebyshev in itertools.product(
        ALGORITHMS.values(), [None, dt.prox.L1(0.2)], [False, True]
    )
] + [
    {"optimizer_class": torch.optim.Adam},
    {"optimizer_class": torch.optim.Adam, "algorithm": "extra", "weight_decay": 0.1},
    {"momentum": 0.9, "local_steps": 3, "algorithm": "diging"},
    {"topology": dt.Topology.complete(7)},
]


def every_case(rank=None, cases=CASES, group=None):
    mine = dt.local_agents(GRAPH, group)
    rows, results = slice(mine.start, mine.stop), []
    for settings in cases:
        problem = Quadratic(7)
        models = problem.models(rows)
        for agent, model in zip(mine, models, strict=True):
            model.register_buffer("count", torch.tensor(agent))
        optimizer = dt.DecentralizedOptimizer(
            models, **{"topology": GRAPH, **settings}, lr=0.05, process_group=group
        )
        problem.run(models, optimizer, 6, rows)
        # After its next message may have left, one agent is edited, and one has no gradient.
        for agent, model in zip(mine, models, strict=True):
            if agent == 3:
                model.x.data.mul_(2)
            if agent == 6:
                model.x.grad = None
        optimizer.step()
        X = problem.run(models, optimizer, 5, rows)
        traffic = optimizer.traffic
        overall = optimizer.average_model().state_dict(), optimizer.consensus_error()
        results.append((X, traffic.rounds, traffic.bytes, overall))
    return results


def agree(ranks, simulated):
    assert not any(isinstance(result, str) for result in ranks), ranks
    for parts, (X, rounds, sent, overall) in zip(zip(*ranks, strict=True), simulated, strict=True):
        close(torch.cat([part[0] for part in parts]), X, 1e-12)
        assert {part[1] for part in parts} == {rounds}
        assert sum(part[2] for part in parts) == sent
        close([part[3] for part in parts], [overall] * len(parts), 1e-12)


simulation = cache(every_case)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.slow
def test_processes_agree_with_the_simulation(size, tmp_path):
    agree(workers.run(every_case, size, tmp_path), simulation())


def in_subgroup(rank):
    group = dist.new_group([0, 2])
    return None if rank == 1 else every_case(rank, CASES[:12], group)


def test_a_subgroup_leaves_the_other_processes_out(tmp_path):
    agree(workers.run(in_subgroup, 3, tmp_path)[::2], simulation()[:12])


def large(rank=None):
    topology = dt.Topology.complete(9)
    mine = range(9) if rank is None else [range(1), range(1, 7), range(7, 9)][rank]
    models = [Point(torch.arange(1.2e6).sin() * agent) for agent in mine]
    optimizer = dt.DecentralizedOptimizer(models, topology, 0.1, algorithm="diging", weight_decay=1)
    if rank is not None:
        dist.barrier = dist.all_reduce = dist.broadcast = dist.all_gather = None
    for _ in range(2):
        optimizer.step()
    return stacked(models)[:, ::1000]


def test_large_models_in_uneven_blocks_need_no_collective(tmp_path):
    close(torch.cat(workers.run(large, 3, tmp_path)), large(), 1e-5)


def count_messages(rank):
    topology, sent, isend = dt.Topology.complete(6), [], dist.isend
    optimizer = dt.DecentralizedOptimizer(dt.Replicas(mlp(3, 4, 2), 3), topology, 0.1)
    dist.isend = lambda tensor, *args: sent.append(tensor.numel()) or isend(tensor, *args)
    optimizer.step()
    return sent


def test_each_vector_crosses_once_in_one_message(tmp_path):
    header = 2
    assert workers.run(count_messages, 2, tmp_path) == [[header, 3 * 26]] * 2


def overflowing(rank=None):
    mine = dt.local_agents(GRAPH)
    models = Quadratic(7).models(slice(mine.start, mine.stop))
    optimizer = dt.DecentralizedOptimizer(models, GRAPH, 0.1, timeout=20)
    scaler = torch.amp.GradScaler("cpu")
    for step in range(4):
        optimizer.zero_grad()
        for agent, model in zip(mine, models, strict=True):
            blow = float("inf") if (step, agent) == (1, 5) else 1
            scaler.scale(blow * model.x.square().sum()).backward()
        scaler.step(optimizer), scaler.update()
    return stacked(models)


def test_an_overflow_on_one_process_hangs_nobody(tmp_path):
    close(torch.cat(workers.run(overflowing, 2, tmp_path)), overflowing(), 1e-12)


def unfreezing(rank=None):
    mine = dt.local_agents(GRAPH)
    torch.manual_seed(0)
    replicas = dt.Replicas(mlp(3, 2), len(mine))
    optimizer = dt.DecentralizedOptimizer(replicas, GRAPH, 0.1, algorithm="extra", timeout=10)
    for step in range(6):
        for agent, replica in zip(mine, replicas, strict=True):
            replica[0].bias.requires_grad_(step > 1)
            if (step, agent) == (4, 0):  # only this process lays out its storage again
                replica[0].weight.data = replica[0].weight.data * 2
        optimizer.zero_grad()
        replicas(torch.tensor(mine).double().view(-1, 1, 1).expand(-1, 1, 3)).sin().sum().backward()
        optimizer.step()
    return stacked(replicas)


def test_unfreezing_and_a_one_sided_edit_keep_processes_in_step(tmp_path):
    close(torch.cat(workers.run(unfreezing, 2, tmp_path)), unfreezing(), 1e-12)


def mismatched(change, rank):
    settings = {"models": dt.Replicas(mlp(3, 2), 2), "topology": dt.Topology.ring(6), "lr": 0.1}
    if rank == 2:
        settings.update(change)
    dt.DecentralizedOptimizer(**settings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"models": [mlp(3, 5), mlp(3, 5)]},
            "0.weight is float64[2, 3] on rank 0 but float64[5, 3] on rank 2",
        ),
        ({"models": [mlp(3, 2)]}, "[2, 2, 1] models"),
        ({"topology": dt.Topology.path(6)}, "the graph"),
        ({"algorithm": "extra"}, "algorithm is nids on rank 0 but extra on rank 2"),
        ({"momentum": 0.5}, "momentum"),
        ({"prox": dt.prox.L1(1)}, "prox"),
    ],
)
def test_a_mismatch_raises_on_every_process(change, cause, tmp_path):
    for message in workers.run(partial(mismatched, change), 3, tmp_path):
        assert message.startswith("ValueError")
        assert cause in message


def losing(how, call, rank):
    optimizer = dt.DecentralizedOptimizer(
        dt.Replicas(mlp(3, 2), 2), dt.Topology.ring(4), 0.1, timeout=3
    )
    optimizer.step()
    dist.barrier()
    if rank == 1:
        os.kill(os.getpid(), how)
    try:
        getattr(optimizer, call)()
    except dt.PeerError as error:
        if call == "step":
            with pytest.raises(RuntimeError, match="part-way"):
                optimizer.state_dict()
        return str(error)


@pytest.mark.parametrize("call", ["step", "average_model"])
@pytest.mark.parametrize(("how", "cause"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "timeout")])
def test_a_lost_peer_is_named(how, cause, call, tmp_path):
    (message,) = workers.run(partial(losing, how, call), 2, tmp_path, lost=[1])
    assert "rank 1 (agents 2, 3)" in message
    assert cause in message
    assert ("not that of the last whole step" in message) == (call == "step")
