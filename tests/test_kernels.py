"""The compiled kernel against its plain twin, and in the places where threads go wrong."""

import itertools
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
import workers
from problems import Point, close, stacked
from sites import Roster
from test_sites import NAMES, at_each
from torch.optim import Adam, AdamW, RMSprop
from trainer import ROOT

import decentral_torch as dt
from decentral_torch.step.kernels import threads

T = dt.Topology
INNER = [
    {},
    {"momentum": 0.9, "dampening": 0.3},
    {"momentum": 0.5, "nesterov": True, "maximize": True},
    {"optimizer_class": Adam, "betas": (0.8, 0.9), "eps": 1e-3},
    {"optimizer_class": AdamW, "weight_decay": 0.3, "eps": 1e-3},
    {"optimizer_class": RMSprop, "momentum": 0.5, "alpha": 0.8, "eps": 1e-3},
]
PROXES = [
    {},
    {"prox": dt.prox.L1(2.0)},
    {"prox": dt.prox.ElasticNet(1.0, 2.0), "weight_decay": 0.5},
    {"prox": dt.prox.Box(-0.3, 0.5)},
    {"prox": dt.prox.NonNegative(), "weight_decay": 0.1},
]
MIXINGS = [
    {"topology": T.ring(9)},
    {"topology": T.complete(1)},
    {"topology": T.star(6), "local_steps": 2},
    {"topology": T.path(7), "rounds": 4, "chebyshev": True},
    {"topology": T.complete(5), "rounds": 2, "faults": dt.Faults(0.3, 0.2, [(1, 2, 4)])},
    {"topology": T.one_peer(6), "rounds": 5},
    {"topology": T.one_peer(5), "faults": dt.Faults(0.3)},
    {"topology": T.ring(5), "compression": "int8"},
    {"topology": T.star(5), "compression": "int4", "rounds": 3, "chebyshev": True},
    {"topology": T.one_peer(5), "compression": "int4", "rounds": 2, "faults": dt.Faults(0.2, 0.2)},
]


def train(settings, columns=601, dtype=torch.float64, steps=6, rows=slice(None), **more):
    """The parameters, every tensor of state, and the traffic. The step size changes as it goes."""
    agents = dt.topology.as_topology(settings["topology"]).num_agents
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(steps + 1, agents, columns, generator=generator, dtype=dtype)[:, rows]
    models = [Point(x) for x in draws[0]]
    optimizer = dt.DecentralizedOptimizer(models, lr=0.05, **settings, **more)
    for step, grads in enumerate(draws[1:]):
        optimizer.param_groups[0]["lr"] = 0.05 / (1 + step % 3)
        for model, grad in zip(models, grads, strict=True):
            model.x.grad = grad + model.x.detach()
        optimizer.step()
    assert optimizer.fused == more.get("fused", True)
    saved = optimizer.state_dict()
    state = {**saved["state"]["x"], "links": saved.get("links", {}).get("state", {})}
    state.pop("owed")
    return {"x": stacked(models), "state": state, "traffic": saved["traffic"]}


@pytest.mark.parametrize("mixing", MIXINGS, ids=range(len(MIXINGS)))
@pytest.mark.parametrize("algorithm", ["nids", "dgd"])
def test_the_kernel_equals_its_twin(algorithm, mixing):
    pairs = list(itertools.product(INNER, PROXES))
    for inner, prox in pairs if algorithm == "nids" else pairs[MIXINGS.index(mixing) % 5 :: 5]:
        settings = {"algorithm": algorithm, **mixing, **inner, **prox}
        close(train(settings), train(settings, fused=False), 1e-11)


@pytest.mark.parametrize("mixing", MIXINGS, ids=range(len(MIXINGS)))
def test_it_does_in_float32_too(mixing):
    for inner, prox in zip(INNER, itertools.cycle(PROXES)):
        settings = {**mixing, **inner, **prox}
        ours, twin = (train(settings, dtype=torch.float32, fused=f)["x"] for f in (True, False))
        # A last bit can tip a value into the next level, which then moves its block's scale.
        assert (ours - twin).abs().quantile(0.75 if "compression" in mixing else 1.0) < 2e-5


