"""The exchange of quantised differences from a reference that both ends of a link hold.

    q_i = Q(v_i - R);   q_j = Q(v_j - R);   f_ij = w_ij (q_i - q_j);   R += (q_i + q_j) / 2

As the agents settle, ``v - R`` and its rounding error vanish, so the method stays exact.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from decentral_torch.gossip import quantiser
from decentral_torch.gossip.differences import keep_freed_memory
from decentral_torch.gossip.exchange import RoundLinks, process_of, selector
from decentral_torch.gossip.products import Product
from decentral_torch.gossip.transport import Transport


class QuantisedExchange:
    def __init__(self, links: RoundLinks, transport: Transport, bits: int) -> None:
        keep_freed_memory()
        self._transport, self._bits = transport, bits
        held, link = links.held(transport), np.indices(links.ends.shape)[1]
        # A table has a row for each end of each link: ours, and then each other process's. Both
        # processes list the links between them in the same order.
        holder = process_of(links.ends, transport)
        order = np.lexsort((link.ravel(), np.where(held, -1, holder).ravel()))
        row = np.argsort(order).reshape(held.shape)
        self._own = own = int(held.sum())
        ours = order[:own]
        agent, link = links.ends.ravel()[ours] - transport.agents.start, link.ravel()[ours]
        self._agent, self._slot = torch.from_numpy(agent), torch.from_numpy(links.slots[link])
        self._ends, self._slots = torch.from_numpy(row), torch.from_numpy(links.slots)
        across, theirs = holder[::-1].ravel()[ours], holder.ravel()[order[own:]]
        self._routes = [
            (int(peer), selector(np.flatnonzero(across == peer))) for peer in np.unique(theirs)
        ]
        signed = links.weights[link] * np.where(ours < len(links.weights), 1, -1)
        self._sum = Product(agent, link, signed, (len(transport.agents), len(links.weights)))

    def bytes_sent(self, vector: Tensor) -> int:
        return self._own * quantiser.packed_size(vector.shape[1], self._bits)

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        flights = [self._launch(*pair) for pair in zip(vectors, references, strict=True)]
        return lambda: [finish() for finish in flights]

    def _launch(self, vector: Tensor, reference: Tensor) -> Callable[[], Tensor]:
        if not self._own:
            return lambda: torch.zeros_like(vector)
        columns, bits, device = vector.shape[1], self._bits, vector.device
        gaps = vector.index_select(0, self._agent.to(device))
        gaps.sub_(reference.index_select(0, self._slot.to(device)))
        levels, scales = quantiser.quantise(gaps, bits)
        sends = [
            (peer, quantiser.pack(levels[out], scales[out], columns, bits))
            for peer, out in self._routes
        ]
        receives = [(peer, torch.empty_like(message)) for peer, message in sends]
        wait = self._transport.post(sends, receives)

        def finish() -> Tensor:
            wait()
            parts = [quantiser.unpack(each, columns, bits, vector.dtype) for _, each in receives]
            tables = [quantiser.restore(*part, columns) for part in [(levels, scales), *parts]]
            table = torch.cat(tables) if parts else tables[0]
            low, high = (table.index_select(0, rows) for rows in self._ends.to(device))
            reference.index_add_(0, self._slots.to(device), (low + high).mul_(0.5))
            return self._sum(low.sub_(high))

        return finish
