"""The update by the compiled kernel, where that covers it. Its messages are the plain twin's."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from decentral_torch.federation.transport import Traffic, Transport, Wait
from decentral_torch.gossip import quantiser
from decentral_torch.gossip.gossip import Rounds
from decentral_torch.gossip.network import Exchange, Network
from decentral_torch.gossip.wiring import Wiring
from decentral_torch.step.gossip_scheme import NeighbourScheme
from decentral_torch.step.kernels import compiled
from decentral_torch.step.kernels.call import REALS, Call, Shape, Tables
from decentral_torch.step.kernels.numbers import Numbers
from decentral_torch.step.screen import are_finite, refuse_outgoing
from decentral_torch.step.state import BlockState, Lane

_KEPT = 1 << 14  # entries of a slice whose messages' room is worth keeping from step to step


class Gradients(NamedTuple):
    """A block's, for one step."""

    unscreened: Tensor | None = None  # as a matrix, unless they are known to be finite
    starts: Tensor | None = None  # where the kernel finds those that are not in the matrix
    scattered: Sequence[Tensor] = ()  # which must live as long


class Fused:
    def __init__(self, method: NeighbourScheme, network: Network) -> None:
        self._method = method
        self._transport = network.transport
        self._share = max(1, len(network.held)) if method.between_sites else 1
        # Those of a fixed graph, or of a short cycle, are made once.
        self._tables = lru_cache(2 if method.faults.any else 64)(Tables)

    def covers(self, values: Tensor) -> bool:
        """The first answer for a type compiles the kernel, or loads it."""
        if not (self._method.fuses and values.is_cpu and values.dtype in REALS):
            return False
        return compiled.kernel(REALS[values.dtype]) is not None

    def read(self, block: BlockState) -> Gradients:
        """Its gradients for this step. Large scattered ones are not copied, if they are finite."""
        part, call = block.whole, block.whole.call  # the last step's job knows where they lie
        if not self._method.bits and (grads := block.block.scattered()):
            starts = _starts(block, grads)
            if (call and call.finds_finite(part, starts)) or are_finite(grads):
                return Gradients(starts=starts, scattered=grads)
        matrix = block.block.for_step()
        return Gradients() if call and call.finds_finite(part, None) else Gradients(matrix)

    def update(
        self,
        block: BlockState | Lane,
        numbers: Numbers,
        starts: Tensor | None,
        exchanges: Sequence[Exchange],
        sent: Traffic,
    ) -> Iterator[Rounds[None]]:
        """Step a block, or give a job for each slice that must wait for other processes."""
        method, transport = self._method, self._transport
        rounds = method.mixing.rounds if exchanges else 0
        inner, prox, weights, has_dual = numbers
        wired = bool(exchanges) and len(transport.blocks) > 1
        shape = Shape(
            *(rounds, method.bits or 0, self._share, wired),
            *(has_dual, inner.adaptive, prox.on),
            threads=torch.get_num_threads(),
            scattered=starts is not None,
        )
        wirings = tuple(exchange.wiring for exchange in exchanges)
        tables = self._tables(wirings, method.mixing, block.x.dtype) if exchanges else None
        ends = method.links.ends if exchanges and not wired else None
        for part in block.slices if wired or not block.slices else [block.whole]:
            if not ((call := part.call) and call.fits(part, shape)):
                edges = [columns.stop for columns in block.block.cuts.values()]
                call = Call(compiled.kernel(REALS[part.x.dtype]).address, part, shape, ends, edges)
                part.call = (
                    None if wired and call.keeps_vectors and part.x.numel() > _KEPT else call
                )
            call.use(inner, prox, weights)
            if starts is not None:
                call.read_from(starts)
            for index, exchange in enumerate(exchanges):
                times = len(range(index, rounds, len(exchanges))) * len(call.vectors)
                sent.rounds, sent.bytes = rounds, sent.bytes + times * exchange.bytes_sent(part.x)
            if tables:
                call.link(tables)
            if tables and wired:
                yield self._by_turns(call, tables, wirings)
            else:
                refuse_outgoing(transport.agents, call(0, rounds))

    def _by_turns(self, call: Call, tables: Tables, wirings: Sequence[Wiring]) -> Rounds[None]:
        rounds, bits = self._method.mixing.rounds, self._method.bits
        flights: list[_Flight] = []
        for turn in range(rounds + 1):
            wiring = wirings[turn % len(wirings)]
            lanes = call.vectors if turn < rounds else {}
            coming = []
            for name, both in lanes.items():  # a quantised round reads the last one's messages
                key = name, turn > 0, bits and turn & 1
                if key not in call.flights or call.flights[key].wiring is not wiring:
                    call.flights[key] = _Flight(name, both[turn > 0], wiring, bits)
                coming.append(call.flights[key])
            for flight in coming:
                call.point(flight.lane, outbox=flight.outbox)
            refuse_outgoing(self._transport.agents, call(turn, turn))
            if not (flights := coming):  # only now are the last round's messages used up
                return
            waits = [flight.post(self._transport) for flight in flights]
            yield
            lost = {peer for wait in waits for peer in wait()}
            call.link(tables, [slot for peer in lost for slot in wiring.slots_to(peer)])
            for flight in flights:
                landing = {"inbox" if bits else "theirs": flight.inbox}
                call.point(flight.lane, sent=flight.outbox, **landing)


def _starts(block: BlockState, grads: list[Tensor]) -> Tensor:
    firsts = torch.tensor([columns.start for columns in block.block.cuts.values()], device="cpu")
    addresses = torch.tensor([grad.data_ptr() for grad in grads], device="cpu")
    return addresses.view(len(firsts), -1) - firsts[:, None] * block.x.element_size()


class _Flight:
    """One vector's messages in one round."""

    def __init__(self, lane: str, vector: Tensor, wiring: Wiring, bits: int | None) -> None:
        self.lane = lane
        self._vector = vector
        self.wiring = wiring
        self.outbox: Tensor | None = None
        if bits:
            size = quantiser.packed_size(vector.shape[1], bits)
            self.outbox, self.inbox = vector.new_empty(2, wiring.received, size, dtype=torch.uint8)
            self._sends = [(route.peer, self.outbox[route.into]) for route in wiring.routes]
        else:
            self.inbox = vector.new_empty(wiring.received, vector.shape[1])
            are_views = all(isinstance(route.out, slice) for route in wiring.routes)
            self._sends = self._rows() if are_views else []
        self._receives = [(route.peer, self.inbox[route.into]) for route in wiring.routes]
        self._valid = quantiser.soundness(vector.shape[1]) if bits else None

    def post(self, transport: Transport) -> Wait:
        return transport.post(self._sends or self._rows(), self._receives, valid=self._valid)

    def _rows(self) -> list[tuple[int, Tensor]]:
        return [(route.peer, self._vector[route.out]) for route in self.wiring.routes]
