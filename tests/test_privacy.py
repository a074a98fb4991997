"""`dt.Privacy`: the noise has the size that ε needs, whoever is left, and nothing is refunded."""

import copy
import json
import math
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import workers
from dp_accounting import dp_event, pld
from problems import close, mlp
from scipy import stats
from sites import Roster
from test_sites import NAMES, at_each, roster  # noqa: F401
from test_sums import die, kill, reset, striking, succeeded
from torch import nn

import decentral_torch as dt
from decentral_torch.federation.sites.sums import payloads
from decentral_torch.privacy.secret import Secret
from decentral_torch.step.noised import Noised
from decentral_torch.step.summed.rounding import Rounded

# ruff: noqa: F811
SIZE, ROWS = 20_000, 10
RING = dt.Topology.ring(4)


def second_opinion(report):
    """Google's accountant shares no code with Opacus's."""
    step = dp_event.GaussianDpEvent(report["noise_multiplier"])
    sampled = dp_event.PoissonSampledDpEvent(report["sample_rate"], step)
    accountant = pld.PLDAccountant(value_discretization_interval=report["epsilon"] / 3000)
    return accountant.compose(sampled, report["steps"]).get_epsilon(report["delta"])


@pytest.mark.parametrize(
    ("epsilon", "delta", "rate", "steps"),
    [
        (3, 1e-5, 0.1, 200),
        (0.2, 1e-6, 0.02, 50),
        (8, 1e-3, 1, 30),
        (1, 1e-9, 0.3, 1),
        (500, 1e-5, 0.1, 5),
    ],
)
def test_a_second_accountant_confirms_the_epsilon(epsilon, delta, rate, steps):
    privacy = dt.Privacy(epsilon, delta, steps=steps, sample_rate=rate)
    for spent in (math.ceil(steps / 3), steps):
        privacy.ledger.spent = spent
        report = privacy.report()
        assert 0.85 * report["epsilon"] <= second_opinion(report) <= report["epsilon"] <= epsilon
    assert report["epsilon"] >= 0.99 * epsilon


def blank(agents=4, held=None, steps=3, private=(), **settings):
    """A model at zero whose rows have no gradient, so that it moves by the noise alone."""
    own = {key: settings.pop(key) for key in ("colluders", "seed", "ledger") if key in settings}
    privacy = dt.Privacy(3, steps=steps, sample_rate=0.125, clip=2, rows=agents * ROWS, **own)
    model = nn.Linear(SIZE, 1, bias=False)
    nn.init.zeros_(model.weight)
    replicas = dt.Replicas(model, held or agents)
    groups = [{"params": "weight", "private": True}] if private else []
    settings = {"algorithm": "summed", "privacy": privacy, "param_groups": groups, **settings}
    return dt.DecentralizedOptimizer(replicas, dt.Topology.ring(agents), 1.0, **settings), replicas


def noise_of_a_step(optimizer, replicas):
    """In the total, as a multiple of the deviation that is reported."""
    privacy, before = (
        optimizer.privacy,
        torch.stack([r.weight.detach()[0].clone() for r in replicas]),
    )
    x = torch.zeros(len(replicas), ROWS, SIZE)
    privacy.backward(F.mse_loss, x, x[..., :1])
    optimizer.step()
    moved = torch.stack([r.weight.detach()[0] for r in replicas]) - before
    members = int(optimizer.presence.awake.sum())
    expected_rows = privacy.sample_rate * ROWS * members
    return moved.mean(0) * expected_rows / (privacy.report()["noise_multiplier"] * privacy.clip)


def is_normal(noise, variance):
    return (
        float(noise.var()) == pytest.approx(variance, rel=0.06) and abs(stats.kurtosis(noise)) < 0.2
    )


@pytest.mark.parametrize(
    ("settings", "variance"),
    [
        ({}, 4 / 3),
        ({"colluders": 0}, 1),
        ({"colluders": 2, "compression": "int16"}, 2),
        ({"colluders": 9}, 4),
        ({"compression": "int8", "agents": 16}, 16 / 15),
        ({"agents": 1}, 1),
        ({"algorithm": "nids"}, 4),
        ({"algorithm": "tracked"}, 4),
        ({"algorithm": "push_sum"}, 4),
        ({"algorithm": "dgd", "compression": "int8", "colluders": 0}, 4),
        ({"private": True}, 4),
    ],
)
def test_blank_rows_leave_noise_of_the_reported_size(settings, variance):
    run = blank(**settings)
    first, second = noise_of_a_step(*run), noise_of_a_step(*run)
    assert is_normal(first, variance) and is_normal(second, variance)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04


