"""This site's calls in their order: where each stands, who is needed, and what a jump means.

That depends on what trains here: nothing, gossip, or an optimizer that follows sums.
"""

from __future__ import annotations

import json
import logging
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from decentral_torch.checks import close, differences, listing
from decentral_torch.federation import trees
from decentral_torch.federation.base import (
    Behind,
    Call,
    CutOff,
    FellBehind,
    PeerError,
    Unfinished,
    allow_sum,
    quorum,
)
from decentral_torch.federation.outgoing import SETTINGS
from decentral_torch.federation.policy import Policy
from decentral_torch.federation.sites.answers import Answers
from decentral_torch.federation.sites.membership.views import View
from decentral_torch.federation.sites.network.frames import Position
from decentral_torch.federation.sites.network.session import Parcel
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.sites.sums.attempts import Outcome, Turn
from decentral_torch.federation.sites.sums.payloads import Gathering, Payload
from decentral_torch.federation.transport import COMMON_STATE, OWN_MODEL, Follower, Label

log = logging.getLogger(__name__)

GRACE = 1.0  # seconds for a link that was reset to come back
_REJOINING = {"the call": "finding out who is furthest on"}
_VOTING = {"the call": "finding out who disagrees"}
_MISFITS = ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError
_MISSED = (
    "no neighbour took part in this call, so it has no joint result: they made it without this "
    "site, or did not make it after the same step"
)


