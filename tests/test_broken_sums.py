"""A fault at each message of a sum, and a relay that is faulty."""

import itertools
import math
import threading
import zlib

import pytest
import torch
from sites import Roster
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_sums import PATH, RING, kill, numbers, reset, striking, succeeded

import decentral_torch as dt
from decentral_torch.federation import Unfinished, words
from decentral_torch.federation.sites import sequencer
from decentral_torch.federation.sites.membership.deadline import Deadline
from decentral_torch.federation.sites.membership.roll_call import RollCall
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.federation.sites.network.session import Session
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.signatures import Signatures
from decentral_torch.federation.sites.sums import payloads
from decentral_torch.federation.sites.sums.calls import Calls
from decentral_torch.federation.sites.sums.passage import Passage
from decentral_torch.federation.terms import Wide, filled

# ruff: noqa: F811
PIECE = 4000  # so that each tensor fills a bucket


def own(i, tensors):
    return list(numbers(i, 12 * tensors).view(tensors, 12))


def pooled(names, tensors):
    columns = torch.stack([torch.cat(own(NAMES.index(name), tensors)) for name in names]).T
    return list(map(math.fsum, columns.tolist()))


class Onlookers:
    """The totals of the first tensor that those who stay can work out together.

    They have any that one of them was sent or added up. And with the first bucket of the victim's
    own masked words, they have the total with it, since they know its masks.
    """

    def __init__(self, patch, victim, tensors):
        self.totals, headings = set(), {}
        term = Wide(own(0, tensors)[0][None])
        size = words.size(list(filled([term]))) * tensors
        receive, read = Node.receive, payloads.Sum.read

        def first(data):
            return tuple(term.read(words.unpacked(bytes(data) + bytes(8), term.words)).tolist())

        def watched(node, session, frame):
            if frame.kind is Kind.PARCEL:
                headings[session] = frame.body
            elif frame.kind is Kind.PIECE and NAMES[node.me] != victim:
                about = headings.pop(session, {"size": 0})
                if about["size"] == size + payloads._SEAL:
                    self.totals.add(first(frame.body))
                elif about["size"] == size and NAMES[session.peer] == victim:
                    self.totals.add(tuple(pooled(NAMES, tensors)[:12]))
            receive(node, session, frame)

        def reading(load, data):
            if len(data) == size + payloads._SEAL and NAMES[load._me] != victim:
                self.totals.add(first(data))
            return read(load, data)

        patch.setattr(Node, "receive", watched), patch.setattr(payloads.Sum, "read", reading)


class Hang:
    """As under a lock that Python never gives up: the links stay open, and nothing is read."""

    def __init__(self):
        self.over = threading.Event()

    def __call__(self, node, session):
        self.over.wait(60)


def one_faulty_sum(folder, monkeypatch, victim, nth, strike, after, tensors=1, is_root=False):
    """The totals that could be worked out, or None if the sum had fewer messages.

    Those left must hold the same whole total, or none.
    """
    strike = Hang() if strike is Hang else strike
    hangs, is_lost = isinstance(strike, Hang), strike is not reset
    with monkeypatch.context() as patch:
        patch.setattr(frames, "PIECE", PIECE)
        armed, struck = striking(patch, victim, nth, strike, after)
        patch.setattr(sequencer, "GRACE", 0.1 if is_lost else 10)
        enforce = Deadline.enforce  # a busy machine is to make no site late
        patch.setattr(Deadline, "enforce", lambda *given: struck and enforce(*given))
        onlookers = Onlookers(patch, victim, tensors)
        everyone, done, send_on = threading.Barrier(4), threading.Barrier(3), Passage.send_on

        def sending_on(passage, matching):
            if not (is_root and NAMES[passage.attempt.view._me] == victim):
                send_on(passage, matching)

        def work(i, sites):
            sites.connect(RING), sites.total(torch.zeros(1))
            everyone.wait(30), armed.set(), everyone.wait(30)
            sites.deadline = 0.5 if hangs else None
            if hangs and NAMES[i] == victim:  # it wakes when the others are leaving
                sites.connect().sequencer._patience = sites.connect().node.timeout = 0.3
            try:
                found = torch.cat(sites.total(own(i, tensors))).tolist(), sites.members
            except Unfinished:
                found = None
            if NAMES[i] == victim:
                armed.clear()
                if hangs and struck:
                    return None
            found = found, sites.total(torch.tensor(1)), sites.members
            if hangs and NAMES[i] != victim:
                done.wait(30), strike.over.set()
            return found

        patch.setattr(Passage, "send_on", sending_on)
        results = at_each(Roster(folder, NAMES), work)
    dead = [victim] if struck and is_lost else []
    left = succeeded([each for name, each in zip(NAMES, results, strict=True) if name not in dead])
    assert all(each == left[0] for each in left), left
    found, count, members = left[0]
    assert count == len(members) >= 3
    assert not set(dead) & set(members)
    if found:
        assert found[0] == pooled(found[1], tensors)
        assert tuple(found[0][:12]) in onlookers.totals
    return onlookers.totals if struck else None


