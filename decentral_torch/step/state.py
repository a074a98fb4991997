"""One block's optimizer state, as matrices laid out like its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from decentral_torch.agents.block import ParameterBlock
from decentral_torch.step.inner import Counters

State = dict[str, Any]  # one parameter's entry in ``optimizer.state``


@dataclass(slots=True)
class Slice:
    """Some columns of a block. Each tensor is a view, ``[agents, columns]``."""

    columns: slice
    x: Tensor
    grad: Tensor
    state: dict[str, Tensor]


class BlockState:
    """``optimizer.state`` holds views of these matrices, and a copy of the counters."""

    def __init__(
        self, block: ParameterBlock, group: int, entries: Sequence[State], width: int
    ) -> None:
        self.block, self.group = block, group
        self.counters = counters_of(entries[0])
        self.slices: list[Slice] = []
        self._entries = entries
        self._dtype = torch.promote_types(block.values.dtype, torch.float32)
        self._matrices: dict[str, Tensor] = {}
        self._views: list[dict[str, Tensor]] = [{} for _ in entries]
        # Half-precision parameters are stepped in a float32 master copy.
        self._half = self._dtype != block.values.dtype
        if self._half:
            self.require(["master"])
        else:
            for entry in entries:
                entry.pop("master", None)
        self.require(key for entry in entries for key in list(entry) if key not in self.counters)
        self.x = self._matrices.get("master", block.values)
        for start in range(0, self.x.shape[1], width):
            cut = slice(start, start + width)
            state = {key: matrix[:, cut] for key, matrix in self._matrices.items()}
            self.slices.append(Slice(cut, self.x[:, cut], block.grads[:, cut], state))

    def is_current(self, entries: Sequence[State]) -> bool:
        """Whether ``optimizer.state`` still holds these entries, with their views."""
        return all(
            entry is known and all(entry.get(key) is view for key, view in views.items())
            for entry, known, views in zip(entries, self._entries, self._views, strict=True)
        )

    def require(self, keys: Iterable[str]) -> None:
        """Make the matrices that are missing, from what the entries hold or else of zeros."""
        for key in keys:
            if key in self._matrices:
                continue
            matrix = self._matrices[key] = torch.zeros_like(self.block.values, dtype=self._dtype)
            views = self.block.split(matrix).values()
            for entry, known, view in zip(self._entries, self._views, views, strict=True):
                if key in entry and entry[key].shape == view.shape:
                    view.copy_(entry[key])
                entry[key] = known[key] = view
            for part in self.slices:
                part.state[key] = matrix[:, part.columns]

    @property
    def matrices(self) -> list[Tensor]:
        return [self.x, *self._matrices.values()]

    def count(self, counters: Counters) -> None:
        self.counters = counters
        for entry in self._entries:
            entry.update(counters)

    def read_parameters(self) -> None:
        if self._half:
            # An entry that no longer rounds to the parameter was edited by the user.
            values = self.block.values
            torch.where(self.x.to(values.dtype) == values, self.x, values, out=self.x)

    def write_parameters(self) -> None:
        if self._half:
            self.block.values.copy_(self.x)
        self.block.announce_update()


def counters_of(entry: State) -> Counters:
    return {key: value for key, value in entry.items() if not isinstance(value, Tensor)}
