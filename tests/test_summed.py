"""Training on sums, in one process, against plain torch.optim on the pooled rows."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from problems import Point, Quadratic, close, elastic_net, mlp, stacked
from sites import Roster
from test_checkpoints import identical
from test_sites import NAMES, at_each
from torch import nn, optim

import decentral_torch as dt
from decentral_torch.step.summed import passes

AGENTS = 4
INNER = {
    "sgd": (optim.SGD, {"lr": 0.05, "momentum": 0.9, "nesterov": True, "weight_decay": 0.01}),
    "adam": (optim.Adam, {"lr": 0.01, "amsgrad": True}),
    "adamw": (optim.AdamW, {"lr": 0.01, "weight_decay": 0.1}),
    "rmsprop": (optim.RMSprop, {"lr": 0.003, "centered": True, "momentum": 0.5}),
    "lbfgs": (optim.LBFGS, {"lr": 1, "max_iter": 3, "line_search_fn": "strong_wolfe"}),
    "adagrad": (optim.Adagrad, {"lr": 0.05, "maximize": True}),
    "muon": (dt.Muon, {"lr": 0.02}),
}


def unlike_rows():
    """Each agent has one class, its own centre and its own number of rows."""
    draw = torch.Generator().manual_seed(1)
    sizes = [3, 11, 6, 20]
    x = [torch.randn(n, 40, generator=draw).double() + i - 1 for i, n in enumerate(sizes)]
    y = [torch.full((n,), i % 3) for i, n in enumerate(sizes)]
    return x, y, torch.tensor(sizes).double() * AGENTS / sum(sizes)


def start():
    draw, model = torch.Generator().manual_seed(0), mlp(40, 30, 3)
    for param in model.parameters():
        param.data = torch.randn(param.shape, generator=draw).double() / 6
    return model


def summed(models, **settings):
    settings = {"topology": dt.Topology.path(AGENTS), "lr": 0.1, **settings}
    return dt.DecentralizedOptimizer(models, algorithm="summed", **settings)


def run(optimizer, models, steps, agents=range(AGENTS)):
    x, y, weights = unlike_rows()

    def closure():
        optimizer.zero_grad()
        pairs = zip(models, agents, strict=True)
        loss = sum(weights[i] * F.cross_entropy(model(x[i]), y[i]) for model, i in pairs)
        loss.backward()
        return loss

    while optimizer.steps < steps:
        optimizer.step(closure)
    return stacked(models)


def trained(name, steps, agents=range(AGENTS), **more):
    models, (kind, options) = [start() for _ in agents], INNER[name]
    optimizer = summed(models, optimizer_class=kind, **options, **more)
    return run(optimizer, models, steps, agents), optimizer


def pooled(name, steps):
    model, (kind, options), (x, y, _) = start(), INNER[name], unlike_rows()
    optimizer = kind(model.parameters(), **options)

    def closure():
        optimizer.zero_grad()
        (loss := F.cross_entropy(model(torch.cat(x)), torch.cat(y))).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return stacked([model])


@pytest.mark.parametrize("name", INNER)
def test_it_takes_the_steps_of_the_plain_optimizer_on_the_pooled_rows(name):
    steps = 4 if name == "lbfgs" else 30
    found, optimizer = trained(name, steps)
    close(found, pooled(name, steps).expand_as(found), 1e-8)
    assert (found - stacked([start()])).abs().max() > 0.05
    assert optimizer.consensus_error() == 0


@pytest.mark.parametrize("shape", [(30, 50), (50, 30), (8, 4, 3, 3), (7,)])
def test_muon_is_torchs_on_matrices_and_adam_on_the_rest(shape):
    ours = nn.Parameter(torch.randn(shape))
    theirs = nn.Parameter(ours.data.clone().flatten(min(1, len(shape) - 1)))
    before, other = ours.data.clone(), optim.AdamW([theirs], 0.01, weight_decay=0.1)
    if len(shape) > 1:
        if not hasattr(optim, "Muon"):
            pytest.skip("this torch has no Muon to compare with")
        rule = {"momentum": 0.8, "adjust_lr_fn": "match_rms_adamw", "weight_decay": 0.1}
        other = optim.Muon([theirs], 0.02, **rule)
    optimizer = dt.Muon([ours], 0.02, adam_share=0.5, weight_decay=0.1)
    for grad in torch.randn(6, *shape):
        ours.grad, theirs.grad = grad, grad.clone().view_as(theirs)
        optimizer.step(), other.step()
    error = (ours - theirs.view_as(ours)).norm() / (ours - before).norm()
    assert error < (0.03 if len(shape) > 1 else 1e-4)  # torch's works in bfloat16


@pytest.mark.parametrize(
    "settings",
    [
        {"momentum": 0.5},
        {"optimizer_class": optim.Adam, "eps": 1.0, "betas": (0.5, 0.9)},
        {"optimizer_class": optim.RMSprop, "eps": 1.0, "momentum": 0.3, "alpha": 0.9},
    ],
)
def test_a_prox_reaches_scikit_learns_solution_with_its_zeros(settings):
    problem, answer, lr = elastic_net(torch.float64, AGENTS)
    models = problem.models()  # which begin apart
    optimizer = summed(models, lr=3 * lr, prox=dt.prox.L1(0.1), weight_decay=0.05, **settings)
    found = problem.run(models, optimizer, 300)
    close(found, answer.expand_as(found), 1e-8)
    assert torch.equal(found[3] == 0, answer == 0)


def test_groups_schedules_private_layers_and_a_late_thaw_equal_a_plain_loop():
    x, y, _ = unlike_rows()
    models, twins = ([start() for _ in range(AGENTS)] for _ in range(2))
    for twin in twins:
        twin[0] = twins[0][0]
    groups = [{"params": "2.*", "private": True, "lr": 0.05}, {"params": "0.bias", "lr": 0.2}]
    ours = summed(models, optimizer_class=optim.Adam, lr=0.01, param_groups=groups)
    heads = [param for twin in twins for param in twin[2].parameters()]
    body = twins[0][0]
    plain = [
        {"params": body.weight},
        {**groups[0], "params": heads},
        {"params": body.bias, "lr": 0.2},
    ]
    theirs = optim.Adam(plain, 0.01)
    for param in body.parameters():
        param.register_hook(lambda grad: grad / AGENTS)
    for each, optimizer in ((models, ours), (twins, theirs)):
        schedule = optim.lr_scheduler.StepLR(optimizer, 3, 0.5)
        for step in range(8):
            for model in each:
                model[0].weight.requires_grad_(step > 2)
            optimizer.zero_grad()
            sum(F.cross_entropy(m(x[i]), y[i]) for i, m in enumerate(each)).backward()
            optimizer.step(), schedule.step()
    close(stacked(models), stacked(twins), 1e-8)


def test_batchnorms_statistics_are_the_mean_of_the_agents():
    replicas = dt.Replicas(nn.Sequential(nn.BatchNorm1d(3, momentum=0.5), nn.Linear(3, 1)), AGENTS)
    optimizer, mean = summed(replicas), torch.zeros(3)
    for x in torch.randn(3, AGENTS, 8, 3) + torch.arange(4.0)[:, None, None]:
        optimizer.zero_grad()
        replicas(x).sum().backward()
        optimizer.step()
        mean.lerp_(x.mean((0, 1)), 0.5)
    for replica in replicas:
        close(replica[0].running_mean, mean, 1e-6)


def given(gradients, compression=None, **settings):
    """How far unit steps move, for a sequence of each agent's gradients."""
    models = [Point(torch.zeros_like(row)) for row in gradients[0]]
    optimizer = summed(models, lr=1, compression=compression, **settings)
    moves = []
    for rows in gradients:
        for model, row in zip(models, rows, strict=True):
            model.x.data.zero_()
            model.x.grad = row.clone()
        optimizer.step()
        moves.append(-models[-1].x.data.clone())
    return torch.stack(moves), optimizer


