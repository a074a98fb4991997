"""Two copies of one site. The one that has a link keeps it, and the later one is told to stop.

A copy that died may seem linked until the timeout. So the newcomer is told only after the linked
one has answered a question that was asked when the newcomer came.
"""

import logging

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Frame, Kind
from decentral_torch.federation.sites.network.neighbours import Neighbours
from decentral_torch.federation.sites.network.session import Session

log = logging.getLogger(__name__)


class Twins:
    def __init__(self, node: Neighbours) -> None:
        self._node = node
        self._proven: dict[int, tuple[Session, str]] = {}  # which link outlived which newcomer

    def turns_away(self, session: Session) -> bool:
        """Whether another copy of that neighbour has the link."""
        node = self._node
        current = node.sessions.get(session.peer)
        if current is None or current.ended is not None or current.copy == session.copy:
            return False
        if self._proven.get(session.peer) == (current, session.copy):
            session.send(frames.encode(Kind.TWIN, what="taken", copy=current.copy))
            node.changed.wait_for(lambda: session.ended, 1)  # so that it reads this
        else:
            current.send(frames.encode(Kind.TWIN, what="question", copy=session.copy))
        node.end(session, "another copy of it has the link")
        return True

    def receive(self, session: Session, frame: Frame) -> None:
        node = self._node
        what, copy = frame.body["what"], frame.body["copy"]
        me, peer = node.names[node.me], node.names[session.peer]
        if what == "question" and not node.closed:
            session.send(frames.encode(Kind.TWIN, what="answer", copy=copy))
        elif what == "answer" and self._proven.get(session.peer) != (session, copy):
            self._proven[session.peer] = session, copy
            log.warning("turned away a second copy of %s, since the first is still running", peer)
        elif what == "taken" and copy < node.copy:
            node.refusal = (
                f"another copy of {me} is running, and is linked to {peer}; stop that one first. "
                f"If you started no other, someone else has {me}'s key"
            )
        if what == "taken":
            node.end(session, "it has a link to another copy of this site")
