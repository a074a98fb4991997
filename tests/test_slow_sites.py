"""Sites that are slow or stuck: balance, the deadline, and who is said to be waited for."""

import collections
import threading
from types import SimpleNamespace

import pytest
import torch
from loops import all_equal, at_sites, loader, loss_of, network
from problems import Point
from sites import Group
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_strain import until
from test_summed import summed
from test_sums import RING, succeeded
from torch.utils.data import DataLoader, TensorDataset

import decentral_torch as dt
from decentral_torch import balance
from decentral_torch.federation.sites.membership.deadline import Deadline
from decentral_torch.federation.sites.network import waits
from decentral_torch.scripts import cutting, loaders

# ruff: noqa: F811


@pytest.fixture
def clock(monkeypatch):
    """For balance alone, a time for each thread, which passes only as the test says."""
    times = collections.defaultdict(float)
    monkeypatch.setattr(balance.Balance, "_own_time", lambda _: times[threading.get_ident()])

    def passes(seconds):
        times[threading.get_ident()] += seconds

    return passes


def test_a_slow_site_takes_about_as_long_and_keeps_its_weight(roster, clock):
    costs = [(1, 0.1), (1, 0.11), (2, 0.2), (10, 1)]  # for a step, and for a row

    def work(i, sites):
        model = Point(torch.zeros(1))
        optimizer = summed(model, sites=sites, lr=1, balance=True)
        for _ in range(20):
            rows = optimizer.batch_size(1000)
            clock(seconds := costs[i][0] + costs[i][1] * rows)
            model.x.grad = torch.tensor([float(i)])
            optimizer.step()
        return rows, seconds, model.x.item()

    rows, seconds, ends = zip(*succeeded(at_each(roster, work)), strict=True)
    assert rows[:2] == (1000, 1000) and rows[3] < 110
    assert all(101 <= each <= 115 for each in seconds)
    assert ends == (-20 * 1.5,) * 4


def test_a_site_that_speeds_up_gets_its_whole_batch_back(clock):
    ours, sizes = balance.Balance(3, 0, float), []
    for step in range(30):
        sizes.append(ours.batch_size(100))
        clock(sizes[-1] * (5 if step < 10 else 1) + 1e4 * (step == 25))  # with one checkpoint
        ours.learn([ours.told()[0], 100_000_000, 0], 0)  # the third site is away
    assert (sizes[9], sizes[20:]) == (23, [100] * 10)


@pytest.mark.parametrize("is_plain", [True, False])
def test_every_row_of_an_unshuffled_loader_is_as_likely(is_plain, monkeypatch):
    monkeypatch.setattr(cutting, "_chance", cutting.random.Random(0))
    read = []

    class Rows(TensorDataset):
        def __getitem__(self, place):
            read.append(place)
            return {"x": torch.tensor([place, 0]), "name": str(place)}

    batches = DataLoader(Rows(torch.zeros(16)), 8)
    batches = batches if is_plain else list(batches)
    cycle = loaders.Cycle(batches, None, dt.federation.Federation(), lambda usual: usual // 4)
    read.clear()
    drawn = [cycle.draw(position) for position in range(800)]
    assert all(list(map(int, each["name"])) == each["x"][:, 0].tolist() for each in drawn)
    counts = torch.cat([each["x"][:, 0] for each in drawn]).bincount()
    assert (len(counts), counts.sum()) == (16, 1600) and (counts - 100).abs().max() < 35
    assert len(read) == (1600 if is_plain else 0)


def test_a_batch_that_cannot_be_cut_is_refused_before_any_site_is_slow():
    with pytest.raises(ValueError, match=r"of 4 rows has a tensor of shape \[2, 9\]"):
        cutting.cut((torch.zeros(4, 3), torch.zeros(2, 9)), lambda usual: usual)


def test_a_script_gets_smaller_batches_at_a_slow_site(tmp_path, clock):
    sizes, last = dict.fromkeys("abc", 200), {}

    def script(site):
        model = network()
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        run = site.federate(model, optimizer, balance=True)
        for _ in run.epochs(2):
            for x, y in run.batches(loader(site.name, 50, sizes)):
                clock(len(x) * (10 if site.name == "b" else 1))
                last[site.name] = len(x)
                optimizer.zero_grad(), loss_of(model, x, y).backward(), optimizer.step()
        return model.state_dict()

    all_equal(at_sites(tmp_path, script))
    assert last == {"a": 50, "b": 6, "c": 50}


def test_the_trainer_balances_by_its_simulated_clock(cli):
    common = "experiment=few_rounds", "agents=4", "partition=sorted", "steps=40", "batch_size=200"
    common += ("clock.per_row=0.001",)
    equal = cli(*common)
    slow = cli(*common, "clock.slow=[[3,10]]", "balance=true")
    assert slow["simulated_seconds"] == pytest.approx(equal["simulated_seconds"], rel=0.06)
    assert slow["loss"] != equal["loss"] and slow["accuracy"] > equal["accuracy"] - 0.03


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("privacy.epsilon=3", "which privacy does not cover"),
        ("batch_size=full", "give a batch_size"),
    ],
)
def test_the_trainer_refuses_what_balance_cannot_do(words, cause, cli):
    assert cause in cli.refusal("balance=true", words)