@pytest.mark.parametrize("columns", [1, 2, 63, 255, 256, 257, 4097, 70_001])
def test_any_width(columns):
    for mixing in (MIXINGS[0], MIXINGS[3], MIXINGS[8]):
        settings = {**mixing, **INNER[3], **PROXES[1]}
        close(train(settings, columns, steps=2), train(settings, columns, steps=2, fused=False))


def test_what_the_kernel_does_not_cover_takes_the_twin():
    def fused(dtype=torch.float32, agents=4, topology=T.ring, **settings):
        replicas = dt.Replicas(torch.nn.Linear(3, 2).to(dtype), agents)
        optimizer = dt.DecentralizedOptimizer(replicas, topology(agents), 0.1, **settings)
        optimizer.step()
        return optimizer.fused

    assert fused() and fused(algorithm="exact_diffusion") and fused(prox=dt.prox.GroupLasso(1))
    assert not fused(fused=False) and not fused(algorithm="extra") and not fused(torch.bfloat16)
    assert not fused(optimizer_class=Adam, prox=lambda z, step: z / (1 + step))
    assert not fused(agents=64, topology=T.complete)


def test_private_parameters_and_whole_proxes():
    for settings in (
        {"param_groups": [{"params": "x", "private": True}], **INNER[3], **PROXES[2]},
        {"prox": dt.prox.L2Ball(3.0), "weight_decay": 0.1, "momentum": 0.5},
    ):
        close(train(MIXINGS[7] | settings), train(MIXINGS[7] | settings, fused=False), 1e-12)


@pytest.fixture
def threaded():
    yield torch.set_num_threads
    torch.set_num_threads(1)


WIDE = [
    ({"topology": T.ring(70), **INNER[3], **PROXES[1]}, 3000),
    ({"topology": nx.random_regular_graph(5, 40, 0), "momentum": 0.9}, 5000),
    ({"topology": T.ring(4), **PROXES[2]}, 600_000),
    ({**MIXINGS[8], **INNER[3]}, 30_000),
]


@pytest.mark.parametrize(("settings", "columns"), WIDE, ids=range(len(WIDE)))
def test_any_number_of_threads_gives_the_same_bits(settings, columns, threaded, monkeypatch):
    run, used = partial(train, settings, columns, torch.float32, 2), set()
    alone, launch = run(), threads.run
    monkeypatch.setattr(threads, "run", lambda *args: used.add(args[-1]) or launch(*args))
    for count in (2, 3):
        threaded(count)
        close(run(), alone, 0)
        assert max(used) == count
    monkeypatch.setattr(threads, "_torchs_openmp", lambda: None)  # as on macOS and Windows
    close(run(), alone, 0)
    if "compression" not in settings:
        close(alone["x"], run(fused=False)["x"], 1e-5)


def test_two_optimizers_in_two_threads(threaded):
    run = partial(train, *WIDE[0], torch.float32)
    alone = run()
    threaded(2)
    with ThreadPoolExecutor(2) as pool:
        close(list(pool.map(lambda _: run(), range(4))), [alone] * 4, 0)


class Trains(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, _):
        return train(*WIDE[0], steps=2)["x"]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="it forks")
