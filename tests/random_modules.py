"""Seeded random modules, and a comparison of a batched call with a loop over plain copies.

`python -m benchmarks.random_modules` runs thousands of them.
"""

import contextlib
import copy
import random
import warnings
from functools import partial
from unittest import mock

import torch
import torch.nn.functional as F
from torch import nn

import decentral_torch as dt
from decentral_torch.agents.batching import convolutions


class Apply(nn.Module):
    """`function(self, x)`, with any layers, parameters and buffers that it uses."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_buffer = type(part) is torch.Tensor
            self.register_buffer(name, part) if is_buffer else setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)

    def extra_repr(self):
        return f"line {self.function.__code__.co_firstlineno}"


def spatial(name, x):
    return getattr(nn, f"{name}{x.ndim - 2}d")


def coin(rng, chance=0.5):
    return rng.random() < chance


def convolution(rng, x):
    groups = rng.choice([1, 1, x.shape[1]])
    sizes = x.shape[1], groups * rng.randint(1, 3), rng.randint(1, 3)
    options = {"stride": rng.choice([1, 1, 2]), "groups": groups, "bias": coin(rng, 0.8)}
    options |= {"padding": rng.choice([0, 1, 1, "same"]), "dilation": rng.choice([1, 1, 2])}
    if coin(rng, 0.25):
        return spatial("ConvTranspose", x)(*sizes, **options)
    mode = rng.choice(["zeros"] * 4 + ["reflect", "replicate", "circular"])
    return spatial("Conv", x)(*sizes, **options, padding_mode=mode)


def normalisation(rng, x):
    channels, affine = x.shape[1], coin(rng, 0.7)
    options = {"affine": affine, "track_running_stats": coin(rng, 0.7)}
    return rng.choice(
        [
            lambda: getattr(nn, f"BatchNorm{max(1, x.ndim - 2)}d")(
                channels, momentum=rng.choice([0.1, 0.1, 0.1, None]), **options
            ),
            lambda: spatial("InstanceNorm", x)(channels, **options),
            lambda: nn.GroupNorm(rng.choice([1, channels]), channels, affine=affine),
            lambda: nn.LayerNorm(x.shape[-rng.randint(1, 2) :], elementwise_affine=affine),
        ]
    )()


def resizing(rng, x):
    size = rng.randint(1, 3)
    return rng.choice(
        [
            lambda: spatial("MaxPool", x)(2, rng.choice([None, 1]), ceil_mode=coin(rng)),
            lambda: spatial("AvgPool", x)(2, padding=rng.randint(0, 1), ceil_mode=coin(rng)),
            lambda: spatial(rng.choice(["AdaptiveAvgPool", "AdaptiveMaxPool"]), x)(size),
            lambda: spatial(rng.choice(["ZeroPad", "ReflectionPad", "ReplicationPad"]), x)(1),
            lambda: nn.Upsample(size + 1, mode=rng.choice(["nearest", "linear", "bilinear"])),
            lambda: spatial("Dropout", x)(0.0, inplace=coin(rng)),
        ]
    )()


def activation(rng, x):
    names = "ReLU ReLU ReLU ReLU6 SiLU ELU SELU LeakyReLU Mish Hardtanh Hardswish Hardsigmoid"
    if coin(rng, 0.6):
        return getattr(nn, rng.choice(names.split()))(inplace=coin(rng, 0.4))
    plain = [nn.GELU(), nn.Tanh(), nn.Sigmoid(), nn.Softplus(), nn.Dropout(0.0), nn.Flatten()]
    return rng.choice([*plain, nn.Softmax(1), nn.LogSoftmax(-1), nn.Flatten(2), nn.Identity()])


def linear(rng, x):
    return nn.Linear(x.shape[-1], rng.choice([x.shape[-1], 1, 3]), bias=coin(rng, 0.8))


def edit_a_view(m, x):
    x = x * 1
    x.flatten(1).mul_(2)
    return x


def edit_the_source(m, x):
    x = x * 1
    kept, view = F.relu(x), x.view(len(x), -1)
    x += m.weight
    return kept + view.sum()


def edit_a_reshaped_copy(m, x):
    x = x * 1
    x.contiguous().add_(1)
    return x


def count_calls(m, x):
    m.calls += 1
    return x * m.calls


def follow_the_mean(m, x):
    if m.training:
        m.calls.mul_(0.5).add_(x.detach().mean())
    return x + m.calls.clone()


def arithmetic(rng, x):
    functions = [
        lambda m, x: x * m.weight,
        lambda m, x: (m.weight - x).abs() / (1 + x.square()),
        lambda m, x: 1 - x.neg() ** 2,
        lambda m, x: x.exp().sum(1, keepdim=True).expand(x.shape).sigmoid() + x.mean(),
        lambda m, x: torch.cat([x, x.tanh()], 1),
        lambda m, x: x.reshape(x.size(0), 1, -1),
        lambda m, x: x.view(len(x), -1),
        lambda m, x: x.squeeze(-1),
        lambda m, x: x.mean(-1),
        lambda m, x: x.contiguous().relu_(),
        lambda m, x: x.mul_(2),
        lambda m, x: x.sub_(m.weight),
        lambda m, x: x * 2 if m.training else x + 1,
        lambda m, x: x * 2 if len(x) > 1 and x.dim() > 2 else x + x.shape[-1],
        lambda m, x: x + m.calls,
        *(edit_a_view, edit_the_source, edit_a_reshaped_copy, count_calls),
    ]
    weight = nn.Parameter(torch.randn(x.shape[-1]))
    return Apply(rng.choice(functions), weight=weight, calls=torch.ones(()))


def reverse_if_training(m, x):
    if (x := x * m.weight).requires_grad:
        x.register_hook(torch.neg)
    return x


def guarded(m, x):
    try:
        return x + m.weight.requires_grad
    except Exception:
        return x


def looking(rng, x):
    """Code that asks a tensor about itself."""
    functions = [
        lambda m, x: x + sum(p.square().sum() for p in m.parameters() if p.requires_grad),
        lambda m, x: x * 2 if (x * m.weight).is_leaf else x,
        lambda m, x: x * 2 if (x * m.weight).grad_fn is None else x,
        lambda m, x: x if m.weight.grad is None else x + m.weight.grad.abs().clamp(max=1),
        lambda m, x: x * 2 if isinstance(m.weight, nn.Parameter) else x,
        lambda m, x: x * 2 if x.is_contiguous() else x,
        lambda m, x: x + x.stride(0) + x.storage_offset(),
        *(reverse_if_training, guarded),
    ]
    return Apply(rng.choice(functions), weight=nn.Parameter(torch.randn(x.shape[-1])))


def attend(m, x):
    return m.layer(x, x, x, need_weights=False)[0]


def beyond_direct(rng, x):
    width = x.shape[-1]
    return rng.choice(
        [
            nn.Softsign,
            nn.PReLU,
            lambda: nn.RMSNorm(width),
            lambda: Apply(lambda m, x: x.transpose(1, -1)),
            lambda: Apply(lambda m, x: x[..., ::2]),
            lambda: Apply(lambda m, x: x.flip(0).cumsum(-1).masked_fill(x > 1, 0)),
            lambda: Apply(lambda m, x: m.layer(x, x), layer=nn.Bilinear(width, width, 2)),
            lambda: Apply(lambda m, x: x + m.layer((x > 0).long()), layer=nn.Embedding(2, 1)),
            lambda: Apply(lambda m, x: m.layer((x > 0).long()).sum(-1), layer=nn.Embedding(2, 3)),
            lambda: Apply(attend, layer=nn.MultiheadAttention(width, 1, batch_first=True)),
            lambda: Apply(follow_the_mean, calls=torch.ones(())),
        ]
    )()


def residual(rng, x):
    inner = rng.choice([convolution, linear, normalisation, activation])(rng, x)
    ways = [lambda m, x: x + m.layer(x), lambda m, x: m.layer(x * 1).add_(x)]
    return Apply(rng.choice([*ways, lambda m, x: m.layer(x) - m.layer(x * 2)]), layer=inner)


DIRECT = [convolution, normalisation, resizing, activation, linear, arithmetic, residual]


def again(rng, layers):
    """An earlier layer once more, under another name; or a copy that shares a tensor with it."""
    layer = rng.choice(layers)
    if coin(rng):
        return rng.choice([layer, nn.Sequential(layer)])
    twin = copy.deepcopy(layer)
    name = rng.choice([*layer._parameters, *layer._buffers])
    setattr(twin, name, getattr(layer, name))
    return twin


def model_for(rng, x):
    makers = DIRECT * 2 + [beyond_direct] * rng.choice([0, 4]) + [looking] * rng.choice([0, 0, 4])
    if x.ndim > 2 and coin(rng):  # vmap leaves convolutions to the loop
        makers = [m for m in makers if m is not convolution]
    layers, wanted = [], rng.randint(2, 6)
    while len(layers) < wanted or not list(nn.Sequential(*layers).parameters()):
        try:
            layer = again(rng, layers) if coin(rng, 0.2) else rng.choice(makers)(rng, x)
            output = copy.deepcopy(layer.double())(x.clone()).detach()
        except (AttributeError, IndexError, RuntimeError, ValueError, TypeError, AssertionError):
            continue
        if output.ndim > 1 and 0 < output.numel() < 3000:
            layers, x = [*layers, layer], output
    return nn.Sequential(*layers)


def oddly_strided(rng, shape):
    how = rng.randrange(6)
    if how == 0:
        order = rng.sample(range(len(shape)), len(shape))
        return torch.randn([shape[i] for i in order]).permute(*map(order.index, range(len(shape))))
    if how == 1:
        return torch.randn(*shape[:-1], 2 * shape[-1])[..., 1::2]
    if how == 2:
        return torch.randn(shape[1:]).expand(shape)
    x = torch.randn(shape)
    return x.movedim(2, -1).contiguous().movedim(-1, 2) if how == 3 else x


def own_input(x):
    """An agent's part keeps the channels last if it has them so, and is otherwise contiguous."""
    last = {4: torch.channels_last, 5: torch.channels_last_3d}.get(x.ndim)
    keeps = last and x.stride(1) == 1 and x.is_contiguous(memory_format=last)
    return x.clone(memory_format=last if keeps else torch.contiguous_format)


