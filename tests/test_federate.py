"""A federated script against the same script on the pooled rows, or the paper's recursion."""

import copy
import json
import logging
import math

import numpy as np
import pytest
import torch
import workers
from loops import (
    SIZES,
    Plain,
    all_equal,
    at_sites,
    loader,
    loss_of,
    network,
    rows,
    succeeded,
    with_batch_norm,
)
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import decentral_torch as dt
from decentral_torch.federation import Forbidden


def two_groups(model):
    groups = [{"params": model[0].parameters(), "lr": 0.01}, {"params": model[2].parameters()}]
    return optim.AdamW(groups, 0.03, weight_decay=0.1)


OPTIMIZERS = {
    "SGD": lambda model: optim.SGD(model.parameters(), 0.05, 0.9, nesterov=True, weight_decay=0.01),
    "AdamW": two_groups,
    "Adagrad": lambda model: optim.Adagrad(model.parameters(), 0.05),
    "Muon": lambda model: dt.Muon(model.parameters()),
    "head alone": lambda model: optim.Adam(model[2].parameters(), 0.05),
}


def script(federate, name, kind="AdamW", clip=None, scheduler_first=True, pieces=1):
    model = network()
    optimizer = OPTIMIZERS[kind](model)
    cosine = lr_scheduler.CosineAnnealingLR(optimizer, 12) if scheduler_first else None
    run = federate(model, optimizer)
    cosine = cosine or lr_scheduler.CosineAnnealingLR(optimizer, 12)
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, factor=0.7, threshold=0.2)
    scores = []
    for _ in run.epochs(10):
        for x, y in run.batches(loader(name)):
            model.zero_grad()
            for piece in range(pieces):
                (loss_of(model, x, y * (1 + piece)) / pieces).backward()
            if clip:
                scores.append(nn.utils.clip_grad_norm_(model.parameters(), clip).item())
            optimizer.step()
            cosine.step()
        x, y = rows(name)
        scores.append(run.mean((model(x) - y).square().mean(1)))
        plateau.step(scores[-1])
    return model.state_dict(), scores, [group["lr"] for group in optimizer.param_groups]


