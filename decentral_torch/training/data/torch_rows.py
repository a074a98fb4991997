"""The rows of a user's ``torch.utils.data.Dataset``. One pass finds what they are."""

import logging
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from decentral_torch.checks import explain, listing
from decentral_torch.training.data.pool import Pool, workers_to_use
from decentral_torch.training.data.stored import IGNORED, Read, Reader, Stored

log = logging.getLogger(__name__)

SIDES = ("train", "val", "test")
_AT_ONCE = 64
_KEYS = (("image", "label"), ("img", "seg"), ("image", "mask"), ("pixel_values", "labels"))
_WANTED = "a dataset's rows must collate to (x, y), or to a dict with `image` and `label`"


class _Row(NamedTuple):
    shape: tuple[int, ...]
    signature: list[float]
    target: list[float]  # for a mask, its count of each class
    form: str  # "number", "class", "labels" or "mask"


class Found(NamedTuple):
    x: list[Stored | None]  # for each of ``SIDES``
    y: list[Tensor | None]
    kept: np.ndarray  # the numbers of the training rows that could be read
    task: str | None


class TorchRows(Reader):
    """The rows of all sides are numbered through."""

    def __init__(self, datasets: Sequence[Any], collate: Callable[[list[Any]], Any] | None) -> None:
        for name, dataset in zip(SIDES, datasets, strict=True):
            is_indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
            is_indexed &= not isinstance(dataset, IterableDataset | Tensor | Mapping | str)
            if not is_indexed and (dataset is not None or name == "train"):
                raise TypeError(
                    f"{name} must be a Dataset with a length and rows by index, and not a loader "
                    f"or a stream; got {type(dataset).__name__}"
                )
        self._datasets: list[Any] = [() if each is None else each for each in datasets]
        self._collate = collate
        self.may_be_ragged = collate is not None
        self._starts = np.cumsum([0, *map(len, self._datasets)])
        self._targets: Tensor | None = None  # unless they are masks

    def survey(self, has_classes: bool) -> Found:
        rows = self._looked_at()
        kept = np.array([number for number, row in enumerate(rows) if row])
        sides = np.searchsorted(self._starts, kept, "right") - 1
        if not (sides == 0).any():
            raise ValueError("the training dataset has no rows")
        good = [row for row in rows if row]
        self._note_shapes(good, kept, sides)
        y, task = _targets(good, has_classes)
        if task != "segmentation":
            self._targets = y.new_zeros(len(rows), *y.shape[1:]).index_put_(
                (torch.tensor(kept),), y
            )
        self.signatures = torch.tensor([row.signature if row else [0.0] * 2 for row in rows])
        if [row.signature for row in self._look(kept[:8]) if row] != [
            r.signature for r in good[:8]
        ]:
            log.warning(
                "the dataset gives other rows for the same seed, so this run cannot be repeated; "
                "draw from the global generators of torch, numpy or random"
            )
            self.signatures.zero_()
        first = kept[:8]
        self.is_random = not all(
            torch.equal(*(self.read(first[[i]], seed).x for seed in (2 * i, 2 * i + 1)))
            for i in range(len(first))
        )
        x = Stored(self, kept)
        chosen = [sides == side if (sides == side).any() else None for side in range(len(SIDES))]
        return Found(
            [None if each is None else x[each] for each in chosen],
            [None if each is None else y[each] for each in chosen],
            kept[sides == 0],
            task,
        )

    def read(self, numbers: np.ndarray, seed: int) -> Read:
        items, lost = {}, []
        with self._seeded(seed):
            for place, number in enumerate(numbers.tolist()):
                try:
                    items[place] = self._item(number)
                except Exception as error:  # the user's code may raise anything
                    lost.append(f"{self._name(number)} ({explain(error)[:100]})")
            x, y = self._collated(list(items.values())) if items else self._blank()
        places = torch.tensor(list(items), dtype=torch.int64)
        if self._targets is None:
            return Read(
                _spread(x, places, len(numbers), 0),
                _spread(_as_masks(x, y), places, len(numbers), IGNORED),
                tuple(lost),
            )
        then = self._targets[numbers][places]
        if items and not torch.equal(_flat(y).to(then.dtype).view(then.shape), then):
            raise ValueError(
                "the dataset's labels differ from those that it gave at first; a label may not be "
                "drawn at random, or be mixed with another row's"
            )
        return Read(_spread(x, places, len(numbers), 0), None, tuple(lost))

    def _looked_at(self) -> list[_Row | None]:
        numbers = np.arange(self._starts[-1])
        pool = Pool(self, 0 if self.is_held or len(numbers) <= 4 * _AT_ONCE else workers_to_use())
        try:
            jobs = (numbers[start : start + _AT_ONCE] for start in range(0, len(numbers), _AT_ONCE))
            rows = [row for some in pool.map(_look, jobs) for row in some]
        finally:
            pool.close()
        faults = [f"{self._name(i)} ({row})" for i, row in enumerate(rows) if isinstance(row, str)]
        if 2 * len(faults) > len(rows):
            raise ValueError(f"most of the dataset's rows cannot be read: {listing(faults, 3)}")
        if faults:
            log.warning("skipped %d rows that cannot be read: %s", len(faults), listing(faults))
        return [None if isinstance(row, str) else row for row in rows]

    def _look(self, numbers: np.ndarray) -> list[_Row | None]:
        return [None if isinstance(row, str) else row for row in _look(self, numbers)]

    def look_at(self, number: int) -> _Row | str:
        """Or why it cannot be read."""
        with self._seeded(number):
            try:
                item = self._item(number)
            except Exception as error:  # the user's code may raise anything
                return explain(error)[:100]
            x, y = self._collated([item])
        flat = x.double().flatten().numpy()  # torch's sums would depend on its threads
        signature = [float(flat.sum()), float((flat * np.linspace(-1, 1, len(flat))).sum())]
        if not (np.isfinite(signature).all() and y.isfinite().all()):
            return "it has a NaN or an infinity"
        if y[0].squeeze().ndim <= 1 and y.ndim < 4:
            form = "number" if y.is_floating_point() else "class"
            return _Row(
                tuple(x.shape[1:]),
                signature,
                y.flatten().tolist(),
                "labels" if y.numel() > 1 else form,
            )
        mask = _as_masks(x, y)
        return _Row(tuple(x.shape[1:]), signature, mask[mask >= 0].bincount().tolist(), "mask")

    def _note_shapes(self, rows: list[_Row], numbers: np.ndarray, sides: np.ndarray) -> None:
        self.shape = rows[0].shape
        self.dtype = self._collated_alone(int(numbers[0])).dtype
        odd = [place for place, row in enumerate(rows) if row.shape != self.shape]
        self.is_ragged = bool(odd)
        if odd and sides[odd[0]] == 0 and self._collate is None:
            raise ValueError(
                f"{self._name(numbers[odd[0]])} has shape {list(rows[odd[0]].shape)}, and the "
                f"first {list(self.shape)}; resize or crop them alike, or give a collate_fn"
            )

    def _collated_alone(self, number: int) -> Tensor:
        with self._seeded(number):
            return self._collated([self._item(number)])[0]

    def _blank(self) -> tuple[Tensor, Tensor]:
        return torch.zeros(0, *self.shape, dtype=self.dtype), torch.zeros(0, *self.shape[1:])

    def _item(self, number: int) -> Any:
        side = int(np.searchsorted(self._starts, number, "right")) - 1
        return self._datasets[side][int(number - self._starts[side])]

    def _name(self, number: int) -> str:
        side = int(np.searchsorted(self._starts, number, "right")) - 1
        return f"{SIDES[side]}[{number - self._starts[side]}]"

    def _collated(self, items: list[Any]) -> tuple[Tensor, Tensor]:
        if self._collate is None and isinstance(items[0], Mapping):
            items = list(map(_pair, items))  # their other entries may not collate
        try:
            x, y = _pair((self._collate or default_collate)(items))
        except TypeError as error:
            raise TypeError(
                f"{_WANTED}, of tensors, as from ToTensor(): {explain(error)}"
            ) from error
        if not all(isinstance(each, Tensor) and each.shape[:1] == (len(items),) for each in (x, y)):
            kinds = " and ".join(type(each).__name__ for each in (x, y))
            raise TypeError(f"{_WANTED}, each one tensor with a row for each; got {kinds}")
        x, y = (each.detach().as_subclass(Tensor) for each in (x, y))
        return x.float() if x.dtype in (torch.bfloat16, torch.float16) else x, y

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """Training's own draws go on as if no row had been read in this process."""
        before = torch.get_rng_state(), np.random.get_state(), random.getstate()
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        for dataset in self._datasets if "monai.data" in sys.modules else ():
            while hasattr(dataset, "indices") and hasattr(dataset, "dataset"):
                dataset = dataset.dataset
            # Its transforms have generators of their own.
            transform: Any = getattr(dataset, "transform", None)
            if hasattr(transform, "set_random_state"):
                transform.set_random_state(seed=seed % 2**31)
        try:
            yield
        finally:
            torch.set_rng_state(before[0])
            np.random.set_state(before[1])
            random.setstate(before[2])