def test_the_library_refuses_what_balance_and_a_deadline_cannot_do(roster):
    model = Point(torch.zeros(1))
    with pytest.raises(ValueError, match='balance needs algorithm="summed"'):
        dt.DecentralizedOptimizer(model, dt.Topology.ring(1), 0.1, balance=True)
    with pytest.raises(ValueError, match="does not search"):
        summed(model, optimizer_class=torch.optim.LBFGS, balance=True)
    with pytest.raises(ValueError, match="balance needs a sum in every step"):
        dt.federate(model, torch.optim.SGD(model.parameters()), algorithm="fedavg", balance=True)
    sites = dt.Sites(roster.path, "a", roster.key("a"), deadline=5)
    with pytest.raises(ValueError, match="a deadline is for sums"):
        dt.DecentralizedOptimizer(model, RING, 0.1, sites=sites)


@pytest.fixture
def hung(monkeypatch):
    """The deadline holds only while it is set, so that a busy machine makes no site late."""
    event, enforce = threading.Event(), Deadline.enforce
    monkeypatch.setattr(Deadline, "enforce", lambda *given: event.is_set() and enforce(*given))
    return event


@pytest.fixture
def missed(monkeypatch):
    """Each time that some site found others late."""
    found, take = [], Deadline.take

    def taking(deadline, said):
        found.append((said["epoch"], tuple(said["sites"])))
        take(deadline, said)

    monkeypatch.setattr(Deadline, "take", taking)
    return found


@pytest.mark.parametrize("stuck", [0, 2])  # the tree's middle, and a leaf
def test_a_site_that_hangs_costs_one_deadline_and_then_catches_up(stuck, roster, hung, missed, log):
    went_on = threading.Event()

    def work(i, sites):
        model = Point(torch.zeros(1))
        optimizer = summed(model, sites=sites, topology=RING, lr=1, deadline=2)
        moves = []
        while optimizer.steps < 30 or optimizer.presence.away:
            if i == stuck and optimizer.steps == 3:
                hung.set()
                assert went_on.wait(60)
            elif optimizer.steps == 25:
                hung.clear(), went_on.set()
            before, model.x.grad = model.x.item(), torch.tensor([12.0 * i])
            optimizer.step(), moves.append(before - model.x.item())
        return model.x.item(), moves, sites.waits

    ends, moves, waited = zip(*succeeded(at_each(roster, work)), strict=True)
    assert len(set(ends)) == 1
    assert moves[1][:25] == [18] * 3 + [(72 - 12 * stuck) / 3] * 22  # and no step was skipped
    assert {sites for _, sites in missed} == {(stuck,)}
    assert log.text.count(f"going on without {NAMES[stuck]}, after the deadline of 2 s") == 3
    assert "this site missed the deadline" in log.text
    assert waited[1][NAMES[stuck]] >= 2


def test_without_a_quorum_nobody_is_left_out(roster, hung, missed, monkeypatch):
    tried, enforce = [], Deadline.enforce
    monkeypatch.setattr(Deadline, "enforce", lambda *given: tried.append(enforce(*given)))

    def work(i, sites):
        sites.total(torch.zeros(1))
        sites.deadline = 0.3
        if i >= 2:
            both.wait(60), hung.set(), until(lambda: len(tried) > 6), both.wait(60), hung.clear()
        return sites.total(torch.tensor(1))

    both = threading.Barrier(2)
    assert succeeded(at_each(roster, work)) == [4] * 4
    assert not missed


