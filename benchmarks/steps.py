"""A whole training step against a loop and a pooled model; and step() alone against SGD."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.timing import medians, ms, row
from decentral_torch.training import models as built_in

LR = 0.01


class Mlp(nn.Module):
    """As a user would write it, with nothing that the library could know it by."""

    def __init__(self, inputs, hidden):
        super().__init__()
        self.hidden, self.out = nn.Linear(inputs, hidden), nn.Linear(hidden, 10)

    def forward(self, x):
        return self.out(F.relu(self.hidden(x)))


def lenet(first=6, second=16):
    return nn.Sequential(
        *(nn.Conv2d(1, first, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(first, second, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(25 * second, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


def ours(model, topology, x, y, **settings):
    replicas = dt.Replicas(model, len(x))
    optimizer = dt.DecentralizedOptimizer(replicas, topology, LR, **settings)

    def step():
        optimizer.zero_grad()
        replicas.losses(F.cross_entropy, x, y).sum().backward()
        optimizer.step()

    return step, replicas


def loop(model, topology, x, y):
    """Forward and backward for each replica, then NIDS on each stacked tensor."""
    models = [copy.deepcopy(model) for _ in x]
    columns = list(zip(*(m.parameters() for m in models), strict=True))
    mixing = ((torch.eye(len(x)) + topology.matrix) / 2).float()
    duals = [torch.zeros(len(x), column[0].numel()) for column in columns]

    def step():
        for replica, inputs, targets in zip(models, x, y, strict=True):
            F.cross_entropy(replica(inputs), targets).backward()
        with torch.no_grad():
            for column, dual in zip(columns, duals, strict=True):
                psi = torch.stack(column).sub_(torch.stack([p.grad for p in column]), alpha=LR)
                psi = psi.flatten(1).sub_(dual)
                mixed = mixing @ psi
                dual += psi.sub_(mixed)
                for param, value in zip(column, mixed.view(-1, *column[0].shape), strict=True):
                    param.copy_(value)
                    param.grad = None

    return step, models


def pooled(model, x, y):
    model = copy.deepcopy(model)
    optimizer = torch.optim.SGD(model.parameters(), LR)

    def step():
        optimizer.zero_grad()
        F.cross_entropy(model(x.flatten(0, 1)), y.flatten()).backward()
        optimizer.step()

    return step, model


def flat(models):
    return torch.stack([nn.utils.parameters_to_vector(m.parameters()) for m in models]).detach()


def whole_step(title, model, shape, agents, batch):
    agents, batch = sized((agents, batch), (4, 2))
    x, y = torch.randn(agents, batch, *shape), torch.randint(10, (agents, batch))
    topology = dt.Topology.ring(agents)
    fast, replicas = ours(model, topology, x, y)
    slow, models = loop(model, topology, x, y)
    single, one = pooled(model, x, y)
    # From a common start, the agents' mean takes the pooled model's first step.
    fast(), slow(), single()
    torch.testing.assert_close(flat(replicas).mean(0), flat([one])[0])
    fast(), slow()
    torch.testing.assert_close(flat(replicas), flat(models), atol=1e-4, rtol=0)
    t = medians({"ours": fast, "loop": slow, "pooled": single})
    row(
        f"{title}, batch {batch}, ring of {agents:,}",
        ms(t["ours"]),
        f"loop {ms(t['loop'])}, pooled {ms(t['pooled'])}",
        f"{t['loop'] / t['ours']:.2f}× loop speed, {t['ours'] / t['pooled']:.2f}× pooled time",
    )


def training():
    whole_step("MLP 64-32-10", Mlp(64, 32), [64], 64, 16)
    whole_step("MLP 64-32-10", Mlp(64, 32), [64], 1024, 16)
    whole_step("MLP 784-128-10", Mlp(784, 128), [784], 16, 32)
    whole_step("LeNet", lenet(), [1, 28, 28], 16, 32)
    whole_step("LeNet with 32 and 64 channels", lenet(32, 64), [1, 28, 28], 16, 32)


def summed():
    """On the usual batches, and on those of `experiment=few_rounds`."""
    for batch, compression in [(32, None), (480, None), (480, "int16")]:
        model, (agents, batch) = Mlp(784, 128), sized((16, batch), (4, 2))
        x, y = torch.randn(agents, batch, 784), torch.randint(10, (agents, batch))
        settings = {"algorithm": "summed", "compression": compression}
        fast, replicas = ours(model, dt.Topology.ring(agents), x, y, **settings)
        single, one = pooled(model, x, y)
        for step in (fast, single) * 3:
            step()
        torch.testing.assert_close(flat(replicas)[-1], flat([one])[0])
        t = medians({"ours": fast, "pooled": single})
        title = f"`summed`, {compression or 'float32'}, MLP 784-128-10, batch {batch}, 16 agents"
        ratio = f"{t['ours'] / t['pooled']:.2f}× its time"
        row(title, ms(t["ours"]), f"pooled {ms(t['pooled'])}", ratio)


def networks():
    """The trainer's own, on images of Fashion-MNIST's size."""
    for name, agents, turns in [("cnn", 16, 15), ("resnet18", 8, 5)][: sized(2, 1)]:
        model = getattr(built_in, name)([1, 28, 28], 10)
        x = torch.randn(sized(agents, 2), sized(32, 4), 1, 28, 28)
        y, topology = torch.randint(10, x.shape[:2]), dt.Topology.ring(len(x))
        (fast, replicas), (slow, each) = ours(model, topology, x, y), loop(model, topology, x, y)
        fast(), slow()
        torch.testing.assert_close(flat(replicas), flat(each), atol=2e-3, rtol=0)
        t = medians({"ours": fast, "loop": slow}, turns)
        ratio = f"{t['loop'] / t['ours']:.2f}× loop speed"
        row(f"`{name}`, batch 32, ring of {agents}", ms(t["ours"]), f"loop {ms(t['loop'])}", ratio)


def compressed():
    """The trainer's model, batch and momentum for Fashion-MNIST, on pixels that are made up."""
    model, topology = built_in.mlp([1, 28, 28], 10, 64, 0), dt.Topology.ring(16)
    x, y = torch.randn(16, 32, 1, 28, 28), torch.randint(10, (16, 32))
    thin = {"rounds": 7, "chebyshev": True, "compression": "int4"}
    many, mixed = ours(model, topology, x, y, momentum=0.9, **thin)
    one, plain = ours(model, topology, x, y, momentum=0.9)
    many(), one()
    torch.testing.assert_close(flat(mixed).mean(0), flat(plain).mean(0))
    t = medians({"many": many, "one": one})
    row(
        "a whole Fashion-MNIST step with 7 `int4` rounds",
        ms(t["many"]),
        f"one float32 round {ms(t['one'])}",
        f"{t['many'] / t['one']:.2f}× its time",
    )