LOSSES = [
    lambda out, y: F.mse_loss(out, y),
    lambda out, y: F.binary_cross_entropy_with_logits(out, y.sigmoid(), reduction="sum"),
    lambda out, y: (out * y).sum() * (2 if out.requires_grad else 1),
]


def two_steps(models, call, inputs, modes):
    """Everything that can be seen after each. A missing gradient counts as zero."""
    seen = []
    for step, training in enumerate(modes):
        for model in models:
            model.train(training)
        outputs = [call(x) for x in inputs[step]]
        if (total := sum(out.sin().sum() for out in outputs)).requires_grad:
            total.backward()
        with torch.no_grad():
            params = [param for model in models for param in model.parameters()]
            grads = [torch.zeros_like(p) if p.grad is None else p.grad.clone() for p in params]
            buffers = [buffer.clone() for model in models for buffer in model.buffers()]
            seen.append({"outputs": outputs, "gradients": grads, "buffers": buffers})
            for param, grad in zip(params, grads, strict=True):
                param -= 0.05 * grad.tanh()
    return seen


def compare(seed):
    """The route taken, or None if plain torch refuses the module. It raises on a difference."""
    wide = mock.patch("decentral_torch.agents.block._WIDE", 1 << 16 if seed % 3 else 1)
    with quietly_in_float64(), wide:
        return _compare(seed)