@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_a_loaders_forked_workers_may_run_beside_it_and_run_it(threaded):
    threaded(2)
    first = Trains()[0]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    for result in torch.utils.data.DataLoader(Trains(), None, **options):
        close([result, Trains()[0]], [first, first], 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_gradient_is_refused_before_anything_changes(bad, threaded):
    threaded(2)
    models = [Point(x) for x in torch.randn(8, 50_000)]
    optimizer = dt.DecentralizedOptimizer(models, T.ring(8), 0.1, optimizer_class=Adam)
    optimizer.zero_grad(), optimizer.step()
    before = [stacked(models), *(t.clone() for t in state_tensors(optimizer))]
    for model in models:
        model.x.grad.normal_()
    models[5].x.grad[-1] = bad
    with pytest.raises(FloatingPointError, match="gradient of agent 5"):
        optimizer.step()
    close([stacked(models), *state_tensors(optimizer)], before, 0)


@pytest.mark.parametrize("own", [False, True], ids=["stacked", "scattered"])
@pytest.mark.parametrize("rounds", [1, 2], ids=["by agent", "by column"])
def test_no_place_in_a_gradient_hides_a_nan_and_a_large_sum_is_none(rounds, own, threaded):
    threaded(2)
    sizes, rng = (17_003, 3, 33_001), np.random.default_rng(0)
    models = [torch.nn.ParameterList(map(torch.zeros, sizes)) for _ in range(6)]
    optimizer = dt.DecentralizedOptimizer(
        [torch.nn.Sequential(m) for m in models], T.ring(6), 1e-38, rounds=rounds
    )
    optimizer.zero_grad()
    for model in models:
        for param in model:
            param.grad = torch.zeros_like(param) if own else param.grad
    optimizer.step()
    for which, size in enumerate(sizes):
        for place in (0, -1, -2, -3, *rng.integers(size, size=20)):
            grad = models[agent := rng.integers(6)][which].grad
            grad[place] = rng.choice([np.nan, np.inf, -np.inf])
            with pytest.raises(FloatingPointError, match=f"gradient of agent {agent} "):
                optimizer.step()
            grad[place] = 0
    models[0][0].grad.fill_(3e38), optimizer.step()
    assert optimizer.steps == 2


def state_tensors(optimizer):
    return [t for state in optimizer.state.values() for t in state.values() if torch.is_tensor(t)]


@pytest.mark.parametrize("agent", [0, 7])  # on a link between two threads' agents, and not
@pytest.mark.parametrize("settings", [{}, {"rounds": 2}, {"compression": "int8"}])
def test_a_nan_in_the_parameters_reaches_no_neighbour_and_the_duals_still_cancel(
    agent, settings, threaded
):
    threaded(2)
    models = [Point(x) for x in torch.randn(32, 5000).double()]
    optimizer = dt.DecentralizedOptimizer(models, T.ring(32), 0.1, **settings)
    optimizer.step()
    models[agent].x.data[9] = np.nan
    with pytest.raises(FloatingPointError, match=f"state of agent {agent} have"):
        optimizer.step()
    assert stacked(models).isnan().sum() == 1
    close(optimizer.state_dict()["state"]["x"]["dual"].sum(0), torch.zeros(5000).double(), 1e-13)
    models[agent].x.data[9] = 0
    optimizer.step()
    assert stacked(models).isfinite().all()


def test_state_that_moves_to_shared_memory_is_followed():
    results = []
    for share in (False, True):
        models = [Point(x) for x in torch.arange(4e4).view(4, -1).sin()]
        optimizer = dt.DecentralizedOptimizer(models, T.ring(4), 0.1)
        for _ in range(4):
            optimizer.step()
            if share and optimizer.steps == 2:
                state_tensors(optimizer)[0].share_memory_()
        results.append([stacked(models), *state_tensors(optimizer)])
    close(*results, 0)


APART = [
    {"topology": T.ring(4)},
    {"topology": T.complete(4), "rounds": 3, "chebyshev": True, **INNER[3], **PROXES[1]},
    {"topology": T.one_peer(4), "rounds": 2, "compression": "int4", **INNER[4]},
    {"topology": T.star(4), "compression": "int8", "algorithm": "dgd", **INNER[1]},
]


def in_a_process(rank):
    rows = [slice(0, 2), slice(2, 3), slice(3, 4)][rank]
    mixed = [train(each, rows=rows, fused=rank != 1)["x"] for each in APART]
    return mixed, [train(each, rows=rows, dtype=torch.float32)["x"] for each in APART]


def test_kernels_and_twins_work_together_between_processes(tmp_path):
    mixed, alike = zip(*workers.run(in_a_process, 3, tmp_path), strict=True)
    for i, settings in enumerate(APART):
        close(torch.cat([each[i] for each in mixed]), train(settings, fused=False)["x"], 1e-11)
        close(torch.cat([each[i] for each in alike]), train(settings, dtype=torch.float32)["x"], 0)


@pytest.mark.parametrize("settings", APART, ids=range(len(APART)))
def test_and_between_sites(settings, tmp_path):
    def results(fused):
        def work(i, sites):
            return train(settings, rows=slice(i, i + 1), sites=sites, fused=fused(i))

        (folder := tmp_path / str(fused(0))).mkdir()
        return at_each(Roster(folder, NAMES), work)

    ours = results(lambda i: i % 2 == 0)
    close(ours, results(lambda i: i % 2 == 1), 1e-11)  # each link's share of the dual too
    close(torch.cat([each["x"] for each in ours]), train(settings)["x"], 1e-11)


STEP = """
import sys, torch, decentral_torch as dt
from decentral_torch.step.kernels import compiled
for real in sys.argv[1:]:
    results = []
    for fused in (True, False):
        torch.manual_seed(0)
        models = [torch.nn.Linear(99, 9).to(getattr(torch, real)) for _ in range(3)]
        optimizer = dt.DecentralizedOptimizer(models, dt.Topology.ring(3), 0.1, fused=fused)
        optimizer.step()
        assert optimizer.fused == fused
        results.append([model.weight for model in models])
    torch.testing.assert_close(*results)
    print(compiled.kernel(real).cache_hits)
print(dt.__file__)
"""


def step_in(folder, *reals, **env):
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | env
    command = [sys.executable, "-c", STEP, *reals]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr


@pytest.mark.slow
def test_kernels_that_two_processes_compiled_are_loaded_side_by_side(tmp_path, cold):
    step = partial(step_in, ROOT, NUMBA_CACHE_DIR=str(tmp_path))
    with ThreadPoolExecutor(2) as pool:
        assert [said[0] for said, _ in pool.map(step, ("float32", "float64"))] == ["0", "0"]
    assert step("float32", "float64")[0][:2] == ["1", "1"]


@pytest.mark.slow
def test_an_install_where_nothing_can_be_written(tmp_path, cold):
    """A file stands where each folder would go, which also stops root."""
    package = tmp_path / "decentral_torch"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := package / "step/kernels/__pycache__").touch()
    homes = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    said, log = step_in(tmp_path, "float32", NUMBA_OPT="0", **homes)
    assert said == ["0", str(package / "__init__.py")]
    assert "NUMBA_CACHE_DIR" in log


