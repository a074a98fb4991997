"""Clipped sums of random modules, against a loop over single rows and against Opacus."""

import copy
import random
import warnings
from unittest import mock

import torch
from torch import nn

from decentral_torch.privacy import clipping
from tests.random_modules import LOSSES, Apply, coin, model_for, quietly_in_float64


def clipped(model, loss, x, y, clip):
    """Ours, and the route that it took."""
    sums = {n: torch.zeros_like(p) for n, p in model.named_parameters() if p.requires_grad}
    clipper = clipping.Clipper(clip)

    def of_row(row):
        return loss(model(row[0][None]), row[1][None])

    clipper.add(model, of_row, lambda places: [x[places], y[places]], len(x), sums)
    return sums, clipper.route


def looped(model, loss, x, y):
    """Each row's gradients."""
    params = {n: p for n, p in model.named_parameters() if p.requires_grad}
    found = []
    for i in range(len(x)):
        value, grads = loss(model(x[i, None].clone()), y[i, None]), [None] * len(params)
        if value.requires_grad:
            grads = torch.autograd.grad(value, list(params.values()), allow_unused=True)
        pairs = zip(params.items(), grads, strict=True)
        found.append({n: torch.zeros_like(p) if g is None else g for (n, p), g in pairs})
    return found


def norm(grads):
    return float(torch.cat([g.flatten() for g in grads.values()]).norm())


def clip_by_hand(rows, clip):
    return {n: sum(r[n] * min(1, clip / (norm(r) + 1e-300)) for r in rows) for n in rows[0]}


def plainly_strided(x):
    return x.flatten().view(x.shape)


def against_a_loop(seed):
    """The route taken, "refused", or None if plain torch refuses. It raises on a difference."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    sides = [rng.randint(1, 5) for _ in range(rng.choice([0, 1, 2, 2, 3]))]
    x = torch.randn(rng.randint(1, 7), rng.choice([1, 2, 3, 8]), *sides, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, loss = model_for(rng, x[:2]).double().train(coin(rng)), rng.choice(LOSSES)
        for param in list(model.parameters())[1:]:
            param.requires_grad_(coin(rng, 0.85))
        before, twin = copy.deepcopy(model.state_dict()), copy.deepcopy(model)
        for layer in twin.modules():
            if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                # torch's own gradient is wrong for one row with some strides.
                layer.register_forward_pre_hook(lambda _, x: plainly_strided(x[0]))
                layer.register_forward_hook(lambda _, x, out: plainly_strided(out))
        try:
            y = torch.randn(len(x), *twin(x[:1].clone()).shape[1:], dtype=torch.float64)
            rows = looped(twin, loss, x, y)
        except (AssertionError, RuntimeError, ValueError):
            return None
        if not all(norm(row) < 1e100 for row in rows):
            return None
        clip = sorted(map(norm, rows))[len(x) // 2] + 1e-3
        try:
            with mock.patch.object(clipping, "_AT_ONCE", rng.choice([1, 1 << 23, 1 << 23])):
                found, route = clipped(model, loss, x, y, clip)
        except ValueError as error:
            assert "privacy cannot cover" in str(error)
            found, route = None, "refused"
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    if found is not None:
        expected = clip_by_hand(rows, clip)
        torch.testing.assert_close(
            found, expected, rtol=1e-6, atol=1e-6, msg=lambda s: f"{s}\n{model}"
        )
    return route


def known_to_opacus(rng):
    """A model of the layers that it has rules for, and rows for it."""
    width, sides = rng.choice([2, 8, 12]), rng.randint(0, 3)
    if sides:
        x, groups = torch.randn(6, width, *[6] * sides), rng.choice([1, 1, 2])
        options = {"stride": rng.randint(1, 2), "padding": rng.randint(0, 1), "groups": groups}
        layers = [getattr(nn, f"Conv{sides}d")(width, 4, rng.randint(1, 3), **options), nn.Tanh()]
        instance = getattr(nn, f"InstanceNorm{sides}d")(4, affine=True)
        layers.append(rng.choice([nn.GroupNorm(2, 4), instance]))
    else:
        x = torch.randint(5, (6, rng.choice([1, 3, 40])))
        layers = [nn.Embedding(5, width), nn.LayerNorm(width), nn.Linear(width, 30), nn.ReLU()]
        down, up = nn.Linear(30, 2, bias=False), nn.Linear(2, 30, bias=False)
        base = nn.Linear(30, 30).requires_grad_(False)
        layers.append(Apply(lambda m, x: m.base(x) + m.up(m.down(x)), base=base, down=down, up=up))
    body = nn.Sequential(*layers, nn.Flatten())
    model = nn.Sequential(body, nn.Linear(body(x).shape[1], 3)).double()
    return model, x.double() if sides else x


def against_opacus(seed):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    torch.manual_seed(seed)
    model, x = known_to_opacus(random.Random(seed))
    y, loss = torch.randint(3, (len(x),)), nn.CrossEntropyLoss(reduction="sum")
    clip = sorted(map(norm, looped(model, loss, x, y)))[3]
    found, route = clipped(model, loss, x, y, clip)
    trained = {n: p for n, p in model.named_parameters() if p.requires_grad}
    settings = {"noise_multiplier": 0, "max_grad_norm": clip, "expected_batch_size": 1}
    optimizer = DPOptimizer(torch.optim.SGD(trained.values(), 0), **settings, loss_reduction="sum")
    with quietly_in_float64():  # older Opacus gives an embedding's gradients the default type
        loss(GradSampleModule(model, loss_reduction="sum")(x), y).backward()
    optimizer.step()
    torch.testing.assert_close(found, {n: p.grad for n, p in trained.items()}, rtol=1e-4, atol=1e-5)
    return route
