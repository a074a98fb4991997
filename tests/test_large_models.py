"""Sums of large or uneven gradients: small rows and columns, the first step, and memory."""

import copy
import math
import threading
import tracemalloc
from collections import Counter
from functools import partial

import pytest
import torch
from sites import Roster
from test_sites import NAMES, at_each, roster  # noqa: F401
from test_strain import until
from test_summed import AGENTS, given, summed
from test_sums import RING, die, kill, striking, succeeded
from torch.utils.checkpoint import checkpoint

import decentral_torch as dt
from decentral_torch.federation import Unfinished
from decentral_torch.federation.base import Call
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.sums import payloads
from decentral_torch.step.summed import overlap, parameter_rows, passes, rounding, stepper

# ruff: noqa: F811


@pytest.fixture(params=["wide words", "a survey"])
def first_step(request, monkeypatch):
    if request.param == "a survey":
        monkeypatch.setattr(rounding, "_SURVEYED", 0)
        monkeypatch.setattr(parameter_rows, "_PIECE", 700)


def uneven(shape, axis, small, steps=6):
    """Each agent's gradients, of which the second line along that axis is so much smaller."""
    gradients = torch.randn(steps, AGENTS, *shape)
    gradients.select(2 + axis, 1).mul_(small)
    return gradients


@pytest.mark.parametrize("small", [1e-3, 1e-5, 1e-7, 1e-10])
@pytest.mark.parametrize(("shape", "axis"), [((40, 50), 0), ((40, 50), 1), ((9, 8, 3, 3), 1)])
def test_a_small_row_or_column_keeps_its_digits(shape, axis, small, first_step):
    gradients = uneven(shape, axis, small)
    moves, _ = given(gradients)
    exact = gradients.double().mean(1)
    assert (moves - exact).select(1 + axis, 1).abs().max() < small * 1e-4


@pytest.mark.parametrize("small", [1e-6, 1e-11])
def test_a_small_column_that_first_shows_late_is_noticed_once(small, first_step):
    gradients = uneven((40, 50), 1, small)
    gradients[:3, ..., 1] = 0
    before = given(gradients[:3])[1].traffic.rounds
    moves, optimizer = given(gradients)
    assert (moves - gradients.double().mean(1))[..., 1].abs().max() < small * 1e-4
    assert optimizer.traffic.rounds == before + 3 + 1


def test_rows_that_fade_or_are_zero_cost_no_longer_words():
    gradients = torch.randn(30, AGENTS, 40, 50)
    gradients[..., 7] = 0
    gradients[5:, :, 3] *= 1e-9
    traffic = given(gradients)[1].traffic
    assert traffic.rounds == 30
    assert traffic.bytes == pytest.approx(6 * 2000 * (16 + 29 * 4), rel=0.02)


def test_adam_on_raw_columns_takes_the_pooled_steps_and_resumes_to_the_same_bits(first_step):
    sizes = torch.tensor([0.01] + [1.0] * 18 + [1e5])
    z, truth = torch.randn(20, AGENTS, 16, 20), torch.randn(20, 4)
    pooled = torch.nn.Linear(20, 4)
    torch.nn.init.zeros_(pooled.weight)
    whole, resumed = (dt.Replicas(copy.deepcopy(pooled), AGENTS) for _ in range(2))

    def train(models, rows, state=None):
        optimizer = summed(models, lr=1e-3, optimizer_class=torch.optim.Adam)
        state and optimizer.load_state_dict(state)
        for each in rows:
            optimizer.zero_grad()
            models.losses(torch.nn.functional.mse_loss, each * sizes, each @ truth).sum().backward()
            optimizer.step()
        return optimizer

    plain = torch.optim.Adam(pooled.parameters(), 1e-3)
    for each in z:
        plain.zero_grad()
        torch.nn.functional.mse_loss(pooled(each * sizes), each @ truth).backward()
        plain.step()
    traffic = train(whole, z).traffic
    assert (whole[0].weight - pooled.weight)[:, 0].norm() < 1e-4 * pooled.weight[:, 0].norm()
    assert train(resumed, z[9:], train(resumed, z[:9]).state_dict()).traffic == traffic
    assert torch.equal(whole[0].weight, resumed[0].weight)


