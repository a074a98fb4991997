"""This site: one live session with each neighbour, made again whenever it ends."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from decentral_torch.checks import listing
from decentral_torch.federation.sites import frames, streams
from decentral_torch.federation.sites.calls import Calls
from decentral_torch.federation.sites.facts import Facts
from decentral_torch.federation.sites.frames import BadMessage, Frame, Kind, Position
from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.masks import Masks
from decentral_torch.federation.sites.roster import Entry
from decentral_torch.federation.sites.session import Session

log = logging.getLogger(__name__)

_FIRST_NOTICE, _LATER_NOTICES = 5, 60  # seconds of waiting


class Node:
    """Background threads fill the sessions. Everything here changes only under ``changed``."""

    def __init__(
        self, roster: Sequence[Entry], me: int, neighbours: Sequence[int], key: Key, timeout: float
    ) -> None:
        self.names, self.me, self.neighbours = [e.name for e in roster], me, list(neighbours)
        self.timeout = timeout
        self.changed = threading.Condition()
        self.sessions: dict[int, Session] = {}
        self.facts = Facts(self.names, self.names[me])
        self.masks = Masks(roster, me, key)
        self.calls = Calls(self)
        self.position: Position | None = None  # the last that was opened, once gossip has begun
        self.fresh = True  # no step has used a link since this site was last alone
        self.interrupted = self.closed = False
        self._callers: dict[int, Session] = {}
        self._troubles: dict[int, str] = {}
        self._server = roster[me].address and streams.listen(roster[me], key, roster, self, timeout)
        for peer in neighbours:
            if roster[peer].address:
                streams.in_background(self._keep_calling, peer, roster[peer], key)

    def live(self) -> list[Session]:
        return [session for session in self.sessions.values() if session.ended is None]

    def wait(self, done: Callable[[], object], whom: Callable[[], list[int]], most: float) -> bool:
        """Whether it came about in time. The log says whom we are waiting for."""
        started = time.monotonic()
        notice = started + _FIRST_NOTICE
        while not done():
            now = time.monotonic()
            if now - started >= (min(most, 1) if self.interrupted else most) or self.closed:
                return False
            if now >= notice:
                log.warning("waiting for %s", self.described(whom()) or "the others")
                notice = now + _LATER_NOTICES
            self.changed.wait(min(0.2, most))
        return True

    def described(self, peers: Sequence[int]) -> str:
        troubles = {peer: f" ({trouble})" for peer, trouble in dict(self._troubles).items()}
        return listing((self.names[peer] + troubles.get(peer, "") for peer in peers), 20)

    def check_sites(self, named: Sequence[int]) -> None:
        if not all(0 <= site < len(self.names) for site in named):
            raise BadMessage("the number of a site that our roster lacks")

    def broadcast(self, messages: Sequence[bytes]) -> None:
        for session, raw in itertools.product(self.live(), messages):
            session.send(raw)

    def become_ready(self, steps: int) -> None:
        self.position = (steps, -1)
        for session in self.live():
            self._say_ready(session)

    def close(self) -> None:
        """Neighbours first get everything that was sent, if they are listening."""
        with self.changed:
            if self.closed:
                return
            self.calls.linger()
            self.closed = True
            self.broadcast([frames.encode(Kind.BYE)])
            self.changed.wait_for(lambda: not self.live(), self.timeout)
            for session in [*self.sessions.values(), *self._callers.values()]:
                self.end(session, "we are leaving")
        if self._server:
            self._server.stop(None).wait(5)

    def open(self, peer: int, inbound: bool) -> Session | None:
        if peer not in self.neighbours:
            log.warning("turned away %s, which is no neighbour in this graph", self.names[peer])
            return None
        session = Session(peer, self.changed)
        session.send(frames.encode(Kind.HELLO, version=frames.VERSION))
        with self.changed:
            if inbound:
                earlier, self._callers[peer] = self._callers.get(peer), session
                if earlier and earlier is not self.sessions.get(peer):
                    self.end(earlier, "it called again")
        return session

    def read(self, session: Session, incoming: Iterator[bytes]) -> None:
        try:
            for raw in incoming:
                frame = frames.decode(raw)
                with self.changed:
                    if session.ended is not None:
                        return
                    self._receive(session, frame)
                    self.changed.notify_all()
        except BadMessage as error:
            self.reject(session, error)

    def reject(self, session: Session, error: BadMessage) -> None:
        with self.changed:
            if session is not self.sessions.get(session.peer):
                log.warning("turned away %s: it sent %s", self.names[session.peer], error)
            self.end(session, f"it sent {error}")
            session.inbox.clear()

    def end(self, session: Session, reason: str, level: int = logging.WARNING) -> None:
        with self.changed:
            if session.ended is not None:
                return
            session.end(reason)
            if session is self.sessions.get(session.peer) and not self.closed:
                what = "lost the link to %s: %s" if level > logging.INFO else "%s %s"
                log.log(level, what, self.names[session.peer], reason)
                self.fresh |= not any(each.in_use for each in self.live())
                self.calls.links_changed()

    def _receive(self, session: Session, frame: Frame) -> None:
        if session is not self.sessions.get(session.peer):
            self._greet(session, frame)
        elif frame.kind is Kind.FACTS:
            self.broadcast(self.facts.take(frame.body))
        elif frame.kind in frames.OF_CALLS:
            self.calls.receive(session, frame)
        elif frame.kind is Kind.READY and session.ready is None:
            session.ready = frame
            self._begin_using(session)
        elif frame.kind is Kind.BYE:
            session.has_left = True
            self.end(session, "has finished or stopped", logging.INFO)
        elif frame.kind in (Kind.HELLO, Kind.ACCEPT, Kind.READY) or session.ready is None:
            raise BadMessage(f"a {frame.kind.name.lower()} message out of turn")
        elif not self.closed:
            session.deliver(frame)

    def _greet(self, session: Session, frame: Frame) -> None:
        """Both ends may call at once, so the one whose name sorts first picks the stream."""
        peer = session.peer
        we_choose = self.names[self.me].casefold() < self.names[peer].casefold()
        if frame.kind is Kind.HELLO and frame.body["version"] != frames.VERSION:
            self.changed.wait_for(lambda: session.ended, 0.5)  # so that it reads our greeting too
            fault = (
                f"format {frame.body['version']}, and this release speaks {frames.VERSION}; "
                "install the same release everywhere"
            )
            self._troubles[peer] = f"it sent {fault}"
            raise BadMessage(fault)
        if frame.kind is not Kind.HELLO and (frame.kind is not Kind.ACCEPT or we_choose):
            raise BadMessage(f"a {frame.kind.name.lower()} message before its greeting")
        current = self.sessions.get(peer)
        if self.closed or (we_choose and current and current.ended is None):
            self.end(session, "there is a link already")
        elif we_choose or frame.kind is Kind.ACCEPT:
            if current:
                self.end(current, "it connected anew")
            self.sessions[peer] = session
            self._troubles.pop(peer, None)
            log.info("Linked to %s", self.names[peer])
            for raw in [*[frames.encode(Kind.ACCEPT)] * we_choose, *self.facts.everything()]:
                session.send(raw)
            if self.position is not None:
                self._say_ready(session)
            self.calls.links_changed()

    def _say_ready(self, session: Session) -> None:
        assert self.position
        session.send(frames.encode(Kind.READY, steps=self.position[0], fresh=self.fresh))
        self._begin_using(session)

    def _begin_using(self, session: Session) -> None:
        # Sent at once, from any thread: a neighbour that waited for the end of our step to hear
        # this could be holding up that very step.
        if session.ready and self.position is not None:
            session.in_use = True
            session.send(frames.encode(Kind.AFTER, at=self.position))

    def _keep_calling(self, peer: int, entry: Entry, key: Key) -> None:
        def is_linked() -> bool:
            return peer in self.sessions and self.sessions[peer].ended is None

        pause = 0.05
        while not self.closed:
            started = time.monotonic()
            trouble = streams.call(peer, entry, key, self, self.timeout)
            if not is_linked():
                self._troubles[peer] = f"{entry.address}: {trouble}"
            while is_linked() and not self.closed:
                time.sleep(0.1)  # and not on the condition, which every message signals
            pause = 0.05 if time.monotonic() - started > 5 else min(2 * pause, 2, self.timeout / 4)
            time.sleep(pause)
