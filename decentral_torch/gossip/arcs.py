"""An exchange that keeps each direction of each link apart, for rules and for directed graphs.

Under compression both ends of an arc hold the same estimate of the sender's value. A message is
the rounded difference from it, so the rounding error vanishes as that value settles.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from decentral_torch.federation.transport import Transport
from decentral_torch.gossip import quantiser
from decentral_torch.topology.links import Links


class Delivery(NamedTuple):
    """One vector's, with a row for each arc. A row whose weight is 0 means nothing."""

    heard: Tensor  # on the arcs that lead to our agents
    told: Tensor  # on those that leave them
    weights_in: np.ndarray
    weights_out: np.ndarray
    bytes: int


class Arcs:
    """Both lists go by our agent, and then by the other end. So on links that work both ways, the
    same row of each is of the same link."""

    def __init__(self, links: Links, transport: Transport, bits: int | None) -> None:
        self._transport = transport
        self._bits = bits
        receivers, senders = links.arcs
        mine = transport.agents
        by_sender = np.argsort(senders, kind="stable")
        self._in = np.flatnonzero((receivers >= mine.start) & (receivers < mine.stop))
        self._out = by_sender[(senders[by_sender] >= mine.start) & (senders[by_sender] < mine.stop)]
        self.owners = receivers[self._in] - mine.start
        self.neighbours = senders[self._in]
        self.tellers = senders[self._out] - mine.start
        stops = [block.stop for block in transport.blocks]
        self._sources = np.searchsorted(stops, senders[self._in], "right")
        self._targets = np.searchsorted(stops, receivers[self._out], "right")
        self._rank = transport.blocks.index(mine)
        self._link_of = links.link_of_arc
        self._weights = lru_cache(64)(links.arc_weights)

    def start(
        self, vector: Tensor, phase: int, up: np.ndarray, estimates: tuple[Tensor, Tensor] | None
    ) -> Callable[[], Delivery]:
        """``up`` is for ``Links.ends``. ``estimates`` are what was heard and told before."""
        weights = self._weights(phase) * up[self._link_of]
        weights_in, weights_out = weights[self._in], weights[self._out]
        columns, bits = vector.shape[1], self._bits
        told = vector[self.tellers]
        sending = np.flatnonzero(weights_out)
        sending = sending[np.argsort(self._out[sending])]  # the order in which they are heard
        hearing = np.flatnonzero(weights_in)
        message = told[sending]
        if estimates is None:
            heard = vector[self.owners]
        else:
            assert bits
            heard, told = estimates
            levels, scales = quantiser.quantise(message.sub_(told[sending]), bits)
            message = quantiser.pack(levels, scales, columns, bits)
            change = quantiser.restore(levels, scales, columns)

        targets, sources = self._targets[sending], self._sources[hearing]
        letters = {int(peer): message[targets == peer] for peer in np.unique(targets)}
        rows = {int(peer): hearing[sources == peer] for peer in np.unique(sources)}
        inbox = {peer: message.new_empty(len(r), message.shape[1]) for peer, r in rows.items()}
        if self._rank in letters:
            inbox[self._rank] = letters.pop(self._rank)
        receives = [(peer, room) for peer, room in inbox.items() if peer != self._rank]
        valid = quantiser.soundness(columns) if bits else None
        wait = self._transport.post(list(letters.items()), receives, valid=valid)

        def finish() -> Delivery:
            for peer in wait():  # links between sites work both ways
                weights_in[self._sources == peer] = weights_out[self._targets == peer] = 0
                del inbox[peer]
            if bits:  # a neighbour may miss a step and keep its link, and then it heard nothing
                arrived = np.flatnonzero(weights_out[sending])
                told[sending[arrived]] += change[arrived]
            for peer, letter in inbox.items():
                if bits:
                    parts = quantiser.unpack(letter, columns, bits, vector.dtype)
                    heard[rows[peer]] += quantiser.restore(*parts, columns)
                else:
                    heard[rows[peer]] = letter
            size = np.count_nonzero(weights_out) * message.shape[1] * message.element_size()
            return Delivery(heard, told, weights_in, weights_out, int(size))

        return finish