@pytest.mark.parametrize(("compression", "error"), [(None, 1e-6), ("int16", 5e-3), ("int8", 0.3)])
@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_a_large_models_first_step_costs_what_a_later_one_does(compression, error, size):
    gradients = size * torch.randn(2, AGENTS, 600, 500)
    moves, optimizer = given(gradients, compression)
    first = given(gradients[:1], compression)[1].traffic.bytes
    assert first < 1.01 * (optimizer.traffic.bytes - first)
    assert (moves - gradients.mean(1)).abs().max() < error * size


@pytest.mark.parametrize("compression", [None, "int16", "int8"])
def test_sites_give_the_simulations_bits(compression, first_step, roster, monkeypatch):
    monkeypatch.setattr(frames, "PIECE", 1000)
    gradients = uneven((40, 50), 1, 1e-10)
    gradients[:3, ..., 1] = 0

    def work(i, sites):
        return given(gradients[:, i : i + 1], compression, sites=sites)[0]

    expected = given(gradients, compression)[0]
    assert all(torch.equal(each, expected) for each in succeeded(at_each(roster, work)))


def test_a_nan_in_a_first_step_is_refused(first_step):
    gradients = torch.randn(1, AGENTS, 40, 50)
    gradients[0, 2, 3, 4] = math.nan
    with pytest.raises(FloatingPointError):
        given(gradients)


@pytest.mark.parametrize("victim", ["a", "c"])
def test_a_site_that_dies_at_any_message_of_a_surveyed_step_splits_nobody(
    victim, tmp_path, monkeypatch
):
    monkeypatch.setattr(rounding, "_SURVEYED", 0)
    gradients = torch.randn(3, AGENTS, 40, 50)
    left = [i for i, name in enumerate(NAMES) if name != victim]
    for nth in range(0, 12, 2):
        with monkeypatch.context() as patch:
            armed, struck = striking(patch, victim, nth, kill)
            everyone = threading.Barrier(4)

            def work(i, sites, armed=armed, everyone=everyone):
                sites.connect(RING), sites.total(torch.zeros(1))
                everyone.wait(30), armed.set(), everyone.wait(30)
                return given(gradients[:, i : i + 1], "int16", sites=sites, topology=RING)[0]

            results = at_each(Roster(tmp_path, NAMES), work)
        first, *others = succeeded([results[i] for i in left])
        assert struck and all(torch.equal(first, each) for each in others)
        for move, rows in zip(first, gradients, strict=True):
            whole = 0 * move, rows.mean(0), rows[left].mean(0)
            assert min((move - each).abs().max() for each in whole) < 0.01


def test_numbers_that_were_in_a_total_may_not_be_added_again_without_a_site(roster):
    """A total that wrapped is known all the same, and the others' alone would give d's share."""

    def work(i, sites):
        sites.connect(RING)

        class Dying(rounding.Rounded):
            def read(self, total):
                is_read.wait(30)
                i == 3 and die(sites.connect().node)
                return super().read(total)

        term = Dying(passes.Numbers(torch.full((1, 2000), 100.0)), 1.0, 8, 2.0**60, False)
        sites.add([term], Call({}))

    is_read = threading.Barrier(4)
    for error in at_each(roster, work)[:3]:
        assert isinstance(error, Unfinished) and not error.is_safe


def test_sites_hold_few_copies_of_a_sums_words(roster):
    """tracemalloc sees the buffers of numpy and Python, at all four sites together."""
    gradients = torch.randn(3, AGENTS, 2000, 2000)

    def work(i, sites):
        given(gradients[:, i : i + 1], sites=sites, fused=False)

    tracemalloc.start()
    try:
        succeeded(at_each(roster, work))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 6 * gradients[0, 0].nbytes


class Gate(torch.autograd.Function):
    """The backward pass calls ``passing`` on its way."""

    @staticmethod
    def forward(context, x, passing):
        context.passing = passing
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        context.passing()
        return gradient, None


