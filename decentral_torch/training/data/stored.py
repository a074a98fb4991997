"""Rows that stay where they are, and are read as they are needed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

IGNORED = -1  # a mask's pixel, or one of several labels, that is not known


class Read(NamedTuple):
    x: Tensor
    masks: Tensor | None = None
    lost: tuple[str, ...] = ()  # the rows that could no longer be read, and are blank


class Reader(ABC):
    """Workers get a copy of it."""

    shape: tuple[int, ...]  # of a row
    dtype = torch.float32
    signatures: Tensor  # a few numbers for each row, that tell it from others
    is_held = False  # all is in memory, so workers would gain nothing
    is_ragged = False  # rows differ in shape
    may_be_ragged = False  # at some site
    is_random = False  # it may transform a row anew each time

    @abstractmethod
    def read(self, numbers: np.ndarray, seed: int) -> Read:
        """The same for the same seed."""


@dataclass(frozen=True)
class Stored:
    """It stands in for a tensor of rows, and can be indexed and measured as one."""

    reader: Reader
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> "Stored":
        return replace(
            self, numbers=self.numbers[index.numpy() if torch.is_tensor(index) else index]
        )

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), *self.reader.shape])

    @property
    def dtype(self) -> torch.dtype:
        return self.reader.dtype

    def read(self) -> Read:
        return self.reader.read(self.numbers, 0)


def joined(parts: Sequence[Any]) -> Any:
    """Tensors, or rows of one reader."""
    if isinstance(parts[0], Stored):
        return replace(parts[0], numbers=np.concatenate([each.numbers for each in parts]))
    return torch.cat(list(parts))


def signatures(x: Tensor | Stored) -> Tensor:
    """In place of rows that are not at hand."""
    return x.reader.signatures[x.numbers] if isinstance(x, Stored) else x
