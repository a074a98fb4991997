"""This process's share of the data, and each step's batches for all its agents at once."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.training.data.stored import Stored
from decentral_torch.training.setup.feed import Batch, Rows


class Batches:
    """An agent's batch depends on the seed, the agent and the step, so there is no state to save.

    Rows are drawn for a stretch of steps at a time, without replacement until they run out.
    """

    def __init__(
        self, rows: Rows, sizes: list[int], agents: range, seed: int, size: int | None
    ) -> None:
        """``rows`` has these agents' in turn. ``sizes`` counts every agent's."""
        self.rows = rows
        self._feed = rows.feed
        self._agents = agents
        self._size = size
        self.sizes: list[int] = []  # of each agent's batch from now on, if some are to be smaller
        self._counts = sizes[agents.start : agents.stop]
        self._starts = np.cumsum([0, *self._counts])
        self.holder = np.repeat(agents, self._counts)  # each row's agent
        draws = min(1 << 14, (1 << 24) // len(sizes))
        self._stretch = max(1, draws // (self._size or 1))
        self._are_ready = not (isinstance(rows.x, Stored) or self._feed.augment)
        self.reseed(seed)

    @property
    def x(self) -> Tensor:
        """All the rows, on the device. This reads any that are on disk."""
        return self._whole[0]

    @property
    def y(self) -> Tensor:
        return self._whole[1]

    def reseed(self, seed: int) -> None:
        self._seed = seed
        self._drawn: dict[int, Tensor] = {}
        self._due: dict[int, Callable[[], list[Batch]]] = {}
        self._last: tuple[int, Any] = (-1, None)

    def at(self, step: int) -> tuple[Any, Any]:
        """Each is a tensor with the agent first, or a list if the agents' shapes differ."""
        if not self._are_ready:
            if self._last[0] != step:
                self._last = step, self._read(step)
            return self._last[1]  # type: ignore[no-any-return]
        if self._size is None:
            return self._full
        places = self._places(step)
        x, y = (each.index_select(0, places) for each in (self.rows.x, self.rows.y))
        x, y = self._feed.on_the_device(x, y)
        shape = (len(self._agents), self._size)
        x, y = x.view(*shape, *x.shape[1:]), y.view(*shape, *y.shape[1:])
        return self._cut(x), self._cut(y)

    def to_draw_from(self) -> tuple[Any, ...]:
        """All of each agent's rows, as ``Privacy.backward`` takes them."""
        if self._are_ready:
            return self._by_agent(self.rows.x, self.rows.y)
        spans = zip(self._starts[:-1], self._starts[1:], strict=True)
        return ([_OneByOne(self.rows[start:stop]) for start, stop in spans],)

    @cached_property
    def _whole(self) -> Batch:
        if not isinstance(self.rows.x, Stored):
            return self._feed.on_the_device(self.rows.x, self.rows.y)
        x, y = map(torch.cat, zip(*self.rows.pieces(64), strict=True))
        return x, y

    @cached_property
    def _full(self) -> tuple[Any, Any]:
        return self._by_agent(*self._whole)

    def _by_agent(self, x: Tensor, y: Tensor) -> tuple[Any, Any]:
        if len(set(self._counts)) == 1 and len(x):
            return x.unflatten(0, (len(self._agents), -1)), y.unflatten(0, (len(self._agents), -1))
        return list(x.split(self._counts)), list(y.split(self._counts))

    def _read(self, step: int) -> tuple[Any, Any]:
        steps = range(step, step + 1 + self._feed.ahead)
        self._due = {each: self._due.get(each) or self._request(each) for each in steps}
        batches = [self._feed.on_the_device(*each) for each in self._due.pop(step)()]
        x, y = map(list, zip(*batches, strict=True))
        if len({each.shape for each in x}) > 1:
            return x, y
        return (x[0][None], y[0][None]) if len(x) == 1 else (torch.stack(x), torch.stack(y))

    def _request(self, step: int) -> Callable[[], list[Batch]]:
        places: Any = np.split(np.arange(len(self.rows)), self._starts[1:-1])
        if self._size is not None:
            places = self._cut(self._places(step).view(len(self._agents), -1).numpy())
        seeds = (np.random.SeedSequence([self._seed, agent, step, 1]) for agent in self._agents)
        parts = zip(places, (int(each.generate_state(1)[0]) for each in seeds), strict=True)
        return self._feed.request(self.rows, list(parts))

    def _cut(self, batches: Any) -> Any:
        """Their rows are in a random order, so the first are as good as any."""
        if len(set(self.sizes)) > 1:
            return [batch[:size] for batch, size in zip(batches, self.sizes, strict=True)]
        return batches[:, : self.sizes[0]] if self.sizes else batches

    def _places(self, step: int) -> Tensor:
        assert self._size
        stretch, offset = divmod(step, self._stretch)
        if stretch not in self._drawn:
            self._drawn = {stretch: self._draw(stretch, self._size)}
        return self._drawn[stretch][offset]

    def _draw(self, stretch: int, size: int) -> Tensor:
        rows = np.stack([each.reshape(-1, size) for each in self._orders(stretch, size)], axis=1)
        return torch.from_numpy(rows).flatten(1)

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


class _OneByOne(torch.utils.data.Dataset[Batch]):
    """Privacy seeds torch with its secret, so no row's change tells which others were drawn."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: int) -> Batch:
        feed = self._rows.feed
        part = np.array([place]), int(torch.randint(1 << 32, ()))
        x, y = feed.on_the_device(*feed.request(self._rows, [part], here=True)()[0])
        return x[0], y[0]
