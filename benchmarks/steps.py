"""A whole training step against a loop and a pooled model; and step() alone against SGD."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.timing import medians, ms, row

LR = 0.01


class Mlp(nn.Module):
    """As a user would write it, with nothing that the library could know it by."""

    def __init__(self, inputs, hidden):
        super().__init__()
        self.hidden, self.out = nn.Linear(inputs, hidden), nn.Linear(hidden, 10)

    def forward(self, x):
        return self.out(F.relu(self.hidden(x)))


def lenet():
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


def ours(model, topology, x, y):
    replicas = dt.Replicas(model, len(x))
    optimizer = dt.DecentralizedOptimizer(replicas, topology, LR)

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
    whole_step("MLP 64-32-10", Mlp(64, 32), [64], sized(1024, 8), 16)
    whole_step("MLP 784-128-10", Mlp(784, 128), [784], 16, 32)
    whole_step("LeNet", lenet(), [1, 28, 28], 16, 32)


def step_alone():
    from torchvision.models import resnet18

    model = resnet18(num_classes=10) if not SMOKE else lenet()
    replicas, plain = dt.Replicas(model, 8), [copy.deepcopy(model) for _ in range(8)]
    optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(8), LR)
    params = [param for each in plain for param in each.parameters()]
    sgd = torch.optim.SGD(params, LR)
    optimizer.zero_grad()
    for mine, theirs in zip(replicas.parameters(), params, strict=True):
        theirs.grad = mine.grad.normal_().clone()
    optimizer.step(), sgd.step()
    torch.testing.assert_close(flat(replicas).mean(0), flat(plain).mean(0))
    t = medians({"ours": optimizer.step, "sgd": sgd.step})
    row(
        "`step()` alone, 8 agents of 11M parameters",
        ms(t["ours"]),
        f"`torch.optim.SGD` {ms(t['sgd'])}",
        f"{t['ours'] / t['sgd']:.2f}× its time",
    )