def with_a_fault_at_each_message(folder, monkeypatch, victim, *how, **more):
    for nth in itertools.count():
        if (totals := one_faulty_sum(folder, monkeypatch, victim, nth, *how, **more)) is None:
            return
        yield len(totals)


FAULTS = pytest.mark.parametrize(("strike", "after"), [(reset, False), (kill, False), (kill, True)])


@FAULTS
@pytest.mark.parametrize("victim", NAMES)
def test_a_fault_at_each_message_leaves_one_whole_total(
    strike, after, victim, tmp_path, monkeypatch
):
    """Two totals of the same numbers would give away their difference."""
    totals = list(with_a_fault_at_each_message(tmp_path, monkeypatch, victim, strike, after))
    assert len(totals) >= 3 and max(totals) == 1


@pytest.mark.slow
@FAULTS
@pytest.mark.parametrize("victim", ["a", "c"])  # the tree's middle, and a leaf
@pytest.mark.parametrize("way", ["kept", "not kept", "as the root"])
def test_the_same_with_several_buckets_in_flight(strike, after, victim, way, tmp_path, monkeypatch):
    monkeypatch.setattr(payloads, "_KEPT", 0 if way == "not kept" else 1 << 20)
    how = {"tensors": 3, "is_root": way == "as the root"}
    totals = list(with_a_fault_at_each_message(tmp_path, monkeypatch, victim, strike, after, **how))
    assert len(totals) >= 5 and max(totals) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_root", [False, True])
@pytest.mark.parametrize("victim", ["a", "c"])
def test_the_same_with_a_site_that_hangs_and_a_deadline(victim, is_root, tmp_path, monkeypatch):
    how = {"tensors": 3, "is_root": is_root}
    totals = list(with_a_fault_at_each_message(tmp_path, monkeypatch, victim, Hang, True, **how))
    assert len(totals) >= 5 and max(totals) == 1


@pytest.mark.parametrize("forgets", [False, True])
def test_a_total_of_which_one_bucket_came_is_not_made_again(forgets, tmp_path, monkeypatch):
    standing = Calls._standing
    if forgets:
        monkeypatch.setattr(Calls, "_standing", lambda c: standing(c) | {"has_glimpsed": False})

    # A leaf says that it is here, and then sends the total's heading and its first bucket.
    totals = one_faulty_sum(tmp_path, monkeypatch, "c", 2, kill, True, tensors=3, is_root=True)
    assert len(totals) == 1 + forgets


