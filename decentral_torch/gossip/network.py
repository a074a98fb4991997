"""This process's part of the graph: the exchange for each round of each step."""

from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from decentral_torch.federation.transport import Transport
from decentral_torch.gossip import quantiser
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.plain import PlainExchange
from decentral_torch.gossip.quantised import QuantisedExchange
from decentral_torch.gossip.wiring import RoundLinks, Wiring
from decentral_torch.topology.links import Links

# ``start`` sends some vectors. Its result waits, then gives ``Σ_j w_ij (v_i - v_j)`` for each.
Exchange = PlainExchange | QuantisedExchange


class Network:
    def __init__(
        self, links: Links, mixing: Mixing, bits: int | None, transport: Transport, by_link: bool
    ) -> None:
        """With ``by_link`` an exchange gives each link's flow apart, so that it can be undone."""
        self.transport = transport
        self._bits = bits
        self._rounds = mixing.rounds
        self.held = links_of(links, transport.agents)
        self._apart = len(self.held) if by_link else 0
        self._phases = []
        for index, pace in enumerate(mixing.paces):
            used, weights = links.phase(index)
            here = np.isin(used, self.held)
            slots = np.searchsorted(self.held, used[here])
            self._phases.append(RoundLinks(links.ends[:, used[here]], pace * weights[here], slots))
        self._whole: dict[int, Exchange] = {}
        # Every process must cut alike, so this depends on the largest block and not on ours.
        starts = links.weights.indptr
        ends = max(int(starts[block.stop] - starts[block.start]) for block in transport.blocks)
        self.width = transport.width(max(*map(len, transport.blocks), ends if bits else 0))
        if bits:
            self.width = max(1, self.width // quantiser.BLOCK) * quantiser.BLOCK

    def exchanges(self, exchanges_before: int, up: np.ndarray | None) -> list[Exchange]:
        """One for each of a step's rounds, to be repeated if there are more rounds than phases."""
        period = len(self._phases)
        first = exchanges_before * self._rounds
        phases = [(first + k) % period for k in range(min(self._rounds, period))]
        return [self.exchange(phase, up) for phase in phases]

    def exchange(self, phase: int, up: np.ndarray | None) -> Exchange:
        links = self._phases[phase]
        if up is not None and not (kept := up[self.held[links.slots]]).all():
            return self._make(RoundLinks(*(each[..., kept] for each in links)))
        if phase not in self._whole:
            self._whole[phase] = self._make(links)
        return self._whole[phase]

    def anticipate(self, key: Hashable, vectors: Sequence[Tensor]) -> None:
        """For a fixed graph whose links are all up."""
        if isinstance(exchange := self.exchange(0, None), PlainExchange):
            exchange.anticipate(key, vectors)

    def _make(self, links: RoundLinks) -> Exchange:
        wiring = Wiring(links, self.transport, bool(self._bits), self._apart)
        if self._bits:
            return QuantisedExchange(wiring, self.transport, self._bits)
        return PlainExchange(wiring, self.transport)


def links_of(links: Links, agents: range) -> np.ndarray:
    """Which of ``links.ends`` have an end among these agents."""
    return np.flatnonzero(((links.ends >= agents.start) & (links.ends < agents.stop)).any(0))
