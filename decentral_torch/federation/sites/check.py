"""``decentral-check``: tests a site's links with no data, against sites that wait or check too."""

import argparse
import logging
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from decentral_torch.checks import listing, real
from decentral_torch.federation.sites.keys import Key
from decentral_torch.federation.sites.network import frames, roster, routes
from decentral_torch.federation.sites.network.connections import ConnectionManager
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind
from decentral_torch.federation.sites.network.pace import rate
from decentral_torch.federation.sites.network.roster import Entry
from decentral_torch.federation.sites.network.session import Session

_TIMEOUT = 20.0
_LONGEST_TURN = 300  # for a neighbour that is measuring its other links first
_SIZES = [1 << power for power in range(15, 24)]


class Figures(NamedTuple):
    seconds: float  # of a round trip
    out: float  # bytes a second
    back: float


class Check(ConnectionManager):
    is_check = True

    def __init__(self, entries: Sequence[Entry], me: int, peers: Sequence[int], key: Key) -> None:
        super().__init__(entries, me, peers, key, _TIMEOUT)
        self.figures: dict[int, Figures] = {}
        self.stale: dict[int, str] = {}
        self._greeted: list[Session] = []

    def run(self, wait: float) -> None:
        """Until each link is measured, or for ``wait`` seconds."""
        end = time.monotonic() + wait
        try:
            self._listen_unless_running()
            self.call()
            with self.changed:
                while True:
                    live = [session for session in self._greeted if session.ended is None]
                    deadline = end + _LONGEST_TURN if live else end
                    if due := next(filter(self._is_ours_to_measure, live), None):
                        self._measure(due)
                    elif not self.missing() or time.monotonic() > deadline:
                        return
                    else:
                        self._greeted = live
                        self.changed.wait(0.1)
        finally:
            self.hang_up()

    def missing(self) -> list[int]:
        return [peer for peer in self.neighbours if peer not in self.figures]

    def is_chosen(self, session: Session) -> bool:
        return False

    def needs_a_call(self, peer: int) -> bool:
        return peer not in self.figures

    def serve_check(self, session: Session, frame: Frame) -> None:
        super().serve_check(session, frame)
        if frame.kind is Kind.ROSTER:
            self.stale[session.peer] = _difference(self.outline(), frame.body["sites"])
            self._greeted.append(session)
        elif frame.kind is Kind.FILLER and self._is_ours_to_measure(session):
            session.deliver(frame)
        elif frame.kind is Kind.FIGURES:
            if min(figures := frame.body["figures"]) <= 0:
                raise BadMessage("misshapen figures")
            self.figures[session.peer] = Figures(figures[0], figures[2], figures[1])

    def _listen_unless_running(self) -> None:
        me = self.roster[self.me]
        try:
            self.listen()
        except ValueError as error:
            port = str(me.listen or me.address).rpartition(":")[2]
            places = {me.listen or me.address, f"localhost:{port}"}
            if not any(_answers(me._replace(address=place)) for place in places):
                raise error from None
            print(f"{me.name} is running here already, so only the calls out are tested")
            self.neighbours = [peer for peer in self.neighbours if self.roster[peer].address]

    def _is_ours_to_measure(self, session: Session) -> bool:
        """Of two checks, one measures for both, so that neither slows the other."""
        is_first = self.roster[self.me].certificate < self.roster[session.peer].certificate
        return is_first or not (session.hello or {}).get("check")

    def _measure(self, session: Session) -> None:
        def trip(out: int = 0, back: int = 0) -> float:
            began = time.perf_counter()
            echoes = _pieces(back) or [0]
            for size in _pieces(out):
                session.send(bytes([Kind.FILLER]) + bytes(size))
            for size in echoes:
                session.send(frames.encode(Kind.ECHO, size=size))
            self.changed.wait_for(lambda: len(session.inbox) >= len(echoes) or session.ended, 60)
            if len(session.inbox) < len(echoes):
                raise ConnectionError(session.ended or "it fell silent")
            while session.inbox:
                session.pop()
            return time.perf_counter() - began

        try:
            if session.peer not in self.figures:
                seconds = min(trip() for _ in range(5))
                out = _bandwidth(lambda size: trip(out=size), seconds)
                back = _bandwidth(lambda size: trip(back=size), seconds)
                self.figures[session.peer] = Figures(seconds, out, back)
            session.send(frames.encode(Kind.FIGURES, figures=self.figures[session.peer]))
            session.send(frames.encode(Kind.BYE))
            self.changed.wait_for(lambda: session.ended, 5)
        except ConnectionError as error:
            self.troubles[session.peer] = f"the link opens, and fails under load: {error}"
        self.end(session, self.troubles.get(session.peer, "it is measured"))


