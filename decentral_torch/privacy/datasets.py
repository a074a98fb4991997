"""The rows of a ``torch.utils.data.Dataset``, of which only those that are drawn are read."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data import IterableDataset, default_collate

from decentral_torch.privacy.rows import PrivateRows, plain

_HELD = 1 << 25  # bytes of rows that are read before they are used


class DatasetRows:
    """``agents`` is ``None`` for one module. Otherwise ``given`` has a dataset for each."""

    def __init__(self, given: Any, collate: Callable[[list[Any]], Any] | None, agents: int | None):
        if agents is not None and not (isinstance(given, list) and len(given) == agents):
            raise ValueError(f"give a list with a dataset for each of the {agents} agents")
        self.datasets = [given] if agents is None else given
        self._collate = collate or default_collate
        for dataset in self.datasets:
            is_indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
            if not is_indexed or isinstance(dataset, IterableDataset | Tensor | Mapping):
                raise TypeError(
                    "privacy draws its own rows, so it needs x and y, or a Dataset with a length "
                    f"and rows by index; got {type(dataset).__name__}"
                )
        if len(set(map(id, self.datasets))) < len(self.datasets):
            raise ValueError("several agents were given the very same dataset; give each its own")

    def read(self, agent: int, picks: Tensor) -> Iterator[PrivateRows]:
        """In stacks of equal shape.

        Each row is collated alone. With others, their padding or mixing would let one row change
        every row's gradient, and clipping would not bound that.
        """
        stacks: dict[Any, list[Any]] = {}
        size = 0
        for pick in picks.tolist():
            row = _inputs_and_target(plain(self._collate([self.datasets[agent][pick]])))
            leaves = [leaf for leaf in pytree.tree_leaves(row) if leaf is not None]
            if not all(isinstance(leaf, Tensor) and leaf.shape[:1] == (1,) for leaf in leaves):
                raise TypeError(f"{_WANTED}, and each tensor must have one row in a batch of one")
            stacks.setdefault(tuple((leaf.shape, leaf.dtype) for leaf in leaves), []).append(row)
            size += sum(leaf.nbytes for leaf in leaves)
            if size > _HELD:
                yield from map(_stacked, stacks.values())
                stacks = {}
                size = 0
        yield from map(_stacked, stacks.values())


def _inputs_and_target(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, dict | Tensor):
        return batch, None
    if not isinstance(batch, list | tuple) or not batch:
        raise TypeError(_WANTED)
    if len(batch) <= 2:
        x = tuple(batch[0]) if isinstance(batch[0], list) else batch[0]
        return x, batch[1] if batch[1:] else None
    return tuple(batch[:-1]), batch[-1]


def _stacked(rows: list[Any]) -> PrivateRows:
    x, y = pytree.tree_map(lambda *each: None if each[0] is None else torch.cat(each), *rows)
    return PrivateRows(x, y, None)


_WANTED = "a dataset's rows must collate to (x, y), or to a dict of the model's keyword inputs"
