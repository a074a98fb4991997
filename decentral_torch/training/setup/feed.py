"""From a source's rows to what the model and the task take. Only a batch goes to the device."""

from __future__ import annotations

import logging
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import listing
from decentral_torch.training.data.augment import Augment
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.pool import Pool, workers_to_use
from decentral_torch.training.data.stored import Read, Reader, Stored
from decentral_torch.training.setup.settings import Settings
from decentral_torch.training.tasks import Task

log = logging.getLogger(__name__)

_MOST_LOST = 0.05  # of the rows
_MOST_FEATURES = 1 << 26  # bytes, past which they are kept in a file

Batch = tuple[Tensor, Tensor]
Part = tuple[np.ndarray, int]  # some rows, and the seed of their random changes


@dataclass(frozen=True)
class Rows:
    """Some rows, wherever they are. ``y`` is always at hand, and for masks has their counts."""

    x: Any
    y: Tensor
    feed: Feed

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: Any) -> Rows:
        index = torch.from_numpy(index) if isinstance(index, np.ndarray) else index
        return replace(self, x=self.x[index], y=self.y[index])

    def pieces(self, count: int) -> Iterator[Batch]:
        """All of them as they are, so many at a time."""
        feed = self.feed
        if not isinstance(self.x, Stored):
            yield from map(feed.on_the_device, self.x.split(count), self.y.split(count))
            return
        count = 1 if self.x.reader.is_ragged else count
        due: deque[Callable[[], list[Batch]]] = deque()
        for start in range(0, len(self), count):
            part = np.arange(start, min(start + count, len(self))), start
            due.append(feed.request(self, [part], augmented=False))
            if len(due) > feed.ahead:
                yield feed.on_the_device(*due.popleft()()[0])
        for result in due:
            yield feed.on_the_device(*result()[0])


class Feed:
    """``features`` is a model's fixed part, which takes ``at_once`` rows at a time."""

    def __init__(
        self,
        settings: Settings,
        data: Dataset,
        task: Task,
        features: Callable[[Tensor], Tensor] | None = None,
        at_once: int = 1,
    ) -> None:
        self._settings = settings
        self._task = task
        self._features = features
        self._at_once = at_once
        self._warnings = data.details.warnings
        self._most_lost = max(10, _MOST_LOST * data.length)
        self._lost: set[str] = set()
        self.augment = Augment(settings.augment) if settings.augment else None
        if self.augment:
            self.augment.check(data.shape)
        reader = data.x.reader if isinstance(data.x, Stored) else None
        self._pool = Pool(reader, workers_to_use() if reader and not reader.is_held else 0)

    @property
    def ahead(self) -> int:
        """How many requests keep the workers busy."""
        return 2 * self._pool.workers

    def rows(self, x: Any, y: Tensor, are_trained_on: bool = False) -> Rows:
        """Fixed features are computed now, unless training changes the rows."""
        rows = Rows(x if isinstance(x, Stored) else self._cast(x), self._targets(y), self)
        is_changed = self.augment or (isinstance(x, Stored) and x.reader.is_random)
        if self._features is None or not len(y) or (are_trained_on and is_changed):
            return rows
        return replace(rows, x=self._features_of(rows))

    def request(
        self, rows: Rows, parts: Sequence[Part], augmented: bool = True, here: bool = False
    ) -> Callable[[], list[Batch]]:
        """Call what it returns for a batch of each part. With ``here``, no worker reads them."""
        augment = self.augment if augmented else None
        if not isinstance(rows.x, Stored):
            reads = [_changed(Read(rows.x[places]), augment, seed) for places, seed in parts]
            return lambda: self._batches(rows, parts, reads)
        numbers = [(rows.x.numbers[places], seed) for places, seed in parts]
        if here:
            return lambda: self._batches(rows, parts, _read(rows.x.reader, numbers, augment))
        result = self._pool.submit(_read, numbers, augment)
        return lambda: self._batches(rows, parts, result())

    def on_the_device(self, x: Tensor, y: Tensor) -> Batch:
        device = self._settings.device
        x = x.to(device)
        if self._features and x.ndim > 2:
            with torch.no_grad():
                x = torch.cat(list(map(self._features, x.split(self._at_once))))
        return x, y.to(device)

    def close(self) -> None:
        self._pool.close()

    def _batches(self, rows: Rows, parts: Sequence[Part], reads: list[Read]) -> list[Batch]:
        self._note([name for read in reads for name in read.lost])
        return [
            (
                self._cast(read.x),
                rows.y[places] if read.masks is None else self._targets(read.masks),
            )
            for read, (places, _) in zip(reads, parts, strict=True)
        ]

    def _cast(self, x: Tensor) -> Tensor:
        return x.to(self._settings.dtype) if x.is_floating_point() else x

    def _targets(self, y: Tensor) -> Tensor:
        return self._cast(self._task.targets(y))

    def _features_of(self, rows: Rows) -> Tensor:
        log.info("Computing the fixed features of %s rows, once", f"{len(rows):,}")
        found = None
        done = 0
        for x, _ in rows.pieces(self._at_once):
            found = _room_for(len(rows), x) if found is None else found
            found[done : done + len(x)] = x
            done += len(x)
        assert found is not None
        return found

    def _note(self, lost: list[str]) -> None:
        """One bad file must not stop a joint run, and a disk that is gone must not spoil it."""
        if not (new := sorted(set(lost) - self._lost)):
            return
        if not self._lost:
            self._warnings.append("some rows could no longer be read; the log names them")
        self._lost.update(new)
        log.warning("these can no longer be read, and count as blank: %s", listing(new))
        if len(self._lost) > self._most_lost:
            raise OSError(
                f"{len(self._lost)} rows can no longer be read, such as {new[0]}; put them back, "
                "and resume the run"
            )


def _read(reader: Reader, parts: Sequence[Part], augment: Augment | None) -> list[Read]:
    return [_changed(reader.read(numbers, seed), augment, seed) for numbers, seed in parts]


def _changed(read: Read, augment: Augment | None, seed: int) -> Read:
    """With other draws than the reader's own."""
    return Read(*augment(read.x, read.masks, seed + 1), read.lost) if augment else read


def _room_for(rows: int, like: Tensor) -> Tensor:
    """The system keeps as much of a file in memory as it can spare."""
    shape = (rows, *like.shape[1:])
    if rows * like[0].nbytes <= _MOST_FEATURES:
        return torch.empty(shape, dtype=like.dtype)
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, like[:0].cpu().numpy().dtype, "w+", shape=shape))