@pytest.mark.parametrize(("compression", "size"), [("int8", 1), ("int16", 2)])
def test_short_words_carry_their_errors_and_only_the_total_has_to_fit(compression, size):
    own = 1000 * torch.tensor([1.0, -1, 2, -2])[:, None] * torch.randn(2000).double()
    gradients = (own + torch.randn(2000)).expand(40, -1, -1)
    moves, optimizer = given(gradients, compression)
    errors = moves - gradients.mean(1)
    assert errors[1:].abs().max() > 1e-5
    assert errors.sum(0).abs().max() < errors.abs().max()  # they do not add up
    assert optimizer.traffic.rounds == 40
    assert optimizer.traffic.bytes == pytest.approx(6 * 2000 * (4 + 39 * size), rel=0.05)


@pytest.mark.parametrize("compression", [None, "int16", "int8"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wrap_or_an_overflow_is_never_taken_for_a_number(compression, dtype):
    sizes = torch.tensor([1e-12, 1e-12, 1e-9, 1e-8, 1e-3, 1e9, 1e30], dtype=dtype)
    gradients = torch.randn(7, AGENTS, 1500, dtype=dtype) * sizes[:, None, None]
    gradients[1, :, 7] *= 300  # one entry alone
    moves, optimizer = given(gradients, compression)
    errors = (moves - gradients.mean(1)).abs().amax(1) / gradients.mean(1).abs().amax(1)
    assert errors.max() < {None: 1e-6, "int16": 1e-3, "int8": 0.03}[compression]
    assert optimizer.traffic.rounds > 7


def test_float32_keeps_its_digits_when_the_gradient_collapses():
    gradients = torch.randn(3, AGENTS, 1500) * torch.tensor([1, 1, 1e-6])[:, None, None]
    close(given(gradients)[0][2] * 1e6, gradients[2].mean(0) * 1e6, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [8, 16, 32, 64])
def test_the_kernel_gives_the_plain_forms_bits(dtype, bits):
    rows = (torch.randn(7, 5003).double() * 10 ** torch.randint(-3, 12, (5003,))).to(dtype)
    for spoil in (1.0, float("nan"), 1e30):
        rows[3, 4000], errors = spoil, torch.randn(7, 5003, dtype=dtype).repeat(2, 1, 1)
        found = []
        for fused, carry in zip((True, False), errors, strict=True):
            numbers = passes.Numbers(rows, 0.3, carry if bits < 32 else None)
            words = np.empty(5003, f"<i{bits // 8}")
            marks = passes.to_words(numbers, 1e-5, 2.0**59, words, fused)
            values, more = passes.to_numbers(
                words, 1e-5, torch.empty(len(words), dtype=dtype), fused
            )
            found.append([words.tolist(), marks, values.tolist(), more])
        assert found[0] == found[1]
        assert (marks.fits, marks[:2] == more[:2]) == (spoil == 1, bits == 64)
        assert torch.equal(*errors)


@pytest.mark.parametrize("compression", [None, "int8"])
def test_a_nan_names_its_agent_and_changes_nothing(compression):
    models = [start() for _ in range(AGENTS)]
    optimizer = summed(models, momentum=0.9, compression=compression)
    before = run(optimizer, models, 2)
    models[2][0].weight.grad[0, 0] = float("nan")
    with pytest.raises(FloatingPointError, match="agent 2"):
        optimizer.step()
    assert torch.equal(stacked(models), before)
    assert run(optimizer, models, 4).isfinite().all()


def test_a_grad_scaler_unscales_and_skips_and_half_types_keep_a_master():
    models = [Point(torch.ones(3, dtype=torch.bfloat16)) for _ in range(AGENTS)]
    optimizer, scaler = summed(models, lr=1e-3), torch.amp.GradScaler("cpu", init_scale=64)
    for step in range(101):
        optimizer.zero_grad()
        factor = float("inf") if step == 5 else 1
        scaler.scale(
            sum(m.x.float().sum() for m in models[1:]) + factor * models[0].x.sum()
        ).backward()
        scaler.step(optimizer), scaler.update()
    assert torch.equal(stacked(models), torch.full((AGENTS, 3), 0.9).bfloat16())


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("adam", {"compression": "int8", "param_groups": [{"params": "2.*", "private": True}]}),
        ("muon", {"compression": "int16"}),
        ("lbfgs", {}),
    ],
)
def test_a_snapshot_resumes_bit_for_bit_and_a_copy_goes_on(name, more):
    whole, original = trained(name, 5, **more)
    _, stopped = trained(name, 2, **more)
    torch.save(stopped.snapshot(), file := io.BytesIO())
    _, fresh = trained(name, 0, **more)
    fresh.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert fresh.state_dict()["version"] == 2
    for optimizer in (fresh, pickle.loads(pickle.dumps(stopped)), copy.deepcopy(stopped)):
        close(run(optimizer, optimizer._store.models, 5), whole, 0 if optimizer is fresh else 1e-13)
        assert optimizer.traffic == original.traffic


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rounds": 2}, "rounds is a setting of gossip"),
        ({"faults": dt.Faults(link_loss=0.1)}, "faults is a setting of gossip"),
        ({"compression": "int4"}, "choose from None, int16, int8"),
        ({"optimizer_class": dt.Muon, "prox": dt.prox.L1(0.1)}, "which Muon does not say"),
        ({"optimizer_class": optim.Adam, "prox": dt.prox.L2Ball(1)}, "one step size"),
        ({"optimizer_class": optim.LBFGS, "prox": dt.prox.L1(0.1)}, "takes no prox"),
        ({"optimizer_class": optim.LBFGS, "param_groups": [{"params": "x"}]}, "one param group"),
        ({"optimizer_class": "adam"}, "must be a torch.optim class"),
        ({"momentun": 0.9}, "momentun"),
    ],
)
def test_what_sums_cannot_do_is_refused_at_once(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        summed(Quadratic(AGENTS).models(), **settings)


FLOAT64 = ["dtype=float64", "partition=sorted", "agents=5", "steps=6", "prox=l1"]


def test_the_trainers_sums_give_centralized_training_in_any_number_of_processes(cli):
    words = [*FLOAT64, "batch_size=full", "optimizer=adam"]
    pooled = cli(*words, "algorithm=centralized", folder="pooled")
    found = cli(*words, "algorithm=summed", "checkpoint_every=3", folder="summed")
    identical("summed", "pooled", 1e-8)
    assert (found["rounds"], found["loss"]) == (6, pytest.approx(pooled["loss"]))
    again = ["algorithm=summed", "backend=gloo", "resume=summed/checkpoints/step-00000003.pt"]
    assert cli(*words, *again, folder="apart")["bytes"] == found["bytes"]
    identical("apart", "pooled", 1e-8)


def test_a_large_batch_in_pieces_gives_the_same_model(cli, monkeypatch):
    words = [*FLOAT64, "algorithm=summed", "batch_size=100"]
    cli(*words, folder="whole")
    monkeypatch.setattr("decentral_torch.training.methods.summed._AT_ONCE", 1)
    cli(*words, folder="pieces")
    identical("pieces", "whole", 1e-12)


def test_the_trainer_takes_lbfgs_to_the_solution_of_a_ridge(cli):
    Path("mine/optimizer").mkdir(parents=True)
    Path("mine/optimizer/lbfgs.yaml").write_text(
        "{_target_: torch.optim.LBFGS, lr: 1, line_search_fn: strong_wolfe}"
    )
    words = ["data=elastic_net", "model=linear", "batch_size=full", "dtype=float64"]
    cli(*words, "algorithm=summed", "steps=300", folder="descent")
    cli("--config-dir=mine", *words, "optimizer=lbfgs", "lr=1", "steps=5", folder="search")
    identical("search", "descent", 1e-4)


def test_a_site_that_catches_up_by_gossip_takes_batchnorms_statistics(tmp_path):
    pair = Roster(tmp_path, NAMES[:2])

    def work(i, sites):
        model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.path(2), 0.01, sites=sites)
        if i == 0:
            model[0].running_mean.fill_(7)
            optimizer.load_state_dict({**optimizer.state_dict(), "steps": 50})
        while optimizer.steps < 51:
            optimizer.step()
        return model[0].running_mean.tolist()

    assert at_each(pair, work, NAMES[:2]) == [[7] * 3] * 2
