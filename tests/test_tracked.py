"""`tracked` against its recursion, its twin of the ABC form, and pooled `torch.optim`."""

import copy
import io
import time
from functools import partial

import loops
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import workers
from problems import Point, Quadratic, close, dense_mixing, elastic_net, mlp, stacked
from sites import Roster
from test_checkpoints import identical
from test_distributed import agree, every_case
from test_federate import train
from test_sites import NAMES, at_each, training
from torch import nn, optim

import decentral_torch as dt
from decentral_torch.algorithms import M

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
RING = dt.Topology.ring(6)


class Normalised(optim.Optimizer):
    """A user's class, whose step couples all of one agent's parameters, and which keeps state in
    its param groups, as Prodigy does."""

    def __init__(self, params, lr, beta=0.5):
        super().__init__(params, {"lr": lr, "beta": beta})

    @torch.no_grad()
    def step(self, closure=None):
        pairs = [(group, p) for group in self.param_groups for p in group["params"]]
        for group, p in pairs:
            self.state[p]["mean"] = self.state[p].get("mean", 0) * group["beta"] + p.grad
        norm = sum(self.state[p]["mean"].square().sum() for _, p in pairs).sqrt()
        first = self.param_groups[0]
        norm = first["norm"] = (first.get("norm", 0.0) + float(norm)) / 2
        for group, p in pairs:
            p.sub_(self.state[p]["mean"] / (1 + norm), alpha=group["lr"])


CLASSES = {
    optim.SGD: {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1},
    optim.Adam: {"amsgrad": True},
    optim.AdamW: {"weight_decay": 0.1},
    optim.RMSprop: {"centered": True, "momentum": 0.5},
    optim.Adagrad: {"initial_accumulator_value": 0.3},
    **{cls: {} for cls in (optim.Adadelta, optim.Adamax, optim.NAdam, optim.RAdam)},
    **{cls: {} for cls in (optim.Rprop, optim.ASGD, Normalised)},
    dt.Muon: {"weight_decay": 0.1},
}


def tracked(models, topology=RING, lr=0.05, **settings):
    return dt.DecentralizedOptimizer(models, topology, lr, **{"algorithm": "tracked", **settings})


