"""This process's share of the data, and each step's batches for all its agents at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Batches:
    """An agent's batch depends on the seed, the agent and the step, so there is no state to save.

    Rows are drawn for a stretch of steps at a time, without replacement until they run out.
    """

    def __init__(
        self, x: Tensor, y: Tensor, sizes: list[int], agents: range, seed: int, size: int | None
    ) -> None:
        """``x`` and ``y`` have these agents' rows in turn. ``sizes`` counts every agent's."""
        self.x = x
        self.y = y
        self._agents = agents
        self._seed = seed
        self._size = size
        self._counts = sizes[agents.start : agents.stop]
        self.holder = np.repeat(agents, self._counts)  # each row's agent
        draws = min(1 << 14, (1 << 24) // len(sizes))
        self._stretch = max(1, draws // (self._size or 1))
        self._drawn = (-1, torch.empty(0))
        self._full: list[Any] = [list(t.split(self._counts)) for t in (x, y)]
        if len(set(self._counts)) == 1 and len(x):
            self._full = [t.view(len(agents), -1, *t.shape[1:]) for t in (x, y)]

    def reseed(self, seed: int) -> None:
        self._seed = seed
        self._drawn = (-1, torch.empty(0))

    def at(self, step: int) -> tuple[Any, Any]:
        if self._size is None:
            return self._full[0], self._full[1]
        stretch, offset = divmod(step, self._stretch)
        if self._drawn[0] != stretch:
            self._drawn = stretch, self._draw(stretch, self._size)
        rows = self._drawn[1][offset]
        shape = (len(self._agents), self._size)
        x = self.x.index_select(0, rows).view(*shape, *self.x.shape[1:])
        return x, self.y.index_select(0, rows).view(*shape, *self.y.shape[1:])

    def _draw(self, stretch: int, size: int) -> Tensor:
        rows = np.stack([each.reshape(-1, size) for each in self._orders(stretch, size)], axis=1)
        return torch.from_numpy(rows).flatten(1).to(self.x.device)

    def _orders(self, stretch: int, size: int) -> Iterator[np.ndarray]:
        wanted = self._stretch * size
        start = 0
        for agent, count in zip(self._agents, self._counts, strict=True):
            rng = np.random.default_rng([self._seed, agent, stretch])
            if count >= wanted:
                yield start + rng.choice(count, wanted, replace=False)
            else:
                epochs = np.tile(np.arange(start, start + count), (-(-wanted // count), 1))
                yield rng.permuted(epochs, axis=1).ravel()[:wanted]
            start += count
