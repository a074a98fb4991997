"""Batched convolutions, pooling and normalisation against a loop over plain modules."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from problems import close
from test_replicas import same_gradients
from torch import nn

import decentral_torch as dt
from decentral_torch.agents.batching import convolutions
from decentral_torch.training import models as built_in


class Code(nn.Module):
    def __init__(self, forward, **parts):
        super().__init__()
        self.a, self.b, self.run = nn.Conv2d(3, 3, 3, padding=1), nn.Conv2d(3, 3, 1), forward
        self.gain = nn.Parameter(torch.randn(3, 1, 1))
        self.register_buffer("centre", torch.randn(3, 1, 1))
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.run(self, x)


def residual(m, x):
    out = m.b(m.a(x).relu_())
    out += x
    out *= m.gain
    return F.relu(out, inplace=True)


def pooled_and_kept(m, x):
    hidden = F.relu(m.a(x))
    coarse = F.interpolate(m.b(F.max_pool2d(hidden, 2)), scale_factor=2.0)
    return torch.cat([hidden, coarse], dim=1)


def edited_under_a_relu(m, x):
    before = m.a(x)
    after = before.relu()
    before -= 1
    return F.max_pool2d(after, 2) + F.max_pool2d(before, 2)


def edited_through_a_view(m, x):
    hidden = m.a(x)
    hidden.view(len(x), -1).mul_(2)
    return hidden


def counts(m, x):
    m.centre += 1
    return m.a(x - m.centre)


def after(*layers):
    return nn.Sequential(nn.Conv2d(3, 6, 3), *layers)


IMAGES = [
    nn.Conv2d(3, 3, 3),
    nn.Conv2d(3, 1, (3, 2), (2, 1), (0, 2), (1, 2), bias=False),
    nn.Conv2d(3, 6, 2, padding="same", groups=3),
    nn.Conv2d(3, 4, 3, padding=1, padding_mode="reflect"),
    nn.Conv2d(3, 4, 3, padding=2, padding_mode="circular"),
    nn.Conv2d(3, 4, 6),
    nn.Conv2d(3, 4, 9, 5, 2),
    nn.Conv2d(3, 4, 3, 9, 4),
    nn.Conv2d(3, 3, 4, 7, 1, groups=3),
    after(nn.ConvTranspose2d(6, 4, 3, 2, 1, 1, groups=2)),
    after(nn.ReLU(), nn.MaxPool2d(3, 2, 1, ceil_mode=True)),
    after(nn.ReLU(True), nn.MaxPool2d((1, 2), dilation=2), nn.Flatten(), nn.Linear(24, 2)),
    after(nn.Tanh(), nn.AvgPool2d(3, 2, 1, count_include_pad=False)),
    after(nn.AdaptiveAvgPool2d(1), nn.Conv2d(6, 2, 1)),
    after(nn.AdaptiveMaxPool2d((3, 2))),
    after(nn.BatchNorm2d(6), nn.SiLU(True), nn.Conv2d(6, 2, 1)),
    after(nn.BatchNorm2d(6, affine=False, momentum=0.7)),
    after(nn.BatchNorm2d(6, track_running_stats=False)),
    after(nn.InstanceNorm2d(6, affine=True, track_running_stats=True)),
    after(nn.GroupNorm(2, 6)),
    after(nn.LayerNorm([6, 4, 4])),
    after(
        nn.Dropout2d(0), nn.Upsample(scale_factor=2, mode="bilinear"), nn.ZeroPad2d((1, 0, 2, 0))
    ),
    nn.Sequential(nn.Flatten(2), nn.Conv1d(3, 4, 5, 2, 1), nn.BatchNorm1d(4), nn.MaxPool1d(3)),
    nn.Sequential(nn.Flatten(2), nn.ConvTranspose1d(3, 2, 3, 2), nn.AvgPool1d(2)),
    Code(
        lambda m, x: m.c(x.view(-1, 3, 2, 3, 6)),
        c=nn.Sequential(nn.Conv3d(3, 4, 2, padding=1), nn.BatchNorm3d(4), nn.MaxPool3d(2)),
    ),
    Code(lambda m, x: m.a(x) * m.b(x.mean((2, 3), keepdim=True)).sigmoid()),
    Code(lambda m, x: m.a(x - m.centre).sum(1) + m.a(x).mean(0)),
    Code(lambda m, x: F.relu(m.a(x))),
    Code(lambda m, x: F.conv2d(x, m.a.weight * 2, m.b.bias, stride=[2])),
    *map(Code, (residual, pooled_and_kept, edited_under_a_relu, counts)),
]
LOOPS = [
    Code(edited_through_a_view),
    Code(lambda m, x: m.a(x.sum(0))),  # no batch
    Code(lambda m, x: F.pad(m.a(x), (0, 0, 0, 0, 1, 1))),
    Code(lambda m, x: F.max_pool2d(m.a(x), 2, return_indices=True)[0]),
    after(nn.BatchNorm2d(6, momentum=None)),
]


def twins(model, agents=3, dtype=torch.float64):
    models = [copy.deepcopy(model).to(dtype) for _ in range(agents)]
    for tensor in itertools.chain(*(each.state_dict().values() for each in models)):
        if tensor.is_floating_point():
            tensor.mul_(1 + torch.rand_like(tensor) / 2)
    return dt.Replicas(copy.deepcopy(models)), models


def compare(replicas, models, shape=(3, 3, 6, 6), tolerance=1e-10):
    """As many agents as rows and channels, so that a wrong dimension cannot fail loudly."""
    x = torch.randn(len(models), *shape, dtype=next(replicas.parameters()).dtype)
    x, twin = x.requires_grad_(), x.detach().requires_grad_()
    ours, theirs = replicas(x), torch.stack([m(rows) for m, rows in zip(models, twin, strict=True)])
    close(ours, theirs, tolerance)
    ours.sin().mean().backward(), theirs.sin().mean().backward()
    close(x.grad, twin.grad, tolerance)
    same_gradients(replicas, models, tolerance)


@pytest.fixture(params=["grouped", "a few at a time", "weights apart"])
def form(request, monkeypatch):
    """Small layers take the forms that large ones would."""
    if request.param == "a few at a time":
        monkeypatch.setattr(convolutions, "CACHE_BYTES", 6000)
    if request.param == "weights apart":
        monkeypatch.setattr(convolutions, "_is_heavy", lambda *_: True)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("model", IMAGES, ids=range(len(IMAGES)))
def test_outputs_gradients_and_statistics_are_the_loops(model, form):
    # In float32 torch takes other kernels, which are the ones that matter.
    for dtype, tolerance in ((torch.float64, 1e-10), (torch.float32, 1e-4)):
        replicas, models = twins(model, dtype=dtype)
        for training in (True, True, False):
            for each in (replicas, *models):
                each.train(training)
            compare(replicas, models, tolerance=tolerance)
            assert replicas.route == "direct"
        x = torch.randn(3, 1, 3, 6, 6, dtype=dtype)
        with torch.inference_mode():
            expected = [m(rows) for m, rows in zip(models, x, strict=True)]
            close(replicas(x), torch.stack(expected), tolerance)


@pytest.mark.parametrize("model", LOOPS, ids=range(len(LOOPS)))
def test_what_has_no_rule_is_still_right(model):
    replicas, models = twins(model)
    compare(replicas, models)
    assert replicas.route == "loop"


@pytest.mark.parametrize(("name", "side"), [("cnn", 9), ("resnet18", 33), ("resnet18", 8)])
def test_the_trainers_networks_are_batched(name, side):
    replicas, models = twins(getattr(built_in, name)([1, side, side], 4), agents=2)
    compare(replicas, models, (4, 1, side, side), 1e-7)
    assert replicas.route == "direct"


def test_selected_and_second_gradients(form):
    model = after(nn.BatchNorm2d(6), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(6, 2, 3, 3, 1))
    replicas, models = twins(model)
    x, results = torch.randn(3, 3, 3, 6, 6).double(), []
    for run, each in (
        (replicas, replicas),
        (lambda x: torch.stack([m(r) for m, r in zip(models, x, strict=True)]), models),
    ):
        wanted = [each[1][0].weight, each[2][4].weight]
        grads = torch.autograd.grad(run(x).sin().sum(), wanted, create_graph=True)
        results.append(grads)
        sum(grad.square().sum() for grad in grads).backward()
        run(x).sin().sum().backward(inputs=wanted)
    close(*results)
    same_gradients(replicas, models, 1e-9)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (after(nn.Conv2d(3, 3, 1)), (3, 3, 6, 6)),
        (after(nn.BatchNorm2d(6)), (1, 3, 3, 3)),
        (after(nn.GroupNorm(6, 6)), (1, 3, 3, 3)),
        (after(nn.MaxPool2d(2, padding=2)), (3, 3, 6, 6)),
        (nn.Conv2d(3, 3, 7), (3, 3, 6, 6)),
        (nn.Conv2d(2, 3, 6), (3, 3, 6, 6)),
        (Code(lambda m, x: m.a(x).sigmoid().add_(1)), (3, 3, 6, 6)),
        (Code(lambda m, x: F.max_pool2d(m.a(x).relu().sub_(1), 2)), (3, 3, 6, 6)),
    ],
)
def test_what_torch_refuses_is_refused(model, shape, form):
    x = torch.randn(3, *shape)
    with pytest.raises((RuntimeError, ValueError)) as plain:
        model(x[0]).sum().backward()
    with pytest.raises(plain.type):
        dt.Replicas(model, 3)(x).sum().backward()


@pytest.mark.parametrize("layer", [nn.Conv2d(3, 3, 6), nn.BatchNorm2d(3), nn.GroupNorm(1, 3)])
def test_a_graph_is_stale_once_a_weight_is_edited(layer, form):
    replicas = dt.Replicas(layer, 3)
    loss = replicas(torch.randn(3, 3, 3, 6, 6)).sum()
    with torch.no_grad():
        replicas[2].weight.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_finding_how_many_fit_draws_no_extra_random_numbers(monkeypatch):
    monkeypatch.setattr(convolutions, "CACHE_BYTES", 3000)
    replicas = dt.Replicas(nn.Sequential(nn.Dropout(), nn.Conv2d(3, 3, 1), nn.Dropout2d()), 5)
    x, outputs = torch.randn(5, 3, 3, 6, 6), []
    for _ in range(2):
        torch.manual_seed(1)
        outputs.append(replicas(x))
    close(*outputs, 0)
    dropped = (outputs[0] == 0).all(-1).all(-1)
    assert 0.2 < dropped.float().mean() < 0.8 and not torch.equal(dropped[0], dropped[1])


@pytest.mark.parametrize("named", [True, False])
def test_statistics_so_large_that_the_agents_start_out_sharing_them(named, monkeypatch):
    def by_hand(m, x):
        return F.batch_norm(m.wide(x), m.centre, m.spread, training=True)

    monkeypatch.setattr(convolutions, "CACHE_BYTES", 1)  # one agent at a time
    model = nn.Sequential(nn.Conv2d(3, 2048, 6), nn.BatchNorm2d(2048))
    if not named:
        model = Code(by_hand, wide=model[0], centre=torch.zeros(2048))
        model.register_buffer("spread", torch.ones(2048))
    replicas = dt.Replicas(model.double(), 3)
    compare(replicas, [copy.deepcopy(model) for _ in range(3)], tolerance=1e-8)
    assert replicas.route == ("direct" if named else "loop")
