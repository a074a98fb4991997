"""This site's calls in their order: where each stands, who is needed, and what a jump means.

That depends on what trains here: nothing, gossip, or an optimizer that follows sums.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from decentral_torch.federation import trees
from decentral_torch.federation.base import Behind, Call, CutOff, PeerError, Unfinished, allow_sum
from decentral_torch.federation.policy import Policy
from decentral_torch.federation.sites.membership.views import View
from decentral_torch.federation.sites.network.frames import Position
from decentral_torch.federation.sites.network.session import Parcel
from decentral_torch.federation.sites.node import Node
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.sites.sums.calls import Outcome, Turn
from decentral_torch.federation.sites.sums.payloads import Payload
from decentral_torch.federation.transport import COMMON_STATE, Follower, Label

log = logging.getLogger(__name__)

GRACE = 1.0  # seconds for a link that was reset to come back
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
        self._once = 0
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

    def call(self, call: Call, payload: Payload) -> Outcome:
        call = replace(call, terms=self.agreed | call.terms)
        while True:
            steps = self._steps()
            at = steps, self.position[1] + 1 if self.position[0] == steps else 1
            result = self._run(self._turn(call, payload, at))
            if isinstance(result, Outcome):
                self.position = at
                return _checked(result)
            if result is None or (self._show and tuple(result.about["at"]) > at):
                self.position = at
                self._node.calls.stand_aside()
                raise PeerError(_MISSED)
            if not self._show:
                call = self._jump(result, call, at)

    def once(
        self, call: Call, payload: Payload, is_known: Callable[[], object], patience: float
    ) -> Outcome | None:
        """Among all sites, and outside the order of other calls. ``None`` if it ``is_known``."""
        self._once += 1
        everyone = list(range(len(self._node.names)))
        while not is_known():
            turn = Turn(call, payload, [-1, self._once], len(everyone), patience, everyone, 0)
            turn.is_over = lambda _: is_known()
            result = self._node.calls.run(turn)
            # With the same members and numbers, a second total is the first.
            if isinstance(result, Outcome) and result.fault[0] in ("", "disagreement"):
                return _checked(result)
        return None

    def _run(self, turn: Turn) -> Outcome | Parcel | None:
        try:
            return self._node.calls.run(turn)
        except CutOff:
            if turn.view and turn.short_since and not self._node.interrupted:
                allow_sum(self._policy, len(turn.view.sites))  # then the rule is the cause
            raise

    def _turn(self, call: Call, payload: Payload, at: Position) -> Turn:
        node, last, show = self._node, self._node.calls.last, self._show
        sites = len(node.names)
        follower = self._follower()
        # Each part of a split goes on gossiping. Sums need a majority, and three to hide among.
        quorum = 2 if show else min(sites, max(3, sites // 2 + 1, self._policy.min_sites))
        grace = GRACE if show or node.calls.mark[0] else node.timeout
        expected = last.present or list(range(sites))
        turn = Turn(call, payload, list(at), quorum, self._patience, expected, grace)
        if show:

            def is_passed(view: View | None) -> bool:
                return show(at) and view is not None and len(view.sites) < quorum

            turn.is_over = is_passed
        elif follower:
            # A site that returns comes in just after a step, where its own loop will be.
            is_closed = at[1] > 1 and last.present and last.mark == node.calls.mark
            turn.admitted = set(last.present) if is_closed else None
            turn.state = partial(self._state, follower, at)
        return turn

    def _state(
        self, follower: Follower, at: Position, peer: int, theirs: list[int]
    ) -> tuple[Any, bytes]:
        """One that is in our first call too needs none: it only missed an outcome of ``once``."""
        if self.position == (0, 0) and tuple(theirs) == at:
            return None, b""
        outline, data = trees.packed(follower.common_state())
        about = {"to": [self._node.names[peer]], "step": str(at[0]), "bytes": len(data)}
        self._record("a state to catch up with", COMMON_STATE, **about)
        return outline, data

    def _jump(self, parcel: Parcel, call: Call, at: Position) -> Call:
        """Go to where the others are, and give the call to make there."""
        steps, count = parcel.about["at"]
        follower = self._follower()
        if steps < 0:  # they are setting up, and will come to us
            return call
        is_same_step = (steps, count) == at and call.is_step and parcel.about["is_step"]
        if is_same_step and parcel.about["state"] is None:
            return call
        is_ours = self._steps() == steps and not (call.continues or parcel.about["is_step"])
        if follower and parcel.about["state"] is not None:
            try:
                follower.take_state(trees.unpacked(parcel.about["state"], parcel.data))
            except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError) as error:
                self._node.calls.stand_aside()
                raise PeerError(f"a neighbour's state does not fit ours ({error!r})") from error
            log.info("Took step %d, its parameters and its state from a neighbour", steps)
        self.position = steps, count - 1
        if call.is_step:
            raise Behind(count > 1 and parcel.about["is_step"])
        if not is_ours:
            self.position = steps, -1  # so that our next call is told where they are by then
            self._node.calls.stand_aside()
            raise PeerError(_MISSED)
        return call


def _checked(outcome: Outcome) -> Outcome:
    kind, text = outcome.fault
    if kind == "disagreement":
        raise ValueError(f"the sites disagree: {text}")
    if kind:
        error = Unfinished(f"a sum could not be finished, since {text}")
        error.is_safe = kind == "safe"
        raise error
    return outcome
