"""Simulated liars. A liar corrupts what it sends, and takes its own steps honestly."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from decentral_torch.faults import Faults
from decentral_torch.gossip.network import Exchange


class Lies:
    """Those of this process's liars, in one step."""

    def __init__(self, faults: Faults, liars: Sequence[int], agents: range, step: int) -> None:
        self._faults = faults
        self._liars = [agent for agent in liars if agent in agents]
        self.rows = [agent - agents.start for agent in self._liars]
        self._step = step
        self._counts: Counter[int] = Counter()

    def told(self, vector: Tensor, key: int = 0) -> Tensor:
        """What each agent sends for ``vector``. The noise depends on the messages so far under
        ``key``, since processes take their keys in other orders than a simulation."""
        self._counts[key] += 1
        told = vector.clone()
        for agent, row in zip(self._liars, self.rows, strict=True):
            if self._faults.lie == "sign":
                told[row].neg_()
            else:
                seed = [self._faults.seed, self._step, agent, key, self._counts[key]]
                noise = np.random.default_rng(seed).standard_normal(vector.shape[1])
                told[row] = torch.from_numpy(noise)
        return told


class LyingExchange:
    def __init__(self, exchange: Exchange, lies: Lies) -> None:
        self._exchange = exchange
        self._lies = lies
        self.bytes_sent = exchange.bytes_sent
        wiring = exchange.wiring
        weights = np.broadcast_to(wiring.links.weights, wiring.held.shape)[wiring.held]
        self._degrees = np.bincount(wiring.rows[wiring.held], weights, wiring.agents)

    def start(
        self, key: Hashable, vectors: Sequence[Tensor], references: Sequence[Tensor]
    ) -> Callable[[], list[Tensor]]:
        assert isinstance(key, int)
        told = [self._lies.told(vector, key) for vector in vectors]
        landing = self._exchange.start(key, told, references)

        def finish() -> list[Tensor]:
            found = landing()
            for gap, vector, lie in zip(found, vectors, told, strict=True):
                for row in self._lies.rows:  # a liar compares what it hears with the truth
                    gap[row].add_(vector[row] - lie[row], alpha=self._degrees[row])
            return found

        return finish
