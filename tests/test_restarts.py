"""A script that is started again goes on where the group is, as if it had never stopped."""

import itertools
import random
import shutil
import sys
import threading
from pathlib import Path

import pytest
import torch
from loops import (
    Crash,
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

import decentral_torch as dt
from decentral_torch import carrying

SIZES = {"a": 12, "b": 40, "c": 20, "d": 24}  # in batches of 4, an epoch has 6


def script(site, moment, algorithm="summed", accumulate=1, every=None, epochs=6, **keys):
    """`moment(name)` is called wherever it may crash."""
    model, counters, saved = with_batch_norm(), {"calls": 0}, {}
    model[0].requires_grad_(False)
    optimizer = optim.AdamW(model[1:].parameters(), 0.05)
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, factor=0.8, threshold=0.3)
    run = site.federate(model, optimizer, algorithm=algorithm, carry=counters, **keys)
    by_step = algorithm != "fedavg"
    decay = lr_scheduler.MultiStepLR(optimizer, [2, 4, 9, 20], 0.9)
    (x, y), batches = rows(site.name, SIZES), loader(site.name, 4, SIZES)

    def score():
        with torch.no_grad():
            errors = (model.eval()(x) - y).square().mean(1)
        model.train()
        moment("validation")
        return run.mean(errors)

    first = score()
    for epoch in run.epochs(epochs):
        if epoch == 2 and algorithm not in ("nids", "tracked"):
            optimizer.add_param_group({"params": model[0].requires_grad_().parameters()})
            plateau.min_lrs.append(0)
        moment("epoch")
        for i, batch in enumerate(some := run.batches(batches)):
            (loss := loss_of(model, *batch)).backward()
            moment("backward")
            if (i + 1) % accumulate == 0 or i + 1 == len(some):
                nn.utils.clip_grad_norm_(model.parameters(), 2)
                if every and i % every == 0:
                    moment("clipped")
                    counters["calls"] += run.mean(loss)
                optimizer.step(), optimizer.zero_grad()
                decay.step() if by_step else None
                moment("step")
        loss.item()
        decay.step() if not by_step else None
        plateau.step(last := score())
        saved[epoch] = model[2].weight.detach().clone()
        counters["calls"] += 1
        moment("scheduled")
        if run.stop_early(last, patience=2, min_delta=0.02):
            break
    moment("finished")
    final = score()
    moment("the end")
    rates = [group["lr"] for group in optimizer.param_groups]
    return (model.state_dict(), rates, first, last, final, counters, run.steps), saved


def crashing(victims, when, nth):
    def work(site, **style):
        count = itertools.count(1)

        def moment(name):
            if name == when and next(count) == nth and site.name in victims and not site.life:
                raise Crash

        return script(site, moment, **style)

    return work


def outcome(folder, work, names="abc", **style):
    folder.mkdir()
    found = succeeded(at_sites(folder, lambda site: work(site, **style), names))
    return all_equal([result for result, _ in found]), [saved for _, saved in found]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    known = {}

    def find(**style):
        if str(style) not in known:
            folder = tmp_path_factory.mktemp("unbroken") / "run"
            known[str(style)] = outcome(folder, crashing("", "", 0), **style)
        return known[str(style)]

    return find


CRASHES = [
    *(("validation", 1, {}), ("epoch", 1, {}), ("backward", 9, {}), ("step", 18, {})),
    *(("epoch", 3, {}), ("step", 13, {}), ("validation", 5, {}), ("scheduled", 4, {})),
    *(("finished", 1, {}), ("the end", 1, {})),
    *(("backward", 10, {"accumulate": 2}), ("backward", 23, {"accumulate": 4})),
    *(("step", 8, {"every": 4}), ("clipped", 6, {"every": 4})),
]