def network():
    """With a kernel, a tall and a wide matrix, and a parameter that is one number."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(1, 2, 2), nn.Flatten(), nn.Tanh(), *mlp(6, 9, 2)).double()
    model.gain = nn.Parameter(torch.tensor(1.5).double())
    return model


def rows(step, agents=6):
    draw = torch.Generator().manual_seed(step)
    x = torch.randn(agents, 5, 1, 4, generator=draw).double()
    x += torch.arange(agents).view(-1, 1, 1, 1) / 3
    return x, x[:, :, 0, :2].sin()


def loss_of(model, x, y):
    return F.mse_loss(model.gain * model(x), y)


def advance(models, optimizer, steps, mine=range(6)):
    for step in steps:
        optimizer.zero_grad()
        for model, agent in zip(models, mine, strict=True):
            loss_of(model, *(each[agent] for each in rows(step))).backward()
        optimizer.step()
    return stacked(models)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("rounds", [1, 3])
def test_with_sgd_from_a_common_start_it_is_of_the_abc_form(rounds, fused):
    problem = Quadratic(6)
    problem.start = problem.start[:1].expand(6, -1)
    found = []
    for algorithm in ("tracked", dt.Algorithm(A=M**2, B=M, C=(1 - M) ** 2)):
        models = problem.models()
        optimizer = tracked(models, algorithm=algorithm, rounds=rounds, fused=fused)
        found.append((problem.run(models, optimizer, 60), optimizer))
    (X, ours), (twin, theirs) = found
    close(X, twin, 1e-10)
    assert ours.fused == fused
    assert (ours.traffic.rounds, ours.traffic.bytes) == (60 * rounds, 60 * rounds * 12 * 2 * 40)
    assert theirs.state_dict()["settings"]["algorithm"].startswith("A=")  # as it was stored


@pytest.mark.parametrize("cls", CLASSES)
def test_each_agent_hands_the_tracked_gradient_to_its_own_optimizer(cls):
    mixing = dense_mixing(RING.matrix, "nids", 2, chebyshev=True)  # with the least shift
    models = [network() for _ in range(6)]
    own = [cls(model.parameters(), 0.05, **CLASSES[cls]) for model in models]
    c = 0
    for step in range(6):
        g = [
            torch.autograd.grad(loss_of(model, x, y), list(model.parameters()))
            for model, x, y in zip(models, *rows(step), strict=True)
        ]
        w = torch.stack([torch.cat([part.flatten() for part in each]) for each in g]) + c
        y = mixing @ w
        c = c + y - w
        for model, optimizer, x, mean in zip(models, own, mixing @ stacked(models), y, strict=True):
            params = list(model.parameters())
            sizes = [param.numel() for param in params]
            for param, value, grad in zip(params, x.split(sizes), mean.split(sizes), strict=True):
                param.data.copy_(value.view_as(param))
                param.grad = grad.view_as(param).clone()
            optimizer.step()

    replicas = dt.Replicas(network(), 6)
    optimizer = tracked(replicas, rounds=2, chebyshev=True, optimizer_class=cls, **CLASSES[cls])
    close(advance(replicas, optimizer, range(6)), stacked(models), 1e-9)


@pytest.mark.parametrize("cls", [optim.Adam, dt.Muon, Normalised])
def test_with_exact_mixing_it_follows_the_pooled_optimizer_and_its_schedule(cls):
    pooled, replicas = network(), dt.Replicas(network(), 6)
    plain = cls(pooled.parameters(), 0.02)
    ours = tracked(replicas, dt.Topology.complete(6), 0.02, chebyshev=True, optimizer_class=cls)
    schedules = [optim.lr_scheduler.CosineAnnealingLR(each, 30) for each in (plain, ours)]
    for step in range(30):
        plain.zero_grad()
        loss_of(pooled, *(each.flatten(0, 1) for each in rows(step))).backward()
        plain.step()
        advance(replicas, ours, [step])
        [schedule.step() for schedule in schedules]
    close(stacked(replicas), stacked([pooled]).expand(6, -1), 1e-8)


def test_muon_steps_all_agents_in_the_same_products():
    def products(agents):
        replicas = dt.Replicas(mlp(4, 5, 3), agents)
        optimizer = tracked(replicas, dt.Topology.ring(agents), optimizer_class=dt.Muon)
        with torch.profiler.profile() as profile:
            optimizer.step()
        return sum(event.name in ("aten::baddbmm", "aten::addmm") for event in profile.events())

    assert products(3) == products(12) == 2 * 5 * 2


OUTAGE = dt.Faults(0.1, 0.1, [(2, 20, 60)])


@pytest.mark.parametrize(
    "settings",
    [
        {"compression": "int4", "rounds": 3, "chebyshev": True},
        {"topology": dt.Topology.one_peer(8), "compression": "int8", "fused": False},
        {"faults": OUTAGE, "rounds": 3, "chebyshev": True, "compression": "int8"},
        {"topology": dt.Topology.exponential(8), "local_steps": 2, "rounds": 2},
        {"faults": OUTAGE, "rounds": 4, "optimizer_class": optim.Adagrad, "prox": None},
        {"rounds": 4, "chebyshev": True, "optimizer_class": optim.Adam, "amsgrad": True},
    ],
)
def test_it_reaches_scikit_learns_solution_with_the_same_zeros(settings):
    problem, answer, lr = elastic_net(torch.float64)
    settings = {"topology": dt.Topology.ring(8), "prox": dt.prox.L1(0.1), **settings}
    if settings["prox"] is None:
        answer = problem.solution(l2=0.05)
    lr = {optim.Adagrad: 0.5, optim.Adam: 0.05}.get(settings.get("optimizer_class"), lr)
    models = problem.models()
    X = problem.run(models, tracked(models, lr=lr, weight_decay=0.05, **settings), 800)
    close(X, answer.expand(8, -1), 1e-8)
    assert torch.equal(X[0] == 0, answer == 0)


def test_those_who_stay_reach_their_own_solution():
    problem = Quadratic(6)
    models = problem.models()
    optimizer = tracked(models, lr=0.2, rounds=4, faults=dt.Faults(outages=[(0, 10, None)]))
    problem.run(models, optimizer, 500)
    answer = torch.linalg.solve(problem.H[1:].sum(0), problem.b[1:].sum(0))
    close(optimizer.average_model().x, answer, 1e-9)


@pytest.mark.parametrize("cls", [optim.Adam, dt.Muon, Normalised])
def test_a_sleeper_keeps_its_parameters_and_its_moments(cls):
    replicas = dt.Replicas(network(), 6)
    optimizer = tracked(replicas, optimizer_class=cls, faults=dt.Faults(outages=[(1, 2, 5)]))

    def kept(steps):
        X = advance(replicas, optimizer, steps)
        states = copy.deepcopy(optimizer.state_dict()["inner"])
        return [
            (X[i], {k: v for k, v in states[i]["3.weight"].items() if k != "step"}) for i in (0, 1)
        ]

    before, after = kept(range(2)), kept(range(2, 5))
    close(before[1], after[1], 0)
    with pytest.raises(AssertionError):
        close(before[0][1], after[0][1], 1e-6)


@pytest.mark.parametrize(
    ("cls", "algorithm"), [(dt.Muon, "tracked"), (Normalised, "tracked"), (Normalised, "summed")]
)
def test_private_layers_are_never_sent_and_take_their_own_gradients(cls, algorithm):
    replicas = dt.Replicas(network(), 6)
    groups = [{"params": "5.*", "private": True}]
    optimizer = tracked(replicas, optimizer_class=cls, param_groups=groups, algorithm=algorithm)
    advance(replicas, optimizer, [0])
    shared = sum(p.numel() for name, p in network().named_parameters() if name[0] != "5")
    assert optimizer.traffic.bytes == 12 * 2 * shared * 8 or algorithm == "summed"
    alone = network()
    loss_of(alone, *(each[4] for each in rows(0))).backward()
    cls(alone[5].parameters(), 0.05).step()
    close(replicas[4][5].state_dict(), alone[5].state_dict(), 1e-12)


def test_half_precision_and_a_scaled_loss_follow_the_plain_steps():
    found = []
    for dtype, scale in ((torch.float32, 1), (torch.bfloat16, 1024)):
        models = [Point(torch.full([3], agent).to(dtype)) for agent in range(6)]
        optimizer = tracked(models, lr=1e-3)
        optimizer.grad_scale = torch.tensor(scale)
        for _ in range(200):
            for model in models:
                model.x.grad = torch.full([3], scale).to(dtype)
            optimizer.step()
        found.append(stacked(models))
    assert torch.equal(found[0].bfloat16(), found[1])


HARD = {"compression": "int4", "rounds": 2, "faults": dt.Faults(0.2, 0.2, [(1, 2, 7)])}


def resumed(rank=None, cls=dt.Muon, snapshot=None, algorithm="tracked", topology=RING):
    """Four steps and a snapshot; or, from a snapshot, the next four."""
    mine = dt.local_agents(topology)
    replicas = dt.Replicas(network(), len(mine))
    groups = [{"params": "5.bias", "private": True}]
    settings = {"optimizer_class": cls, "param_groups": groups, "algorithm": algorithm, **HARD}
    optimizer = tracked(replicas, topology, **settings)
    if snapshot:
        optimizer.restore(snapshot)
    advance(replicas, optimizer, range(optimizer.steps, optimizer.steps + 4), mine)
    file = io.BytesIO()
    torch.save(optimizer.snapshot(), file)
    advance(replicas, optimizer, range(optimizer.steps, 8), mine)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True), stacked(replicas)


def resumes_anywhere(folder, **settings):
    snapshot, whole = resumed(**settings)
    assert torch.equal(resumed(snapshot=snapshot, **settings)[1], whole)
    [(folder / name).mkdir() for name in "ab"]
    parts = workers.run(partial(resumed, snapshot=snapshot, **settings), 2, folder / "a")
    close(torch.cat([X for _, X in parts]), whole, 1e-9)
    parts = workers.run(partial(resumed, **settings), 4, folder / "b")
    assert not any(isinstance(part, str) for part in parts), parts
    snapshot = parts[0][0]
    close(resumed(snapshot=snapshot, **settings)[1], whole, 1e-9)


@pytest.mark.parametrize("cls", [dt.Muon, Normalised])
def test_a_snapshot_resumes_exactly_and_in_any_number_of_processes(cls, tmp_path):
    resumes_anywhere(tmp_path, cls=cls)


@pytest.mark.parametrize("algorithm", ["tracked", "push_sum"])
def test_a_copy_trains_on_alike_and_a_layer_may_begin_late(algorithm):
    replicas = dt.Replicas(network(), 6)
    [model[0].requires_grad_(False) for model in replicas]
    optimizer = tracked(replicas, optimizer_class=optim.Adam, algorithm=algorithm)
    advance(replicas, optimizer, range(3))
    assert torch.equal(replicas[2][0].weight, network()[0].weight)
    found = []
    for models, each in (copy.deepcopy((replicas, optimizer)), (replicas, optimizer)):
        [model[0].requires_grad_() for model in models]
        found.append(advance(models, each, range(3, 6)))
    close(*found, 1e-12)
    assert not torch.equal(replicas[2][0].weight, network()[0].weight)


CASES = [
    {"algorithm": "tracked", **each}
    for each in [
        {"rounds": 3, "chebyshev": True, "optimizer_class": optim.Adam, "prox": dt.prox.L1(0.1)},
        {**HARD, "topology": dt.Topology.one_peer(7), "optimizer_class": Normalised},
        {**HARD, "fused": False, "local_steps": 2, "momentum": 0.5},
        {"compression": "int8", "optimizer_class": dt.Muon},
    ]
]


@pytest.mark.parametrize("size", [2, 3])
def test_processes_give_the_simulations_result(size, tmp_path):
    agree(workers.run(partial(every_case, cases=CASES), size, tmp_path), every_case(cases=CASES))


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({"optimizer_class": optim.Adam, "rounds": 3, "chebyshev": True}, 5),
        ({"optimizer_class": dt.Muon, "compression": "int8", "rounds": 2}, 700),
        ({"topology": dt.Topology.one_peer(4), "compression": "int4", "local_steps": 2}, 5),
    ],
)
def test_sites_give_the_simulations_result_with_the_kernel_or_without(settings, size, tmp_path):
    def work(i=None, sites=None):
        return training({"algorithm": "tracked", "fused": i != 1, **settings}, 8, i, sites, size)

    results = at_each(Roster(tmp_path, NAMES), work)
    X, sent, *_ = work()
    close(torch.cat([result[0] for result in results]), X, 1e-9)
    assert sum(result[1] for result in results) == sent


def leaves_and_returns(folder, algorithm, returns, **settings):
    """One site is lost at step 20. It gives the distance of the others from their solution."""
    problem, back = Quadratic(4), []

    def run(i, sites, until):
        models, own = problem.models(slice(i, i + 1)), slice(i, i + 1)
        ring = dt.Topology.ring(4)
        optimizer = tracked(models, ring, 0.15, algorithm=algorithm, sites=sites, **settings)
        while optimizer.steps < until:
            problem.run(models, optimizer, 1, own)
            back.extend([i] * (i == 0 and optimizer.steps > 30))
            time.sleep(0.02 * (returns and optimizer.steps > 30 and not back))
        return stacked(models)

    def work(i, sites):
        if i == 0:
            run(i, sites, 20)
            sites.close()
            time.sleep(0.3)
        return (i or returns) and run(i, sites, 600)

    stayed = slice(0 if returns else 1, None)
    answer = torch.linalg.solve(problem.H[stayed].sum(0), problem.b[stayed].sum(0))
    return (torch.cat(at_each(Roster(folder, NAMES), work)[1:]) - answer).abs().max()


@pytest.mark.parametrize(("returns", "fused"), [(True, True), (False, True), (False, False)])
def test_it_stays_exact_when_a_site_leaves_or_returns(returns, fused, tmp_path):
    settings = {"compression": "int8", "rounds": 2, "fused": fused}
    assert leaves_and_returns(tmp_path, "tracked", returns, **settings) < 1e-8


@pytest.mark.parametrize(
    ("algorithm", "cls"),
    [("tracked", dt.Muon), ("tracked", optim.Adagrad), ("clipped_gossip", Normalised)],
)
def test_a_script_keeps_its_own_optimizer(algorithm, cls, tmp_path):
    mixing = {"rounds": 2, "chebyshev": True} if cls is dt.Muon else {}

    def work(site):
        model = loops.network()
        optimizer = cls(model.parameters(), 0.02, **CLASSES[cls])
        run = site.federate(model, optimizer, algorithm=algorithm, **mixing)
        return train(run, model, optimizer, loops.loader(site.name), 8)

    replicas = dt.Replicas(loops.network(), 4)
    settings = {"algorithm": algorithm, "optimizer_class": cls, **CLASSES[cls], **mixing}
    optimizer = tracked(replicas, dt.Topology.ring(4), 0.02, **settings)
    for _ in range(8):
        optimizer.zero_grad()
        for model, (name, size) in zip(replicas, loops.SIZES.items(), strict=True):
            (loops.loss_of(model, *loops.rows(name)) * 4 * size / 66).backward()
        optimizer.step()
    found = loops.all_equal(loops.at_sites(tmp_path, work, "abcd"))
    close(found, optimizer.average_model().state_dict(), 1e-9)


def test_the_certificate_is_its_twins_and_the_run_keeps_to_it():
    constants = {"smoothness": 2, "strong_convexity": 0.5, "rounds": 2}
    ours = dt.theory.certify(dt.Topology.ring(8), algorithm="tracked", **constants)
    twin = dt.Algorithm(A=M**2, B=M, C=(1 - M) ** 2)
    theirs = dt.theory.certify(dt.Topology.ring(8), algorithm=twin, **constants)
    assert (ours.lr, ours.rate, ours.exchanges) == (theirs.lr, theirs.rate, 2)
    problem = Quadratic(8)
    problem.start, answer = problem.start[:1].expand(8, -1), problem.solution()
    known = {"distance": float((problem.start - answer).norm())}
    known["heterogeneity"] = float(problem.gradient(answer.expand(8, -1)).norm())
    models = problem.models()
    optimizer = tracked(models, dt.Topology.ring(8), ours.lr, rounds=2)
    for step in range(1, 200):
        error = (problem.run(models, optimizer, 1) - answer).square().sum()
        assert error <= ours.bound(step, **known)
    assert ours.bound(199, **known) < 1e-2 * known["distance"] ** 2


@pytest.mark.parametrize(
    ("beyond", "cause"), [("composite", "not of the ABC form"), ("chebyshev", "least shift")]
)
def test_the_certificate_promises_nothing_beyond_the_theorem_and_its_step_works(beyond, cause):
    constants = {"smoothness": 2, "strong_convexity": 0.5, "rounds": 3}
    found = dt.theory.certify(RING, algorithm="tracked", **constants, **{beyond: True})
    assert found.rate is None and cause in found.violations[0]
    problem = Quadratic(6)
    models = problem.models()
    optimizer = tracked(models, lr=found.lr, rounds=3, chebyshev=beyond == "chebyshev")
    close(problem.run(models, optimizer, 300)[0], problem.solution(), 1e-9)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"algorithm": "nids", "optimizer_class": dt.Muon}, "algorithm tracked"),
        ({"optimizer_class": optim.LBFGS}, "use the algorithm summed"),
        ({"optimizer_class": dt.Muon, "prox": dt.prox.L1(0.1)}, "Muon does not say"),
        ({"compression": "int16"}, "int8 or int4"),
        ({"topology": dt.Topology.directed_ring(6)}, "tracked needs links that work both ways"),
    ],
)
def test_what_it_cannot_take_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        tracked(Quadratic(6).models(), **settings)


def test_a_box_holds_under_muon_and_a_nan_changes_nothing():
    replicas = dt.Replicas(network(), 6)
    optimizer = tracked(replicas, optimizer_class=dt.Muon, prox=dt.prox.Box(-0.1, 0.1))
    before = advance(replicas, optimizer, range(2))
    assert before.abs().max() == 0.1
    replicas[3].gain.grad.fill_(np.nan)
    with pytest.raises(FloatingPointError, match="agent 3"):
        optimizer.step()
    assert torch.equal(stacked(replicas), before)


FEW = ["experiment=few_exchanges", "steps=4", "batch_size=8"]


@pytest.mark.parametrize(
    ("words", "rounds", "chebyshev"),
    [
        ("topology=ring", 6, True),
        ("topology=exponential", 1, True),
        ("topology=one_peer", 4, False),
        ("rounds=2", 2, True),
        ("model=cnn", 10, True),
        ("privacy.epsilon=3", 6, True),  # it takes no look at the rows
    ],
)
def test_few_exchanges_takes_its_rounds_from_the_graph(words, rounds, chebyshev, cli):
    result = cli(*FEW, words)
    assert (result["algorithm"], result["rounds"]) == ("tracked", 4 * rounds)
    path = max(cli.folder.glob("checkpoints/*.pt"))
    assert torch.load(path)["optimizer"]["settings"]["chebyshev"] == str(chebyshev)


@pytest.mark.parametrize(
    ("words", "chosen"),
    [
        ("topology=ring", "nids"),
        ("optimizer=adam rounds=2", "nids"),
        ("optimizer=muon", "summed"),
        ("optimizer=muon rounds=auto", "tracked"),
        ("optimizer=muon faults.link_loss=0.1", "tracked"),
    ],
)
def test_auto_takes_it_where_nothing_else_fits(words, chosen, cli):
    assert cli(*words.split(), "steps=2", "agents=4")["algorithm"] == chosen


def test_the_trainer_resumes_it_to_the_same_bits(cli):
    words = [*FEW, "agents=5", "checkpoint_every=2", "private=[3.bias]"]
    cli(*words, folder="whole")
    cli(*words, "resume=whole/checkpoints/step-00000002.pt")
    identical("whole", cli.folder)
