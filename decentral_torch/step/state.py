"""One block's optimizer state, as matrices laid out like its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from decentral_torch.agents.block import ParameterBlock
from decentral_torch.memory import large_matrix
from decentral_torch.step.inner import Counters

State = dict[str, Any]  # one parameter's entry in ``optimizer.state``, or its per-link state


class Matrices:
    """Named matrices with a block's columns. Each parameter's entry holds views of them."""

    def __init__(self, block: ParameterBlock, entries: Sequence[State], rows: int) -> None:
        self.entries = entries
        self._block = block
        self._rows = rows
        self.dtype = torch.promote_types(block.values.dtype, torch.float32)
        self.by_name: dict[str, Tensor] = {}
        self._views: list[dict[str, Tensor]] = [{} for _ in entries]
        for key in [k for entry in entries for k in entry if isinstance(entry[k], Tensor)]:
            self.require(key)

    def require(self, key: str) -> Tensor:
        """The matrix. A missing one is made from what the entries hold, or else of zeros."""
        if key not in self.by_name:
            values = self._block.values
            matrix = large_matrix(values, self._rows, values.shape[1], self.dtype).zero_()
            views = self._block.split(matrix).values()
            for entry, known, view in zip(self.entries, self._views, views, strict=True):
                if key in entry and entry[key].shape == view.shape:
                    view.copy_(entry[key])
                entry[key] = known[key] = view
            self.by_name[key] = matrix
        return self.by_name[key]

    def is_current(self, entries: Sequence[State]) -> bool:
        return all(
            entry is known and all(entry.get(key) is view for key, view in views.items())
            for entry, known, views in zip(entries, self.entries, self._views, strict=True)
        )


@dataclass(slots=True)
class Slice:
    """Some columns of a block. Each tensor is a view, ``[agents, columns]``."""

    columns: slice
    x: Tensor
    grad: Tensor
    state: dict[str, Tensor]
    links: Matrices
    lane: int = 0  # where several vectors are mixed, which of them ``x`` is
    call: Any = None  # the kernel's last job on it

    def per_link(self, key: str) -> Tensor:
        return self.links.require(key)[:, self.columns]


class BlockState:
    """``optimizer.state`` holds views of these matrices, and a copy of the counters."""

    def __init__(
        self, block: ParameterBlock, group: int, entries: list[State], links: Matrices, width: int
    ) -> None:
        self.block = block
        self.group = group
        self.links = links
        self.counters = counters_of(entries[0])
        # Half-precision parameters are stepped in a float32 master copy.
        self._half = links.dtype != block.values.dtype
        for entry in () if self._half else entries:
            entry.pop("master", None)
        self.agents = Matrices(block, entries, len(block.values))
        self.x = self.agents.require("master") if self._half else block.values
        starts = range(0, self.x.shape[1], width)
        self.slices = [self._slice(slice(start, start + width)) for start in starts]
        self.whole = self._slice(slice(None))  # the kernel cuts its own tiles

    def _slice(self, cut: slice) -> Slice:
        state = {key: matrix[:, cut] for key, matrix in self.agents.by_name.items()}
        return Slice(cut, self.x[:, cut], self.block.grads[:, cut], state, self.links)

    def require(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key not in self.agents.by_name:
                matrix = self.agents.require(key)
                for part in (*self.slices, self.whole):
                    part.state[key] = matrix[:, part.columns]

    @property
    def matrices(self) -> list[Tensor]:
        """Everything that has a row for each agent, but the gradients."""
        return [self.x, *(m for key, m in self.agents.by_name.items() if key != "master")]

    def count(self, counters: Counters) -> None:
        self.counters = counters
        for entry in self.agents.entries:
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


class Lane:
    """One of a block's vectors that is only mixed, cut into the block's slices."""

    def __init__(self, of: BlockState, index: int, x: Tensor, state: dict[str, Tensor]) -> None:
        def part(cut: slice) -> Slice:
            own = {key: matrix[:, cut] for key, matrix in state.items()}
            return Slice(cut, x[:, cut], x[:, cut], own, of.links, index)

        self.block = of.block
        self.x = x
        self.slices = [part(each.columns) for each in of.slices]
        self.whole = part(slice(None))


def counters_of(entry: State) -> Counters:
    return {key: value for key, value in entry.items() if not isinstance(value, Tensor)}