def test_a_bucket_crosses_the_whole_tree_before_the_next_has_left(roster, monkeypatch):
    monkeypatch.setattr(frames, "PIECE", PIECE)
    came, receive, headings, pieces = threading.Event(), Node.receive, {}, itertools.count()

    def watched(node, session, frame):
        headings[session] = frame.body if frame.kind is Kind.PARCEL else headings.get(session)
        if frame.kind is Kind.PIECE and headings[session]["size"] > PIECE:
            if node.me == 0:
                came.set()
            elif session.peer == 3 and next(pieces) == 1:
                for _ in range(3000):
                    came.is_set() or node.changed.wait(0.01)
                in_time.append(came.is_set())
        receive(node, session, frame)

    def work(i, sites):
        sites.connect(PATH)
        return torch.cat(sites.total(own(i, 2))).tolist()

    in_time = []
    monkeypatch.setattr(Node, "receive", watched)
    assert succeeded(at_each(roster, work)) == [pooled(NAMES, 2)] * 4
    assert in_time == [True]


@pytest.mark.parametrize("hides_it", [False, True])
def test_a_relay_that_changes_a_total_is_noticed(hides_it, roster, monkeypatch):
    """On a path, d adds up, and b flips a bit for a. It may make the checksum fit."""
    follow, send_on = RollCall.follow, Passage.send_on

    def following(roll_call, peer, data, **how):
        if (roll_call._node.me, peer) == (1, 0) and len(data) > 3000:
            data = bytearray(data)
            data[1600] ^= 1
            if hides_it:
                data[-8:-4] = zlib.crc32(data[:-8]).to_bytes(4, "little")
        return follow(roll_call, peer, data, **how)

    def work(i, sites):
        sites.connect(PATH)
        found = sites.total(numbers(i)).tolist()
        return sites.total(torch.tensor(1)) if hides_it else found

    monkeypatch.setattr(RollCall, "follow", following)
    monkeypatch.setattr(Passage, "send_on", lambda p, m: p.attempt.view._me == 3 or send_on(p, m))
    first, *others = at_each(roster, work)
    assert isinstance(first, dt.PeerError)
    if hides_it:
        assert all("hold different totals" in str(each) for each in (first, *others))
    else:
        assert "the total that b passed on" in str(first)
        assert others == [pooled(NAMES, 1)] * 3


@pytest.mark.parametrize("is_checked", [True, False])
@pytest.mark.parametrize("is_sealed", [False, True])
def test_a_relay_that_changes_an_announcement_is_noticed(
    is_checked, is_sealed, roster, log, monkeypatch
):
    """On a path, b tells a that d has 999 rows. It may keep back all but the sealed topic."""
    send, nodes, everyone = Session.send, {}, threading.Barrier(4)

    def sending(session, raw):
        is_to_a = session.peer == 0 and session._changed is getattr(nodes.get(1), "changed", None)
        body = frames.decode(raw).body if is_to_a and bytes(raw)[0] == Kind.FACTS else {}
        if body.get("name") == "the rows":
            if bool(body["seal"]) != is_sealed or body["seal"][:1] == ["b"]:
                return
            if "d" in body["facts"]:
                body["facts"]["d"][1] = 999
            raw = frames.encode(Kind.FACTS, **body)
        send(session, raw)

    def work(i, sites):
        nodes[i] = sites.connect(PATH).node
        sites.total(torch.zeros(1))
        if i == 1 and is_sealed:  # so that the seal which it passes on is another's
            sites.connect().node.facts.seal = lambda *_: []
        if i == 0 and is_checked:  # it would wait for words that it can trust
            node = nodes[0]
            wait = node.wait
            node.wait = lambda done, whom, _: wait(lambda: "ignored" in log.text, whom, 30)
        try:
            return sites.announce("the rows", {NAMES[i]: i})
        finally:
            everyone.wait(60)

    monkeypatch.setattr(Session, "send", sending)
    if not is_checked:
        monkeypatch.setattr(Signatures, "is_signed", lambda *_: True)
    first = at_each(roster, work)[0]
    if is_checked:
        assert "gave up waiting for" in str(first)
        assert "as b passed them on, are not signed" in log.text
    else:
        assert first["d"] == 999
