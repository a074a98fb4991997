"""Every route through Replicas against a loop over independent copies."""

import copy
import io
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from problems import close, mlp, stacked
from torch import nn
from torch.utils.checkpoint import checkpoint

import decentral_torch as dt


class Net(nn.Module):
    def __init__(self, forward, **parts):
        super().__init__()
        self.a, self.b, self.run = nn.Linear(4, 4), nn.Linear(4, 3), forward
        self.gain = nn.Parameter(torch.randn(4))
        self.register_buffer("seen", torch.zeros(()))
        self.calls = 0
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *args, **kwargs):
        return self.run(self, *args, **kwargs)


class Centred(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * 1

    @staticmethod
    def backward(ctx, grad):
        return grad - grad.mean(0)


def counting(m, x):
    m.calls += 1
    return m.b(x) * m.calls


def replacing(m, x):
    m.seen = m.seen + x.mean()
    return m.b(x) * m.seen


def editing(m, x):
    x.mul_(2)
    return m.b(x) * x.sum().item()


def tied():
    net = Net(lambda m, x: m.b(m.c(m.a(x).tanh())), c=nn.Linear(4, 4))
    net.c.weight = net.a.weight
    return net


def hooked():
    net = mlp(4, 3)
    net[0].register_forward_hook(lambda module, args, out: out - out.mean(0))
    return net


CASES = {
    "mlp": (lambda: mlp(4, 5, 3), "direct"),
    "in_place": (
        lambda: nn.Sequential(nn.Linear(4, 5), nn.ReLU(True), nn.Linear(5, 3, False)),
        "direct",
    ),
    "residual": (lambda: Net(lambda m, x: m.b(x + m.gain * F.gelu(m.a(x)) / 2 - 1)), "direct"),
    "reshapes": (
        lambda: Net(
            lambda m, x: m.b(m.a(x.view(x.size(0), 1, -1)).flatten(1).view(len(x), x.shape[1]))
        ),
        "direct",
    ),
    "softmax": (lambda: Net(lambda m, x: F.log_softmax(m.b(x.softmax(0)), dim=1)), "direct"),
    "total": (lambda: Net(lambda m, x: m.b(x - x.mean()) ** 2), "direct"),
    "tied": (tied, "direct"),
    "batch_norm": (lambda: Net(lambda m, x: m.b(m.n(m.a(x))), n=nn.BatchNorm1d(4)), "direct"),
    "batch_mean": (lambda: Net(lambda m, x: m.b(x - x.mean(0))), "direct"),
    "statistics": (lambda: Net(lambda m, x: m.b(m.n(m.a(x).sin())), n=nn.BatchNorm1d(4)), "vmap"),
    "constant": (lambda: Net(lambda m, x: m.b(x * torch.arange(4))), "vmap"),
    "convolution": (lambda: Net(lambda m, x: m.c(x[:, None])[:, 0], c=nn.Conv1d(1, 1, 2)), "loop"),
    "branch": (lambda: Net(lambda m, x: m.b(x) if m.a(x).sum() > 0 else -m.b(x)), "loop"),
    "no_rule": (lambda: Net(lambda m, x: m.b(x) * torch.histc(x, 3)), "loop"),
    "lstm": (lambda: Net(lambda m, x: m.r(x)[0], r=nn.LSTM(4, 3)), "loop"),
    "function": (lambda: Net(lambda m, x: m.b(Centred.apply(m.a(x)))), "loop"),
    "checkpoint": (lambda: Net(lambda m, x: m.b(checkpoint(m.a, x, use_reentrant=False))), "loop"),
    "counting": (lambda: Net(counting), "loop"),
    "replacing": (lambda: Net(replacing), "loop"),
    "assigning": (lambda: Net(lambda m, x: setattr(m, "seen", x.sum()) or m.b(x)), "loop"),
    "editing": (lambda: Net(editing), "loop"),
    "hooked": (hooked, "loop"),
}


def twins(build, agents=4):
    models = [build().double() for _ in range(agents)]
    return dt.Replicas(copy.deepcopy(models)), models


def batch():
    # As many agents as rows and features, so that a wrong dimension cannot fail loudly.
    return torch.randn(4, 4, 4, dtype=torch.float64), torch.randint(3, (4, 4))


def same_gradients(replicas, models, tolerance=1e-12):
    for replica, model in zip(replicas, models, strict=True):
        for pair in zip(replica.parameters(), model.parameters(), strict=True):
            close(
                *(torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in pair),
                tolerance,
            )
        torch.testing.assert_close(replica.state_dict(), model.state_dict())


def compare(replicas, models, fn=F.cross_entropy, target=None):
    x, y = batch()
    y = y if target is None else target
    ours = replicas.losses(fn, x.clone(), y)
    theirs = torch.stack([fn(model(x[i].clone()), y[i]) for i, model in enumerate(models)])
    close(ours, theirs, 1e-12)
    ours.sum().backward(), theirs.sum().backward()
    same_gradients(replicas, models)


@pytest.mark.parametrize("name", CASES)
def test_each_route_gives_the_loops_outputs_gradients_and_buffers(name):
    build, route = CASES[name]
    replicas, models = twins(build)
    for _ in range(2):
        compare(replicas, models)
    assert replicas.route == route
    replicas.eval()
    x, _ = batch()
    output = replicas(x.clone())
    assert output.is_contiguous()
    close(output, torch.stack([model.eval()(x[i]) for i, model in enumerate(models)]), 1e-12)


LAYERS = [
    nn.Embedding(5, 3),
    nn.Embedding(5, 3, padding_idx=0),
    nn.Embedding(5, 3, sparse=True),
    nn.Embedding(5, 3, scale_grad_by_freq=True),
    nn.Embedding(5, 3, max_norm=1),
    nn.EmbeddingBag(5, 3, padding_idx=0),
    nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True),
    nn.GRU(4, 3),
    nn.LayerNorm(4),
    nn.RMSNorm(4),
    nn.GroupNorm(2, 4),
    nn.BatchNorm1d(4),
    nn.BatchNorm1d(4, momentum=None),
    nn.InstanceNorm1d(4, affine=True, track_running_stats=True),
    nn.PReLU(4),
    nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)),
    nn.utils.parametrizations.spectral_norm(nn.Linear(4, 3)),
    *(
        nn.Sequential(nn.Linear(4, 4), layer)
        for layer in (
            *(
                nn.Softmax(1),
                nn.GLU(),
                nn.Hardtanh(),
                nn.Softplus(2),
                nn.ELU(inplace=True),
                nn.Flatten(0, 1),
            ),
            *(
                nn.MaxPool1d(2),
                nn.AvgPool1d(2),
                nn.AdaptiveAvgPool1d(3),
                nn.Upsample(6),
                nn.ReflectionPad1d(1),
            ),
        )
    ),
]


@pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: type(layer).__name__)
def test_torchs_layers_give_the_loops_gradients(layer):
    def build():
        model = copy.deepcopy(layer)
        for param in model.parameters():
            param.data.add_(torch.randn_like(param))
        return model

    def score(output):
        return (output[0] if isinstance(output, tuple) else output).sin().sum()

    replicas, models = twins(build)
    for _ in range(2):
        lookup = "Embedding" in type(layer).__name__
        x = torch.randint(5, (4, 4, 4)) if lookup else torch.randn(4, 4, 4, 4).double()
        score(replicas(x)).backward()
        sum(score(model(rows)) for model, rows in zip(models, x, strict=True)).backward()
    same_gradients(replicas, models, 1e-10)


LABELS = torch.tensor([[0, 1, 2, -100], [2, 2, 1, 0], [-100, -100, 1, 0], [0, 0, 0, 1]])
SOFT = torch.rand(4, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("fn", "target"),
    [
        (F.cross_entropy, LABELS),
        (F.cross_entropy, SOFT),
        (F.nll_loss, LABELS),
        (nn.CrossEntropyLoss(label_smoothing=0.2), LABELS),
        (nn.CrossEntropyLoss(reduction="sum"), LABELS),
        (nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]).double()), LABELS),
        (F.mse_loss, SOFT),
        (nn.L1Loss(reduction="sum"), SOFT),
        (F.binary_cross_entropy_with_logits, SOFT),
        (lambda out, y: ((out - y) ** 2).sum() / 2, SOFT),
        (lambda out, y: out.view(-1)[y.view(-1) > 0.5].sum(), SOFT),
    ],
)
def test_losses(fn, target):
    compare(*twins(lambda: mlp(4, 5, 3)), fn, target)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: setattr(m[1], "negative_slope", 0.5),
        lambda m: m.__setitem__(1, nn.Tanh()),
        lambda m: m[0].register_forward_hook(lambda module, args, out: 2 * out),
        lambda m: m[0].weight.register_hook(lambda grad: 3 * grad),
        lambda m: setattr(m[0], "weight", nn.Parameter(torch.ones(3, 4, dtype=torch.float64))),
    ],
)
def test_a_later_change_to_one_replica_is_honoured(change):
    replicas, models = twins(lambda: nn.Sequential(nn.Linear(4, 3), nn.LeakyReLU()))
    compare(replicas, models)
    change(replicas[2]), change(models[2])
    compare(replicas, models)


