"""Random sequences of ordinary operations, on Replicas and on plain modules with dense NIDS."""

import copy
import random

import pytest
import torch
import torch.nn.functional as F
from problems import close
from torch import nn

import decentral_torch as dt

AGENTS, LR = 3, 0.1
RING = dt.Topology.ring(AGENTS)
MIXING = (torch.eye(AGENTS) + RING.matrix) / 2


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


def wide():
    """Its frozen weight is large enough for the agents to share."""
    model = nn.Sequential(nn.Linear(4, 600), nn.Tanh(), nn.Linear(600, 4))
    model[2].weight.requires_grad_(False)
    return model


class Image(nn.Module):
    def forward(self, x):
        return x.view(-1, 1, 2, 2)


MODELS = {
    "direct": lambda: nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 4)),
    "tied": tied,
    "vmap": lambda: nn.Sequential(
        nn.Linear(4, 5), nn.Softsign(), nn.BatchNorm1d(5), nn.Linear(5, 4)
    ),
    "convolution": lambda: nn.Sequential(
        *(Image(), nn.Conv2d(1, 3, 2, padding=1), nn.Tanh(), nn.BatchNorm2d(3), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(3, 4)),
    ),
    "loop": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 2, 1), nn.Tanh(), nn.Flatten(), nn.Linear(8, 4)
    ),
    "shared": wide,
    # torch saves LayerNorm's bias without needing it, and vmap does not, so refusals would differ.
    "shared_vmap": lambda: wide().append(nn.LayerNorm(4, bias=False)).append(nn.Softsign()),
}


class Side:
    """The operations that are spelled alike for both."""

    def __init__(self, models):
        self.models, self.graphs = models, []

    def column(self, name):
        return [model.get_parameter(name) for model in self.models]

    def forward(self, x, y, **_):
        self.graphs = [*self.graphs[-1:], self.losses(x, y).sum()]
        return self.graphs[-1].detach()

    def evaluate(self, x, y, coin, **_):
        with torch.inference_mode() if coin else torch.no_grad():
            return self.losses(x, y).clone()

    def backward(self, coin, agent, **_):
        self.graphs[-1 if agent else 0].backward(retain_graph=coin)

    def accumulate(self, x, y, **_):
        self.losses(x, y).sum().backward()

    def backward_some(self, x, y, name, coin, agent, **_):
        wanted = self.column(name) if coin else list(self.models[agent].parameters())
        self.losses(x, y).sum().backward(inputs=wanted)

    def grad(self, x, y, name, agent, **_):
        param = self.column(name)[agent]
        return torch.autograd.grad(self.losses(x, y).sum() + param.square().sum(), param)

    def freeze(self, name, **_):
        for param in self.column(name):
            param.requires_grad_(False)

    def unfreeze(self, name, **_):
        for param in self.column(name):
            param.requires_grad_(True)

    def mode(self, coin, agent, **_):
        for model in self.models[: AGENTS - (agent == 0)]:
            model.train(coin)

    def edit(self, name, agent, **_):
        with torch.no_grad():
            self.column(name)[agent][..., 0].mul_(0.5)

    def load_one(self, agent, **_):
        self.models[agent].load_state_dict(self.models[agent - 1].state_dict())

    def drop_gradients(self, agent, **_):
        self.models[agent].zero_grad()


class Ours(Side):
    def __init__(self, model):
        super().__init__(dt.Replicas(model, AGENTS))
        self.optimizer = dt.DecentralizedOptimizer(self.models, RING, LR)

    def losses(self, x, y):
        return self.models.losses(F.cross_entropy, x, y)

    def zero_grad(self, coin, **_):
        (self.optimizer if coin else self.models).zero_grad()

    def clip(self, **_):
        return self.models.clip_grad_norm_(0.5)

    def step(self, **_):
        self.optimizer.step()

    def load(self, **_):
        self.models.load_state_dict(copy.deepcopy(self.models.state_dict()))
        self.optimizer.load_state_dict(self.optimizer.state_dict())

    def copy(self, **_):
        self.models, self.optimizer = copy.deepcopy((self.models, self.optimizer))
        self.graphs = []


class Plain(Side):
    def __init__(self, model):
        super().__init__([copy.deepcopy(model) for _ in range(AGENTS)])
        self.duals = {}

    def losses(self, x, y):
        return torch.stack([F.cross_entropy(m(x[i]), y[i]) for i, m in enumerate(self.models)])

    def zero_grad(self, **_):
        for model in self.models:
            model.zero_grad()

    def clip(self, **_):
        norms = [nn.utils.clip_grad_norm_(model.parameters(), 0.5) for model in self.models]
        return torch.stack([norm.double() for norm in norms])

    @torch.no_grad()
    def step(self, **_):
        for name, first in self.models[0].named_parameters():
            params = self.column(name)
            if first.requires_grad or any(param.grad is not None for param in params):
                psi = torch.stack([p if p.grad is None else p - LR * p.grad for p in params])
                psi = psi - self.duals.get(name, 0)
                mixed = torch.tensordot(MIXING, psi, 1)
                self.duals[name] = self.duals.get(name, 0) + psi - mixed
                for param, row in zip(params, mixed, strict=True):
                    param.copy_(row)

    def load(self, **_):
        for model in self.models:
            model.load_state_dict(copy.deepcopy(model.state_dict()))

    def copy(self, **_):
        self.models, self.graphs = copy.deepcopy(self.models), []