@pytest.mark.filterwarnings("error:.*lr_scheduler.step", "error:.*has been overridden")
@pytest.mark.parametrize(
    "style",
    [
        {"kind": "SGD"},
        {"kind": "AdamW", "scheduler_first": False},
        {"kind": "Adagrad", "clip": 0.1},
        {"kind": "SGD", "clip": 0.5, "pieces": 3},
        {"kind": "head alone", "clip": 0.5},
    ],
    ids=str,
)
def test_four_unequal_sites_follow_the_pooled_script(style, tmp_path):
    found = at_sites(tmp_path, lambda site: script(site.federate, site.name, **style), "abcd")
    pooled = script(lambda *_: Plain(), None, **style)
    torch.testing.assert_close(all_equal(found), pooled, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_alone_it_is_the_plain_script_bit_for_bit(kind):
    (weights, *_), (plain, *_) = (
        script(f, "b", kind, 1) for f in (dt.federate, lambda *_: Plain())
    )
    torch.testing.assert_close(weights, plain, rtol=0, atol=0)


def test_alone_it_touches_neither_the_loader_nor_the_random_numbers():
    model, batches = network(), loader("a")
    before = torch.get_rng_state()
    run = dt.federate(model, optim.SGD(model.parameters(), 0.1), algorithm="fedavg")
    assert (run.site, run.members, run.batches(batches), len(run.epochs(3))) == (
        None,
        [],
        batches,
        3,
    )
    assert torch.equal(before, torch.get_rng_state())


def in_a_process(rank):
    return script(dt.federate, list(SIZES)[rank], "AdamW", 0.5)


def test_it_runs_over_torch_distributed(tmp_path):
    pooled = script(lambda *_: Plain(), None, "AdamW", 0.5)
    found = all_equal(workers.run(in_a_process, 4, tmp_path))
    torch.testing.assert_close(found, pooled, rtol=0, atol=1e-10)


def steps_sent(folder):
    lines = map(json.loads, (folder / "sent.jsonl").read_text().splitlines())
    return sum(line.get("of") == "a step" for line in lines)


def test_accumulated_gradients_take_one_sum_for_a_step(tmp_path):
    def work(site):
        site.sites._record._path = tmp_path / "sent.jsonl" if site.name == "a" else None
        return script(site.federate, site.name, "SGD", clip=1, pieces=3)

    succeeded(at_sites(tmp_path, work))
    assert steps_sent(tmp_path) == 10


def train(run, model, optimizer, batches, epochs=3, loss=loss_of):
    for _ in run.epochs(epochs):
        for x, y in run.batches(batches):
            optimizer.zero_grad()
            loss(model, x, y).backward()
            optimizer.step()
    return model.state_dict()


def test_lbfgs_searches_on_the_pooled_loss(tmp_path):
    def work(federate, name):
        model = network()
        optimizer = optim.LBFGS(model.parameters(), max_iter=4, line_search_fn="strong_wolfe")
        run = federate(model, optimizer)
        for _ in run.epochs(2):
            for x, y in run.batches(loader(name)):

                def closure(x=x, y=y):
                    optimizer.zero_grad()
                    (loss := loss_of(model, x, y)).backward()
                    return loss

                optimizer.step(closure)
        return model.state_dict()

    found = all_equal(at_sites(tmp_path, lambda site: work(site.federate, site.name), "abcd"))
    torch.testing.assert_close(found, work(lambda *_: Plain(), None), rtol=0, atol=1e-8)


def test_a_parameter_is_left_alone_only_if_no_site_used_it(tmp_path):
    def work(federate, name):
        model = nn.ModuleDict({key: network() for key in ("all", "some", "none")})
        model["table"] = nn.Embedding(8, 2, sparse=True, _weight=torch.ones(8, 2).double())
        optimizer = optim.AdamW([*model["all"].parameters(), *model["some"].parameters()])
        optimizer.add_param_group({"params": model["none"].parameters()})
        sparse = optim.SparseAdam(model["table"].parameters())
        run = federate(model, optimizer)
        for _ in run.epochs(3):
            for x, y in run.batches(loader(name)):
                model.zero_grad()
                output = model["all"](x) + model["table"](x[:, 0].abs().long() % 3)
                if (rare := x[:, 0] > 4).any():
                    output[rare] += model["some"](x[rare])
                (output - y).square().mean().backward()
                optimizer.step(), sparse.step()
        return model.state_dict()

    assert sorted(bool((rows(name)[0][:, 0] > 4).any()) for name in SIZES)[::3] == [False, True]
    found = all_equal(at_sites(tmp_path, lambda site: work(site.federate, site.name), "abcd"))
    torch.testing.assert_close(found, work(lambda *_: Plain(), None), rtol=0, atol=1e-10)


def test_an_overflow_at_one_site_makes_every_scaler_skip_the_step(tmp_path):
    def work(federate, name):
        model = network().float()
        optimizer = optim.SGD(model.parameters(), 0.05)
        scaler = torch.amp.GradScaler("cpu", 2.0**10)
        run = federate(model, optimizer)
        for epoch in run.epochs(4):
            for x, y in run.batches(loader(name)):
                optimizer.zero_grad()
                overflow = 1e38 if epoch == 1 and name in ("b", None) else 1
                scaler.scale(loss_of(model, x.float(), y.float()) * overflow).backward()
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 1)
                scaler.step(optimizer), scaler.update()
        return model.state_dict(), scaler.get_scale()

    found = all_equal(at_sites(tmp_path, lambda site: work(site.federate, site.name), "abcd"))
    torch.testing.assert_close(found, work(lambda *_: Plain(), None))
    assert found[1] == 2.0**9


def test_all_start_from_the_first_sites_weights_frozen_ones_too(tmp_path):
    def work(federate, name, seed):
        model = network(seed)
        model[0].requires_grad_(False)
        optimizer = optim.Adam(model[2].parameters(), 0.05)
        return train(federate(model, optimizer), model, optimizer, loader(name))

    found = at_sites(tmp_path, lambda site: work(site.federate, site.name, ord(site.name)), "abcd")
    pooled = work(lambda *_: Plain(), None, ord("a"))
    torch.testing.assert_close(all_equal(found), pooled, rtol=0, atol=1e-10)