def test_the_noise_is_normal_into_its_tails():
    Secret(0).add_noise(values := torch.zeros(1_000_001, dtype=torch.float64), 1.0)
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert 40 < (values.abs() > 4).sum() < 90
    assert len(values.unique()) == len(values)


def test_torchs_seed_decides_nothing_and_a_seed_of_its_own_everything():
    def run(**seed):
        torch.manual_seed(0), np.random.seed(0)
        return noise_of_a_step(*blank(**seed))

    assert abs(np.corrcoef(run(), run())[0, 1]) < 0.04
    assert torch.equal(run(seed=1), run(seed=1))
    assert abs(np.corrcoef(run(seed=1), run(seed=2))[0, 1]) < 0.04


def test_a_copy_of_the_optimizer_draws_other_noise():
    optimizer, replicas = blank()
    first, second = (noise_of_a_step(*copy.deepcopy((optimizer, replicas))) for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04


@pytest.fixture
def quiet(monkeypatch):
    monkeypatch.setattr(Secret, "add_noise", lambda *_: None)
    monkeypatch.setattr("decentral_torch.step.noised._FINE", 1e12)


def test_rows_are_drawn_singly_and_secretly_and_the_expected_batch_divides(quiet):
    def draws():
        """Row i moves weight i alone, by far more than the clip."""
        torch.manual_seed(0)
        model = nn.Linear(200, 1, bias=False)
        privacy = dt.Privacy(3, steps=60, sample_rate=0.3, clip=0.5)
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.ring(1), 1, privacy=privacy)
        for _ in range(60):
            nn.init.zeros_(model.weight)
            privacy.backward(lambda out, y: -out.sum(), 100 * torch.eye(200), torch.zeros(200))
            optimizer.step()
            yield model.weight.detach()[0] * (0.3 * 200) / 0.5

    first, second = torch.stack(list(draws())), torch.stack(list(draws()))
    close(first, first.round().clamp(0, 1), 1e-5)
    assert float(first.mean()) == pytest.approx(0.3, abs=0.025)
    assert 0.3 < first.sum(1).var() / (200 * 0.3 * 0.7) < 2.5  # a fixed batch would have none
    assert float((first * second).mean()) == pytest.approx(0.09, abs=0.02)


def test_dropouts_masks_do_not_follow_from_the_seed(quiet):
    def step():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Dropout(), nn.Linear(100, 1))
        privacy = dt.Privacy(3, steps=1, sample_rate=1)
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.ring(1), 1, privacy=privacy)
        privacy.backward(lambda out, y: out.sum(), torch.ones(1, 100), torch.zeros(1))
        optimizer.step()
        return model[1].weight, torch.rand(())

    (first, later), (second, again) = step(), step()
    assert not torch.equal(first, second)
    assert later == again


@pytest.mark.parametrize("private", [False, True])
def test_with_no_noise_and_no_clipping_it_is_plain_training_on_the_pooled_rows(
    private, quiet, monkeypatch
):
    monkeypatch.setattr("decentral_torch.step.summed.rounding._IN_A_DEVIATION", {32: 1e12})
    plain, sizes = mlp(3, 4, 2).double(), [5, 0, 2, 9]
    x, y = torch.randn(16, 3, dtype=torch.float64), torch.randint(2, (16,))
    plain.unused = nn.Linear(1, 1).double().weight
    replicas, reference = dt.Replicas(plain, 4), torch.optim.Adam(plain.parameters(), 0.1)
    privacy = dt.Privacy(3, steps=4, sample_rate=1, clip=100)
    settings = {"algorithm": "summed", "optimizer_class": torch.optim.Adam, "privacy": privacy}
    groups = [{"params": "unused", "private": True}] * private
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1, param_groups=groups, **settings)
    for _ in range(4):
        found = privacy.backward(F.cross_entropy, list(x.split(sizes)), list(y.split(sizes)))
        optimizer.step()
        reference.zero_grad(), (loss := F.cross_entropy(plain(x), y)).backward(), reference.step()
        assert found == pytest.approx(loss.item())
    close(replicas[1].state_dict(), plain.state_dict(), 1e-6)