def test_a_script_that_hangs_in_its_loader_is_left_out_and_returns(tmp_path, hung, missed):
    went_on, sizes = threading.Event(), dict.fromkeys("abcd", 40)

    class Hanging(TensorDataset):
        read = 0

        def __getitem__(self, place):
            Hanging.read += 1
            if Hanging.read == 60:
                hung.set()
                assert went_on.wait(60)
            return super().__getitem__(place)

    def script(site):
        model = network()
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        run = site.federate(model, optimizer, deadline=2)
        rows = loader(site.name, sizes=sizes).dataset
        batches = DataLoader(Hanging(*rows.tensors) if site.name == "c" else rows, 10)
        for _ in run.epochs(8):
            for x, y in run.batches(batches):
                optimizer.zero_grad(), loss_of(model, x, y).backward(), optimizer.step()
                if run.steps == 20:
                    hung.clear(), went_on.set()
        return model.state_dict()

    all_equal(at_sites(tmp_path, script, "abcd", timeout=30))
    assert {sites for _, sites in missed} == {(2,)} and len({epoch for epoch, _ in missed}) <= 3
    curves = EventAccumulator(str(tmp_path / "a")).Reload()
    assert curves.Scalars("seconds_waited_for/c")[-1].value >= 2


def test_the_wait_goes_to_the_site_that_came_last_and_not_to_those_between(roster):
    """On a path a waits for b, b for c, and c for d."""
    nodes = {}

    def work(i, sites):
        nodes[i] = sites.connect(dt.Topology.path(4)).node
        sites.total(torch.zeros(1))
        before = sites.waits
        if i == 3:  # they say so after two seconds
            until(lambda: nodes[3].waits.waiting(0) == {0, 1, 2})
        sites.total(torch.zeros(1))
        return {
            site: gone for site, now in sites.waits.items() if (gone := now - before.get(site, 0))
        }

    for waited in succeeded(at_each(roster, work))[:3]:
        assert waited.keys() == {"d"} and waited["d"] >= 1.9


def test_the_log_names_a_site_that_is_always_a_little_late(log, monkeypatch):
    now = [1000.0]
    monkeypatch.setattr(waits, "time", SimpleNamespace(monotonic=lambda: now[0]))
    hold_ups = waits.HoldUps()
    for step in range(1, 400):
        now[0] += 1
        hold_ups.note({"b": 0.05 * step, "d": 0.5 * step})
    assert [record.args[::2] for record in log.records] == [(10, "d"), (40, "d"), (160, "d")]


@pytest.mark.slow
def test_trainers_go_on_without_one_that_hangs_and_chart_the_wait(tmp_path):
    (tmp_path / "c").mkdir()
    (tmp_path / "c/hanging.py").write_text(HANGING)
    words = "steps=300", "checkpoint_every=10", "backend.deadline=3", "balance=true"
    with Group(tmp_path, NAMES, *words, "model._target_=hanging.model") as group:
        for name in "abd":
            (tmp_path / name / "hanging.py").write_text(HANGING)
        group.slow_down(), (tmp_path / "c/hang").touch(), group.start_all()
        group.until(lambda: group.step("a") >= 40)
        (tmp_path / "c/hang").unlink()
        assert group.finish() == [0] * 4
        assert group.output("a").count("going on without c") == 1
    first, *others = (torch.load(tmp_path / name / "run/model.pt") for name in NAMES)
    torch.testing.assert_close(others, [first] * 3, rtol=0, atol=0)
    curves = EventAccumulator(str(tmp_path / "a/run")).Reload()
    assert curves.Scalars("seconds_waited_for/c")[-1].value >= 3


HANGING = """
import os, time, torch

class Hanging(torch.nn.Linear):
    calls = 0

    def forward(self, x):
        Hanging.calls += self.training
        while Hanging.calls > 20 and os.path.exists("hang"):
            time.sleep(0.05)
        return super().forward(x.flatten(1))

def model(shape, outputs, **_):
    return Hanging(64, outputs)
"""
