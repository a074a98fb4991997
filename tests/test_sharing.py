"""One copy of large frozen weights, for as long as no agent's differs."""

import copy
import io
import pickle

import pytest
import torch
from problems import close, stacked
from torch import nn

import decentral_torch as dt

RING = dt.Topology.ring(4)
address = torch._C._data_address  # data_ptr() would end the sharing


def backbone(*more):
    model = nn.Sequential(nn.Linear(200, 200), nn.Tanh(), *more, nn.Linear(200, 2))
    model[0].requires_grad_(False)
    model.register_buffer("table", torch.randn(10_000))
    return model


def copies(replicas):
    return len({address(r[0].weight) for r in replicas}), len({address(r.table) for r in replicas})


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


def train(replicas, optimizer, steps=2):
    x = torch.randn(4, 3, 200, generator=torch.Generator().manual_seed(0))
    for _ in range(steps):
        optimizer.zero_grad()
        replicas(x.to(replicas[0][0].weight.dtype)).sin().sum().backward()
        optimizer.step()


@pytest.mark.parametrize(
    ("more", "route"),
    [((), "direct"), ((nn.RMSNorm(200),), "vmap"), ((nn.Conv1d(3, 3, 1),), "loop")],
)
def test_sharing_changes_no_number_and_ends_with_unfreezing(more, route):
    model = backbone(*more).double()
    sides = dt.Replicas(model, 4), dt.Replicas([copy.deepcopy(model) for _ in range(4)])
    optimizers = [dt.DecentralizedOptimizer(side, RING, 0.01) for side in sides]
    for thawed in (False, True):
        for side, optimizer in zip(sides, optimizers, strict=True):
            side.requires_grad_(True) if thawed else None
            train(side, optimizer)
        close(*(optimizer.average_model().state_dict() for optimizer in optimizers))
        assert optimizers[0].consensus_error() == pytest.approx(optimizers[1].consensus_error())
        assert copies(sides[0]) == (4 if thawed else 1, 1)
        assert sides[0].route == route
        close(*map(stacked, sides))


EDITS = {
    "in_place": lambda r: r[1][0].weight.zero_(),
    "data": lambda r: r[1][0].weight.data.zero_(),
    "numpy": lambda r: r[1][0].weight.numpy().fill(0),
    "out": lambda r: torch.zeros(200, 200, out=r[1][0].weight.data),
    "foreach": lambda r: torch._foreach_zero_([r[1][0].weight]),
    "state_dict": lambda r: r.state_dict()["1.0.weight"].zero_(),
    "load": lambda r: r[1].load_state_dict({"0.weight": torch.zeros(200, 200)}, strict=False),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_reaches_its_own_agent_alone(edit):
    model, x = backbone(), torch.randn(3, 200)
    replicas, before = dt.Replicas(model, 4), model[0].weight.clone()
    replicas(x.expand(4, 3, 200))
    earlier = replicas.state_dict()
    EDITS[edit](replicas)
    expected = [before, 0 * before, before, before]
    close([replica[0].weight for replica in replicas], expected, 0)
    close(model[0].weight, before, 0)
    close(replicas(x.expand(4, 3, 200)), torch.stack([replica(x) for replica in replicas]), 1e-6)
    for state in (earlier, replicas.state_dict()):
        state = torch.load(io.BytesIO(saved(state)), weights_only=True)
        close([state[f"{i}.0.weight"] for i in range(4)], expected, 0)
    average = dt.DecentralizedOptimizer(replicas, RING, 0.1, param_groups=PRIVATE).average_model()
    close(average[0].weight, 0.75 * before, 1e-7)


PRIVATE = [{"params": "0.*", "private": True}]


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_a_saved_state_dict_holds_one_copy_and_loads_as_one(assign, nested):
    model = backbone()
    source, target = dt.Replicas(model, 16), dt.Replicas(backbone(), 16)
    wrap = (lambda replicas: nn.ModuleDict({"inner": replicas})) if nested else (lambda r: r)
    file = saved(copy.deepcopy(wrap(source).state_dict()))
    assert len(file) < 1.3 * len(saved(model.state_dict()))
    state = torch.load(io.BytesIO(file), weights_only=True)
    assert {type(value) for value in state.values()} == {torch.Tensor}
    wrap(target).load_state_dict(state, assign=assign)
    assert copies(source) == copies(target) == (1, 1)
    target[0][0].weight.data.zero_()
    close(stacked(target[1:]), stacked([model] * 15), 0)


@pytest.mark.parametrize(
    "change", [nn.Module.double, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_conversions_and_copies_share_too(change):
    model = backbone()
    replicas = change(dt.Replicas(model, 4))
    train(replicas, dt.DecentralizedOptimizer(replicas, RING, 0.1))
    assert copies(replicas)[0] == 1
    replicas[0][0].weight.data.zero_()
    close(replicas[1][0].weight.float(), model[0].weight, 0)


def pretrained(shape, outputs):
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 4096), nn.ReLU(), nn.Linear(4096, 1))
    model[1].weight.requires_grad_(False)
    return model.append(nn.Linear(1, outputs))


def test_the_trainers_checkpoints_hold_one_copy(cli):
    common = ["model=cnn", "model._target_=test_sharing.pretrained", "agents=8", "steps=4"]
    whole = cli(*common, "checkpoint_every=2", folder="whole")
    middle = cli.folder / "checkpoints/step-00000002.pt"
    assert middle.stat().st_size < 2 * 64 * 4096 * 4
    assert cli(*common, f"resume={middle}")["loss"] == whole["loss"]
