"""The exchange of whole vectors. An agent's row goes once to each process that needs it."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from decentral_torch.federation.base import PeerError
from decentral_torch.federation.transport import Transport, Wait
from decentral_torch.gossip.differences import Differences
from decentral_torch.gossip.wiring import Route, Wiring


@dataclass
class _Flight:
    """One vector on its way: our rows, and those of our neighbours in other processes."""

    own: Tensor
    others: Tensor
    wait: Wait


class PlainExchange:
    def __init__(self, wiring: Wiring, transport: Transport) -> None:
        self.wiring = wiring
        self._transport = transport
        self._routes = wiring.routes
        self._early: dict[Hashable, list[_Flight]] = {}
        self._anticipates = False

    @cached_property
    def _differences(self) -> Differences:
        wiring = self.wiring
        table = self.wiring.agents + self.wiring.received
        return Differences(wiring.rows, wiring.links.weights, wiring.agents, table)

    def bytes_sent(self, vector: Tensor) -> int:
        return self.wiring.ends_up * vector.shape[1] * vector.element_size()

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        if not (self._routes or self.wiring.apart):
            return lambda: [self._differences(vector) for vector in vectors]
        early = self._early.pop(key, [])
        kept = []
        for flight in early:
            flight.wait()
        for flight, vector in zip(early, vectors, strict=False):
            if (flight.own.shape, flight.own.dtype) != (vector.shape, vector.dtype):
                break
            kept.append(flight)
        amend = self._confirm(kept, vectors) if kept else list
        fresh = [self._launch(vector) for vector in vectors[len(kept) :]]

        def finish() -> list[Tensor]:
            return list(map(self._landed, amend() + fresh))

        return finish

    def _landed(self, flight: _Flight) -> Tensor:
        wiring = self.wiring
        own = flight.own
        lost = flight.wait()
        if not wiring.apart:
            return self._differences(own, flight.others)
        flows = own.new_zeros(wiring.apart, own.shape[1])
        for route, weight, slot in zip(self._routes, *wiring.links[1:], strict=True):
            if route.peer not in lost:
                torch.sub(own[0], flight.others[route.into.start], out=flows[slot]).mul_(weight)
        return flows

    def anticipate(self, key: Hashable, vectors: Sequence[Tensor]) -> None:
        """Hint at how the next exchange under ``key`` will open. A wrong hint costs only time."""
        if not self._routes or key in self._early:
            return
        if not self._anticipates:
            # The last hints are never collected, and their buffers must outlive the transfer.
            weakref.finalize(self, _land, self._early)
            self._anticipates = True
        # A lost peer is reported by the next exchange; this step is whole.
        with contextlib.suppress(PeerError):
            self._early[key] = [self._launch(vector.clone()) for vector in vectors]

    def _launch(self, vector: Tensor) -> _Flight:
        others = vector.new_empty(self.wiring.received, vector.shape[1])
        return self._post(vector, others, self._routes, self._routes)

    def _post(self, own: Tensor, others: Tensor, to: list[Route], back: list[Route]) -> _Flight:
        sends = [(route.peer, own[route.out].contiguous()) for route in to]
        receives = [(route.peer, others[route.into]) for route in back]
        return _Flight(own, others, self._transport.post(sends, receives))

    def _confirm(
        self, early: list[_Flight], vectors: Sequence[Tensor]
    ) -> Callable[[], list[_Flight]]:
        """Send again whatever was edited since it left early, so that the numbers never change."""
        pairs = list(zip(early, vectors, strict=False))
        # Several times quicker than torch.equal, and the early copy is of no more use.
        edited = any(any(flight.own.sub_(vector).aminmax()) for flight, vector in pairs)
        ours = torch.tensor([edited], dtype=torch.uint8)
        theirs = [(route.peer, torch.empty_like(ours)) for route in self._routes]
        answered = self._transport.post([(route.peer, ours) for route in self._routes], theirs, 1)

        def amend() -> list[_Flight]:
            answered()
            to = self._routes if edited else []
            back = [route for route, (_, flag) in zip(self._routes, theirs, strict=True) if flag]
            return [self._post(vector, flight.others, to, back) for flight, vector in pairs]

        return amend


def _land(early: dict[Hashable, list[_Flight]]) -> None:
    with contextlib.suppress(PeerError):
        for flight in (flight for flights in early.values() for flight in flights):
            flight.wait()