@contextlib.contextmanager
def quietly_in_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_default_dtype(before)


def _compare(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    sides = [rng.randint(1, 5) for _ in range(rng.choice([0, 1, 2, 2, 3]))]
    shape = (rng.randint(2, 4), rng.choice([1, 1, 2, 4]), rng.randint(1, 4), *sides)
    model = model_for(rng, torch.randn(shape[1:]))
    for param in model.parameters():
        param.requires_grad_(coin(rng, 0.85))
    plain = [copy.deepcopy(model) for _ in range(shape[0])]
    for tensor in (t for each in plain for t in (*each.parameters(), *each.buffers())):
        tensor.data += torch.rand_like(tensor) / 3 if tensor.is_floating_point() else 0
    replicas, spare = dt.Replicas(copy.deepcopy(plain)), copy.deepcopy(plain)
    inputs = [[oddly_strided(rng, shape) for _ in range(rng.choice([1, 1, 2]))] for _ in range(2)]
    modes, loss = [coin(rng, 0.8) for _ in range(2)], rng.choice([None, None, *LOSSES])
    routes, targets = set(), {}

    @mock.patch.object(F, "group_norm", safe_group_norm)
    def loop(x):
        outputs = [each(own_input(rows)) for each, rows in zip(plain, x, strict=True)]
        y = targets.setdefault(id(x), torch.randn(len(x), *outputs[0].shape))
        return torch.stack(list(map(loss, outputs, y)) if loss else outputs)

    def batched(x):
        output = replicas.losses(loss, x, targets[id(x)]) if loss else replicas(x)
        routes.add(replicas.route)
        return output

    try:
        expected = two_steps(plain, loop, inputs, modes)
    except (RuntimeError, ValueError):
        return None
    room, heavy = rng.choice([1, 1 << 24, 1 << 24]), coin(rng, 0.3)
    with mock.patch.multiple(convolutions, CACHE_BYTES=room, _is_heavy=lambda *_: heavy):
        found = two_steps(replicas, batched, inputs, modes)
    same = partial(torch.testing.assert_close, found, rtol=1e-6, atol=1e-6, equal_nan=True)
    try:
        same(expected)
    except AssertionError:
        plain = spare
        norms = {name: mended(getattr(F, name)) for name in ("batch_norm", "instance_norm")}
        with mock.patch.multiple(F, **norms):
            same(two_steps(plain, loop, inputs, modes), msg=lambda said: f"{said}\n{model}")
    return min(routes)


def safe_group_norm(x, *args, plain=F.group_norm):
    """Plain torch 2.6 crashes going backward to channels-last images that need no gradient."""
    return plain(x if x.requires_grad else x.contiguous(), *args)


def mended(norm):
    """For one image with its channels last, plain torch's own gradient fails finite differences."""

    def contiguously(x, *args, **options):
        return norm(x.contiguous(), *args, **options).view(-1).view(x.shape)

    return contiguously
