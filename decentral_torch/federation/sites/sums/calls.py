"""A call that needs everyone, with no leader. It ends in one outcome for all who are left.

On entering it, a site tells its neighbours in the tree. Once it has the parts of all but one, it
sends that one their sum with its own. Whoever has them all has the total, and passes it back.

Outcomes are counted by a mark. A site that is one behind is given the outcome that it lacks,
and one that is further behind is told where to jump.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from decentral_torch.checks import close, differences
from decentral_torch.federation.base import Call, CutOff, PeerError
from decentral_torch.federation.sites.masks import Masks
from decentral_torch.federation.sites.membership.roll_call import RollCall
from decentral_torch.federation.sites.membership.shutdown import Shutdown
from decentral_torch.federation.sites.membership.views import View
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind, Position
from decentral_torch.federation.sites.network.neighbours import Neighbours
from decentral_torch.federation.sites.network.session import Parcel, Session
from decentral_torch.federation.sites.sums.payloads import Attempt, Payload


class Outcome(NamedTuple):
    mark: list[int]  # how many there have been, and the epoch of this one
    members: list[int]  # whose numbers are in it
    present: list[int]  # who was there
    fault: list[str]  # its kind and its text; both empty for a total
    data: Any = b""


@dataclass
class Turn:
    """A call that this site has entered, and the rules for it."""

    call: Call
    payload: Payload
    at: list[int]
    quorum: int
    patience: float  # without a quorum
    expected: list[int]  # if any of these is not there, wait ``grace`` seconds for it
    grace: float
    admitted: set[int] | None = None
    # For a neighbour that jumps from that position.
    state: Callable[[int, list[int]], tuple[Any, bytes]] | None = None
    is_over: Callable[[View | None], object] = lambda _: False  # asked whenever we wake
    # What becomes of it.
    attempts: dict[str, Attempt] = field(default_factory=dict)
    view: View | None = None  # the last in which we said that we are here
    short_since: float | None = None
    result: Outcome | Parcel | None = None  # a parcel says where to jump


class Calls:
    """It changes only under the node's lock. Only the training thread enters calls."""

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

    def run(self, turn: Turn) -> Outcome | Parcel | None:
        """``None`` if it ``is_over``. Large sums are made with the lock released."""
        node = self._node
        due = list[Callable[[], None]]()

        def is_ready() -> object:
            self._roll_call.refresh()
            due[:] = filter(None, [self._next(turn) if turn.result is None else None])
            return turn.result is not None or due

        try:
            with node.changed:
                self._turn = turn
                self._roll_call.admitted = turn.admitted
            while turn.result is None:
                with node.changed:
                    if not node.wait(is_ready, partial(self._awaited, turn), math.inf):
                        raise CutOff(f"{node.names[node.me]} stopped waiting for the others")
                for work in due:
                    work()
            return turn.result
        except _Over:
            return None
        except BaseException:
            self.stand_aside()
            raise
        finally:
            with node.changed:
                self._turn = None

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
        is_due = turn and turn.view and turn.result is None and about["turn"] == self._turns
        if not (turn and is_due and self._roll_call.is_current(about)):
            parcel.drop()
            return
        if about["what"] == "part" or (about["what"] == "outcome" and not about["fault"][0]):
            turn.payload.check(parcel)
            if frame.kind is Kind.PARCEL and turn.payload.is_masked:
                parcel.reserve()
        if about["what"] == "outcome" and not about["fault"][0]:
            self._forget_the_last()
        if about["what"] == "part" and about["view"] in turn.attempts:
            attempt = turn.attempts[about["view"]]
            attempt.heard[session.peer] = parcel
            if attempt.heard.keys() >= set(attempt.view.branches):
                self._forget_the_last()
        elif about["what"] == "outcome" and parcel.is_whole:
            self._node.check_sites(about["members"] + about["present"])
            said = {key: about[key] for key in frames.PARCELS["outcome"]}
            self._conclude(turn, Outcome(**said, data=parcel.data), session.peer)
        elif about["what"] == "jump" and parcel.is_whole:
            turn.result = parcel
            self.mark = about["mark"]
            self._is_guest = True

    def _next(self, turn: Turn) -> Callable[[], None] | None:
        """Do what can be done now, and give any long work."""
        if turn.is_over(view := self._roll_call.view):
            raise _Over
        if view is None:
            return None
        if view is not turn.view:
            self._enter(turn, view)
        can_end = self._has_enough(turn, view)
        if self.mark < view.front:
            return None
        matching, fault = self._meet(turn)
        if not can_end or (attempt := turn.attempts.get(view.id)) is None:
            return None
        if fault := fault or _hopeless(turn.call, attempt):
            self._conclude(turn, Outcome([self.mark[0] + 1, view.epoch], [], view.sites, fault))
            return None
        unheard = attempt.unheard()
        if attempt.own is None:
            return partial(self._prepare, turn, attempt)
        if not unheard or (len(unheard) == 1 and not attempt.sent and unheard[0] in matching):
            return partial(self._pass_on, turn, attempt, unheard)
        return None

    def _enter(self, turn: Turn, view: View) -> None:
        turn.view = view
        self._turns += 1
        if len(view.sites) >= turn.quorum and self.mark >= view.front:
            attempt = self._attempt(turn, view.id)
            attempt.asked = {peer: self._node.sessions[peer] for peer in view.branches}
        ours = {"turn": self._turns, "mark": self.mark, "at": turn.at, "terms": turn.call.terms}
        ours |= {"follows": turn.state is not None, "is_guest": self._is_guest}
        for peer in view.branches:
            self._roll_call.say(peer, Kind.HERE, 0, **ours)

    def _attempt(self, turn: Turn, name: str) -> Attempt:
        if name not in turn.attempts:
            view = self._roll_call.views[name]
            verdict = view.verdict if turn.payload.is_masked and view.front == self.mark else None
            verdict = verdict if verdict and verdict.at == turn.at else None
            members = self.last.members if turn.call.continues else view.sites
            turn.attempts[name] = Attempt(view, verdict.members if verdict else members, verdict)
        return turn.attempts[name]

    def _has_enough(self, turn: Turn, view: View) -> bool:
        """Whether the call may end in this view."""
        node = self._node
        has_quorum = len(view.sites) >= turn.quorum
        if has_quorum and set(turn.expected) <= set(view.sites):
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
            elif not (found := differences(turn.call.terms, here["terms"], *places)[:1000]):
                matching.append(peer)
            elif self._is_guest and not turn.call.is_void:
                raise PeerError(f"the others have gone on to another call: {found}")
            elif not (here["is_guest"] or turn.call.is_void):
                fault = ["disagreement", found]
        return matching, fault

    def _prepare(self, turn: Turn, attempt: Attempt) -> None:
        use = [self.mark[0], turn.at]

        def earlier(name: str) -> Attempt:
            with self._node.changed:
                return self._attempt(turn, name) if turn.result is None else _give_up()

        def ready(value: Any, done: int) -> None:
            """A leaf sends its first words while it makes the rest."""
            with self._node.changed:
                if attempt.view is self._roll_call.view and turn.result is None:
                    (peer,) = attempt.view.branches
                    if attempt.sent or peer in self._meet(turn)[0]:
                        self._send_part(turn, attempt, peer, value, done)

        is_leaf = len(attempt.view.branches) == 1
        with contextlib.suppress(_Over):
            attempt.own = turn.payload.own(attempt, earlier, use, ready if is_leaf else None)

    def _send_part(self, turn: Turn, attempt: Attempt, peer: int, value: Any, end: Any) -> None:
        data = turn.payload.packed(value)
        if not attempt.sent:
            attempt.sent = (peer, value)
            about = {"turn": self._waiting[peer]["turn"]}
            self._roll_call.say(peer, Kind.PARCEL, len(data), what="part", **about)
        self._roll_call.follow(peer, memoryview(data)[attempt.bytes_sent : end])
        attempt.bytes_sent = end

    def _pass_on(self, turn: Turn, attempt: Attempt, unheard: list[int]) -> None:
        crossed, start = attempt.sent or (None, attempt.own)
        peers = [p for p in attempt.view.branches if p not in unheard and crossed in (None, p)]
        parts = [attempt.heard[peer].data for peer in peers]
        value: Any = turn.payload.joined(start, parts) if unheard else None
        view = attempt.view
        with self._node.changed:
            if view is not self._roll_call.view or turn.result is not None:
                return
            if not unheard:  # under the lock, no fault can ask for the parts again
                value = turn.payload.joined(start, parts, spends=True)
                total = [self.mark[0] + 1, view.epoch], attempt.members, view.sites, ["", ""]
                self._conclude(turn, Outcome(*total, turn.payload.packed(value)), crossed)
            elif unheard[0] in self._waiting:
                self._send_part(turn, attempt, unheard[0], value, None)

    def _conclude(self, turn: Turn, outcome: Outcome, known_to: int | None = None) -> None:
        self._before = [self.mark, turn.at]
        self._ended = time.monotonic()
        self._is_guest = False
        self._terms = turn.call.terms
        turn.result = self.last = outcome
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

    def _reply(self, peer: int, what: str, data: Any, **about: Any) -> None:
        turn = self._waiting.pop(peer)["turn"]
        self._roll_call.say(peer, Kind.PARCEL, len(data), what=what, turn=turn, **about)
        self._roll_call.follow(peer, data)

    def _standing(self) -> dict[str, Any]:
        turn = self._turn
        tried = {}
        if turn and turn.result is None and turn.payload.is_masked and turn.attempts:
            reports = [attempt.report() for attempt in turn.attempts.values()]
            tried = max(reports, key=lambda each: (each["is_begun"], each["epoch"]))
            tried |= {"mark": self.mark, "at": turn.at}
        return {"mark": self.mark, "tried": tried}

    def _awaited(self, turn: Turn) -> list[int]:
        if (view := self._roll_call.view) is None:
            return self._roll_call.missing()
        if not turn.short_since and (attempt := turn.attempts.get(view.id)):
            return [site for peer in attempt.unheard() for site in view.beyond(peer)]
        return [site for site in range(len(self._node.names)) if site not in view.sites]


class _Over(Exception):
    """The call is needed no longer."""


def _give_up() -> Attempt:
    raise _Over


def _hopeless(call: Call, attempt: Attempt) -> list[str]:
    verdict = attempt.verdict
    if call.is_void:
        return ["unsafe", "a site came back just then"]
    if verdict.pieces is None if verdict else not set(attempt.members) <= set(attempt.view.sites):
        is_safe = verdict is None or verdict.is_safe  # without a verdict, nothing was sent
        return ["safe" if is_safe else "unsafe", "sites were lost in the middle of it"]
    return []
