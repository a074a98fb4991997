"""The update by the compiled kernel, where that covers it. Its messages are the plain twin's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from decentral_torch.gossip import quantiser
from decentral_torch.gossip.gossip import Rounds
from decentral_torch.gossip.transport import Transport, Wait
from decentral_torch.gossip.wiring import Wiring
from decentral_torch.step import proximal
from decentral_torch.step.inner import Group
from decentral_torch.step.kernels import compiled
from decentral_torch.step.kernels.call import REALS, Call
from decentral_torch.step.method import Method
from decentral_torch.step.screen import refuse_outgoing


def kernel_for(method: Method, values: Tensor, group: Group) -> Any:
    """The kernel for these parameters, or ``None`` if they take the tensor form."""
    if not (method.fuses and values.is_cpu and values.dtype in REALS):
        return None
    if method.rule.adaptive and (prox := proximal.resolve(group["prox"])) and not prox.separable:
        return None
    return compiled.kernel(REALS[values.dtype])


def update_at_once(call: Call, agents: range) -> Rounds[None]:
    """Where nothing crosses to another process."""
    refuse_outgoing(agents, call())
    yield from ()


def update_by_turns(
    call: Call, method: Method, wirings: Sequence[Wiring], transport: Transport
) -> Rounds[None]:
    rounds, bits = method.mixing.rounds, method.bits
    flights: list[_Flight] = []
    for turn in range(rounds + 1):
        wiring = wirings[turn % len(wirings)]
        lanes = call.vectors if turn < rounds else {}
        coming = [_Flight(name, both[turn > 0], wiring, bits) for name, both in lanes.items()]
        for flight in coming:
            call.point(flight.lane, outbox=flight.outbox)
        refuse_outgoing(transport.agents, call(turn))
        flights = coming  # only now are the last round's messages used up
        if flights:
            waits = [flight.post(transport) for flight in flights]
            yield
            lost = {peer for wait in waits for peer in wait()}
            call.lose([slot for peer in lost for slot in wiring.slots_to(peer)])
        for flight in flights:
            landing = {"inbox" if bits else "theirs": flight.inbox}
            call.point(flight.lane, sent=flight.outbox, **landing)


class _Flight:
    """One vector's messages in one round."""

    def __init__(self, lane: str, vector: Tensor, wiring: Wiring, bits: int | None) -> None:
        self.lane, self._vector, self._routes = lane, vector, wiring.routes
        self.outbox: Tensor | None = None
        if bits:
            size = quantiser.packed_size(vector.shape[1], bits)
            self.outbox, self.inbox = vector.new_empty(2, wiring.received, size, dtype=torch.uint8)
        else:
            self.inbox = vector.new_empty(wiring.received, vector.shape[1])

    def post(self, transport: Transport) -> Wait:
        vector, outbox = self._vector, self.outbox
        receives = [(route.peer, self.inbox[route.into]) for route in self._routes]
        if outbox is None:
            return transport.post([(r.peer, vector[r.out]) for r in self._routes], receives)
        sends = [(route.peer, outbox[route.into]) for route in self._routes]
        return transport.post(sends, receives, valid=quantiser.soundness(vector.shape[1]))
