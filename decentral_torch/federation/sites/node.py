"""This site: it picks each neighbour's session, and hands every frame to the part that reads it."""

import logging
import time
from collections.abc import Sequence
from functools import partial

from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.masks import Masks
from decentral_torch.federation.sites.membership.announcements import Announcements
from decentral_torch.federation.sites.membership.blobs import BlobStore
from decentral_torch.federation.sites.membership.twins import Twins
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind, Position
from decentral_torch.federation.sites.network.neighbours import Neighbours
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.network.session import Session
from decentral_torch.federation.sites.signatures import Signatures
from decentral_torch.federation.sites.sums.calls import Calls

log = logging.getLogger(__name__)


class Node(Neighbours):
    def __init__(
        self, roster: Sequence[Entry], me: int, neighbours: Sequence[int], key: Key, timeout: float
    ) -> None:
        super().__init__(roster, me, neighbours, key, timeout)
        signatures = Signatures([entry.certificate for entry in roster], key)
        self.facts = Announcements(self.names, self.names[me], signatures)
        self.masks = Masks(roster, me, key)
        self.calls = Calls(self, self.masks)
        self.blobs = BlobStore(self)
        self._twins = Twins(self)
        self.position: Position | None = None  # the last that was opened, once gossip has begun
        self.fresh = True  # no step has used a link since this site was last alone
        self.listen()
        self.call()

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
            while not self.changed.wait_for(lambda: not self.live(), self.timeout):
                moved = max(session.pace.moved for session in self.live())
                if self.interrupted or time.monotonic() - moved >= self.timeout:
                    break
        self.hang_up()

    def end(self, session: Session, reason: str, level: int = logging.WARNING) -> None:
        with self.changed:
            if session.ended is not None:
                return
            super().end(session, reason)
            if self.is_chosen(session) and not self.closed:
                what = "lost the link to %s: %s" if level > logging.INFO else "%s %s"
                log.log(level, what, self.names[session.peer], reason)
                self.fresh |= not any(each.in_use for each in self.live())
                self.calls.links_changed()

    def cut_as_late(self, sites: Sequence[int]) -> None:
        for session in self.live():
            if session.peer in sites:
                self.late.add(session.peer)
                self.end(session, "is left out until its next call", logging.INFO)

    def receive(self, session: Session, frame: Frame) -> None:
        if frame.kind is Kind.TWIN and session.hello:
            self._twins.receive(session, frame)
        elif not self.is_chosen(session):
            self._greet(session, frame)
        elif frame.kind is Kind.WAITING:
            self.check_sites([frame.body["site"], *frame.body["whom"]])
            self.broadcast(self.waits.take(frame.body))
        elif frame.kind is Kind.FACTS:
            self.broadcast(self.facts.take(frame.body, partial(self._distrust, session.peer)))
        elif frame.kind in frames.OF_CALLS:
            self.calls.receive(session, frame)
        elif frame.kind in frames.OF_BLOBS:
            self.blobs.receive(session, frame)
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

    def _distrust(self, relay: int, site: int) -> None:
        trouble = (
            f"its words, as {self.names[relay]} passed them on, are not signed by the key that our "
            "roster has for it; the rosters differ, or a site on the way is faulty"
        )
        if self.troubles.get(site) != trouble:
            self.troubles[site] = trouble
            log.warning("ignored %s: %s", self.names[site], trouble)

    def _greet(self, session: Session, frame: Frame) -> None:
        """Both ends may call at once, so the one whose name sorts first picks the stream."""
        peer = session.peer
        we_choose = self.names[self.me].casefold() < self.names[peer].casefold()
        if frame.kind is not Kind.HELLO and (frame.kind is not Kind.ACCEPT or we_choose):
            super().receive(session, frame)
        if self._twins.turns_away(session):
            return
        current = self.sessions.get(peer)
        if self.closed or (we_choose and current and current.ended is None):
            self.end(session, "there is a link already")
        elif we_choose or frame.kind is Kind.ACCEPT:
            if current:
                self.end(current, "it connected anew")
            if session.hello and session.hello.get("is_late"):
                self.calls.be_late()
            self.late.discard(peer)
            self.sessions[peer] = session
            self.troubles.pop(peer, None)
            log.info("Linked to %s", self.names[peer])
            accept = [frames.encode(Kind.ACCEPT)] if we_choose else []
            for raw in [*accept, *self.facts.everything(), *self.blobs.offers()]:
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
