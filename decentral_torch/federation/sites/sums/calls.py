"""A call that needs everyone, with no leader. It ends in one outcome for all who are left.

On entering it, a site tells its neighbours in the tree, and ``passage.py`` then moves the numbers.
Outcomes are counted by a mark. A site that is one behind is given the outcome that it lacks,
and one that is further behind is told where to jump.
"""

from __future__ import annotations

import logging
import math
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import Any

from decentral_torch.checks import close, differences
from decentral_torch.federation.base import Call, CutOff, PeerError
from decentral_torch.federation.sites.masks import Masks
from decentral_torch.federation.sites.membership.deadline import Deadline
from decentral_torch.federation.sites.membership.roll_call import RollCall
from decentral_torch.federation.sites.membership.shutdown import Shutdown
from decentral_torch.federation.sites.membership.views import View
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind, Position
from decentral_torch.federation.sites.network.neighbours import Neighbours, Vigil
from decentral_torch.federation.sites.network.session import Parcel, Session
from decentral_torch.federation.sites.sums.attempts import Arrival, Attempt, Outcome, Turn
from decentral_torch.federation.sites.sums.passage import Passage, Work
from decentral_torch.federation.sites.sums.payloads import Payload, has_relay

log = logging.getLogger(__name__)


class Calls:
    """It changes only under the node's lock. Only the training thread enters calls."""

    _payload: Payload  # of the turn

    def __init__(self, node: Neighbours, masks: Masks) -> None:
        self._node = node
        self._roll_call = RollCall(node, masks, self._standing)
        self.mark = [0, 0]
        self.last = Outcome([0, 0], [], [], ["", ""])
        self._before: list[Any] = []  # the mark and the position at which the last was made
        self._terms: dict[str, Any] = {}
        self._ended = 0.0  # when
        self.branches = 0  # our links in its tree
        self._turn: Turn | None = None
        self._turns = 0  # a reply names the one that it is for
        self._waiting: dict[int, dict[str, Any]] = {}  # neighbours' words that they are here
        self._is_guest = False  # we jumped, and have been in no call since
        self._step: Position | None = None
        self._shutdown = Shutdown(node)
        self._deadline = Deadline(node)
        self._is_late = False  # we were told so, and the training thread has not woken since
        self._passage: Passage | None = None
        self._seal = 0  # of the last total
        self._damage = ""
        self.waited = defaultdict[int, float](float)  # seconds, by who came last to a call

    def run(self, turn: Turn, payload: Payload) -> Outcome | Parcel | None:
        """``None`` if it ``is_over``. Large sums are made with the lock released."""
        node = self._node
        due = list[Work]()
        vigil = Vigil(node, partial(self._awaited, turn), turn.deadline)
        turn.latest = Arrival(vigil.started, node.me)

        def is_ready() -> object:
            if self._damage:
                raise PeerError(self._damage)
            if self._is_late:
                self._roll_call.admitted, self._is_late = turn.admitted, False
            if turn.deadline and vigil.idle(turn.view_since) >= turn.deadline:
                self._enforce(turn, turn.deadline)
            self._roll_call.refresh()
            due[:] = filter(None, [self._next(turn) if turn.result is None else None])
            return turn.result is not None or due

        try:
            with node.changed:
                self._turn, self._payload, self._damage = turn, payload, ""
                self._roll_call.admitted = turn.admitted
                self._deadline.missed_by = set()
            while turn.result is None:
                with node.changed:
                    if not vigil.until(is_ready, math.inf):
                        raise CutOff(f"{node.names[node.me]} stopped waiting for the others")
                for work in due:
                    with suppress(_Needless):
                        work()
            for site in self._deadline.missed_by or {turn.latest.site} - {node.me}:
                missed = turn.deadline if self._deadline.missed_by else None
                self.waited[site] += missed or turn.latest.time - vigil.started
            return turn.result
        except _Over:
            return None
        except BaseException:
            self.stand_aside()
            raise
        finally:
            with node.changed:
                vigil.close()
                self._turn = self._passage = None
                del self._payload

    def be_late(self) -> None:
        """The others have gone on. Any thread may say so."""
        if not self._is_late:
            log.warning("this site missed the deadline, so the others went on without it")
            self._is_late = True
            self._roll_call.stand_aside()

    def stand_aside(self) -> None:
        """Until our next call or step. Nobody waits for us, or for what we began."""
        with self._node.changed:
            self._turn = None
            self._roll_call.stand_aside()

    def be_in_step(self, position: Position | None) -> None:
        """Of gossip. Meanwhile we take no part in calls that come before it."""
        with self._node.changed:
            self._step = position
            if position is None and self._roll_call.admitted is not None:
                self._roll_call.admitted = None
                self._roll_call.refresh()
            self._answer()

    def positions(self) -> list[list[int]]:
        """Of the neighbours that are waiting in a call."""
        live = {session.peer for session in self._node.live()}
        return [here["at"] for peer, here in self._waiting.items() if peer in live]

    def links_changed(self) -> None:
        if (
            self._roll_call.epoch and self._roll_call.view is None
        ):  # or else our next call will see to it
            self._roll_call.refresh()

    def linger(self) -> None:
        if self.mark == self.last.mark and self._roll_call.admitted != set():
            self._shutdown.linger(self.mark, self.last.present, self._ended)

    def receive(self, session: Session, frame: Frame) -> None:
        body, peer = frame.body, session.peer
        if frame.kind is Kind.REPORT:
            if (
                body["mark"][0]
                and not self._turns
                and self._turn is None
                and not self._roll_call.epoch
            ):
                self._roll_call.admitted = set()  # we are still setting up, and they need not wait
            self._roll_call.receive(session, frame)
        elif frame.kind is Kind.DONE:
            self._shutdown.receive(peer, body)
        elif frame.kind is Kind.LATE:
            self._deadline.take(body)
        elif frame.kind is Kind.HERE:
            self._waiting |= {peer: body} if self._roll_call.is_current(body) else {}
        else:
            self._unpack(session, frame)
        self._answer()

    def _unpack(self, session: Session, frame: Frame) -> None:
        if frame.kind is Kind.PARCEL:
            session.parcel = Parcel(frame.body)
        elif session.parcel and session.parcel.arrived < session.parcel.about["size"]:
            session.parcel.add(frame.body)
        else:
            raise BadMessage("a piece of nothing")
        parcel, turn = session.parcel, self._turn
        about = parcel.about
        if about["size"] < 0:
            raise BadMessage("a size below zero")
        session.parcel = None if parcel.arrived == about["size"] else parcel
        self._node.check_sites([about["latest"]])
        is_total = about["what"] == "outcome" and not about["fault"][0]
        if turn and is_total and about["mark"][0] == self.mark[0] + 1:
            turn.has_glimpsed |= parcel.arrived > 0
        is_due = turn and turn.view and turn.result is None and about["turn"] == self._turns
        if turn and is_due and self._roll_call.is_current(about):
            self._use(turn, parcel, session.peer, is_new=frame.kind is Kind.PARCEL)
            return
        parcel.drop()
        if turn and about["what"] == "part" and about["view"] in turn.attempts and parcel.arrived:
            turn.attempts[about["view"]].too_late.add(session.peer)

    def _use(self, turn: Turn, parcel: Parcel, peer: int, is_new: bool) -> None:
        about, passage = parcel.about, self._passage
        is_total = about["what"] == "outcome" and not about["fault"][0]
        passage = passage if passage and is_total and passage.attempt.target == peer else None
        if about["what"] == "part" or is_total:
            if is_new:
                self._payload.expect(parcel, passage.tally.room if passage else None)
                turn.latest = max(turn.latest, Arrival.told(about))
            if parcel.is_whole:
                self._payload.check(parcel)
        if about["what"] == "part" and about["view"] in turn.attempts:
            attempt = turn.attempts[about["view"]]
            if (
                peer not in attempt.view.branches
                or attempt.heard.setdefault(peer, parcel) is not parcel
            ):
                raise BadMessage("a part that was not asked for")
            if attempt.heard.keys() >= set(attempt.view.branches):
                self._forget_the_last()
        elif about["what"] == "outcome":
            self._node.check_sites(about["members"] + about["present"])
            said = {key: about[key] for key in frames.PARCELS["outcome"]}
            if is_total:
                self._forget_the_last()
            if passage and self._payload.is_masked and parcel.arrived:
                passage.pass_back(said, parcel.data, parcel.arrived)
            if parcel.is_whole:
                self._accept(turn, Outcome(**said, data=parcel.data), peer)
        elif about["what"] == "jump" and parcel.is_whole:
            turn.result = parcel
            self.mark = about["mark"]
            self._is_guest = True

    def _accept(self, turn: Turn, outcome: Outcome, peer: int) -> None:
        is_sealed = has_relay(outcome.present) and not outcome.fault[0]
        if is_sealed and not self._payload.is_intact(outcome.data):
            self._damage = (
                f"the total that {self._node.names[peer]} passed on is not the one that was added "
                "up; that site, or one beyond it, has a faulty machine or altered code"
            )
        else:
            self._conclude(turn, outcome, peer)

    def _next(self, turn: Turn) -> Work | None:
        """Do what can be done now, and give any long work."""
        if turn.is_over(view := self._roll_call.view):
            raise _Over
        if view is None or view is not self._roll_call.view:  # asking that may have ended a link
            return None
        if view is not turn.view:
            self._enter(turn, view)
        can_end = self._has_enough(turn, view)
        if self.mark < view.front:
            return None
        matching, fault = self._meet(turn)
        if not can_end or (attempt := turn.attempts.get(view.id)) is None:
            return None
        mark = [self.mark[0] + 1, view.epoch]
        if fault := fault or _hopeless(turn.call, attempt):
            self._conclude(turn, Outcome(mark, [], view.sites, fault))
            return None
        passage = self._passage = self._passage or self._begin_passage(turn, attempt)
        passage.send_on(matching)
        if final := passage.final():
            data, end = passage.tally.total(final)
            about = {"mark": mark, "members": attempt.members, "present": view.sites}
            passage.pass_back(about | {"fault": ["", ""]}, data, end)
            if final == passage.tally.count:
                outcome = Outcome(mark, attempt.members, view.sites, ["", ""], data)
                self._conclude(turn, outcome, attempt.target)
                return None
        return passage.work()

    def _begin_passage(self, turn: Turn, attempt: Attempt) -> Passage:
        def earlier(name: str) -> Attempt:
            with self._node.changed:
                if turn.result is not None:
                    raise _Needless
                return self._attempt(turn, name)

        tally = self._payload.tally(attempt, earlier, [self.mark[0], turn.at])
        return Passage(attempt, tally, self._roll_call, self._begin_parcel)

    def _enforce(self, turn: Turn, seconds: float) -> None:
        roll_call = self._roll_call
        sites = roll_call.view.sites if roll_call.view else roll_call.missing()
        self._deadline.enforce(sites, turn.quorum, roll_call.epoch, seconds)

    def _enter(self, turn: Turn, view: View) -> None:
        turn.view, turn.view_since = view, time.monotonic()
        self._passage = None
        self._turns += 1
        if len(view.sites) >= turn.quorum and self.mark >= view.front:
            attempt = self._attempt(turn, view.id)
            attempt.asked = {peer: self._node.sessions[peer] for peer in view.branches}
        ours = {"turn": self._turns, "mark": self.mark, "at": turn.at, "terms": turn.call.terms}
        ours |= {"follows": turn.state is not None, "is_guest": self._is_guest}
        ours["last"] = self._last_total()
        for peer in view.branches:
            self._roll_call.say(peer, Kind.HERE, 0, **ours)

    def _attempt(self, turn: Turn, name: str) -> Attempt:
        if name not in turn.attempts:
            view = self._roll_call.views[name]
            verdict = view.verdict if self._payload.is_masked and view.front == self.mark else None
            verdict = verdict if verdict and verdict.at == turn.at else None
            members = self.last.members if turn.call.continues else view.sites
            turn.attempts[name] = Attempt(view, verdict.members if verdict else members, verdict)
        return turn.attempts[name]

    def _has_enough(self, turn: Turn, view: View) -> bool:
        """Whether the call may end in this view."""
        node = self._node
        has_quorum = len(view.sites) >= turn.quorum
        if has_quorum and set(turn.expected) - self._deadline.missed_by <= set(view.sites):
            turn.short_since = None
            return True
        turn.short_since = turn.short_since or time.monotonic()
        waited = time.monotonic() - turn.short_since
        if not has_quorum and waited > turn.patience:
            raise CutOff(
                f"{node.names[node.me]} is cut off from {node.described(self._awaited(turn))}, "
                f"and a sum needs {turn.quorum} of the {len(node.names)} sites"
            )
        if not has_quorum and waited >= turn.grace:
            self._roll_call.admitted = None
        return has_quorum and waited >= turn.grace

    def _meet(self, turn: Turn) -> tuple[list[int], list[str]]:
        """The neighbours that are in this same call, and any fault. Those behind are helped."""
        matching = []
        fault = []
        names = self._node.names
        for peer, here in list(self._waiting.items()):
            theirs = (here["mark"], here["at"])
            ours = (self.mark, turn.at)
            if here["epoch"] != self._roll_call.epoch or theirs > ours:
                continue
            places = f"at {names[self._node.me]}", f"at {names[peer]}"
            if theirs < ours and turn.call.continues:
                fault = ["unsafe", f"{names[peer]} came back in the middle of it"]
            elif theirs < ours:
                state_for = turn.state if here["follows"] else None
                state, data = state_for(peer, here["at"]) if state_for else (None, b"")
                where = {"mark": self.mark, "at": turn.at, "is_step": turn.call.is_step}
                self._reply(peer, "jump", data, state=state, **where)
            elif _are_unlike(self._last_total(), here["last"]):
                fault = ["unlike", f"{names[self._node.me]} and {names[peer]}"]
            elif not (found := differences(turn.call.terms, here["terms"], *places)[:1000]):
                matching.append(peer)
            elif self._is_guest and not turn.call.is_void:
                raise PeerError(f"the others have gone on to another call: {found}")
            elif not (here["is_guest"] or turn.call.is_void):
                fault = ["disagreement", found]
        return matching, fault

    def _conclude(self, turn: Turn, outcome: Outcome, known_to: int | None = None) -> None:
        self._before = [self.mark, turn.at]
        self._ended = time.monotonic()
        self._is_guest = False
        self._terms = turn.call.terms
        turn.result = self.last = outcome
        self._seal = 0 if outcome.fault[0] else self._payload.seal(outcome.data)
        self.branches = len(turn.view.branches) if turn.view else 0
        self.mark = outcome.mark
        view = self._roll_call.view
        if view and view.epoch == outcome.mark[1]:  # nothing later was begun in an earlier one
            self._roll_call.views = {view.id: view}
        if known_to in self._waiting and self._lacks_the_last(known_to):
            del self._waiting[known_to]
        self._answer()

    def _answer(self) -> None:
        """Whatever needs no call of ours. Any thread may."""
        for peer, here in list(self._waiting.items()):
            if here["epoch"] != self._roll_call.epoch:
                del self._waiting[peer]
            elif self._lacks_the_last(peer):
                about = self.last._asdict()
                self._reply(peer, "outcome", about.pop("data"), **about)
            elif self._step and tuple(here["at"]) < self._step:
                self.stand_aside()
        self._shutdown.release(self.mark)

    def _forget_the_last(self) -> None:
        """All who are here have gone past it, and it may be as large as the model."""
        self.last = self.last._replace(data=b"")
        self._before = []

    def _lacks_the_last(self, peer: int) -> bool:
        here = self._waiting[peer]
        if self.mark != self.last.mark or [here["mark"], here["at"]] != self._before:
            return False
        is_its_fault = self.last.fault[0] and peer in self.last.present
        return bool(is_its_fault) or close(here["terms"], self._terms)

    def _last_total(self) -> list[Any]:
        return [self.last.mark, self.last.present, self._seal]

    def _reply(self, peer: int, what: str, data: Any, **about: Any) -> None:
        self._begin_parcel(peer, what, len(data), **about)
        self._roll_call.follow(peer, data)

    def _begin_parcel(self, peer: int, what: str, size: int, **about: Any) -> None:
        """Any but a part ends that neighbour's wait."""
        if here := self._waiting.get(peer) if what == "part" else self._waiting.pop(peer, None):
            latest = self._turn.latest if self._turn else Arrival(0.0, peer)
            about |= {"turn": here["turn"], **latest.words()}
            self._roll_call.say(peer, Kind.PARCEL, size, what=what, **about)

    def _standing(self) -> dict[str, Any]:
        # One that has its result is past, though the training thread may not have woken yet.
        turn = self._turn if self._turn and self._turn.result is None else None
        tried = {}
        if turn and self._payload.is_masked and turn.attempts:
            reports = [attempt.report() for attempt in turn.attempts.values()]
            tried = max(reports, key=lambda each: (each["is_begun"], each["epoch"]))
            tried |= {"mark": self.mark, "at": turn.at}
        return {
            "mark": self.mark,
            "tried": tried,
            "has_glimpsed": bool(turn and turn.has_glimpsed),
        }

    def _awaited(self, turn: Turn) -> list[int]:
        if (view := self._roll_call.view) is None:
            return self._roll_call.missing()
        if not turn.short_since and (attempt := turn.attempts.get(view.id)):
            return [site for peer in attempt.unheard() for site in view.beyond(peer)]
        return [site for site in range(len(self._node.names)) if site not in view.sites]


class _Over(Exception):
    """The call is needed no longer."""


class _Needless(Exception):
    """The outcome came while we were at work."""


def _are_unlike(ours: list[Any], theirs: list[Any]) -> bool:
    """Whether two sites took different totals from the same call."""
    return ours[:2] == theirs[:2] and ours[2] != theirs[2]


def _hopeless(call: Call, attempt: Attempt) -> list[str]:
    verdict = attempt.verdict
    if call.is_void:
        return ["unsafe", "a site came back just then"]
    if verdict.pieces is None if verdict else not set(attempt.members) <= set(attempt.view.sites):
        is_safe = verdict is None or verdict.is_safe  # without a verdict, nothing was sent
        return ["safe" if is_safe else "unsafe", "sites were lost in the middle of it"]
    return []