class Sequencer:
    def __init__(self, node: Node, patience: float, policy: Policy, record: Record) -> None:
        self._node = node
        self._patience = patience
        self._policy = policy
        self._record = record
        self.deadline: float | None = None
        self._once = 0
        self._answers = Answers()
        self._left_out = ""  # who was, and why, if that was the last thing to happen
        self._rejoiner: Callable[[], Follower | None] = lambda: None
        self.agreed: Label = {}  # equal at sites that agreed on the same
        self.restart(lambda: self.position[0])

    def restart(
        self,
        steps: Callable[[], int],
        follower: Callable[[], Follower | None] = lambda: None,
        show: Callable[[Position], bool] | None = None,
    ) -> None:
        """Gossip gives ``show``, which tells the neighbours of a call."""
        self._steps = steps
        self._follower = follower
        self._show = show
        self.position: Position = (0, 0)  # of the last call
        self._front: Position = (0, 0)  # where the others were, when we last heard

    def call(self, call: Call, payload: Payload) -> Outcome:
        """In training, a site that disagrees with most of the others fails alone."""
        call = replace(call, terms=self.agreed | call.terms)
        majority = None
        while True:
            outcome = self._call(call, payload, majority)
            if outcome.fault[0] != "disagreement":
                self._left_out = ""
                return _checked(outcome)
            majority = self._vote(call.terms, outcome.fault[1])

    def rejoin(self, follower: Follower, patience: float) -> None:
        """Take the state of those who are furthest on, or among equals the first site's.

        From then on we hand ours on at any call, and only to a site that asks in this way.
        """
        node = self._node
        self._rejoiner = weakref.ref(follower)
        call = Call(self.agreed | _REJOINING)
        at = follower.steps, -1 - node.me
        while at[1] < 0:
            payload = Gathering(node.names, node.names[node.me], 0)
            turn = self._turn(call, at)
            turn.deadline = None
            turn.patience = patience
            turn.grace = GRACE if node.calls.last.present else min(node.timeout, patience)
            turn.is_over = lambda _: False
            result = self._run(turn, payload)
            if isinstance(result, Outcome):
                _checked(result)
                at = at[0], 1
            elif result and result.about["at"][0] >= 0:
                at = result.about["at"][0], result.about["at"][1]
                self._take(result, follower)
            elif result and result.about["state"]:  # they are in ``once``, and say what comes next
                self._take(result, follower)
                at = follower.steps, int(result.about["state"])
        self.position = at[0], at[1] - 1

    def is_asked_to_rejoin(self) -> bool:
        """Whether a neighbour is waiting in ``rejoin``, which needs a call of ours."""
        return bool(self._rejoiner()) and any(at[1] < 0 for at in self._node.calls.positions())

    def once(
        self, call: Call, payload: Payload, is_known: Callable[[], object], patience: float
    ) -> Outcome | None:
        """Among all sites, and outside the order of other calls. ``None`` if it ``is_known``."""
        self._once += 1
        everyone = list(range(len(self._node.names)))
        while not is_known():
            turn = Turn(call, [-1, self._once], len(everyone), patience, everyone, 0)
            turn.is_over = lambda _: is_known()
            if follower := self._rejoiner():
                turn.state = partial(self._state, follower, self._next())
            result = self._node.calls.run(turn, payload)
            # With the same members and numbers, a second total is the first.
            if isinstance(result, Outcome) and result.fault[0] in ("", "disagreement"):
                return _checked(result)
        return None

    def _next(self) -> Position:
        steps = self._steps()
        return steps, self.position[1] + 1 if self.position[0] == steps else 1

    def _call(self, call: Call, payload: Payload, majority: int | None = None) -> Outcome:
        is_total = payload.is_masked and not call.is_step
        while True:
            at = self._next()
            if is_total and at < self._front and (known := self._answers.to(at, call.terms)):
                self.position = at
                return known
            if follower := self._follower():
                follower.arrive()
            turn = self._turn(call, at)
            if majority and not payload.is_masked and 2 * majority > len(self._node.names):
                turn.quorum = min(turn.quorum, majority)  # plain data need no three to hide among
            result = self._run(turn, payload)
            if isinstance(result, Outcome):
                self.position = at
                if is_total and not (result.fault[0] or self._show or self._rejoiner()):
                    self._answers.keep(at, call.terms, result)
                return result
            cannot_jump = self._show or self._rejoiner()
            if result is None or (cannot_jump and tuple(result.about["at"]) > at):
                self.position = at
                self._node.calls.stand_aside()
                raise FellBehind(_MISSED)
            if not cannot_jump:
                self._jump(result, call, at)

    def _vote(self, terms: Label, fault: str) -> int | None:
        """How many are with us, if they are most of the sites. Otherwise it raises."""
        node = self._node
        me = node.names[node.me]
        ours = json.dumps(terms)
        payload = Gathering(node.names, me, ours)
        self._record("plain data", SETTINGS, to="every site", words=ours)
        outcome = self._call(Call(_VOTING, continues=True), payload)
        if outcome.fault[0]:
            return None  # the call is made again, and so is the vote
        said = {site: _terms(text) for site, text in payload.read(outcome.data).items()}
        # Outside of training, a slip in a call is everyone's to handle, and nothing is lost.
        is_training = self._rejoiner() or any("the step" in each for each in said.values())
        for theirs in said.values():
            most = [site for site, each in said.items() if close(each, theirs)]
            if is_training and 2 * len(most) > len(said):
                break
        else:
            raise ValueError(f"the sites disagree: {fault}")
        odd = [site for site in said if site not in most]
        one = me if me in odd else odd[0]
        why = _disagreement(said[one], theirs, one, listing(most), self.position[0])
        if me in odd:
            node.calls.stand_aside()
            raise ValueError(f"the sites disagree: {why}")
        self._left_out = f"{listing(odd)} had to leave, since {why}"
        log.warning("%s", self._left_out)
        return len(most)

    def _run(self, turn: Turn, payload: Payload) -> Outcome | Parcel | None:
        try:
            return self._node.calls.run(turn, payload)
        except CutOff as error:
            if turn.view and turn.short_since and not self._node.interrupted:
                allow_sum(self._policy, len(turn.view.sites))  # then the rule is the cause
            if self._left_out:
                raise CutOff(f"{error}; {self._left_out}") from None
            raise

    def _turn(self, call: Call, at: Position) -> Turn:
        node, last, show = self._node, self._node.calls.last, self._show
        sites = len(node.names)
        # Each part of a split goes on gossiping.
        needed = 2 if show else quorum(sites, self._policy)
        grace = GRACE if show or node.calls.mark[0] else node.timeout
        expected = last.present or list(range(sites))
        turn = Turn(call, list(at), needed, self._patience, expected, grace)
        turn.deadline = None if show else self.deadline
        if show:

            def is_passed(view: View | None) -> bool:
                return show(at) and view is not None and len(view.sites) < needed

            turn.is_over = is_passed
        if follower := self._rejoiner() or self._follower():
            # A site that returns comes in just after a step, where its own loop will be,
            # unless that loop can resume anywhere.
            is_closed = call.continues if self._rejoiner() else at[1] > 1
            if is_closed and last.present and last.mark == node.calls.mark:
                turn.admitted = set(last.present)
            turn.state = partial(self._state, follower, at)
        return turn

    def _state(
        self, follower: Follower, at: Position, peer: int, theirs: list[int]
    ) -> tuple[Any, bytes | bytearray]:
        """Our call's number, and the bytes.

        One that is in our first call too needs none: it only missed an outcome of ``once``.
        """
        if self.position == (0, 0) and tuple(theirs) == at:
            return None, b""
        if self._rejoiner() and theirs[1] >= 0:
            return None, b""
        state = {"common": follower.common_state(), "answers": self._answers.listed()}
        data = trees.to_bytes(state)
        about = {"to": [self._node.names[peer]], "step": str(at[0]), "bytes": len(data)}
        self._record("a state to catch up with", OWN_MODEL if self._show else COMMON_STATE, **about)
        return at[1], data

    def _jump(self, parcel: Parcel, call: Call, at: Position) -> None:
        """Go to where the others are. It returns if the call is to be made again."""
        steps, count = parcel.about["at"]
        if steps < 0:  # they are setting up, and will come to us
            return
        is_same_step = (steps, count) == at and call.is_step and parcel.about["is_step"]
        if is_same_step and parcel.about["state"] is None:
            return
        self._front = steps, count
        is_ours = self._steps() == steps and not (call.continues or parcel.about["is_step"])
        if not self._take(parcel, self._follower(), None if call.is_step else (at, call.terms)):
            return
        self.position = steps, count - 1
        if call.is_step:
            raise Behind(count > 1 and parcel.about["is_step"])
        if not is_ours:
            self.position = steps, -1  # so that our next call is told where they are by then
            self._node.calls.stand_aside()
            raise FellBehind(_MISSED)

    def _take(
        self, parcel: Parcel, follower: Follower | None, asked: tuple[Position, Label] | None = None
    ) -> bool:
        """A neighbour's state; or only its answers, if they have what we ``asked`` for."""
        if follower is None or parcel.about["state"] is None:
            return True
        try:
            state = trees.from_bytes(parcel.data)
            self._answers.take(state["answers"])
            if asked and asked[0] < self._front and self._answers.to(*asked):
                return False
            follower.take_state(state["common"])
        except _MISFITS as error:
            self._node.calls.stand_aside()
            if isinstance(error, PeerError):
                raise
            raise PeerError(f"a neighbour's state does not fit ours ({error!r})") from error
        if follower.steps:
            log.info("Took step %d, its parameters and its state from a neighbour", follower.steps)
        return True


def _terms(text: str) -> Label:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError, RecursionError):
        return {}


def _disagreement(odd: Label, usual: Label, one: str, most: str, steps: int) -> str:
    if ("the step" in odd) == ("the step" in usual):
        return differences(odd, usual, f"at {one}", f"at {most}")[:1000]
    stopped, stepping = (most, one) if "the step" in odd else (one, most)
    return (
        f"{stopped} stopped after {steps} steps, while {stepping} began another. All sites must "
        "take the same number of steps: dt.federate's run.batches(loader) evens out unequal "
        "loaders, and carry= brings a loop's own counters through a restart"
    )


def _checked(outcome: Outcome) -> Outcome:
    kind, text = outcome.fault
    if kind == "disagreement":
        raise ValueError(f"the sites disagree: {text}")
    if kind == "unlike":
        raise PeerError(
            f"{text} hold different totals from the last sum, so some site has a faulty machine or "
            "altered code; find it, and resume from a checkpoint"
        )
    if kind:
        error = Unfinished(f"a sum could not be finished, since {text}")
        error.is_safe = kind == "safe"
        raise error
    return outcome