@pytest.mark.parametrize("mu", [None, 0.5])
def test_fedavg_and_fedprox_are_their_papers_recursions_with_batch_norm(mu, tmp_path):
    sizes = {"a": 8, "b": 40, "c": 16, "d": 4}

    def work(site):
        model = with_batch_norm()
        optimizer = optim.SGD(model.parameters(), 0.05)
        keys = {"algorithm": "fedprox", "mu": mu} if mu else {"algorithm": "fedavg"}
        run = site.federate(model, optimizer, **keys)
        return train(run, model, optimizer, loader(site.name, 4, sizes))

    joint = with_batch_norm()
    for _ in range(3):
        states = []
        for name in sizes:
            own = copy.deepcopy(joint)
            for x, y in loader(name, 4, sizes):
                pairs = zip(own.parameters(), joint.parameters(), strict=True)
                pull = sum((ours - theirs.detach()).square().sum() for ours, theirs in pairs)
                loss = loss_of(own, x, y) + (mu or 0) / 2 * pull
                grads = torch.autograd.grad(loss, list(own.parameters()))
                for param, grad in zip(own.parameters(), grads, strict=True):
                    param.data -= 0.05 * grad
            states.append({k: v.double() * sizes[name] / 68 for k, v in own.state_dict().items()})
        mean = {key: sum(state[key] for state in states) for key in states[0]}
        joint.load_state_dict(
            mean | {"1.num_batches_tracked": mean["1.num_batches_tracked"].round()}
        )
    found = all_equal(at_sites(tmp_path, work, "abcd"))
    torch.testing.assert_close(found, joint.state_dict(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["SGD", "AdamW"])
def test_gossip_is_the_optimizers_own_with_losses_weighed_by_rows(kind, tmp_path):
    def work(site):
        model = network()
        optimizer = getattr(optim, kind)(model.parameters(), 0.02, weight_decay=0.01)
        run = site.federate(model, optimizer, algorithm="nids")
        return train(run, model, optimizer, loader(site.name), 8)

    replicas = dt.Replicas(network(), 4)
    keys = {"optimizer_class": getattr(optim, kind), "weight_decay": 0.01}
    optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(4), 0.02, **keys)
    for _ in range(8):
        optimizer.zero_grad()
        for model, name in zip(replicas, SIZES, strict=True):
            (loss_of(model, *rows(name)) * 4 * SIZES[name] / 66).backward()
        optimizer.step()
    found = all_equal(at_sites(tmp_path, work, "abcd"))
    torch.testing.assert_close(found, optimizer.average_model().state_dict(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("algorithm", "compression"), [("summed", "int8"), ("fedavg", "int16")])
def test_compression_sends_less_and_changes_little(algorithm, compression, tmp_path):
    start = nn.Sequential(network()[0], nn.Linear(6, 2000), nn.Linear(2000, 2)).double()
    for param in start[1:].parameters():
        param.data = torch.linspace(-0.02, 0.02, param.numel()).view_as(param).double()

    def work(site, compression):
        model = copy.deepcopy(start)  # the sites' threads share one generator
        optimizer = optim.SGD(model.parameters(), 0.005)
        run = site.federate(model, optimizer, algorithm=algorithm, compression=compression)
        weights = train(run, model, optimizer, loader(site.name), 12)
        return weights, run._member.update.engine.traffic.bytes

    (exact, many), (rounded, few) = (
        succeeded(at_sites(make(tmp_path / str(c)), lambda site, c=c: work(site, c)))[0]
        for c in (None, compression)
    )
    assert few < many / 2
    torch.testing.assert_close(rounded, exact, rtol=0, atol=2e-3)


def make(folder):
    folder.mkdir()
    return folder


@pytest.mark.parametrize("algorithm", ["summed", "fedavg", "nids"])
def test_private_layers_stay_apart_while_a_clip_leaves_the_rest_equal(algorithm, tmp_path):
    def work(site):
        model = network()
        optimizer = optim.AdamW(model.parameters(), 0.02)
        run = site.federate(model, optimizer, algorithm=algorithm, private="2.*")
        for _ in run.epochs(3):
            for x, y in run.batches(loader(site.name)):
                optimizer.zero_grad()
                loss_of(model, x, y).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 0.1)
                optimizer.step()
            last = model[0].weight.detach().clone()
        return last if algorithm != "nids" else model[0].weight, model[2].weight

    shared, heads = zip(*succeeded(at_sites(tmp_path, work)), strict=True)
    all_equal(shared)
    assert not torch.allclose(heads[0], heads[1], atol=1e-3)


