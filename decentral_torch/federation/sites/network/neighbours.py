"""One live session with each neighbour, and waiting for what arrives on them."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing

from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.network.connections import ConnectionManager
from decentral_torch.federation.sites.network.frames import BadMessage
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.network.session import Session
from decentral_torch.federation.sites.network.waits import Waits

log = logging.getLogger(__name__)

_FIRST_WORD = 2  # seconds of waiting, after which the others are told
_FIRST_NOTICE, _LATER_NOTICES = 5, 60  # and the log


class Neighbours(ConnectionManager):
    def __init__(
        self, roster: Sequence[Entry], me: int, neighbours: Sequence[int], key: Key, timeout: float
    ) -> None:
        super().__init__(roster, me, neighbours, key, timeout)
        self.sessions: dict[int, Session] = {}
        self.interrupted = False
        self.refusal = ""  # why a neighbour will have nothing to do with us
        self.waits = Waits(me)

    def live(self) -> list[Session]:
        return [session for session in self.sessions.values() if session.ended is None]

    def wait(self, done: Callable[[], object], whom: Callable[[], list[int]], most: float) -> bool:
        """Whether it came about in time, which starts anew whenever a transfer gets on.

        The log says whom we are waiting for, and why.
        """
        with closing(Vigil(self, whom)) as vigil:
            return vigil.until(done, most)

    def cut_as_late(self, sites: Sequence[int]) -> None:
        raise NotImplementedError

    def check_sites(self, named: Sequence[int]) -> None:
        if not all(0 <= site < len(self.names) for site in named):
            raise BadMessage("the number of a site that our roster lacks")

    def broadcast(self, messages: Sequence[bytes]) -> None:
        for session, raw in itertools.product(self.live(), messages):
            session.send(raw)

    def is_chosen(self, session: Session) -> bool:
        return session is self.sessions.get(session.peer)

    def needs_a_call(self, peer: int) -> bool:
        return peer not in self.sessions or self.sessions[peer].ended is not None


class Vigil:
    """One wait as the others and the log are told of it. It may be broken by spells of work."""

    def __init__(
        self, node: Neighbours, whom: Callable[[], list[int]], deadline: float | None = None
    ) -> None:
        self._node = node
        self._whom = whom
        self.started = self._told = time.monotonic()
        self._first_word = self._due = min(_FIRST_WORD, (deadline or math.inf) / 4)
        self._said: list[int] = []
        self._notice = ""

    def idle(self, since: float = 0.0) -> float:
        """The seconds since then, since it began, or since a transfer last got on."""
        moved = (session.pace.moved for session in self._node.live())
        return time.monotonic() - max([since, self.started, *moved])

    def until(self, done: Callable[[], object], most: float) -> bool:
        node = self._node
        while not done():
            if node.refusal:
                raise ValueError(node.refusal)
            idle, waited = self.idle(), time.monotonic() - self.started
            if idle >= most or (node.interrupted and waited >= 1) or node.closed:
                return False
            self._tell(waited, idle)
            node.changed.wait(min(0.2, most, self._first_word))
        return True

    def close(self) -> None:
        if self._said:
            self._node.broadcast(self._node.waits.say([], 0))

    def _tell(self, waited: float, idle: float) -> None:
        node = self._node
        # Ever more rarely, since enough bytes would look like a transfer that gets on.
        if waited >= self._first_word and (
            (awaited := self._whom()) != self._said or waited >= self._due
        ):
            self._said, self._due = awaited, 2 * waited
            node.broadcast(node.waits.say(awaited, 2 * waited))
        now = time.monotonic()
        if min(idle, now - self._told) >= _FIRST_NOTICE:
            unlinked = list(filter(node.needs_a_call, node.neighbours))
            text = node.described(node.waits.causes(self._whom(), unlinked)) or "the others"
            if text != self._notice or now - self._told >= _LATER_NOTICES:
                log.warning("waiting for %s, after %.0f s", text, waited)
                self._notice, self._told = text, now