def at_a_site(i, sites, folder, **settings):
    return blank(held=1, sites=sites, ledger=folder / f"{i}.json", **settings)


def own_noises(monkeypatch):
    """Each site's words in the last sum that it put any in, in the units of its gradient."""
    found, fill = {}, Rounded._fill

    def filling(term):
        fill(term)
        if hasattr(term, "_noised"):
            found[term._noised._federation.rank] = torch.tensor(term.words[0] * term._step)

    monkeypatch.setattr(Rounded, "_fill", filling)
    return found


@pytest.mark.parametrize("blind", [False, True])
def test_what_a_colluder_cannot_take_away_is_enough_also_after_a_site_has_left(
    blind, roster, tmp_path, monkeypatch
):
    if blind:  # the control: it does not notice that one has gone
        monkeypatch.setattr(Noised, "cover", lambda n, absent=0, cover=Noised.cover: cover(n))
    monkeypatch.setattr("decentral_torch.federation.sites.sequencer.GRACE", 0.1)
    own, everyone = own_noises(monkeypatch), threading.Barrier(4)

    def work(i, sites):
        def without_our_own():
            total, privacy = noise_of_a_step(*run), run[0].privacy
            ours = own[i] * privacy.sample_rate * ROWS / (privacy.noise_multiplier * privacy.clip)
            return total + ours, len(sites.members)

        run = at_a_site(i, sites, tmp_path)
        first = without_our_own()
        everyone.wait(30)
        if i == 3:
            return die(sites.connect().node)
        return first, [without_our_own() for _ in range(2)][-1]

    for (before, four), (after, three) in succeeded(at_each(roster, work))[:3]:
        assert (four, three) == (4, 3)
        assert is_normal(before, 1)
        assert is_normal(after, 2 / 3 if blind else 1)


@pytest.mark.parametrize(("strike", "after"), [(reset, False), (kill, False), (kill, True)])
def test_a_fault_at_each_message_never_leaves_too_little_noise(
    strike, after, tmp_path, monkeypatch
):
    for nth in range(4):
        with monkeypatch.context() as patch:
            armed, struck = striking(patch, "b", nth, strike, after)
            everyone, folder = threading.Barrier(4), tmp_path / str(nth)
            folder.mkdir()

            def work(i, sites, folder=folder, everyone=everyone, armed=armed):
                run = at_a_site(i, sites, folder, timeout=4)  # those who leave wait so long
                noise_of_a_step(*run), everyone.wait(30), armed.set(), everyone.wait(30)
                return noise_of_a_step(*run), len(sites.members), run[0].privacy.ledger.spent

            results = at_each(Roster(tmp_path, NAMES), work)
        assert struck or nth == 3
        for noise, members, spent in succeeded([results[i] for i in (0, 2, 3)]):
            assert spent <= 2
            assert not noise.any() or float(noise.var()) > 0.94 * members / (members - 1)


def test_under_gossip_each_site_adds_all_the_noise(roster, tmp_path):
    def work(i, sites):
        return noise_of_a_step(*at_a_site(i, sites, tmp_path, algorithm="nids"))

    assert is_normal(sum(succeeded(at_each(roster, work))) / 4, 4)


def in_processes(rank):
    return noise_of_a_step(*blank(held=len(dt.local_agents(RING)), seed=5))


def test_processes_share_the_noise_and_do_not_repeat_each_others(tmp_path):
    first, second = workers.run(in_processes, 2, tmp_path)
    assert torch.equal(first, second)
    assert is_normal(first, 4 / 3)