class Stream(IterableDataset):
    def __init__(self, name):
        self.name = name

    def __iter__(self):
        return zip(*rows(self.name), strict=True)


LOADERS = {
    "a list": lambda name: [rows(name)],
    "a stream": lambda name: DataLoader(Stream(name), 100),
    "a sampler": lambda name: DataLoader(
        TensorDataset(*(torch.cat([each, each]) for each in rows(name))),
        100,
        sampler=SubsetRandomSampler(range(SIZES[name])),
    ),
    "a batch sampler": lambda name: DataLoader(
        TensorDataset(*rows(name)), batch_sampler=[range(SIZES[name])]
    ),
    "batches as rows": lambda name: DataLoader([rows(name)], None),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_any_loader_is_weighed_by_its_rows(kind, tmp_path):
    def work(federate, batches):
        model = network()
        optimizer = optim.SGD(model.parameters(), 0.05)
        return train(federate(model, optimizer), model, optimizer, batches)

    found = at_sites(tmp_path, lambda site: work(site.federate, LOADERS[kind](site.name)), "abcd")
    pooled = work(lambda *_: Plain(), loader(None))
    torch.testing.assert_close(all_equal(found), pooled, rtol=0, atol=1e-10)


@pytest.mark.parametrize("is_made_anew", [False, True])
def test_an_epoch_has_the_pooled_steps_and_every_row_gets_its_turn(is_made_anew, tmp_path):
    def work(site):
        model, seen, lengths = network(), [], []
        optimizer = optim.SGD(model.parameters(), 0.01)
        run = site.federate(model, optimizer)
        own = DataLoader(range(4 * SIZES[site.name]), 4)
        for _ in run.epochs(5):
            own = DataLoader(own.dataset, 4) if is_made_anew else own
            lengths.append(len(run.batches(own)))
            for batch in run.batches(own):
                seen += batch.tolist()
                optimizer.step()
        return lengths, seen, run.steps

    for name, (lengths, seen, steps) in zip(
        "abc", succeeded(at_sites(tmp_path, work)), strict=True
    ):
        assert (lengths, steps) == ([63 // 3] * 5, 105)
        assert seen == [i % (4 * SIZES[name]) for i in range(420)]


def test_means_and_totals_are_over_all_sites(tmp_path):
    def work(site):
        model, i = network(), "abc".index(site.name)
        run = site.federate(model, optim.SGD(model.parameters(), 0.1))
        values = [[], [torch.tensor(1.0), np.array([2, 3])], torch.tensor([[4], [10]])][i]
        means = [run.mean(values), run.mean(i, weight=[1, 0, 3][i]), run.mean([i, 1], [1, 2])]
        nothing = run.mean([]), run.mean(math.nan if i else 1)
        totals = run.total({"rows": i, "sum": torch.ones(2) * i})
        return means, list(map(math.isnan, nothing)), totals, run.site, run.members

    for name, (means, nothing, totals, *who) in zip("abc", at_sites(tmp_path, work), strict=True):
        assert (means, nothing, who) == ([4, 1.5, 1], [True, True], [name, list("abc")])
        assert (totals["rows"].item(), totals["sum"].tolist()) == (3, [3, 3])


@pytest.mark.parametrize("algorithm", ["summed", "fedavg", "nids", None])
@pytest.mark.parametrize("epochs", [4, 9])
def test_all_stop_together_and_hold_the_best_model(algorithm, epochs, tmp_path):
    def work(federate, name):
        model, history = network(), []
        optimizer = optim.SGD(model.parameters(), 0.05)
        run = federate(model, optimizer, algorithm=algorithm or "summed")
        for epoch in run.epochs(epochs):
            for x, y in run.batches(loader(name)):
                optimizer.zero_grad(), loss_of(model, x, y).backward(), optimizer.step()
            history.append(model[0].weight.detach().clone())
            own = [1, 2, 5, 4, 5, 3, 9, 9, 9][epoch] + (name == "b") * (epoch == 3)  # b's is 5 too
            if run.stop_early(own, patience=3, mode="max"):
                break
        return model[0].weight, history

    if algorithm:
        found = succeeded(at_sites(tmp_path, lambda site: work(site.federate, site.name)))
    else:
        found = [work(dt.federate, "a")]
    assert {len(history) for _, history in found} == {min(epochs, 6)}
    best = torch.stack([history[2] for _, history in found]).mean(0)
    torch.testing.assert_close(all_equal([weight for weight, _ in found]), best, rtol=0, atol=1e-14)


MISTAKES = {
    "another rate": (
        {"lr": 0.3},
        ValueError,
        "lr of param group 0 is 0.3 at d but 0.05 at a, b, c",
    ),
    "a NaN in its data": ({"scale": math.nan}, FloatingPointError, "last 3 gradients"),
    "a call of its own": ({"calls": True}, ValueError, "d stopped after 1 steps"),
    "a bug": ({"scale": "x"}, TypeError, ""),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_sites_mistake_is_its_own(mistake, tmp_path):
    wrong, kind, words = MISTAKES[mistake]

    def work(site):
        own, model = {"lr": 0.05, "scale": 1} | (wrong if site.name == "d" else {}), network()
        optimizer = optim.SGD(model.parameters(), own["lr"])
        run = site.federate(model, optimizer)

        def loss(model, x, y):
            if own.get("calls") and run.steps:
                run.mean(1)
            return loss_of(model, x, y) * own["scale"]

        return train(run, model, optimizer, loader(site.name), 8, loss), run.members

    *others, odd = at_sites(tmp_path, work, "abcd", timeout=1)
    assert isinstance(odd, kind) and words in str(odd), odd
    weights = all_equal([weights for weights, _ in succeeded(others)])
    assert others[0][1] == list("abc")
    (model := network()).load_state_dict(weights)
    assert loss_of(model, *rows("b")) < loss_of(network(), *rows("b")) / 2


def test_a_policy_holds(tmp_path):
    def work(site, **keys):
        model = network()
        optimizer = optim.SGD(model.parameters(), 0.05)
        return train(site.federate(model, optimizer, **keys), model, optimizer, loader(site.name))

    for number, (rule, keys) in enumerate(
        [("masked: true", {"algorithm": "nids"}), ("max_epsilon: 3", {}), ("min_rows: 41", {})]
    ):
        (policy := make(tmp_path / str(number)) / "rules.yaml").write_text(rule)
        found = at_sites(policy.parent, lambda site, keys=keys: work(site, **keys), policy=policy)
        assert all(isinstance(each, Forbidden) and rule in str(each) for each in found), found
    policy.write_text("min_rows: 7\nmasked: true\nmin_sites: 3")
    all_equal(at_sites(make(tmp_path / "kept"), work, policy=policy))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"algorithm": "fedavrg"}, "did you mean 'fedavg'"),
        ({"compression": "int4"}, "compression for summed"),
        ({"private": "head.*"}, "no parameter matches"),
        ({"carry": [3]}, "Put a number in a dict"),
        ({"mu": 0.1}, "fedprox"),
        ({"algorithm": "fedavg", "privacy": dt.Privacy(3)}, "a sum in every step"),
        ({"sites": "roster.yaml"}, "must be a Sites"),
    ],
)
def test_a_wrong_keyword_shows_already_when_alone(keys, words):
    model = network()
    with pytest.raises((ValueError, TypeError), match=words):
        dt.federate(model, optim.SGD(model.parameters(), 0.1), **keys)


