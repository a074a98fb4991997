"""The roll call. When its links change, a site begins a new epoch, and all report where they are.

A site that has reported uses nothing of an earlier epoch again, so its report stays true.
"""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable, Iterable
from typing import Any

from decentral_torch.federation.sites.masks import Masks
from decentral_torch.federation.sites.membership.views import Report, View
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Frame, Kind, Piece
from decentral_torch.federation.sites.network.neighbours import Neighbours
from decentral_torch.federation.sites.network.session import Session


class RollCall:
    """It changes only under the node's lock."""

    def __init__(
        self, node: Neighbours, masks: Masks, standing: Callable[[], dict[str, Any]]
    ) -> None:
        self._node = node
        self._masks = masks
        self._standing = standing
        self.epoch = 0
        self.view: View | None = None  # until all reports of this epoch are in
        self.views: dict[str, View] = {}  # for finishing what was begun in them
        self.admitted: set[int] | None = None  # the neighbours that count; None for all
        self._stint = secrets.token_hex(8)  # while it lasts, our numbers for a call stay the same
        self._reports: dict[int, Report] = {}
        self._reported: list[Any] = []

    def missing(self) -> list[int]:
        """Those that should have reported by now."""
        reports = self._reports
        reached = [self._node.me] if self.epoch else []
        for site in reached:
            linked = [peer for peer in reports[site]["links"] if peer in reports]
            reached += [p for p in linked if p not in reached and site in reports[p]["links"]]
        return sorted({peer for site in reached for peer in reports[site]["links"]} - set(reports))

    def refresh(self) -> None:
        """Begin an epoch, unless our last report still has our links."""
        if self._links() != self._reported or not self.epoch:
            self.begin()

    def stand_aside(self) -> None:
        self.admitted = set()
        self.views = {}
        self._stint = secrets.token_hex(8)
        self.begin()

    def begin(self, epoch: int | None = None) -> None:
        self.epoch = epoch or self.epoch + 1
        self.view = None
        self._reports = {}
        self._reported = self._links()
        ours = {"site": self._node.me, "epoch": self.epoch, "nonce": secrets.token_hex(16)}
        ours["links"] = sorted(session.peer for session, counts in self._reported if counts)
        ours |= {"key": self._masks.key, "signature": self._masks.signature}
        ours |= {"views": list(self.views), "stint": self._stint, **self._standing()}
        self._take(json.loads(json.dumps(ours)), None)

    def receive(self, session: Session, frame: Frame) -> None:
        report = frame.body
        tried = report["tried"] or {"sites": [], "members": []}
        named = [report["site"], *report["links"], *tried["sites"], *tried["members"]]
        self._node.check_sites(named)
        if not self._masks.is_genuine(report["site"], report["key"], report["signature"]):
            whose = self._node.names[report["site"]]
            raise BadMessage(f"a key for masks that {whose} did not sign for this roster")
        if report["epoch"] > self.epoch:
            self.begin(report["epoch"])
        if report["epoch"] == self.epoch and report["site"] not in self._reports:
            self._take(report, session)
        elif report["epoch"] == self.epoch and report != self._reports[report["site"]]:
            self.begin()  # of a site that has started again
        self.refresh()

    def is_current(self, about: dict[str, Any]) -> bool:
        """Whether a message belongs to our view. Its sender's reports came ahead of it."""
        if about["epoch"] == self.epoch and not (self.view and self.view.id == about["view"]):
            self.begin()
        return bool(about["epoch"] == self.epoch)

    def say(self, peer: int, kind: Kind, size: int = 0, **words: Any) -> None:
        """To a neighbour in the view. So many bytes are to ``follow``."""
        assert self.view
        about = {"epoch": self.epoch, "view": self.view.id, "size": size}
        self._send(peer, [frames.encode(kind, **about, **words)])

    def follow(self, peer: int, data: Any, cut: bool = True) -> list[Piece]:
        data = memoryview(data)
        most = frames.PIECE if cut else len(data) or 1
        pieces = [Piece(data[i : i + most]) for i in range(0, len(data), most)]
        self._send(peer, pieces)
        return pieces

    def _send(self, peer: int, messages: Iterable[bytes | Piece]) -> None:
        session = self._node.sessions[peer]
        for raw in messages if any(session is each for each, _ in self._reported) else ():
            session.send(raw)

    def _links(self) -> list[tuple[Session, bool]]:
        admitted = self._node.neighbours if self.admitted is None else self.admitted
        return [(session, session.peer in admitted) for session in self._node.live()]

    def _take(self, report: Report, source: Session | None) -> None:
        self._reports[report["site"]] = report
        raw = frames.encode(Kind.REPORT, **report)
        for session in self._node.live():
            if session is not source:
                session.send(raw)
        if self.view is None and not self.missing():
            view = self.view = View(self._reports, self._node.me)
            self.views[view.id] = view