def test_the_budget_is_on_disk_before_any_number_leaves(roster, tmp_path, monkeypatch):
    on_disk, streams = [], payloads.words.added

    def masking(some, *rest):
        if any(part.size == SIZE for part in some):
            name = threading.current_thread().site
            on_disk.append(json.loads((tmp_path / f"{name}.json").read_text())["spent"])
        return streams(some, *rest)

    def work(i, sites):
        threading.current_thread().site = i
        noise_of_a_step(*at_a_site(i, sites, tmp_path))

    monkeypatch.setattr(payloads.words, "added", masking)
    succeeded(at_each(roster, work))
    assert set(on_disk) == {1}


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_a_crash_refunds_nothing(algorithm, tmp_path):
    settings = {"steps": 5, "ledger": tmp_path / "budget.json", "algorithm": algorithm, "seed": 1}
    run = blank(**settings)
    first, saved = noise_of_a_step(*run), copy.deepcopy(run[0].state_dict())
    lost = [noise_of_a_step(*run) for _ in range(2)]
    run = blank(**settings)
    run[0].load_state_dict(saved)
    assert run[0].steps == run[0].privacy.report()["steps"] == 3
    later = [noise_of_a_step(*run) for _ in range(2)]
    assert np.abs(np.corrcoef([first, *lost, *later]) - np.eye(5)).max() < 0.04
    for spent in (run, blank(**settings)):
        with pytest.raises(RuntimeError, match="budget is spent"):
            noise_of_a_step(*spent)
    with pytest.raises(ValueError, match="another run's budget: steps is 5 there but 9 now"):
        blank(**settings | {"steps": 9})
    settings["ledger"].write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        blank(**settings)


def test_two_optimizers_on_one_ledger_spend_it_once(tmp_path):
    first, second = (blank(steps=3, ledger=tmp_path / "budget.json") for _ in range(2))
    noise_of_a_step(*first), noise_of_a_step(*second), noise_of_a_step(*first)
    with pytest.raises(RuntimeError, match="budget is spent"):
        noise_of_a_step(*second)


def test_a_site_whose_budget_ends_first_adds_noise_and_no_rows(roster, tmp_path):
    def work(i, sites):
        optimizer, replicas = at_a_site(i, sites, tmp_path, steps=1)
        optimizer.privacy.ledger.spent = int(i == 0)
        x = torch.zeros(1, 800 * (i < 2), SIZE)
        x[..., i] = 1
        optimizer.privacy.backward(lambda out, y: -out.sum(), x, x[..., 0])
        optimizer.step()
        return replicas[0].weight[0, :2].tolist()

    spent, other = succeeded(at_each(roster, work))[2]
    assert abs(spent) < 3 < 8 < other  # 0 ± 0.35, and 20 ± 1.9


def test_gradients_from_elsewhere_are_refused():
    optimizer, replicas = blank()
    with pytest.raises(RuntimeError, match=r"call privacy\.backward"):
        optimizer.step()
    replicas(torch.ones(4, 1, SIZE)).sum().backward()
    with pytest.raises(RuntimeError, match="remove the loss's own backward"):
        noise_of_a_step(optimizer, replicas)
    assert optimizer.privacy.report()["epsilon"] == 0
    optimizer.zero_grad(), noise_of_a_step(optimizer, replicas)
    assert not any(param.grad.any() for param in replicas.parameters())


def test_what_it_cannot_cover_is_refused(roster):
    def build(model=None, privacy=None, **settings):
        settings |= {"privacy": privacy or dt.Privacy(3), "algorithm": "summed"}
        return dt.DecentralizedOptimizer(model or dt.Replicas(mlp(2, 2), 4), RING, 1, **settings)

    sites = dt.Sites(roster.path, "a", roster.key("a"))
    for cause, settings in {
        "leave its seed out": {"sites": sites, "privacy": dt.Privacy(3, seed=0)},
        "budget on disk": {"sites": sites},
        "LBFGS": {"optimizer_class": torch.optim.LBFGS},
        "BatchNorm1d": {"model": dt.Replicas(nn.BatchNorm1d(2), 4)},
        "has an optimizer already": {"privacy": build().privacy},
    }.items():
        with pytest.raises(ValueError, match=cause):
            build(**settings)
    with pytest.raises(ValueError, match="privacy is absent in the state"):
        plain = dt.DecentralizedOptimizer(dt.Replicas(mlp(2, 2), 4), RING, 1, algorithm="summed")
        build().load_state_dict(plain.state_dict())
    for bad in (
        {"epsilon": 0},
        {"delta": 1},
        {"sample_rate": 1.5},
        {"clip": math.inf},
        {"steps": 0},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            dt.Privacy(**{"epsilon": 1} | bad)


def test_it_leaves_the_programs_logging_alone(cold):
    code = "import logging, decentral_torch as dt; dt.Privacy(3); assert not logging.root.handlers"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=100)