def test_what_cannot_be_federated_is_refused_by_name(tmp_path):
    def work(site):
        model = network()
        stray = optim.SGD([*model.parameters(), nn.Parameter(torch.ones(7))], 0.1)
        with pytest.raises(ValueError, match=r"that the model lacks, of shape \[7\]"):
            site.federate(model, stray)
        optimizer = optim.SGD(model.parameters(), 0.1)
        with pytest.raises(TypeError, match="type object cannot be carried"):
            site.federate(model, optimizer, carry={"thing": object()})
        run = site.federate(model, optimizer, algorithm="fedavg")
        with pytest.raises(TypeError, match=r"around run.batches"):
            run.batches(enumerate(loader("a")))
        with pytest.raises(ValueError, match="no batches"):
            run.batches(loader("a", 100, drop_last=True))
        with pytest.raises(RuntimeError, match=r"after the loop over run.batches"):
            for _ in run.batches(loader(site.name, 2)):
                optimizer.step(), run.mean(1)

    succeeded(at_sites(tmp_path, work))


def test_a_loop_with_no_run_batches_is_told_what_that_costs(tmp_path, caplog):
    def work(site):
        model = network()
        optimizer = optim.SGD(model.parameters(), 0.1)
        site.federate(model, optimizer)
        loss_of(model, *rows(site.name)).backward(), optimizer.step()
        return model.state_dict()

    with caplog.at_level(logging.WARNING):
        all_equal(at_sites(tmp_path, work))
    assert "all sites weigh the same" in caplog.text


