"""The transport for agents spread over processes: point to point, neighbours only."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from decentral_torch.gossip.agreement import Agreement, digest
from decentral_torch.gossip.differences import Differences
from decentral_torch.gossip.peers import FIRST_FREE_TAG, PeerError, Peers, Posted
from decentral_torch.gossip.transport import Label


@dataclass
class _Route:
    """What crosses between this process and one other."""

    peer: int
    out: slice | Tensor  # our rows that it needs
    into: slice  # where its rows go among the received ones


@dataclass
class _Flight:
    """One vector on its way: our rows, and those of our neighbours in other processes."""

    own: Tensor
    others: Tensor
    posted: Posted


class Distributed:
    window = 4

    def __init__(self, links: sparse.csr_array, peers: Peers) -> None:
        self.agents = mine = peers.blocks[peers.rank]
        # Every process must cut alike, so this depends on the largest block and not on ours.
        self.width = min(1 << 20, max(1 << 12, (1 << 22) // max(map(len, peers.blocks))))
        self._peers, self._tag = peers, 0
        self._terms: Label | None = None  # until they are sent
        self._agreement: Agreement | None = None  # until it is confirmed
        self._sent = False
        self._routes: list[_Route] = []
        rows = links[mine.start : mine.stop]
        columns = list(mine)
        for peer, block in enumerate(peers.blocks):
            crossing = rows[:, block.start : block.stop].tocoo()
            if peer != peers.rank and crossing.nnz:
                theirs = np.unique(crossing.col) + block.start
                start = len(columns) - len(mine)
                into = slice(start, start + len(theirs))
                self._routes.append(_Route(peer, _selector(np.unique(crossing.row)), into))
                columns.extend(theirs)
        self._received = len(columns) - len(mine)
        self._differences = Differences(sparse.csr_array(rows[:, columns]))
        self._early: dict[Hashable, list[_Flight]] = {}
        # The last step's hints are never collected, and their buffers must outlive the transfer.
        weakref.finalize(self, _land, peers, self._early)

    def begin(self, label: Label, terms: Label) -> None:
        self._tag = self._tag_of(label)
        self._terms = {"the optimizer": self._peers.meeting, **label, **terms}

    def end(self) -> None:
        self._open()  # with nothing to send, the neighbours must still have nothing either
        self._agree()
        self._sent = False

    def abandon(self) -> None:
        if self._sent:
            self._peers.give_up()
        self._terms = self._agreement = None

    def exchange(self, key: Hashable, vectors: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        self._open()
        early = self._early.pop(key, [])
        self._peers.wait(*(flight.posted for flight in early))
        kept = []
        for flight, vector in zip(early, vectors, strict=False):
            if (flight.own.shape, flight.own.dtype) != (vector.shape, vector.dtype):
                break
            kept.append(flight)
        amend = self._confirm(kept, vectors) if kept else list
        fresh = [self._launch(vector) for vector in vectors[len(kept) :]]

        def finish() -> list[Tensor]:
            self._agree()
            flights = amend() + fresh
            self._peers.wait(*(flight.posted for flight in flights))
            return [self._differences(flight.own, flight.others) for flight in flights]

        return finish

    def anticipate(self, label: Label, key: Hashable, vectors: Sequence[Tensor]) -> None:
        if key not in self._early:
            self._tag = self._tag_of(label)
            # A lost peer is reported by the next exchange; this step is whole.
            with contextlib.suppress(PeerError):
                self._early[key] = [self._launch(vector.clone()) for vector in vectors]

    def _tag_of(self, label: Label) -> int:
        return FIRST_FREE_TAG + 2 * (digest({"meeting": self._peers.meeting, **label}) >> 3)

    def _open(self) -> None:
        if self._terms is not None:
            terms, self._terms, self._sent = self._terms, None, True
            self._agreement = Agreement(self._peers, [r.peer for r in self._routes], terms)

    def _agree(self) -> None:
        if self._agreement is not None:
            self._agreement.confirm()
            self._agreement = None

    def _launch(self, vector: Tensor) -> _Flight:
        others = vector.new_empty(self._received, vector.shape[1])
        return self._post(vector, others, self._routes, self._routes)

    def _post(self, own: Tensor, others: Tensor, to: list[_Route], back: list[_Route]) -> _Flight:
        sends = [(route.peer, own[route.out].contiguous()) for route in to]
        receives = [(route.peer, others[route.into]) for route in back]
        return _Flight(own, others, self._peers.post(sends, receives, self._tag))

    def _confirm(
        self, early: list[_Flight], vectors: Sequence[Tensor]
    ) -> Callable[[], list[_Flight]]:
        """Send again whatever was edited since it left early, so that the numbers never change."""
        pairs = list(zip(early, vectors, strict=False))
        # Several times quicker than torch.equal, and the early copy is of no more use.
        edited = any(any(flight.own.sub_(vector).aminmax()) for flight, vector in pairs)
        ours = torch.tensor([edited], dtype=torch.uint8)
        theirs = [(route.peer, torch.empty_like(ours)) for route in self._routes]
        asked = self._peers.post(
            [(route.peer, ours) for route in self._routes], theirs, self._tag + 1
        )

        def amend() -> list[_Flight]:
            self._peers.wait(asked)
            to = self._routes if edited else []
            back = [route for route, (_, flag) in zip(self._routes, theirs, strict=True) if flag]
            return [self._post(vector, flight.others, to, back) for flight, vector in pairs]

        return amend


def _selector(rows: np.ndarray) -> slice | Tensor:
    """A slice where the rows are adjacent, since that sends without a copy."""
    adjacent = rows[-1] - rows[0] == len(rows) - 1
    return slice(int(rows[0]), int(rows[-1]) + 1) if adjacent else torch.tensor(rows).long()


def _land(peers: Peers, early: dict[Hashable, list[_Flight]]) -> None:
    with contextlib.suppress(PeerError):
        peers.wait(*(flight.posted for each in early.values() for flight in each))