def _look(rows: TorchRows, numbers: np.ndarray) -> list[_Row | str]:
    return [rows.look_at(number) for number in numbers.tolist()]


def inputs_of(item: Any) -> Tensor:
    """Of a dataset's row, with or without its target."""
    if isinstance(item, Mapping):
        item = next((item[key] for key, _ in _KEYS if key in item), None)
    x = item[0] if isinstance(item, list | tuple) else item
    if not isinstance(x, Tensor | np.ndarray):
        raise TypeError(f"{_WANTED}, of tensors; got {type(x).__name__}")
    return torch.as_tensor(x).as_subclass(Tensor)


def _pair(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, Mapping):
        for x, y in _KEYS:
            if x in batch and y in batch:
                return batch[x], batch[y]
        raise TypeError(f"{_WANTED}; got the keys {listing(batch)}")
    if not isinstance(batch, list | tuple) or len(batch) != 2:
        raise TypeError(f"got {type(batch).__name__}")
    return batch[0], batch[1]


def _flat(y: Tensor) -> Tensor:
    return y.reshape(len(y), -1)


def _spread(rows: Tensor, places: Tensor, count: int, blank: int) -> Tensor:
    if len(places) == count:
        return rows
    return rows.new_full([count, *rows.shape[1:]], blank).index_put_((places,), rows)