def test_models_that_a_script_has_driven_apart_are_joined_with_a_warning(tmp_path, caplog):
    def work(site):
        model = network()
        run = site.federate(model, optimizer := optim.SGD(model.parameters(), 0.1))

        def loss(model, x, y):
            model[0].bias.data += run.steps * (site.name == "a")
            return loss_of(model, x, y)

        return train(run, model, optimizer, loader(site.name), 2, loss)

    all_equal(at_sites(tmp_path, work))
    assert "have come apart" in caplog.text


def test_wrappers_that_would_get_round_the_sum_are_refused():
    from accelerate import Accelerator
    from opacus.optimizers import DPOptimizer

    optimizer = optim.SGD((model := network()).parameters(), 0.1)
    noisy = DPOptimizer(optimizer, noise_multiplier=1, max_grad_norm=1, expected_batch_size=1)
    with pytest.raises(TypeError, match="after the gradients had left"):
        dt.federate(model, noisy)
    with pytest.raises(TypeError, match="call federate first"):
        dt.federate(model, Accelerator().prepare(optimizer))


@pytest.mark.parametrize("style", ["compiled", "checkpointed", "autocast", "bfloat16", "fused"])
def test_other_ways_to_run_a_model_give_the_pooled_steps(style, tmp_path):
    dtype = {"bfloat16": torch.bfloat16, "autocast": torch.float32}.get(style, torch.float64)

    def work(federate, name):
        model = network().to(dtype)
        optimizer = optim.SGD(model.parameters(), 0.05, fused=style == "fused")
        forward = torch.compile(model, backend="eager") if style == "compiled" else model
        run = federate(forward, optimizer)
        for _ in run.epochs(3):
            for x, y in run.batches(loader(name)):
                optimizer.zero_grad(set_to_none=False)
                for _ in range(2):
                    inputs = x.to(dtype).requires_grad_()
                    with torch.autocast("cpu", enabled=style == "autocast"):
                        if style == "checkpointed":
                            output = checkpoint(model, inputs, use_reentrant=True)
                        else:
                            output = forward(inputs)
                    (output - y).square().mean().backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1)
                optimizer.step()
        assert {type(param) for param in model.parameters()} == {nn.Parameter}
        return model.state_dict()

    pooled = work(lambda *_: Plain(), None)
    found = all_equal(at_sites(tmp_path, lambda site: work(site.federate, site.name), "abcd"))
    torch.testing.assert_close(
        found, pooled, rtol=0, atol=1e-10 if dtype == torch.float64 else 0.01
    )
