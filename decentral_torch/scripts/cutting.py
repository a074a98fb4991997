"""A batch's rows: how many it has, and under ``balance`` a random few of them."""

import copy
import random
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

Size = Callable[[int], int]  # the rows to take, of a batch of so many

# Its own, so the script's draws stay as they were. A loader that does not shuffle needs it.
_chance = random.Random()


def rows_in(batch: Any) -> int | None:
    """The first dimension of its first tensor."""
    if shape := getattr(batch, "shape", None):
        return int(shape[0])
    parts = batch.values() if isinstance(batch, Mapping) else batch
    if isinstance(batch, Mapping | list | tuple):
        return next((rows for rows in map(rows_in, parts) if rows is not None), None)
    return None


class FewerRows:
    """A batch sampler that gives some of each batch of another."""

    def __init__(self, batches: Any, size: Size) -> None:
        self._batches = batches
        self._size = size

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[list[Any]]:
        for rows in self._batches:
            yield [rows[place] for place in _some_of(len(rows), self._size)]


def cut(batch: Any, size: Size) -> Any:
    """Even if all its rows are kept, one that could not be cut is refused."""
    if not (rows := rows_in(batch)):
        raise _refusal("a batch has no tensor of rows")
    kept = _some_of(rows, size)
    found = _with_rows(batch, rows, kept)
    return batch if len(kept) == rows else found


def _some_of(rows: int, size: Size) -> list[int]:
    return sorted(_chance.sample(range(rows), size(rows)))


def _with_rows(part: Any, rows: int, kept: list[int]) -> Any:
    if shape := getattr(part, "shape", None):
        if shape[0] != rows:
            raise _refusal(f"a batch of {rows} rows has a tensor of shape {list(shape)}")
        return part[kept]
    if isinstance(part, MutableMapping):
        found = copy.copy(part)
        found.update({key: _with_rows(each, rows, kept) for key, each in part.items()})
        return found
    if isinstance(part, list | tuple):
        is_a_column = len(part) == rows and rows_in(part) is None  # of names, say
        each = [part[i] for i in kept] if is_a_column else [_with_rows(p, rows, kept) for p in part]
        return type(part)(*each) if hasattr(part, "_fields") else type(part)(each)
    if isinstance(part, str | int | float | None) or hasattr(part, "shape"):
        return part
    raise _refusal(f"a batch holds a {type(part).__name__}")


def _refusal(why: str) -> ValueError:
    return ValueError(
        f"balance cannot take some of a batch's rows, since {why}; give a plain DataLoader over a "
        "dataset with a length, or leave balance out"
    )
