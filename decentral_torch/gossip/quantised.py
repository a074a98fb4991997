"""The exchange of quantised differences from a reference that both ends of a link hold.

    q_i = Q(v_i - R);   q_j = Q(v_j - R);   f_ij = w_ij (q_i - q_j);   R += (q_i + q_j) / 2

As the agents settle, ``v - R`` and its rounding error vanish, so the method stays exact.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation.transport import Transport
from decentral_torch.gossip import quantiser
from decentral_torch.gossip.products import Product
from decentral_torch.gossip.wiring import Wiring


class _Indices(NamedTuple):
    """Into a table with a row for each end of each link: ours, and then the received ones."""

    agent: Tensor  # of each of our ends
    slot: Tensor
    ends: Tensor  # [2, links]
    out: list[Tensor]  # our ends that each route carries
    total: Product  # the links' flows, by agent or apart


class QuantisedExchange:
    def __init__(self, wiring: Wiring, transport: Transport, bits: int) -> None:
        self.wiring = wiring
        self._transport = transport
        self._bits = bits

    @cached_property
    def _indices(self) -> _Indices:
        wiring, links = self.wiring, self.wiring.links
        link, side = np.nonzero(wiring.held.T)
        agent = wiring.rows[side, link]
        letter = wiring.rows[1 - side, link] - wiring.agents
        ends = wiring.rows - wiring.agents + len(link)
        ends[side, link] = np.arange(len(link))
        crossing = np.argsort(letter, kind="stable")[len(link) - wiring.received :]
        signed = links.weights[link] * (1 - 2 * side)
        rows = links.slots[link] if wiring.apart else agent
        return _Indices(
            torch.from_numpy(agent),
            torch.from_numpy(links.slots[link]),
            torch.from_numpy(ends),
            [torch.from_numpy(crossing[route.into]) for route in wiring.routes],
            Product(rows, link, signed, (wiring.apart or wiring.agents, len(links.weights))),
        )

    def bytes_sent(self, vector: Tensor) -> int:
        return self.wiring.ends_up * quantiser.packed_size(vector.shape[1], self._bits)

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        flights = [self._launch(*pair) for pair in zip(vectors, references, strict=True)]
        return lambda: [finish() for finish in flights]

    def _launch(self, vector: Tensor, reference: Tensor) -> Callable[[], Tensor]:
        if not self.wiring.ends_here:
            return lambda: vector.new_zeros(self.wiring.apart or len(vector), vector.shape[1])
        columns = vector.shape[1]
        bits = self._bits
        device = vector.device
        indices = self._indices
        slots = torch.from_numpy(self.wiring.links.slots).to(device)
        gaps = vector.index_select(0, indices.agent.to(device))
        gaps.sub_(reference.index_select(0, indices.slot.to(device)))
        levels, scales = quantiser.quantise(gaps, bits)
        sends = [
            (route.peer, quantiser.pack(levels[out], scales[out], columns, bits))
            for route, out in zip(self.wiring.routes, indices.out, strict=True)
        ]
        receives = [(peer, torch.empty_like(message)) for peer, message in sends]
        wait = self._transport.post(sends, receives, valid=quantiser.soundness(columns))

        def finish() -> Tensor:
            lost = wait()
            parts = [quantiser.unpack(each, columns, bits, vector.dtype) for _, each in receives]
            tables = [quantiser.restore(*part, columns) for part in [(levels, scales), *parts]]
            table = torch.cat(tables) if parts else tables[0]
            low, high = (table.index_select(0, rows) for rows in indices.ends.to(device))
            for link, route in enumerate(self.wiring.routes if lost else ()):
                if route.peer in lost:  # a lone agent has a route for each link
                    low[link] = high[link] = 0
            reference.index_add_(0, slots, (low + high).mul_(0.5))
            return indices.total(low.sub_(high))

        return finish