def layers():
    draw = torch.Generator().manual_seed(0)
    model = torch.nn.ModuleDict({name: torch.nn.Linear(40, 40) for name in ("first", "last")})
    for param in model.parameters():
        param.data = torch.randn(param.shape, generator=draw) / 7
    return model


def overlapping(i, sites, compression=None, passing=lambda step: None, twice=(), is_plain=False):
    """In the steps of ``twice``, autograd adds to the last layer's gradient a second time."""
    model, draw = layers(), torch.Generator().manual_seed(i)
    optimizer = summed(model, sites=sites, compression=compression, topology=RING, momentum=0.5)
    for step in range(5):
        x = torch.randn(8, 40, generator=draw, requires_grad=True)
        if step in twice:
            x = checkpoint(model["last"], x, use_reentrant=True)
        x = Gate.apply(model["first"](x).tanh(), partial(passing, step))
        loss = model["last"](x).square().mean()
        optimizer.zero_grad()
        (loss.backward(), optimizer.step()) if is_plain else optimizer.backward_and_step(loss)
    return model.state_dict()


@pytest.fixture
def small_buckets(monkeypatch):
    monkeypatch.setattr(frames, "PIECE", 2000)
    monkeypatch.setattr(stepper, "_WORTH_OVERLAP", 0)


@pytest.mark.parametrize("compression", [None, "int16"])
def test_gradients_leave_during_the_backward_pass_with_the_same_bits(
    compression, roster, small_buckets, monkeypatch
):
    made, make, places = Counter(), payloads._Words.make, {}

    def making(tally):
        make(tally)
        made[threading.get_ident()] += 1

    def work(i, sites):
        me = threading.get_ident()

        def passing(step):  # the first layer has no gradient until the last one's is masked
            if step > 1:
                until(lambda: made[me] > places[me])

        return overlapping(i, sites, compression, passing)

    def beginning(*arguments, begin=stepper.SummedStepper._begin):
        places[threading.get_ident()] = made[threading.get_ident()]
        return begin(*arguments)

    plain = at_each(roster, partial(overlapping, compression=compression, is_plain=True))
    monkeypatch.setattr(payloads._Words, "make", making)
    monkeypatch.setattr(stepper.SummedStepper, "_begin", beginning)
    found = at_each(Roster(roster.folder, NAMES), work)
    torch.testing.assert_close(succeeded(found), succeeded(plain), rtol=0, atol=0)


def test_a_gradient_that_comes_in_two_goes_is_waited_for(roster, small_buckets):
    found, plain = (
        at_each(Roster(roster.folder, NAMES), partial(overlapping, twice=range(5), is_plain=each))
        for each in (False, True)
    )
    torch.testing.assert_close(succeeded(found), succeeded(plain), rtol=0, atol=0)


@pytest.mark.parametrize("fault", ["an error", "a second addition"])
def test_a_backward_pass_that_goes_wrong_gives_nobody_a_half_total(
    fault, roster, small_buckets, monkeypatch
):
    taken, wait_for = threading.Event(), overlap.Backward.wait_for

    def waiting(backward, name):
        wait_for(backward, name)
        if name == "last.weight" and not backward._is_over and threading.get_ident() in odd:
            taken.set()

    def passing(step):
        if step == 3:
            assert taken.wait(60)
            if fault == "an error":
                raise MemoryError
        taken.clear()

    def work(i, sites):
        if i < 3:
            return overlapping(i, sites), sites.members
        odd.append(threading.get_ident())
        return overlapping(i, sites, passing=passing, twice=[3])

    odd = []
    monkeypatch.setattr(overlap.Backward, "wait_for", waiting)
    *others, error = at_each(roster, work)
    assert isinstance(error, MemoryError) or "grew after it had been sent" in str(error)
    assert [members for _, members in succeeded(others)] == [NAMES[:3]] * 3
    torch.testing.assert_close([each for each, _ in others], [others[0][0]] * 3, rtol=0, atol=0)
