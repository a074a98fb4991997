"""Sums between sites: what they give, what they show, and what a fault does to them."""

import itertools
import math
import threading
import time
from collections import defaultdict
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import torch
import workers
from problems import Point, close, stacked
from sites import Roster
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_summed import given, pooled, summed, trained
from torch import nn

import decentral_torch as dt
from decentral_torch.federation import CutOff, words
from decentral_torch.federation.sites import keys, masks, sequencer
from decentral_torch.federation.sites.network import roster as rosters
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.federation.sites.network.session import Session
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.sums import payloads
from decentral_torch.federation.sites.sums.calls import Calls
from decentral_torch.federation.terms import Wide, filled
from decentral_torch.step.summed.stepper import SummedStepper

# ruff: noqa: F811
RING, PATH, STAR = dt.Topology.ring(4), dt.Topology.path(4), dt.Topology.star(4)


def succeeded(results):
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def die(node):
    """As a killed process does: with no goodbye."""
    with node.changed:
        node.closed = True
        for session in list(node._opened):
            session.end("it is dead")
    node._server.stop(None)


def numbers(seed, size=12):
    return torch.randn(size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("size", [40, 1500])
@pytest.mark.parametrize("scale", [1e-300, 1e-20, 1.0, 1e300])
def test_a_total_is_the_exact_sum_rounded_once(size, scale):
    rows = torch.stack([numbers(i, size) * 10 ** numbers(9 + i, size) * scale for i in range(5)])
    rows[1, 0] = -rows[0, 0]
    found = dt.federation.Federation().add([Wide(rows)], dt.federation.base.Call({}))[0][0]
    exact = [float(sum(map(Fraction, column))) for column in rows.T.tolist()]
    assert found.tolist() == pytest.approx(
        exact, rel=2e-16, abs=1e-23 * (size > 1024 and scale == 1)
    )


def test_every_type_and_shape_comes_back_and_no_overflow_passes(roster):
    def own(i):
        return {
            "apart": torch.tensor([3e14 + i / 8, 2e-9 * i], dtype=torch.float64),
            "whole": torch.tensor([[2**60 + i], [-i]]),
            "half": torch.full((2, 3), i, dtype=torch.bfloat16).T,
            "complex": torch.tensor(i + 1j),
            "empty": torch.zeros(0, 2),
            "nan": torch.tensor([1.0, math.nan if i == 2 else 0]),
            "huge": torch.tensor(3e38),
            "long": numbers(i, 2000).float() * 1e12,
        }

    def work(i, sites):
        found = sites.total(own(i)), sites.members
        with pytest.raises(OverflowError, match="int8"):
            sites.total(torch.tensor(100, dtype=torch.int8))
        with pytest.raises(ValueError, match=r"float32\[2\].*at (a|d)"):
            sites.total(torch.zeros(3 if i == 3 else 2))
        return (*found, sites.total(torch.tensor(1)))

    expected = {key: sum(own(i)[key] for i in range(4)) for key in own(0)}
    expected["nan"] = torch.full((2,), math.nan)
    expected["long"] = sum(own(i)["long"].double() for i in range(4)).float()
    for total, members, count in succeeded(at_each(roster, work)):
        torch.testing.assert_close(total, expected, rtol=1e-15, atol=0, equal_nan=True)
        assert (members, count) == (NAMES, 4)


@pytest.mark.parametrize("compression", [None, "int16", "int8"])
def test_sites_get_the_simulations_bits(compression, roster):
    sizes = torch.tensor([1, 1, 300, 1, 1e-9, 1])[:, None, None]  # with a wrap and a collapse
    gradients = torch.randn(6, 4, 1500) * sizes
    settings = {"compression": compression, "topology": STAR}
    found = at_each(roster, lambda i, sites: given(gradients[:, i, None], sites=sites, **settings))
    moves, optimizer = given(gradients, **settings)
    for theirs, each in succeeded(found):
        assert torch.equal(theirs, moves)
        assert each.traffic.rounds == optimizer.traffic.rounds
    assert sum(each.traffic.bytes for _, each in found) == optimizer.traffic.bytes


def test_lbfgs_searches_between_sites(roster):
    results = at_each(roster, lambda i, sites: trained("lbfgs", 4, [i], sites=sites)[0])
    close(torch.cat(succeeded(results)), pooled("lbfgs", 4).expand(4, -1), 1e-8)


PRIVATE = {"compression": "int8", "param_groups": [{"params": "2.*", "private": True}]}


def in_processes(rank):
    agents = dt.local_agents(PATH)
    half = trained("adam", 3, agents, **PRIVATE)[1].snapshot()
    return trained("lbfgs", 4, agents)[0], half


def test_processes_give_the_simulations_result_and_it_resumes_their_snapshot(tmp_path):
    results = workers.run(in_processes, 3, tmp_path)
    close(torch.cat([each[0] for each in results]), pooled("lbfgs", 4).expand(4, -1), 1e-8)
    (found, optimizer), (_, resumed) = (trained("adam", n, **PRIVATE) for n in (3, 0))
    resumed.restore(results[0][1])
    close(stacked(resumed._store.models), found, 1e-9)
    torch.testing.assert_close(resumed.state_dict()["private"], optimizer.state_dict()["private"])
    assert resumed.traffic == optimizer.traffic


class Watch:
    """All that the site ``b`` receives or knows, and each other site's own words."""

    def __init__(self, monkeypatch):
        self.seen, self.secrets, arriving, parcels = defaultdict(list), [], {}, {}
        receive, start, streams = Node.receive, payloads.Sum.__init__, masks.Masks.streams

        def watched(node, session, frame):
            if node.names[node.me] == "b" and frame.kind is Kind.PARCEL:
                parcels[session] = bytearray()
                is_total = frame.body["what"] == "outcome"
                self.seen[frame.body["size"] - payloads._SEAL * is_total].append(parcels[session])
            elif node.names[node.me] == "b" and frame.kind is Kind.PIECE:
                parcels[session] += frame.body
            elif node.names[node.me] == "b":
                arriving.setdefault(frame.kind, []).append(frame.body)
            receive(node, session, frame)

        def started(load, node, masks, terms, *rest):
            plain = list(filled(terms))
            if node.names[node.me] == "b":
                self.seen[words.size(plain)].append(bytes(words.packed(plain)))
            elif plain[0].any() or plain[-2].any():
                self.secrets.append([part.copy() for part in plain])
            start(load, node, masks, terms, *rest)

        def drawn(ours, *args):
            if ours._roster[ours._me].name == "b":
                self._streams += [draw(1 << 16) for _, draw in streams(ours, *args)]
            return streams(ours, *args)

        def masked(load, *args, **options):
            # A leaf that comes last is handed b's part, and answers with the total. So b can work
            # out its masked words, also when they do not travel.
            part = bytearray()
            if load._me == 0:
                self.seen[words.size(load._like)].append(part)
            for bucket in own(load, *args, **options):
                part += bytes(words.packed(bucket))
                yield bucket

        own = payloads.Sum.own
        monkeypatch.setattr(payloads.Sum, "own", masked)
        self._streams = []
        self.others = arriving
        monkeypatch.setattr(Node, "receive", watched)
        monkeypatch.setattr(payloads.Sum, "__init__", started)
        monkeypatch.setattr(masks.Masks, "streams", drawn)

    def leaks(self):
        """Whether a message, or the sum or difference of two, has a site's own first numbers."""
        for own in self.secrets:
            size, largest = words.size(own), np.argmax([part.size for part in own])
            seen = {
                bytes(each[:size]).ljust(size, b"\0")
                for each in [b"", *self.seen[size], *self._streams]
            }
            zero = [np.zeros_like(part) for part in own]

            def first_numbers(start, seen=seen, largest=largest):
                sums = (words.added(start, [term]) for term in itertools.product((1, -1), seen))
                return {each[largest][..., :8].tobytes() for each in sums}

            assert len(self.seen[size]) > 1
            if first_numbers(own) & first_numbers(zero):  # own ± a = ± b
                return True
        return False


def striking(monkeypatch, name, nth, strike, after=False):
    """At that site's ``nth`` message from when the event is set. The list says that it struck."""
    monkeypatch.setattr(sequencer, "GRACE", 0.1 if strike is kill else 10)
    armed, struck, send, count = threading.Event(), [], Session.send, itertools.count()
    nodes, start = {}, Node.__init__

    def started(node, *args):
        start(node, *args)
        nodes[node.names[node.me]] = node

    def sending(session, raw):
        node, raw = nodes.get(name), bytes(raw)
        is_ours = armed.is_set() and session._changed is node.changed
        if not (is_ours and raw[0] in (Kind.HERE, Kind.PARCEL, Kind.PIECE) and next(count) == nth):
            return send(session, raw)
        if after:
            send(session, raw), time.sleep(0.03)
        struck.append(Kind(raw[0]))
        return strike(node, session)

    monkeypatch.setattr(Node, "__init__", started), monkeypatch.setattr(Session, "send", sending)
    return armed, struck


def kill(node, session):
    die(node)


def reset(node, session):
    node.end(session, "it was reset")


def forget_the_masks(monkeypatch):
    monkeypatch.setattr(masks.Masks, "streams", lambda *_: ())


def mask_by_link_alone(monkeypatch):
    streams = masks.Masks.streams

    def along_the_star(ours, keys, *rest):
        near = {site: key for site, key in keys.items() if ours._me == 1 or site in (1, ours._me)}
        return streams(ours, near, *rest)

    monkeypatch.setattr(masks.Masks, "streams", along_the_star)


def reuse_streams(monkeypatch):
    streams = masks.Masks.streams
    monkeypatch.setattr(masks.Masks, "streams", lambda m, keys, _: streams(m, keys, 0))


@pytest.mark.parametrize(
    ("graph", "weaken"),
    [
        *itertools.product(["path", "star"], [None, forget_the_masks]),
        ("star", mask_by_link_alone),
        ("path", reuse_streams),
    ],
)
def test_no_site_sees_anothers_own_numbers(graph, weaken, roster, monkeypatch):
    topology = PATH if graph == "path" else STAR.reordered([1, 0, 2, 3])
    topology = dt.Topology.from_matrix(topology.matrix)
    weaken and weaken(monkeypatch)
    watch, everyone = Watch(monkeypatch), threading.Barrier(4)
    armed, struck = striking(monkeypatch, "d", 3, kill if graph == "star" else reset)

    def first(i, sites):
        sites.connect(topology)
        sites.total(numbers(i)), sites.total(0 * numbers(i))  # which would show a stream itself
        everyone.wait(30), armed.set(), everyone.wait(30)
        sites.total(numbers(10 + i))
        return sites.total(numbers(20 + i))  # struck, and made again

    def resumed(i, sites):
        sites.connect(topology)
        sites.total(0 * numbers(i))  # in the place of the very first
        gradients = numbers(30 + i, 3 * 1100).view(3, 1, -1)
        return given(gradients, "int16", sites=sites, topology=topology)

    succeeded(at_each(roster, first)[:3]), succeeded(at_each(roster, resumed))
    assert struck
    assert Kind.NUMBERS not in watch.others
    assert watch.leaks() == bool(weaken)


def test_a_neighbour_cannot_put_in_its_own_key_for_masks(roster):
    def work(i, sites):
        sites.total(torch.zeros(1))
        return sites.connect().node.masks

    a, b, c, _ = succeeded(at_each(roster, work))
    assert c.is_genuine(0, a.key, a.signature)
    assert not c.is_genuine(0, b.key, a.signature)
    assert not c.is_genuine(0, b.key, b.signature)


def noisy_steps(optimizer, model, i, until, each_step=lambda: None):
    draw = torch.Generator().manual_seed(i + 10 * optimizer.steps)
    while optimizer.steps < until:
        optimizer.param_groups[0]["lr"] = 0.01 / (1 + optimizer.steps)
        optimizer.zero_grad()
        (model(torch.randn(8, 40, generator=draw) + i) - i).square().mean().backward()
        optimizer.step(), each_step()
    return stacked([model]), model[0].running_mean, optimizer.presence.away


def normalising(sites):
    model = nn.Sequential(nn.BatchNorm1d(40), nn.Linear(40, 30))  # which begin apart
    settings = {"optimizer_class": torch.optim.Adam, "compression": "int8", "topology": RING}
    return summed(model, sites=sites, **settings), model


def test_a_quorum_goes_on_and_a_site_returns_with_nothing(roster, monkeypatch):
    lost, taken, take = threading.Event(), [], SummedStepper.take_state
    means = {}

    def taking(stepper, state):
        taken.append((state["steps"], state["statistics"]["0.running_mean"].clone()))
        take(stepper, state)

    def work(i, sites):
        optimizer, model = normalising(sites)

        def note():
            means[optimizer.steps] = model[0].running_mean.clone()
            if optimizer.presence.away == {3} and sites.members == NAMES[:3]:
                lost.set(), time.sleep(0.1)

        if i < 3:
            return noisy_steps(optimizer, model, i, 60, note)
        noisy_steps(optimizer, model, i, 5), die(sites.connect().node)
        assert lost.wait(30)
        with dt.Sites(roster.path, "d", roster.key("d"), wait=30) as again:
            return noisy_steps(*normalising(again), i, 60)

    monkeypatch.setattr("decentral_torch.step.summed.stepper.SummedStepper.take_state", taking)
    first, *others = succeeded(at_each(roster, work))
    torch.testing.assert_close([each[:2] for each in others], [first[:2]] * 3, rtol=0, atol=0)
    assert not first[2]
    # It was given the last mean, and not its neighbour's buffers, which had seen one more batch.
    assert taken[0][0] > 5
    assert torch.equal(taken[0][1], means[taken[0][0]])


def test_a_site_that_is_behind_adds_no_old_model_to_an_average(roster):
    ahead = threading.Barrier(4)

    def work(i, sites):
        optimizer = summed(model := Point(torch.zeros(1)), sites=sites, topology=RING)
        model.x.grad = torch.ones(1)
        optimizer.step(), ahead.wait(30)  # a first step would wait a whole timeout for d
        if i == 3:
            sites.connect().node.calls.stand_aside()
        else:
            optimizer.step(), optimizer.step()
        ahead.wait(30)
        if i < 3:
            while optimizer.presence.away:
                time.sleep(0.05), optimizer.step()
        else:
            with pytest.raises(dt.PeerError, match="no joint result"):
                optimizer.average_model()
            while optimizer.presence.away:
                optimizer.step()
        return optimizer.average_model().x.item() / model.x.item()

    assert succeeded(at_each(roster, work)) == [1] * 4


def test_too_few_wait_and_never_add_up_among_themselves(roster):
    def work(i, sites):
        sites.total(torch.tensor(1))
        if i > 1:
            return sites.close()
        time.sleep(0.3)
        sites.connect().sequencer._patience = 0.5
        return sites.total(torch.tensor(1))

    for error in at_each(roster, work)[:2]:
        assert isinstance(error, CutOff)
        assert "a sum needs 3 of the 4 sites" in str(error)


def test_two_sites_run_and_are_told_that_they_cannot_hide(tmp_path, log):
    pair = Roster(tmp_path, NAMES[:2])
    assert at_each(pair, lambda i, sites: sites.total(torch.tensor(i + 1)), NAMES[:2]) == [3, 3]
    assert log.text.count("each can tell the other's") == 2


def test_last_bits_that_drift_apart_are_mended(roster, monkeypatch):
    monkeypatch.setattr("decentral_torch.step.summed.stepper._CHECK_EVERY", 3)

    def work(i, sites):
        optimizer, seen = summed(model := Point(torch.ones(4)), sites=sites), []
        for step in range(4):
            model.x.data[1] += 1e-6 * (i == 2 and step == 1)
            model.x.grad = torch.ones(4)
            optimizer.step(), seen.append(model.x.data.clone())
        return torch.stack(seen)

    results = succeeded(at_each(roster, work))
    assert (results[2] == results[0]).all(1).tolist() == [True, False, False, True]


def test_a_nan_at_one_site_stops_the_step_at_all(roster):
    def work(i, sites):
        optimizer = summed(model := Point(torch.ones(4)), sites=sites)
        model.x.grad = torch.full((4,), math.inf if i == 1 else 1.0)
        with pytest.raises(FloatingPointError, match="agent 1" if i == 1 else "in the sum"):
            optimizer.step()
        model.x.grad = torch.ones(4)
        optimizer.step()
        return model.x.data

    close(torch.stack(succeeded(at_each(roster, work))), torch.full((4, 4), 0.9))


def test_past_33_sites_the_masks_still_cancel_and_no_31_can_isolate_a_site(tmp_path):
    many = Roster(tmp_path, [f"site{i:02d}" for i in range(36)])
    entries = list(rosters.read(many.path).values())
    each = [masks.Masks(entries, i, keys.read(many.key(name))) for i, name in enumerate(many.names)]
    shown, holders = dict(enumerate(own.key for own in each)), defaultdict(list)
    for i, own in enumerate(each):
        assert all(own.is_genuine(k, other.key, other.signature) for k, other in enumerate(each))
        for sign, draw in own.streams(shown, "a use"):
            holders[draw(16)].append((sign, i))
    assert all([sign for sign, _ in pair] == [1, -1] for pair in holders.values())
    assert nx.node_connectivity(nx.Graph([(a, b) for (_, a), (_, b) in holders.values()])) == 32


def test_a_site_that_only_heard_of_a_total_at_the_start_loses_no_step(roster, monkeypatch):
    """Such a total also spreads as a fact, which may overtake the outcome of its call."""
    reply, gradients = Calls._reply, torch.randn(3, 4, 20)

    def withheld(self, peer, what, data, **about):
        if what != "outcome" or self._before[1][0] >= 0:
            reply(self, peer, what, data, **about)

    def work(i, sites):
        sites.total(torch.ones(1), once="the rows")
        return given(gradients[:, i, None], sites=sites, topology=RING)[0]

    monkeypatch.setattr(Calls, "_reply", withheld)
    for moves in succeeded(at_each(roster, work)):
        assert torch.equal(moves, given(gradients)[0])
