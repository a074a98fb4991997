"""A site stays until its neighbours have the last outcome, since they may need it from here."""

from __future__ import annotations

import time
from typing import Any

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.federation.sites.network.neighbours import Neighbours
from decentral_torch.federation.sites.network.session import Session


class Shutdown:
    """It changes only under the node's lock."""

    def __init__(self, node: Neighbours) -> None:
        self._node = node
        self._done: dict[int, list[int]] = {}  # neighbours' marks
        self._leaving: dict[int, list[int]] = {}  # of those that wait for us to reach theirs

    def linger(self, mark: list[int], present: list[int], since: float) -> None:
        node = self._node
        asked = set[Session]()

        def unsure() -> list[int]:
            for session in set(node.live()) - asked:
                session.send(frames.encode(Kind.DONE, mark=mark, leaving=True))
                asked.add(session)
            there = [p for p in present if p in node.sessions and not node.sessions[p].has_left]
            return [peer for peer in there if self._done.get(peer, []) < mark]

        left = since + node.timeout - time.monotonic()
        node.wait(lambda: left <= 0 or not unsure(), unsure, left)

    def receive(self, peer: int, said: dict[str, Any]) -> None:
        self._done[peer] = said["mark"]
        self._leaving |= {peer: said["mark"]} if said["leaving"] else {}

    def release(self, mark: list[int]) -> None:
        """Those who were waiting for us to get this far."""
        for peer in [peer for peer, theirs in self._leaving.items() if theirs <= mark]:
            del self._leaving[peer]
            self._node.sessions[peer].send(frames.encode(Kind.DONE, mark=mark, leaving=False))
