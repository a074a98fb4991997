"""A site's end of its connections: it listens, keeps calling, and knows why a call fails."""

import logging
import secrets
import threading
import time
import zlib
from collections.abc import Iterator, Sequence

from decentral_torch.checks import listing
from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.network import frames, routes, streams
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind
from decentral_torch.federation.sites.network.pace import WIDEST
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.network.session import Session

log = logging.getLogger(__name__)

_FIRST_PATIENCE, _LATER_PATIENCE = 6, 20  # seconds for each layer of a call
_KEY_REFUSED = (
    "it does not accept our key, so its roster is stale; send it the line that "
    "`decentral-key --show` prints here"
)


class ConnectionManager:
    """Background threads fill the sessions. Everything here changes only under ``changed``.

    It answers any site that is checking its links, in a session that serves nothing else.
    """

    is_check = False

    def __init__(
        self, roster: Sequence[Entry], me: int, neighbours: Sequence[int], key: Key, timeout: float
    ) -> None:
        self.names = [e.name for e in roster]
        self.me = me
        # It tells this from another that runs with the same key. The earlier one sorts first.
        self.copy = f"{time.time_ns():020d}-{secrets.token_hex(8)}"
        self.neighbours = list(neighbours)
        self.roster = roster
        self._key = key
        self.timeout = timeout
        self.changed = threading.Condition()
        self.closed = False
        self.troubles = {
            peer: f"it has no address, so it must call us at {roster[me].address}; if it is "
            "running, its own log says what stops it"
            for peer in neighbours
            if not roster[peer].address
        }
        self.late: set[int] = set()  # neighbours to be told so in our next greeting
        self._opened: set[Session] = set()
        self._router = routes.Router(roster, roster[me].proxy)
        self._server = None

    def listen(self) -> None:
        if self.roster[self.me].address:
            me = self.roster[self.me]
            self._server = streams.listen(me, self._key, self.roster, self, self.timeout)

    def call(self) -> None:
        for peer in self.neighbours:
            if self.roster[peer].address:
                streams.in_background(self._keep_calling, peer)

    def hang_up(self) -> None:
        with self.changed:
            self.closed = True
            for session in list(self._opened):
                self.end(session, "we are leaving")
        if self._server:
            self._server.stop(None).wait(5)

    def described(self, peers: Sequence[int]) -> str:
        troubles = {peer: f" ({trouble})" for peer, trouble in dict(self.troubles).items()}
        return listing((self.names[peer] + troubles.get(peer, "") for peer in peers), 20)

    def open(self, peer: int, inbound: bool, is_check: bool) -> Session | None:
        if not (is_check or self.is_check or peer in self.neighbours):
            log.warning("turned away %s, which is no neighbour in this graph", self.names[peer])
            return None
        session = Session(peer, self.changed, self.names[peer], self.timeout)
        session.role = inbound, is_check
        hello = {"version": frames.VERSION, "check": self.is_check, "copy": self.copy}
        hello["is_late"] = peer in self.late
        session.send(frames.encode(Kind.HELLO, **hello))
        with self.changed:
            for earlier in [s for s in self._opened if (s.peer, s.role) == (peer, session.role)]:
                if not self.is_chosen(earlier):
                    self.end(earlier, "it called again")
            self._opened.add(session)
        return session

    def read(self, session: Session, incoming: Iterator[bytes]) -> None:
        try:
            for raws in session.incoming(incoming):
                arrived = list(map(frames.decode, raws))
                with self.changed:
                    for frame in arrived:
                        if session.ended is not None:
                            return
                        self._take(session, frame)
                    self.changed.notify_all()
        except BadMessage as error:
            self.reject(session, error)

    def reject(self, session: Session, error: BadMessage) -> None:
        with self.changed:
            if not self.is_chosen(session) and not self.is_check:
                log.warning("turned away %s: it sent %s", self.names[session.peer], error)
            self.end(session, f"it sent {error}")
            session.inbox.clear()

    def end(self, session: Session, reason: str) -> None:
        with self.changed:
            self._opened.discard(session)
            if session.ended is None:
                session.end(reason)

    def receive(self, session: Session, frame: Frame) -> None:
        raise BadMessage(f"a {frame.kind.name.lower()} message before its greeting")

    def is_chosen(self, session: Session) -> bool:
        """Whether it is the one that serves its neighbour."""
        raise NotImplementedError

    def needs_a_call(self, peer: int) -> bool:
        raise NotImplementedError

    def serve_check(self, session: Session, frame: Frame) -> None:
        if frame.kind is Kind.HELLO:
            session.send(frames.encode(Kind.ROSTER, sites=self.outline()))
        elif frame.kind is Kind.ECHO:
            if not 0 <= frame.body["size"] <= frames.PIECE or session.pace.queued > WIDEST:
                raise BadMessage("a wish for too many bytes")
            session.send(bytes([Kind.FILLER]) + bytes(frame.body["size"]))
        elif frame.kind is Kind.BYE:
            self.end(session, "it is checking its links, and has not begun")

    def outline(self) -> list[list[object]]:
        return [[e.name, zlib.crc32(e.certificate), bool(e.address)] for e in self.roster]

    def _take(self, session: Session, frame: Frame) -> None:
        if frame.kind is Kind.HELLO and session.hello is None:
            self._take_greeting(session, frame)
        if session.hello and (self.is_check or session.hello.get("check")):
            self.serve_check(session, frame)
        else:
            self.receive(session, frame)

    def _take_greeting(self, session: Session, frame: Frame) -> None:
        session.hello = frame.body
        if (version := frame.body["version"]) != frames.VERSION:
            self.changed.wait_for(lambda: session.ended, 0.5)  # so that it reads our greeting too
            fault = (
                f"format {version}, and this release speaks {frames.VERSION}, so it has another "
                "version; install the same release everywhere"
            )
            self.troubles[session.peer] = f"it sent {fault}"
            raise BadMessage(fault)

    def _keep_calling(self, peer: int) -> None:
        entry = self.roster[peer]
        pause = 0.05
        patience = _FIRST_PATIENCE
        refusals = 0
        while not self.closed:
            started = time.monotonic()
            try:
                route = self._router.find(entry, patience)
                if self.closed or not (session := self.open(peer, False, self.is_check)):
                    return
                trouble = streams.call(session, entry, route, self._key, self, self.timeout)
                # TLS tells a caller nothing when its key is refused. Once may be a restart.
                refusals = refusals + 1 if trouble is None else 0
                trouble = trouble or (_KEY_REFUSED if refusals > 1 else "its connection broke")
            except routes.Trouble as error:
                trouble = str(error)
                refusals = 0
                patience = _LATER_PATIENCE if time.monotonic() - started > patience else patience
            if self.needs_a_call(peer):
                self.troubles[peer] = f"{entry.address}: {trouble}"
            while not (self.needs_a_call(peer) or self.closed):
                time.sleep(0.1)  # and not on the condition, which every message signals
            pause = 0.05 if time.monotonic() - started > 5 else min(2 * pause, 2, self.timeout / 4)
            time.sleep(pause)