@pytest.mark.parametrize("victims", ["a", pytest.param("abc", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("when", "nth", "style"), CRASHES, ids=str)
def test_a_restart_changes_nothing(victims, when, nth, style, unbroken, tmp_path):
    """Three sites wait for each other, and so no step is missed."""
    found, saved = outcome(tmp_path / "run", crashing(victims, when, nth), **style)
    expected, (history, *_) = unbroken(**style)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
    if when not in ("finished", "the end"):  # where the model has become the best one
        for epoch, weights in saved[1].items():
            torch.testing.assert_close(weights, history[epoch], rtol=0, atol=1e-12)


def test_the_script_of_those_tests_stops_early_and_lowers_its_rate(unbroken):
    (_, rates, *_), (history, *_) = unbroken()
    assert len(history) in (4, 5, 6) and rates[0] < 0.05 * 0.9**4


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["summed", "fedavg", "nids", "tracked"])
@pytest.mark.parametrize("names", ["ab", "abcd"])
@pytest.mark.parametrize(("when", "nth"), [("step", 8), ("validation", 3), ("finished", 1)])
def test_all_end_with_one_model_and_one_rate(algorithm, names, when, nth, tmp_path):
    (_, _, first, _, final, *_), _ = outcome(
        tmp_path / "run", crashing("b", when, nth), names, algorithm=algorithm
    )
    assert final < first / 2


@pytest.mark.parametrize("algorithm", ["summed", "fedavg", "nids", "tracked"])
def test_all_resume_from_their_checkpoints(algorithm, tmp_path, monkeypatch):
    monkeypatch.setattr("decentral_torch.scripts.checkpoints._REST", 0)
    _, saved = outcome(tmp_path / "run", crashing("abc", "scheduled", 3), algorithm=algorithm)
    assert min(saved[0]) == 2


@pytest.mark.parametrize("crash", [5, 11, 17, 26])
@pytest.mark.slow
def test_two_loops_that_validate_by_steps_and_stop_early_among_their_batches(crash, tmp_path):
    def work(site, crash):
        model, (x, y), scores = network(), rows(site.name, SIZES), []
        optimizer = optim.Adam(model.parameters(), 0.05)
        run = site.federate(model, optimizer)

        def train(min_delta):
            for _ in run.epochs(3):
                for batch in run.batches(loader(site.name, 4, SIZES)):
                    optimizer.zero_grad(), loss_of(model, *batch).backward(), optimizer.step()
                    if (site.name, site.life, run.steps) == ("a", 0, crash):
                        raise Crash
                    score = run.mean(loss_of(model, x, y)) if run.steps % 2 == 0 else None
                    if score and run.stop_early(score, patience=3, min_delta=min_delta):
                        return

        for min_delta in (0.2, 0):
            train(min_delta)
            scores.append(run.mean(loss_of(model, x, y)))
        return model.state_dict(), scores, run.steps

    (found := tmp_path / "found").mkdir()
    expected = all_equal(at_sites(tmp_path, lambda site: work(site, None)))
    assert 26 < expected[2] < 36
    found = all_equal(at_sites(found, lambda site: work(site, crash)))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)


def test_under_fedavg_a_scheduler_of_batches_goes_by_the_sites_own(tmp_path):
    def work(site):
        model, rates = network(), {}
        optimizer = optim.SGD(model.parameters(), 0.01)
        run = site.federate(model, optimizer, algorithm="fedavg")
        batches = run.batches(loader(site.name, 4, SIZES))
        cycle = lr_scheduler.OneCycleLR(optimizer, 0.05, 4 * len(batches))
        for epoch in run.epochs(4):
            for batch in batches:
                optimizer.zero_grad(), loss_of(model, *batch).backward(), optimizer.step()
                cycle.step()
            if (site.name, site.life, epoch) == ("b", 0, 1):
                raise Crash
            rates[epoch] = cycle.last_epoch / len(batches)
        return rates[2], rates[3]

    assert at_sites(tmp_path, work) == [(3, 4)] * 3


def test_a_site_that_was_cut_off_starts_again_and_catches_up(tmp_path):
    """It is the same process that comes back, so its loop is in an epoch that has passed."""
    is_ahead, lives = threading.Event(), []

    def work(site):
        epochs = itertools.count()

        def moment(name):
            epoch = next(epochs) if name == "epoch" else None
            if (site.name, site.life, epoch) == ("b", 0, 1):
                site.sites._links.node.calls.stand_aside()
                assert is_ahead.wait(60)
            elif site.name == "a" and epoch == 3:
                is_ahead.set()

        lives.append(site.name)
        return script(site, moment)

    outcome(tmp_path / "run", work, "abcd")
    assert lives.count("b") == 2


def test_a_site_that_returns_is_given_nothing_private(tmp_path, monkeypatch):
    """It looks for a neighbour's head, its Adam state and its buffer in all that it is handed."""
    from decentral_torch.scripts.handover import Handover

    handed, load = [], Handover.load_state_dict
    monkeypatch.setattr(Handover, "load_state_dict", lambda h, s: (handed.append(s), load(h, s)))

    def work(site, private):
        model = network()
        model.register_buffer("centre", rows(site.name)[0].mean(0))
        optimizer = optim.Adam(model.parameters(), 0.05)
        run = site.federate(model, optimizer, private=private, algorithm="summed")
        for epoch in run.epochs(4):
            for batch in run.batches(loader(site.name)):
                optimizer.zero_grad(), loss_of(model, *batch).backward(), optimizer.step()
            run.stop_early(-epoch)
            if (site.name, site.life, epoch) == ("b", 0, 2):
                (tmp_path / str(bool(private)) / "b/checkpoint.pt").unlink()
                handed.clear()
                raise Crash
            if epoch == 2 and site.name != "b":
                secrets.append(model[2].weight.clone())
                secrets.append(optimizer.state[model[2].weight]["exp_avg"].clone())
                secrets.append(model.centre)

    for private, expected in (("2.*", 0), ((), 4)):
        secrets = []
        (folder := tmp_path / str(bool(private))).mkdir()
        succeeded(at_sites(folder, lambda site, private=private: work(site, private)))
        leaves = [each for each in torch.utils._pytree.tree_leaves(handed) if torch.is_tensor(each)]
        assert (
            sum(any(torch.equal(secret, each) for each in leaves) for secret in secrets) == expected
        )