def step_alone():
    from torchvision.models import resnet18

    model = resnet18(num_classes=10) if not SMOKE else lenet()
    for kind in (torch.optim.SGD, torch.optim.Adam):
        _step_alone(model, kind)
    _step_alone(model, torch.optim.SGD, fresh=True)


def _step_alone(model, kind, fresh=False):
    """`fresh` gradients are tensors of their own, as a backward pass makes them from `None`."""
    replicas, plain = dt.Replicas(model, 8), [copy.deepcopy(model) for _ in range(8)]
    optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(8), LR, optimizer_class=kind)
    params = [param for each in plain for param in each.parameters()]
    theirs = kind(params, LR)
    optimizer.zero_grad()
    for mine, param in zip(replicas.parameters(), params, strict=True):
        param.grad = mine.grad.normal_().clone()
        mine.grad = param.grad.clone() if fresh else mine.grad
    optimizer.step(), theirs.step()
    torch.testing.assert_close(flat(replicas).mean(0), flat(plain).mean(0))
    t = medians({"ours": optimizer.step, "theirs": theirs.step})
    row(
        "`step()` alone, 8 agents of 11M parameters" + ", with fresh gradients" * fresh,
        ms(t["ours"]),
        f"`torch.optim.{kind.__name__}` {ms(t['theirs'])}",
        f"{t['ours'] / t['theirs']:.2f}× its time",
    )