@pytest.mark.parametrize("wrap", [tuple, list, lambda pair: dict(zip("ab", pair, strict=True))])
@pytest.mark.parametrize("last", [lambda x: x, lambda x: x.cumsum(0), lambda x: x * x.sum().item()])
def test_several_inputs_keywords_and_structured_outputs(wrap, last):
    def forward(m, x, extra, *, mask, scale):
        return wrap([m.b(x + extra["u"]) * scale, last(m.a(x) * mask)])

    def loss(out, y):
        first, second = out.values() if isinstance(out, dict) else out
        return F.cross_entropy(first, y) + second.mean()

    replicas, models = twins(lambda: Net(forward))
    (x, y), u, mask = batch(), batch()[0], batch()[0]
    each = [m(x[i], {"u": u[i]}, mask=mask[i], scale=2) for i, m in enumerate(models)]
    ours = replicas(x, {"u": u}, mask=mask, scale=2)
    assert type(ours) is type(each[0])
    for key in ours if isinstance(ours, dict) else range(2):
        close(ours[key], torch.stack([out[key] for out in each]))
    replicas.losses(loss, (x, {"u": u}), y, mask=mask, scale=2).sum().backward()
    sum(map(loss, each, y)).backward()
    same_gradients(replicas, models)


def test_unequal_batches_are_lists():
    replicas, models = twins(lambda: mlp(4, 3))
    xs = [torch.randn(n, 4, dtype=torch.float64) for n in (1, 5, 2, 9)]
    ys = [torch.randint(3, (len(x),)) for x in xs]
    close(replicas(xs), [model(x) for model, x in zip(models, xs, strict=True)])
    replicas.losses(F.cross_entropy, xs, ys).sum().backward()
    for model, x, y in zip(models, xs, ys, strict=True):
        F.cross_entropy(model(x), y).backward()
    same_gradients(replicas, models)


@pytest.mark.parametrize(
    "last", [lambda x: x, lambda x: x.flip(0), lambda x: x + 0 * x.sum().item()]
)
def test_dropout_differs_between_agents_and_repeats_with_the_seed(last):
    replicas = dt.Replicas(Net(lambda m, x: last(F.dropout(x, 0.5))), 3)
    outputs = []
    for _ in range(2):  # the first call also tries routes that fail
        torch.manual_seed(1)
        outputs.append(replicas(torch.ones(3, 500, 4)))
    assert torch.equal(*outputs)
    assert (outputs[0][0] != outputs[0][1]).float().mean() == pytest.approx(0.5, abs=0.05)


def test_gradient_of_the_input_leaves_the_parameters_alone():
    replicas, models = twins(lambda: mlp(4, 3))
    x = batch()[0].requires_grad_()
    (ours,) = torch.autograd.grad(replicas(x).sum(), x)
    close(ours[1, 0], models[1][0].weight.sum(0))
    same_gradients(replicas, models)


def test_clipping_is_for_each_agent():
    replicas, models = twins(lambda: mlp(4, 5, 3))
    compare(replicas, models)
    norms = replicas.clip_grad_norm_(0.6)
    close(norms, torch.stack([nn.utils.clip_grad_norm_(m.parameters(), 0.6) for m in models]))
    assert norms.min() < 0.6 < norms.max()
    same_gradients(replicas, models)


@pytest.mark.parametrize("pick", [lambda m: m, nn.Module.state_dict])
def test_saving_one_replica_writes_one_replica(pick):
    model = mlp(100, 100)
    replicas = dt.Replicas(model, 20)
    files = [io.BytesIO(), io.BytesIO()]
    torch.save(pick(replicas[7]), files[0]), torch.save(pick(model), files[1])
    assert files[0].tell() < 1.01 * files[1].tell()
    close(stacked([copy.deepcopy(replicas[7])]), stacked([model]), 0)


def test_copies_leave_the_original_alone():
    model = tied()
    before, replicas = stacked([model]), dt.Replicas(model, 3)
    for param in replicas[1].parameters():
        nn.init.zeros_(param)
    close(stacked([model, *replicas]), torch.cat([before, before, 0 * before, before]), 0)
    assert replicas[2].c.weight is replicas[2].a.weight


def test_evaluating_first_under_inference_mode_does_not_spoil_training():
    replicas, models = twins(lambda: mlp(4, 3))
    replicas.float().double()
    models = [model.float().double() for model in models]
    with torch.inference_mode():
        replicas(batch()[0])
    compare(replicas, models)


def test_bad_calls_name_the_cause():
    replicas, _ = twins(lambda: mlp(4, 3))
    x, y = batch()
    with pytest.raises(ValueError, match=r"4 agents, batch.*\[3, 4, 4\]"):
        replicas(x[:3])
    with pytest.raises(ValueError, match="one number"):
        replicas.losses(nn.CrossEntropyLoss(reduction="none"), x, y)
    with pytest.raises(RuntimeError, match=r"\(4x2 and 4x3\)"):
        replicas(x[..., :2])
    replicas(x)
    assert "direct" in [way for key, way in replicas._runner.routes.items() if key[0] == "model"]


def test_the_library_imports_none_of_the_trainers_dependencies(cold):
    code = "import sys; from decentral_torch import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"hydra", "tensorboard", "torchvision", "sklearn", "matplotlib"} & set(loaded)
    assert not {"grpc", "cryptography"} & set(loaded)
