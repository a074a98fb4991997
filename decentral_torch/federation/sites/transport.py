"""The transport for one site, and its exchange, in which any link may fail at any moment."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from decentral_torch.federation.sites.lockstep import Lockstep
from decentral_torch.federation.transport import Label, Message, Valid, Wait
from decentral_torch.gossip import quantiser
from decentral_torch.gossip.wiring import Wiring


class SiteTransport:
    """``opened`` is told when a step begins, and ``closed`` who was in it."""

    window = 4

    def __init__(
        self, lockstep: Lockstep, opened: Callable[[Label], None], closed: Callable[[], None]
    ) -> None:
        self.lockstep, self._opened, self._closed = lockstep, opened, closed
        self.blocks = [range(i, i + 1) for i in range(len(lockstep.node.names))]
        self.agents = self.blocks[lockstep.node.me]
        self._is_open = False

    def width(self, rows: int) -> int:
        return 1 << 19

    def begin(self, label: Label, terms: Label | None) -> None:
        self._opened(label | (terms or {}))
        self._is_open = True

    def post(
        self,
        sends: Sequence[Message],
        receives: Sequence[Message],
        lane: int = 0,
        valid: Valid = None,
    ) -> Wait:
        for peer, tensor in sends:
            self.lockstep.send(peer, tensor)
        return lambda: [p for p, into in receives if not self.lockstep.receive(p, into, valid)]

    def end(self) -> None:
        if self._is_open:
            self._is_open = False
            self._closed()

    def abandon(self) -> None:
        self._is_open = False
        for peer in list(self.lockstep.links):
            self.lockstep.drop(peer, "our step failed")


class SiteExchange:
    """It gives each link's flow in a row of its own, so that one link's share can be undone."""

    def __init__(self, wiring: Wiring, transport: SiteTransport, bits: int | None) -> None:
        self.wiring, self._transport, self._bits, links = wiring, transport, bits, wiring.links
        peers = links.ends.T[~wiring.held.T]
        self._links = list(
            zip(peers.tolist(), links.weights.tolist(), links.slots.tolist(), strict=True)
        )

    def bytes_sent(self, vector: Tensor) -> int:
        size = quantiser.packed_size(vector.shape[1], self._bits) if self._bits else vector.nbytes
        return size * sum(self._transport.lockstep.may_pair(peer) for peer, _, _ in self._links)

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        if self._bits:
            flights = [
                self._quantised(*pair, self._bits) for pair in zip(vectors, references, strict=True)
            ]
        else:
            flights = list(map(self._plain, vectors))
        return lambda: [finish() for finish in flights]

    def _plain(self, vector: Tensor) -> Callable[[], Tensor]:
        flows = self._rows(vector)
        sends = [(peer, vector) for peer, _, _ in self._links]
        wait = self._transport.post(sends, [(peer, flows[slot]) for peer, _, slot in self._links])

        def finish() -> Tensor:
            lost = wait()
            for peer, weight, slot in self._links:
                if peer in lost:
                    flows[slot] = 0
                else:
                    flows[slot].sub_(vector[0]).mul_(-weight)
            return flows

        return finish

    def _quantised(self, vector: Tensor, reference: Tensor, bits: int) -> Callable[[], Tensor]:
        columns, flows = vector.shape[1], self._rows(vector)
        ours = [quantiser.quantise(vector - reference[slot], bits) for _, _, slot in self._links]
        packed = [quantiser.pack(levels, scales, columns, bits) for levels, scales in ours]
        sends = [(peer, message) for (peer, _, _), message in zip(self._links, packed, strict=True)]
        receives = [(peer, torch.empty_like(message)) for peer, message in sends]
        wait = self._transport.post(sends, receives, valid=quantiser.soundness(columns))

        def finish() -> Tensor:
            lost = wait()
            for (peer, weight, slot), own, (_, theirs) in zip(
                self._links, ours, receives, strict=True
            ):
                if peer in lost:
                    flows[slot] = 0
                    continue
                here = quantiser.restore(*own, columns)[0]
                there = quantiser.restore(
                    *quantiser.unpack(theirs, columns, bits, vector.dtype), columns
                )[0]
                torch.sub(here, there, out=flows[slot]).mul_(weight)
                reference[slot].add_(here.add_(there), alpha=0.5)
            return flows

        return finish

    def _rows(self, vector: Tensor) -> Tensor:
        count = len(self._transport.lockstep.node.neighbours)
        make = vector.new_empty if len(self._links) == count else vector.new_zeros
        return make(count, vector.shape[1])