@pytest.mark.parametrize("algorithm", ["summed", "fedavg"])
@pytest.mark.parametrize("is_protected", [True, False])
def test_a_site_that_returns_during_a_sum_cannot_read_a_neighbours_share(
    algorithm, is_protected, tmp_path, monkeypatch
):
    """The neighbours wait with their own gradient, or their own model, in place."""
    from decentral_torch.scripts.updates.summed import SummedUpdate
    from decentral_torch.scripts.weights import Weights
    from decentral_torch.step.summed.stepper import SummedStepper

    handed, secrets, take, load = [], [], SummedStepper.take_state, Weights.load

    def taking(stepper, state):
        handed.extend(torch.utils._pytree.tree_leaves(state)), take(stepper, state)

    def loading(weights, named):
        if sys._getframe(1).f_code.co_name != "_round":
            load(weights, named)

    def any_gradients(update):
        return {n: p.grad for n, p in update.parts.weights.parameters.items() if p.grad is not None}

    monkeypatch.setattr(SummedStepper, "take_state", taking)
    if not is_protected:
        monkeypatch.setattr(Weights, "load", loading)
        monkeypatch.setattr(SummedUpdate, "gradients", any_gradients)

    def work(site):
        model = network()
        optimizer = optim.SGD(model.parameters(), 0.05)
        run = site.federate(model, optimizer, algorithm=algorithm)
        for epoch in run.epochs(2):
            for batch in run.batches(loader(site.name)):
                optimizer.zero_grad(), loss_of(model, *batch).backward()
                gradient = model[0].weight.grad  # a look, and so a first sum
                own = torch.autograd.grad(
                    loss := loss_of(model, *batch), model[0].weight, None, True
                )
                if (site.name, site.life, epoch) == ("b", 0, 1):
                    raise Crash
                if algorithm == "summed" and site.name != "b":
                    secrets.append(gradient + own[0])
                loss.backward(), optimizer.step()
                if algorithm == "fedavg" and site.name != "b":
                    secrets.append(model[0].weight.detach().clone())

    succeeded(at_sites(tmp_path, work))
    seen = [each for each in handed if torch.is_tensor(each) and each.shape == secrets[0].shape]
    assert any(torch.allclose(s, each) for s in secrets for each in seen) != is_protected


def test_a_site_keeps_its_own_private_layers_through_a_crash(tmp_path):
    def work(site, victim):
        return script(site, lambda name: crashes(site, victim, name), private="2.*", epochs=3)

    def crashes(site, victim, name):
        site.epochs = getattr(site, "epochs", 0) + (name == "epoch")
        if (site.name, site.life, site.epochs) == (victim, 0, 3):
            raise Crash

    found = []
    for victim in ("b", "nobody"):
        (tmp_path / victim).mkdir()
        results = succeeded(at_sites(tmp_path / victim, lambda site, v=victim: work(site, v)))
        found.append([result for result, _ in results])
    torch.testing.assert_close(*found, rtol=0, atol=1e-12)


def test_a_finished_run_is_not_trained_again_and_needs_nobody(tmp_path, caplog):
    first, _ = outcome(tmp_path / "run", crashing("", "", 0))
    (again,) = succeeded(at_sites(tmp_path / "run", only("b"), "abc")[1:2])
    torch.testing.assert_close(again[0], first, rtol=0, atol=0)
    assert "has finished" in caplog.text


def only(name, **style):
    return lambda site: site.name == name and script(site, lambda _: None, **style)


def test_a_site_that_missed_the_end_gets_the_model_when_all_run_again(tmp_path):
    def dies(site):
        def moment(name):
            if site.name == "b" and name == "step":
                raise ZeroDivisionError

        return script(site, moment)

    (first, _), lost, *_ = at_sites(tmp_path, dies, "abcd", timeout=1)
    assert isinstance(lost, ZeroDivisionError)
    found = succeeded(
        at_sites(tmp_path, lambda site: script(site, lambda _: None), "abcd", timeout=20)
    )
    torch.testing.assert_close(all_equal([result for result, _ in found]), first, rtol=0, atol=0)