def _as_masks(x: Tensor, y: Tensor) -> Tensor:
    """From class numbers, with or without a channel, or from one-hot channels."""
    if y.ndim == x.ndim and y.shape[1] > 1:
        if not (y.sum(1) == 1).all():
            raise ValueError("a mask's channels overlap or leave gaps; give one of class numbers")
        y = y.byte().argmax(1)
    y = y[:, 0] if y.ndim == x.ndim else y
    if y.shape[1:] != x.shape[2:]:
        raise ValueError(
            f"a target of shape {list(y.shape[1:])} is no class, list of labels, or mask of rows "
            f"of shape {list(x.shape[1:])}"
        )
    if y.is_floating_point() and not torch.equal(y, y.round()):
        raise ValueError("a mask has fractions; keep its class numbers, and resize it by nearest")
    return y.to(torch.int16).clamp(min=IGNORED)


def _targets(rows: list[_Row], has_classes: bool) -> tuple[Tensor, str | None]:
    forms = {row.form for row in rows}
    if forms == {"mask"}:
        width = max(2, *(len(row.target) for row in rows))
        counts = torch.tensor([[*row.target, *[0] * (width - len(row.target))] for row in rows])
        if width == 256 and not counts[:, 64:255].any():
            raise ValueError(
                "the masks hold 255; make it 1 if it is the object, or -1 to ignore it"
            )
        return counts, "segmentation"
    if len({len(row.target) for row in rows}) > 1 or "mask" in forms:
        raise ValueError("the dataset's targets differ in shape")
    y = torch.tensor([row.target for row in rows], dtype=torch.float64)
    if forms == {"labels"}:
        return y, "multilabel"
    is_class = forms == {"class"} or (has_classes and torch.equal(y, y.round()))
    return y[:, 0].long() if is_class else y[:, 0], None
