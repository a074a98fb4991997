"""A site's loader in a joint epoch: how many rows it has, its share, and cycling through it."""

from __future__ import annotations

import copy
import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from decentral_torch.checks import whole
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.scripts.cutting import FewerRows, Size, cut, rows_in

log = logging.getLogger(__name__)

ROWS = Outgoing("its number of training rows, and the size of its batches", exact=False)


class Share(NamedTuple):
    length: int  # batches in an epoch
    weight: float  # its rows, against an average site's


class Cycle:
    """A loader's batches without end. One epoch goes on where the last stopped."""

    def __init__(
        self, loader: Any, rows: int | None, federation: Federation, batch_size: Size | None = None
    ) -> None:
        """``batch_size`` says how many of a batch's rows to take."""
        if isinstance(loader, Iterator):
            raise TypeError(
                "run.batches takes a DataLoader, or anything else that can be gone through again; "
                "put enumerate, zip or tqdm around run.batches(loader), and not inside it"
            )
        self.loader = loader
        self.rows, self.length = _size(loader, None if rows is None else whole("rows", rows))
        if not (self.rows and self.length):
            raise ValueError("this site's loader has no batches; check its data, and drop_last")
        federation.policy.check(min_rows=self.rows)
        self._source = loader
        self._batch_size = batch_size
        if batch_size and _has_plain_batches(loader):  # whose other rows need not be read
            self._source = copy.copy(loader)
            fewer = FewerRows(loader.batch_sampler, batch_size)
            vars(self._source).update(batch_sampler=fewer, _iterator=None)
            self._batch_size = None
        self._batches: Iterator[Any] | None = None
        self._drawn = 0  # from that iterator
        self._passes = 0

    @property
    def counts(self) -> Tensor:
        """To be added up over the sites."""
        return torch.tensor([self.rows, self.rows / self.length, 1], dtype=torch.float64)

    def share(self, totals: Tensor, own_pass: bool) -> Share:
        """An epoch has the steps of one on the pooled rows, with the sites' batches as one."""
        rows, batch, sites = totals.tolist()
        length = self.length if own_pass else max(1, round(rows / batch))
        return Share(length, min(sites, self.rows * sites / rows))

    def warn_if_slow(self, length: int) -> None:
        if 2 * length < self.length:
            log.warning(
                "an epoch has %d steps, so this site takes %.1f epochs to go through its rows; "
                "with batch sizes in proportion to the sites' rows, each is seen once an epoch",
                *(length, self.length / length),
            )

    def draw(self, position: int) -> Any:
        """``position`` counts the batches before this one. Only a new iterator goes by it."""
        if self._batches is None:
            self._passes, skipped = divmod(position, self.length)
            self._begin(skipped)
        for _ in range(2):
            assert self._batches is not None
            for batch in self._batches:
                self._drawn += 1
                return cut(batch, self._batch_size) if self._batch_size else batch
            self._passes += 1
            self._begin(0)
        raise ValueError("this site's loader gave no batch; it must be able to start again")

    def pause(self) -> None:
        """At an epoch's end. A pass that is complete is ended, so that its workers leave."""
        if self._drawn >= self.length and self._batches is not None:
            for batch in self._batches:  # its length was an estimate
                self._batches = itertools.chain([batch], self._batches)
                return
            self._batches = None

    def _begin(self, skipped: int) -> None:
        loader = self._source
        self._drawn = skipped
        if hasattr(loader, "set_epoch"):  # Accelerate's, which shuffles by it
            loader.set_epoch(self._passes)
        if skipped and _has_plain_batches(loader):  # which can be skipped unread
            loader = copy.copy(loader)
            rest = list(itertools.islice(loader.batch_sampler, skipped, None))
            vars(loader).update(batch_sampler=rest, persistent_workers=False)
            skipped = 0
        self._batches = itertools.islice(iter(loader), skipped, None)


def _has_plain_batches(loader: Any) -> bool:
    is_plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    return is_plain and loader.batch_sampler and not isinstance(loader.dataset, IterableDataset)


def _size(loader: Any, rows: int | None) -> tuple[int, int]:
    """Its rows and its batches. It is read only if nothing else says."""
    length = _length(loader)
    batch_size = getattr(loader, "batch_size", None)
    if rows is None and getattr(loader, "batch_sampler", None) is not None:
        sampler = getattr(loader.batch_sampler, "sampler", None)
        rows = _length(sampler) or _length(loader.dataset)
    if rows is not None and length is None and batch_size:
        length = -(-rows // batch_size)
    if rows is not None and length is not None:
        return rows, length
    if not isinstance(loader, Sequence):
        log.warning(
            "this loader does not say how many rows it has, so it is read once; rows= spares that"
        )
    sizes = [rows_in(batch) for batch in loader]
    if rows is None and None in sizes:
        raise ValueError("the rows of these batches cannot be counted; give run.batches(rows=...)")
    return rows or sum(size or 0 for size in sizes), len(sizes)


def _length(thing: Any) -> int | None:
    try:
        return len(thing)
    except (TypeError, NotImplementedError):
        return None
