"""A GPU gives the CPU's results. `pytest -m cuda` needs one, and elsewhere a stand-in is used.

The cases are in float64, so that a GPU's other order of additions hides no fault.
"""

import copy

import pytest
import torch
import trainer
from loops import all_equal, at_sites, loader, loss_of, with_batch_norm
from stand_in import StandIn, standing_in
from test_sites import NAMES, at_each, roster  # noqa: F401
from test_sums import RING, succeeded
from torch import nn, optim
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only

import decentral_torch as dt
from decentral_torch.federation.sites.network import frames
from decentral_torch.step.summed import rounding, stepper

# ruff: noqa: F811
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no CUDA device")


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=[pytest.mark.cuda, NO_GPU])])
def as_on_the_cpu(request, monkeypatch):
    """It runs `work(device)` on both, and holds the tensors that it returns equal."""

    def compare(work, tolerance=1e-9):
        expected = work(torch.device("cpu"))
        if request.param == "cuda":
            found = on_the_host(work(torch.device("cuda", 0)))
        else:
            with monkeypatch.context() as patch, standing_in(patch) as device:
                found = on_the_host(work(device))
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)

    return compare


def on_the_host(tree):
    return tree_map_only(torch.Tensor, lambda each: each.detach().cpu(), tree)


def draw(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def seeded(model):
    for seed, param in enumerate(model.double().parameters()):
        param.data = draw(seed, *param.shape) / 5
    return model


def mlp():
    return seeded(nn.Sequential(nn.Linear(36, 40), nn.Tanh(), nn.Linear(40, 3)))


def cnn():
    layers = nn.Conv2d(1, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
    return seeded(
        nn.Sequential(nn.Unflatten(1, (1, 6, 6)), *layers, nn.Flatten(), nn.Linear(16, 3))
    )


def rows(device, agents=slice(None)):
    x = draw(9, 4, 12, 36) + draw(8, 4, 1, 36)
    return x[agents].to(device), x[agents, :, :3].argmax(-1).to(device)


def trained(device, model=mlp, steps=4, **settings):
    replicas = dt.Replicas(model().to(device), 4)
    settings = {"topology": RING, "lr": 0.02} | settings
    optimizer = dt.DecentralizedOptimizer(replicas, **settings)

    def closure():
        optimizer.zero_grad()
        (loss := replicas.losses(F.cross_entropy, *rows(device)).sum()).backward()
        return loss

    for step in range(steps):
        optimizer.step(closure)
        if step == 1:  # as from a file
            optimizer.load_state_dict(on_the_host(copy.deepcopy(optimizer.state_dict())))
    assert all(param.device == device for param in replicas.parameters())
    return (
        replicas.state_dict(),
        optimizer.average_model().state_dict(),
        optimizer.consensus_error(),
    )


ALGORITHMS = sorted({*dt.algorithms._NAMED, "tracked", "summed", *dt.rules.NAMED})
SETTINGS = {
    "adam": {"optimizer_class": optim.Adam, "prox": dt.prox.L1(0.01)},
    "chebyshev": {"rounds": 3, "chebyshev": True, "momentum": 0.5, "weight_decay": 0.1},
    "int8": {"compression": "int8"},
    "int4": {"compression": "int4", "topology": dt.Topology.one_peer(4)},
    "faults": {"faults": dt.Faults(link_loss=0.3, agent_absence=0.2), "local_steps": 2},
    "liars": {"algorithm": "clipped_gossip", "faults": dt.Faults(liars=[1], lie="noise")},
    "cnn": {"model": cnn, "param_groups": [{"params": "6.*", "private": True}]},
    "tracked muon": {"algorithm": "tracked", "optimizer_class": dt.Muon},
    "summed int16": {"algorithm": "summed", "compression": "int16", "optimizer_class": optim.AdamW},
    "summed int8": {"algorithm": "summed", "compression": "int8", "prox": dt.prox.L1(0.01)},
    "summed cnn": {"algorithm": "summed", "model": cnn, "optimizer_class": dt.Muon},
    "summed lbfgs": {"algorithm": "summed", "optimizer_class": optim.LBFGS, "max_iter": 3},
}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_algorithm(algorithm, as_on_the_cpu):
    as_on_the_cpu(lambda device: trained(device, algorithm=algorithm))


@pytest.mark.parametrize("name", SETTINGS)
def test_each_kind_of_setting(name, as_on_the_cpu):
    as_on_the_cpu(lambda device: trained(device, **SETTINGS[name]), 1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "summed"},
        {"algorithm": "summed", "compression": "int16"},
        {"algorithm": "nids", "compression": "int8"},
        {"algorithm": "tracked"},
    ],
    ids=str,
)
def test_between_sites(settings, roster, as_on_the_cpu, monkeypatch):
    """In several buckets, which leave during the backward pass."""
    monkeypatch.setattr(frames, "PIECE", 2000)
    monkeypatch.setattr(stepper, "_WORTH_OVERLAP", 0)
    monkeypatch.setattr(rounding, "_SURVEYED", 0)

    def at_a_site(device, i, sites):
        model = mlp().to(device)
        optimizer = dt.DecentralizedOptimizer(model, RING, 0.05, sites=sites, **settings)
        x, y = (each[0] for each in rows(device, slice(i, i + 1)))
        for _ in range(4):
            optimizer.zero_grad()
            optimizer.backward_and_step(F.cross_entropy(model(x), y))
        total = sites.total([x, y, x.float().repeat(3, 1)])
        assert all(each.device == device for each in total)
        return total, optimizer.average_model().state_dict()

    def work(device):
        own = type(roster)(roster.folder, NAMES)
        return succeeded(at_each(own, lambda i, sites: at_a_site(device, i, sites)))

    as_on_the_cpu(work, 1e-6)