def with_own_gradients(settings, odd, rows=slice(None), **more):
    """As a backward pass leaves them if it began with None. Also whether none was copied."""
    agents, draw = settings["topology"].num_agents, torch.Generator().manual_seed(0)
    shapes = [(70,), (0,), (64, 3, 15, 15), (1,), (90, 700)]
    draws = [torch.randn(4, agents, *shape, generator=draw).double()[:, rows] for shape in shapes]
    models = [torch.nn.ParameterList(own) for own in zip(*(each[0] for each in draws), strict=True)]
    for model in models:
        model[2].data = model[2].data.contiguous(memory_format=torch.channels_last)
    optimizer = dt.DecentralizedOptimizer(
        [torch.nn.Sequential(m) for m in models], lr=0.05, **settings, **more
    )
    for step in (1, 2, 3):
        for i, model in enumerate(models):
            for param, each in zip(model, draws, strict=True):
                param.grad = torch.empty_like(param).copy_(each[step, i])
        odd(models)
        optimizer.step()
    uncopied = not any(block.grads.any() for block in optimizer._store.blocks)
    return [model.state_dict() for model in models], uncopied


ODD = {
    "missing": lambda ms: setattr(ms[1][0], "grad", None),
    "transposed": lambda ms: setattr(ms[0][4], "grad", ms[0][4].grad.T.contiguous().T),
    "another's values": lambda ms: setattr(ms[2][4], "grad", ms[0][4].data),
}


@pytest.mark.parametrize("case", [*range(7), *ODD])
def test_large_gradients_are_read_where_they_lie(case):
    number = 0 if case in ODD else case
    settings = MIXINGS[[0, 2, 3, 4, 5, 1, 0][number]] | INNER[number % 6] | PROXES[number % 5]
    odd = ODD.get(case, lambda models: None)
    found, uncopied = with_own_gradients(settings, odd)
    close(found, with_own_gradients(settings, odd, fused=False)[0], 1e-11)
    assert uncopied == (case not in ODD)


def test_such_gradients_between_sites_and_with_a_nan(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "decentral_torch.federation.sites.transport.SiteTransport.width", lambda *_: 30_000
    )
    settings, plain = {"topology": T.ring(4), "momentum": 0.5}, lambda models: None
    apart = at_each(
        Roster(tmp_path, NAMES),
        lambda i, sites: with_own_gradients(settings, plain, slice(i, i + 1), sites=sites),
    )
    close([models[0] for models, _ in apart], with_own_gradients(settings, plain)[0], 1e-12)
    assert all(uncopied for _, uncopied in apart)
    with pytest.raises(FloatingPointError, match="the gradient of agent 2"):
        with_own_gradients(settings, lambda models: models[2][3].grad.fill_(torch.nan))
