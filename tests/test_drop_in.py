"""What people do to models and optimizers in real loops, against a dense twin of NIDS."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from problems import ALGORITHMS, Quadratic, close, mlp, stacked
from torch import nn

import decentral_torch as dt

RING = dt.Topology.ring(4)


class DenseNids:
    """Reads the models afresh at every step, so that nothing in it can go stale."""

    def __init__(self, models, lr):
        self.models, self.lr, self.duals = models, lr, {}

    def zero_grad(self):
        for model in self.models:
            model.zero_grad()

    @torch.no_grad()
    def step(self):
        for name, first in self.models[0].named_parameters():
            if first.requires_grad:
                params = [model.get_parameter(name) for model in self.models]
                lr = self.lr(name) if callable(self.lr) else self.lr
                psi = torch.stack(
                    [p if p.grad is None else p - lr * p.grad.to_dense() for p in params]
                )
                psi = psi - self.duals.get(name, 0)
                z = torch.tensordot((torch.eye(4) + RING.matrix).to(psi.dtype) / 2, psi, 1)
                self.duals[name] = self.duals.get(name, 0) + psi - z
                for param, row in zip(params, z, strict=True):
                    param.copy_(row)


def batches(count, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(count, 4, 6, 3, generator=generator).to(dtype)
    return zip(x, torch.randint(2, (count, 4, 6), generator=generator), strict=True)


def backward(models, x, y):
    x = x.to(next(models[0].parameters()).dtype)
    if isinstance(models, dt.Replicas):
        models.losses(F.cross_entropy, x, y).sum().backward()
    else:
        for model, inputs, targets in zip(models, x, y, strict=True):
            F.cross_entropy(model(inputs), targets).backward()


def train(models, optimizer, steps):
    for x, y in batches(steps):
        optimizer.zero_grad()
        backward(models, x, y)
        optimizer.step()
    return stacked(models)


def pair(build=lambda: mlp(3, 3, 2), wrap=dt.Replicas, **settings):
    models = [build() for _ in range(4)]
    ours = wrap(copy.deepcopy(models))
    return (ours, dt.DecentralizedOptimizer(ours, RING, 0.1, **settings)), (
        models,
        DenseNids(models, 0.1),
    )


def on_each(edit):
    return lambda models: [edit(model) for model in models]


def on_params(attribute, value):
    return lambda models: [setattr(p, attribute, value(p)) for p in models[1].parameters()]


def swap(attribute):
    def edit(models):
        a, b = models[0][0].weight, models[3][0].weight
        first, second = getattr(a, attribute), getattr(b, attribute)
        setattr(a, attribute, second), setattr(b, attribute, first)

    return edit


def halve_grad_data(models):
    for param in models[2].parameters():
        if param.grad is not None:
            param.grad.data = param.grad.data / 2


def load(assign):
    def edit(models):
        state = {key: value * 0.5 for key, value in models[2].state_dict().items()}
        models[2].load_state_dict(state, assign=assign)

    return edit


EDITS = {
    "zero_grad": on_each(nn.Module.zero_grad),
    "to": on_each(lambda model: model.to(torch.float32).to(torch.float64)),
    "to_float": on_each(nn.Module.float),
    "load_state_dict": load(False),
    "load_and_assign": load(True),
    "data": on_params("data", lambda p: p.data * 0.5),
    "grad": on_params("grad", torch.ones_like),
    "sparse_grad": on_params("grad", lambda p: torch.ones_like(p).to_sparse()),
    "no_grad": on_params("grad", lambda p: None),
    "grad_data": halve_grad_data,
    "swap_data": swap("data"),
    "swap_grads": swap("grad"),
    "vector": lambda models: nn.utils.vector_to_parameters(
        stacked(models)[0], models[1].parameters()
    ),
    "new_head": on_each(lambda model: model.__setitem__(2, copy.deepcopy(model[2]))),
    "share_memory": on_each(nn.Module.share_memory),
    "clip": on_each(lambda model: nn.utils.clip_grad_norm_(model.parameters(), 0.1)),
}


@pytest.mark.parametrize("wrap", [dt.Replicas, list])
@pytest.mark.parametrize("moment", range(4))
@pytest.mark.parametrize("edit", EDITS)
def test_no_edit_leaves_a_stale_copy(edit, moment, wrap):
    results = []
    for models, optimizer in pair(wrap=wrap):
        for step, (x, y) in enumerate(batches(4)):
            # Two backward passes: this is gradient accumulation too.
            stages = [
                optimizer.zero_grad,
                partial(backward, models, x, y),
                partial(backward, models, -x, y),
                optimizer.step,
            ]
            for i, stage in enumerate(stages):
                if step == 2 and i == moment:
                    EDITS[edit](models)
                stage()
        results.append(stacked(models).double())
    close(*results, 1e-6 if edit.startswith("to") else 1e-12)


def test_zero_grad_between_forward_and_backward():
    (replicas, optimizer), twin = pair()
    for x, y in batches(5):
        loss = replicas.losses(F.cross_entropy, x, y).sum()
        for replica in replicas:
            replica.zero_grad()
        loss.backward()
        optimizer.step()
    close(stacked(replicas), train(*twin, 5))


def test_an_assigned_gradient_stays_the_users_tensor():
    models = Quadratic(1).models()
    optimizer = dt.DecentralizedOptimizer(models, dt.Topology.ring(1), 1.0)
    before = stacked(models)
    models[0].x.grad = mine = torch.ones(5, dtype=torch.float64)
    optimizer.step()
    mine.fill_(10)
    optimizer.step()
    close(stacked(models), before - 11)


def test_frozen_parameters_are_neither_changed_nor_sent_until_unfrozen():
    def build():
        model = mlp(3, 3, 2)
        model[0].requires_grad_(False)
        return model

    ours, twin = pair(build)
    frozen = stacked(ours[0])[:, :12]
    close(train(*ours, 3), train(*twin, 3))
    assert torch.equal(stacked(ours[0])[:, :12], frozen)
    assert ours[1].traffic.bytes == 3 * 8 * 8 * 8
    for trains in (True, False, True):
        for model in (*ours[0], *twin[0]):
            model[0].requires_grad_(trains)
        close(train(*ours, 3), train(*twin, 3))


def test_an_unfrozen_parameter_starts_its_own_adam_count():
    model = mlp(3, 3, 2)
    model[0].requires_grad_(False)
    models = [model, copy.deepcopy(model)]
    ours = dt.DecentralizedOptimizer(
        model, dt.Topology.ring(1), 0.1, optimizer_class=torch.optim.Adam
    )
    for each, optimizer in zip(
        models, (ours, torch.optim.Adam(models[1].parameters(), 0.1)), strict=True
    ):
        for step, (x, y) in enumerate(batches(8)):
            each[0].requires_grad_(step > 3)
            optimizer.zero_grad()
            backward([each], x[:1], y[:1])
            optimizer.step()
    close(*stacked(models))


def test_parameters_that_some_agents_skip():
    results = []
    for models, optimizer in pair(wrap=list):
        for step, (x, _) in enumerate(batches(6)):
            optimizer.zero_grad()
            for i, model in enumerate(models):
                if layers := (step + i) % 4:
                    model[:layers](x[i]).square().mean().backward()
            optimizer.step()
        results.append(stacked(models))
    close(*results)


def test_tied_weights_are_stepped_and_sent_once():
    def build():
        model = mlp(3, 3, 3)
        model[2].weight = model[0].weight
        return model

    ours, twin = pair(build)
    close(train(*ours, 5), train(*twin, 5))
    assert ours[1].traffic.bytes == 5 * 8 * 15 * 8
    average = ours[1].average_model()
    assert average[2].weight is average[0].weight


def test_groups_closures_and_hooks():
    (replicas, optimizer), (models, twin) = pair(param_groups=[{"params": ["0.bias"], "lr": 0.3}])
    optimizer.add_param_group({"params": replicas[1][2].parameters(), "lr": 0.01})
    twin.lr = lambda name: {"0.weight": 0.1, "0.bias": 0.3}.get(name, 0.01)
    seen = []
    optimizer.register_step_pre_hook(lambda *_: seen.append(optimizer.traffic.rounds))
    optimizer.register_step_post_hook(lambda *_: seen.append(optimizer.traffic.rounds))
    for x, y in batches(2):
        optimizer.zero_grad()
        with torch.no_grad():
            assert optimizer.step(lambda x=x, y=y: backward(replicas, x, y) or 7) == 7
    close(stacked(replicas), train(models, twin, 2))
    assert seen == [0, 1, 1, 2]
    assert [len(group["params"]) for group in optimizer.param_groups] == [4, 4, 8]


def test_average_model_and_consensus_error():
    (replicas, optimizer), _ = pair(lambda: nn.Sequential(mlp(3, 2), nn.BatchNorm1d(2).double()))
    X = train(replicas, optimizer, 3)
    average = optimizer.average_model()
    close(stacked([average])[0], X.mean(0))
    assert optimizer.consensus_error() == pytest.approx((X - X.mean(0)).norm().item() / 2)
    for name in ("running_mean", "running_var"):
        each = torch.stack([getattr(replica[1], name) for replica in replicas])
        assert each.std(0).min() > 0
        close(getattr(average[1], name), each.mean(0))
    count = average[1].num_batches_tracked
    assert (count.dtype, count.item()) == (torch.int64, 3)
    nn.init.zeros_(average[1].weight)
    assert torch.equal(stacked(replicas), X)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_steps_too_small_for_the_parameter(dtype):
    problem = Quadratic(4)
    models = [model.to(dtype) for model in problem.models()]
    optimizer = dt.DecentralizedOptimizer(models, RING, 0.002, momentum=0.5)
    for _ in range(3000):
        for model, grad in zip(models, problem.gradient(stacked(models).double()), strict=True):
            model.x.grad = grad.to(dtype)
        optimizer.step()
    close(stacked(models).double(), problem.solution().expand(4, -1), 2 * torch.finfo(dtype).eps)
    assert optimizer.state[models[0].x]["dual"].dtype == torch.float32
    for model in models:
        model.load_state_dict({"x": torch.full((5,), 64.0)})
    optimizer.step()
    close(stacked(models).float(), torch.full((4, 5), 64.0), 0.1)


def test_autocast_and_grad_scaler_with_one_agent_overflowing():
    (replicas, optimizer), (models, twin) = pair(lambda: mlp(3, 3, 2, dtype=torch.float32))
    scaler = torch.amp.GradScaler("cpu", init_scale=64.0)
    for step, (x, y) in enumerate(batches(6, torch.float32)):
        optimizer.zero_grad(), twin.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            assert replicas(x).dtype == torch.bfloat16
            loss = replicas.losses(F.cross_entropy, x, y).sum()
        scaler.scale(loss).backward()
        backward(models, x, y)
        if step in (2, 3):
            replicas[1][0].bias.grad[0] = float("inf")
            models[1].zero_grad()
        if step % 2:
            scaler.unscale_(optimizer)
        scaler.step(optimizer), scaler.update(), twin.step()
    close(stacked(replicas), stacked(models), 2e-3)
    assert (scaler.get_scale(), optimizer.traffic.rounds) == (16, 6)


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_bad_gradient_is_named_and_changes_nothing(value):
    ours, twin = pair()
    before = train(*ours, 2)
    ours[0][2][0].weight.grad[1, 1] = value
    with pytest.raises(FloatingPointError, match="agent 2 has"):
        ours[1].step()
    assert torch.equal(stacked(ours[0]), before)
    train(*twin, 2)
    close(train(*ours, 2), train(*twin, 2))


@pytest.mark.parametrize("algorithm", ["nids", "extra", "dgd"])
def test_a_bad_parameter_is_named_before_it_spreads(algorithm):
    (replicas, optimizer), _ = pair(algorithm=algorithm)
    replicas[3][0].bias.data[0] = float("nan")
    with pytest.raises(FloatingPointError, match="agent 3 have"):
        optimizer.step()
    assert stacked(replicas)[:3].isfinite().all()


def through_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


BUSY = {
    "optimizer_class": torch.optim.Adam,
    "prox": dt.prox.L1(1e-3),
    "param_groups": [{"params": "*bias", "prox": None}],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("settings", [BUSY, {"momentum": 0.9, "local_steps": 2}])
@pytest.mark.parametrize("name", ["nids", "diging", "mansoori", "pg_extra", "dgd"])
def test_state_dicts_copies_and_pickles_resume_exactly(name, settings, dtype):
    def build():
        return pair(lambda: mlp(3, 3, 2, dtype=dtype), algorithm=ALGORITHMS[name][0], **settings)[0]

    original, fresh = build(), build()
    train(*original, 2)
    original[1].param_groups[0]["lr"] = 0.03
    train(*original, 1)
    for source, target in zip(original, fresh, strict=True):
        target.load_state_dict(through_file(source.state_dict()))
    others = [fresh, copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = train(*original, 4)
    for other in others:
        assert torch.equal(train(*other, 4), expected)
        assert other[1].traffic == original[1].traffic


def test_a_stored_format_1_state_resumes():
    stored = torch.load(Path(__file__).parent / "stored/optimizer-1.pt", weights_only=True)
    (replicas, optimizer), _ = pair(algorithm="extra", **BUSY)
    replicas.load_state_dict(stored["replicas"])
    optimizer.load_state_dict(stored["optimizer"])
    # The batches are drawn in float32, whose last bits differ between CPUs.
    close(train(replicas, optimizer, 3), stored["three steps later"], 1e-6)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"algorithm": "extra"}, "algorithm is nids in the state but extra here"),
        ({"rounds": 2}, "rounds"),
        ({"param_groups": [{"params": "*bias"}]}, "param groups"),
        ({"build": lambda: mlp(3, 4, 2)}, "shape"),
    ],
)
def test_another_optimizers_state_is_refused(settings, cause):
    ours, _ = pair()
    train(*ours, 1)
    with pytest.raises(ValueError, match=cause):
        pair(**settings)[0][1].load_state_dict(ours[1].state_dict())
    with pytest.raises(ValueError, match="upgrade"):
        ours[1].load_state_dict({**ours[1].state_dict(), "version": 2})


def sharing():
    models = [mlp(3, 2) for _ in range(4)]
    models[3][0].bias.data = models[1][0].bias.data
    return models


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lr": -1}, "lr must be.*-1"),
        ({"lr": "auto"}, "lr must be a number"),
        ({"algorithm": "nid"}, "did you mean 'nids'.*pg_extra"),
        ({"rounds": 0}, "rounds"),
        ({"rounds": 10**7}, "limit"),
        ({"local_steps": 1.5}, "local_steps"),
        ({"local_steps": 2, "algorithm": ALGORITHMS["own_indivisible"][0]}, "local_steps"),
        ({"weight_decay": -1}, "weight_decay"),
        ({"momentum": 1.0}, "below 1"),
        ({"momentun": 0.9}, "momentun"),
        ({"optimizer_class": torch.optim.LBFGS}, "LBFGS.*RMSprop"),
        ({"optimizer_class": torch.optim.Adam, "amsgrad": True}, "amsgrad"),
        ({"optimizer_class": torch.optim.Adam, "prox": dt.prox.L2Ball(1)}, "separable"),
        ({"param_groups": [{"params": "nope"}]}, "0.weight"),
        ({"param_groups": [{"params": "*"}, {"params": "*bias"}]}, "two param groups"),
        ({"param_groups": [{"params": "*", "rounds": 2}]}, "whole optimizer"),
        ({"models": [mlp(3, 2) for _ in range(3)]}, "3 models.*4 agents"),
        ({"models": [mlp(3, n) for n in (2, 2, 5, 2)]}, r"0.weight.*\[5, 3\] in model 2"),
        ({"models": [mlp(3, 2)] * 4}, "share storage"),
        ({"models": sharing()}, "0.bias of model 1 and 0.bias of model 3 share"),
        ({"models": mlp(3, 2).parameters()}, "not their parameters"),
        ({"models": [nn.LazyLinear(2) for _ in range(4)]}, "lazy"),
        ({"models": [nn.ReLU() for _ in range(4)]}, "no parameters"),
    ],
)
def test_bad_arguments_are_refused_at_construction(settings, cause):
    arguments = {"models": dt.Replicas(mlp(3, 2), 4), "topology": RING, "lr": 0.1, **settings}
    with pytest.raises((ValueError, TypeError), match=cause):
        dt.DecentralizedOptimizer(**arguments)