def private_steps(device, model, algorithm="summed", **settings):
    replicas = dt.Replicas(model.to(device), 4)
    privacy = dt.Privacy(3, 1e-5, steps=3, sample_rate=0.5, seed=0)
    optimizer = dt.DecentralizedOptimizer(
        replicas, RING, 0.05, algorithm=algorithm, privacy=privacy, **settings
    )
    for _ in range(3):
        privacy.backward(F.cross_entropy, *rows(device))
        optimizer.step()
    return replicas.state_dict()


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
@pytest.mark.parametrize("kind", ["linear", "convolution"])
def test_privacy(algorithm, kind, as_on_the_cpu):
    def work(device):
        layers = [layer for layer in cnn() if not isinstance(layer, nn.BatchNorm2d)]
        return private_steps(
            device, mlp() if kind == "linear" else nn.Sequential(*layers), algorithm
        )

    as_on_the_cpu(work, 1e-4)  # a word may round the other way


@pytest.mark.parametrize("algorithm", ["summed", "fedprox", "tracked"])
def test_federate(algorithm, tmp_path, as_on_the_cpu):
    def script(device, site):
        model = with_batch_norm().to(device)
        optimizer = optim.AdamW(model.parameters(), 0.01)
        run = site.federate(model, optimizer, algorithm=algorithm)
        for _ in run.epochs(2):
            for x, y in run.batches(loader(site.name, 8, dict.fromkeys("abc", 16))):
                optimizer.zero_grad()
                (loss := loss_of(model, x.to(device), y.to(device))).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
            run.stop_early(run.mean(loss.detach()))
        return model.state_dict()

    def work(device):
        (folder := tmp_path / device.type).mkdir()
        return all_equal(at_sites(folder, lambda site: script(device, site), timeout=30))

    as_on_the_cpu(work, 1e-6)


@pytest.mark.parametrize(
    "words",
    [
        "algorithm=nids model=cnn",
        "experiment=few_rounds batch_size=8 compression=null",
        "algorithm=scaffold local_steps=2",
        "privacy.epsilon=3 privacy.seed=0",
        "model=linear lr=auto prox=l1",
    ],
)
def test_the_trainer(words, cli, as_on_the_cpu):
    def work(device):
        found = cli(*words.split(), "agents=4", "steps=4", "dtype=float64", f"device={device}")
        return found["loss"], trainer.model(cli.folder)

    as_on_the_cpu(work, 1e-4)


@pytest.mark.parametrize(("compression", "size"), [("int8", 1), ("int16", 2), (None, 4)])
@pytest.mark.parametrize("is_private", [False, True])
def test_only_words_cross_to_the_host(compression, size, is_private, monkeypatch):
    model = nn.Sequential(nn.Linear(36, 3000), nn.Linear(3000, 3))
    count = sum(param.numel() for param in model.parameters())
    privacy = dt.Privacy(3, 1e-5, steps=3, sample_rate=0.5) if is_private else None
    with standing_in(monkeypatch) as device:
        replicas = dt.Replicas(model.to(device), 4)
        settings = {"algorithm": "summed", "compression": compression, "privacy": privacy}
        optimizer = dt.DecentralizedOptimizer(replicas, RING, 1e-4, **settings)
        x, y = rows(device)
        for _ in range(3):
            before, sent = StandIn.to_host, optimizer.traffic.bytes
            if privacy:
                privacy.backward(F.cross_entropy, x.float(), y)
            else:
                (
                    optimizer.zero_grad(),
                    replicas.losses(F.cross_entropy, x.float(), y).sum().backward(),
                )
            optimizer.step()
    words = (optimizer.traffic.bytes - sent) / 6  # on each of a path's links, both ways
    assert size * count <= StandIn.to_host - before < 1.2 * words


def test_the_stand_in_refuses_what_a_gpu_would(monkeypatch):
    with standing_in(monkeypatch) as device:
        there, here = torch.ones(3, device=device), torch.ones(3)
        faults = there.numpy, lambda: there + here, lambda: here[there.long()]
        faults += lambda: here[0].add_(there[0]), lambda: there.long() @ there.long()
        faults += (lambda: nn.Linear(3, 1).to(device)(here),)
        for fault in faults:
            with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
                fault()
        assert (there * here[0])[here.long()].device == device and there.cpu().numpy().sum() == 3