OPERATIONS = [
    *["forward", "backward", "accumulate", "step", "zero_grad", "unfreeze"] * 3,
    *["evaluate", "backward_some", "grad", "freeze", "freeze", "mode", "clip", "edit"],
    *["load_one", "load", "copy", "drop_gradients"],
]


def attempt(side, operation, arguments):
    try:
        return False, getattr(side, operation)(**arguments)
    except (RuntimeError, IndexError) as error:
        return True, error


def gradients(side):
    params = [param for model in side.models for param in model.parameters()]
    return [torch.zeros_like(p) if p.grad is None else p.grad for p in params]


@pytest.mark.parametrize("announced", [True, False], ids=["", "older_torch"])
@pytest.mark.parametrize("kind", [*MODELS, "direct, in place", "tied, in place"])
def test_replicas_and_plain_modules_agree_or_both_raise(kind, announced, monkeypatch):
    kind, _, in_place = kind.partition(",")
    if in_place:
        monkeypatch.setattr("decentral_torch.agents.block._WIDE", 1)
    if not announced:
        monkeypatch.setattr(
            "decentral_torch.agents.batching.stand_ins.announces_inputs", lambda: False
        )
    refusals = 0
    for seed in range(12 if announced else 3):
        rng, history = random.Random(seed), []
        torch.manual_seed(seed)
        model = MODELS[kind]().double()
        names = [name for name, _ in model.named_parameters()]
        sides = Ours(model), Plain(model)
        for _ in range(40):
            operation = rng.choice(OPERATIONS)
            chosen = {
                "name": rng.choice(names),
                "agent": rng.randrange(3),
                "coin": rng.random() < 0.6,
            }
            history.append((operation, *chosen.values()))
            batch = {"x": torch.randn(AGENTS, 5, 4).double(), "y": torch.randint(4, (AGENTS, 5))}
            (failed, ours), (refused, theirs) = (
                attempt(side, operation, chosen | batch) for side in sides
            )
            try:
                assert failed == refused, (ours, theirs)
                if refused:  # how far each got is not defined
                    refusals += "inplace" in str(theirs)
                    for side in sides:
                        side.zero_grad(coin=True)
                        side.graphs = []
                    continue
                if theirs is not None:
                    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-9, check_dtype=False)
                # Looking is itself a use of the parameters, which could hide a stale cache.
                if rng.random() < 0.25 or len(history) == 40:
                    close(*map(gradients, sides), 1e-9)
                    close(*([m.state_dict() for m in side.models] for side in sides), 1e-9)
            except AssertionError as error:
                raise AssertionError(f"seed {seed}: {history}") from error
    assert refusals or not announced


def test_a_wide_weights_gradient_is_added_in_place_and_can_be_differentiated():
    model = nn.Sequential(nn.Linear(300, 256), nn.Tanh(), nn.Linear(256, 4)).double()
    sides = Ours(model), Plain(model)
    x, y = torch.randn(AGENTS, 5, 300).double().requires_grad_(), torch.randint(4, (AGENTS, 5))
    with torch.profiler.profile() as profile:
        for side in sides * 2:
            (slope,) = torch.autograd.grad(side.losses(x, y).sum(), x, create_graph=True)
            (side.losses(x, y).sum() + slope.square().sum()).backward()
            side.step()
    assert "aten::baddbmm_" in {event.name for event in profile.events()}
    close(*map(gradients, sides), 1e-12)
    close(*([m.state_dict() for m in side.models] for side in sides), 1e-12)


def test_a_state_from_before_wide_weights_had_their_own_blocks_goes_on(monkeypatch):
    model = nn.Sequential(nn.Linear(4, 256), nn.Tanh(), nn.Linear(256, 300)).double()
    x, y = torch.randn(AGENTS, 5, 4).double(), torch.randint(300, (AGENTS, 5))

    def train(state=None):
        replicas = dt.Replicas(model, AGENTS)
        optimizer = dt.DecentralizedOptimizer(replicas, RING, LR, momentum=0.9)
        if state:
            replicas.load_state_dict(state[0]), optimizer.load_state_dict(state[1])
        for _ in range(3):
            optimizer.zero_grad()
            replicas.losses(F.cross_entropy, x, y).sum().backward()
            optimizer.step()
        return copy.deepcopy((replicas.state_dict(), optimizer.state_dict()))

    with monkeypatch.context() as narrow:
        narrow.setattr("decentral_torch.agents.block._WIDE", 1 << 30)
        state = train()
        expected = train(state)[0]
    close(train(state)[0], expected, 1e-12)
