"""One live session with each neighbour, and waiting for what arrives on them."""

import itertools
import logging
import time
from collections.abc import Callable, Sequence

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
        started = told = time.monotonic()
        last = ""
        said: list[int] = []
        due: float = _FIRST_WORD
        try:
            while not done():
                if self.refusal:
                    raise ValueError(self.refusal)
                now = time.monotonic()
                waited = now - started
                idle = now - max([started, *(session.pace.moved for session in self.live())])
                if idle >= most or (self.interrupted and waited >= 1) or self.closed:
                    return False
                # Ever more rarely, since enough bytes would look like a transfer that gets on.
                if waited >= _FIRST_WORD and ((awaited := whom()) != said or waited >= due):
                    said, due = awaited, 2 * waited
                    self.broadcast(self.waits.say(said, 2 * waited))
                if min(idle, now - told) >= _FIRST_NOTICE:
                    text = self.described(self._causes(whom())) or "the others"
                    if text != last or now - told >= _LATER_NOTICES:
                        log.warning("waiting for %s, after %.0f s", text, waited)
                        last, told = text, now
                self.changed.wait(min(0.2, most))
            return True
        finally:
            if said:
                self.broadcast(self.waits.say([], 0))

    def _causes(self, awaited: list[int]) -> list[int]:
        return self.waits.causes(awaited, list(filter(self.needs_a_call, self.neighbours)))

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