def test_the_first_format_of_a_scripts_checkpoint_resumes(unbroken, tmp_path):
    shutil.copytree(
        Path(__file__).with_name("stored") / "script-run-1", tmp_path, dirs_exist_ok=True
    )
    found = succeeded(at_sites(tmp_path, crashing("", "", 0)))
    assert min(found[0][1]) == 2
    result = all_equal([result for result, _ in found])
    torch.testing.assert_close(result, unbroken()[0], rtol=0, atol=1e-9)


def test_a_folder_of_another_run_or_a_damaged_one_is_refused(tmp_path):
    outcome(folder := tmp_path / "run", crashing("", "", 0), epochs=1)
    refusal = at_sites(folder, only("b", algorithm="fedavg"))[1]
    assert "algorithm is summed there but fedavg now" in str(refusal)
    (folder / "b/checkpoint.pt").write_bytes((folder / "b/checkpoint.pt").read_bytes()[:999])
    assert "is damaged" in str(at_sites(folder, only("b"))[1])


def test_whatever_is_carried_comes_back_equal_through_json():
    import json
    from collections import Counter

    import numpy as np

    rng = random.Random(0)
    leaves = [None, True, 3, -0.5, float("inf"), "x", np.float32(2), Counter({3: 1}), {1, 2}]

    def tree(depth):
        some = [tree(depth - 1) for _ in range(rng.randrange(3))] if depth else []
        return rng.choice([some, tuple(some), dict(enumerate(some)), {"dict": some}, *leaves])

    for value in (tree(3) for _ in range(300)):
        back = carrying.decoded(json.loads(json.dumps(carrying.encoded(value), allow_nan=False)))
        assert back == value and repr(back) == repr(value).replace("np.float32(2.0)", "2.0")


def direct(site, steps=14, counts_itself=False, carry=()):
    """A loop over the optimizer itself, with a first validation and two schedulers."""
    model, (x, y) = network(), rows(site.name)
    ring = dt.Topology.ring(3)
    optimizer = dt.DecentralizedOptimizer(
        model, ring, 0.05, algorithm="summed", sites=site.sites, carry=carry
    )
    cosine = lr_scheduler.CosineAnnealingLR(optimizer, 20)
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, factor=0.5, threshold=0.9)
    first = site.sites.total(loss_of(model, x, y).detach())
    step = 0
    while step < steps:
        if (site.name, site.life, step) == ("b", 0, site.crash):
            raise Crash
        optimizer.zero_grad(), loss_of(model, x, y).backward(), optimizer.step(), cosine.step()
        step = step + 1 if counts_itself else optimizer.steps
        if step % 4 == 0:
            plateau.step(site.sites.total(loss_of(model, x, y).detach()))
            for counters in carry:
                counters["totals"] += 1
    return optimizer.average_model().state_dict(), optimizer.param_groups[0]["lr"], first, carry


@pytest.mark.parametrize("counts_itself", [False, True])
@pytest.mark.parametrize("crash", [3, 8, 10])
def test_a_loop_over_the_optimizer_rejoins_with_its_schedulers(counts_itself, crash, tmp_path):
    def work(site, crash):
        site.crash = crash
        return direct(site, counts_itself=counts_itself, carry=[{"totals": 0}])

    found, expected = (
        all_equal(at_sites(folder, lambda site, at=at: work(site, at)))
        for at in (crash, None)
        if not (folder := tmp_path / str(at)).mkdir()
    )
    torch.testing.assert_close(found[1:], expected[1:], rtol=0, atol=0)
    if counts_itself:  # otherwise one step may be skipped
        torch.testing.assert_close(found[0], expected[0], rtol=0, atol=1e-12)


def test_a_site_that_steps_on_alone_fails_alone_and_is_told_why(tmp_path):
    def work(site):
        site.crash = None
        return direct(site, 3 if site.name == "c" else 2)[0]

    *others, odd = at_sites(tmp_path, work)
    all_equal(others)
    assert "a, b stopped after 2 steps, while c began another" in str(odd)


def test_join_refuses_sites_by_name_and_a_blend_is_warned_of(tmp_path, caplog):
    from torch.distributed.algorithms.join import Join

    def work(site):
        model, ring = network(ord(site.name)), dt.Topology.ring(3)
        optimizer = dt.DecentralizedOptimizer(
            model, ring, 0.1, algorithm="summed", sites=site.sites
        )
        with pytest.raises(TypeError, match=r"run\.batches"):
            Join([optimizer])
        warnings = []
        for scale in (1, 1 + 1e-9 * ord(site.name), (ord(site.name) - 96) ** 2):
            model[0].weight.data *= scale
            optimizer.average_model() if warnings else optimizer.step()
            site.sites.total(torch.ones(()))
            warnings.append(caplog.text.count("a model that none of them had"))
            site.sites.total(torch.ones(()))
        return warnings

    assert at_sites(tmp_path, work) == [[3, 3, 6]] * 3