def _pieces(size: int) -> list[int]:
    return [min(frames.PIECE, size - start) for start in range(0, size, frames.PIECE)]


def _bandwidth(trip: Callable[[int], float], round_trip: float) -> float:
    """More and more is sent, until it takes a second, so a slow link is not held for long."""
    for size in _SIZES:
        if (seconds := max(trip(size) - round_trip, 1e-6)) > max(1, 5 * round_trip):
            break
    return size / seconds


def _answers(entry: Entry) -> bool:
    try:
        return bool(routes.Router([], None).find(entry, 3))
    except routes.Trouble:
        return False


def _difference(ours: list[Any], theirs: list[Any]) -> str:
    """Addresses may differ from copy to copy, as long as they give the same graph."""
    here, there = ({name: key for name, key, _ in each} for each in (ours, theirs))
    if odd := sorted(here.keys() ^ there.keys()):
        return f"only one of the two rosters has {listing(odd)}"
    if odd := [name for name in here if here[name] != there[name]]:
        return f"the two rosters have different keys for {listing(odd)}"
    lists = (
        {n: Entry(n, "x" if has else "", b"") for n, _, has in sorted(e)} for e in (ours, theirs)
    )
    if len({roster.working_graph(each).links.summary for each in lists}) > 1:
        odd = [name for name, key, has in ours if [name, key, has] not in theirs]
        return f"only one of the two rosters has an address for {listing(odd)}"
    return ""


def _prepared(arguments: argparse.Namespace) -> Check:
    own = arguments.key or f"{arguments.site}.key", arguments.listen, arguments.proxy
    entries, key = roster.read_as(arguments.roster, arguments.site, *own)
    listed = list(entries.values())
    me = list(entries).index(arguments.site)
    roster.check_graph(listed, graph := roster.working_graph(entries))
    peers = graph.links.weights[[me]].indices.tolist()
    if arguments.all:
        peers = [i for i, e in enumerate(listed) if i != me and (e.address or listed[me].address)]
    return Check(listed, me, sorted(peers), key)


def _print(check: Check) -> bool:
    for peer in sorted({*check.neighbours, *check.figures}):
        if stale := check.stale.get(peer):
            found = f"FAILS: {stale}; one of them is stale"
        elif figures := check.figures.get(peer):
            speeds = f"{rate(figures.out)} out, {rate(figures.back)} in"
            found = f"works; round trip {1e3 * figures.seconds:,.1f} ms, bandwidth {speeds}"
        else:
            found = f"FAILS: {check.troubles.get(peer, 'silence, even on looking up its name')}"
        print(f"{check.names[peer]}: {found}")
    return not check.missing() and not any(check.stale.values())


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="decentral-check",
        description="Test a site's links. The other ends must be in a run, or checking too.",
    )
    parser.add_argument("roster")
    parser.add_argument("site", help="this site's name")
    parser.add_argument("key", nargs="?", help="its secret key's file; SITE.key by default")
    parser.add_argument("--key", dest="named_key", help=argparse.SUPPRESS)
    parser.add_argument("--listen", help="the host:port to bind, as in backend.listen")
    parser.add_argument("--proxy", help="http://user@host:port, as in backend.proxy")
    parser.add_argument("--wait", type=float, default=15, help="seconds for the others (15)")
    parser.add_argument("--all", action="store_true", help="every site, and not only neighbours")
    arguments, strange = parser.parse_known_args()
    if strange:  # which argparse would repeat, with any password
        parser.error("there is an unknown argument")
    arguments.key = arguments.key or arguments.named_key
    logging.basicConfig(format="%(message)s", level=logging.INFO, stream=sys.stdout)
    try:
        check = _prepared(arguments)
        check.run(real("--wait", arguments.wait, positive=True))
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        pass
    sys.exit(0 if _print(check) else 1)
