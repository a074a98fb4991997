"""The blocks' matrices, cut by parameter."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from decentral_torch.gossip.lies import Lies
from decentral_torch.step.inner import Group
from decentral_torch.step.state import BlockState
from decentral_torch.step.summed.inner_optimizer import ByName
from decentral_torch.step.summed.passes import Numbers

_PIECE = 1 << 19  # entries on one grid; the first can leave while the next are rounded


class _Piece(NamedTuple):
    """Whole rows of a parameter, as that lies in memory."""

    name: str
    parameter: str
    state: BlockState
    cut: slice
    width: int


class ParameterRows:
    def __init__(self, blocks: list[BlockState], groups: list[Group], order: Iterable[str]) -> None:
        """``order`` has the parameters' names as the model does."""
        self.blocks = blocks
        self.shared = [block for block in blocks if not groups[block.group].get("private")]
        self._private = [block for block in blocks if block not in self.shared]
        self._pieces = [piece for state in self.shared for piece in _pieces(state)]
        places = {name: place for place, name in enumerate(order)}
        self._pieces.sort(key=lambda piece: -places[piece.parameter])  # as a backward pass goes
        self._means: dict[BlockState, Tensor] = {}  # of the sum that is under way
        self.first = by_group(self.shared, 0)  # what the inner optimizer steps

    @cached_property
    def private(self) -> list[dict[int, ByName]]:
        """The same for each agent's own optimizer; empty if nothing is private."""
        agents = len(self._private[0].x) if self._private else 0
        return [by_group(self._private, agent) for agent in range(agents)]

    def numbers(
        self, gain: float, carries: bool, lies: Lies | None, wait_for: Callable[[str], None]
    ) -> dict[str, Numbers]:
        """The shared gradients, flat in the order of their memory."""
        grads = {}
        for state in self.shared:
            state.require(["carry"] if carries else [])
            grads[state] = lies.told(state.block.grads) if lies else state.block.grads
            self._means[state] = torch.empty_like(state.x[:1])
        found = {}
        for name, parameter, state, cut, width in self._pieces:
            carry = state.whole.state.get("carry")
            own = grads[state][:, cut], gain, None if carry is None else carry[:, cut]
            out, wait = self._means[state][0, cut], partial(wait_for, parameter)
            found[name] = Numbers(*own, width=width, out=out, wait=wait)
        return found

    def means(self, totals: dict[str, Tensor], weight: float) -> ByName:
        """Each parameter's, from the totals of those numbers."""
        found: ByName = {}
        for piece in self._pieces:
            torch.div(totals[piece.name], weight, out=self._means[piece.state][0, piece.cut])
        for state in self.shared:
            row = self._means.pop(state)
            found |= {name: each[0] for name, each in state.block.split(row).items()}
        return found

    def own_gradients(self, agent: int, gain: float, shared: bool = False) -> ByName:
        """Copies, since an optimizer may write to them."""
        blocks = self.shared if shared else self._private
        rows = ((b.block, b.block.grads[agent, None].to(b.x.dtype) * gain) for b in blocks)
        return {name: each[0] for block, row in rows for name, each in block.split(row).items()}

    def spread(self) -> None:
        """Give every agent the first one's shared parameters."""
        for block in self.blocks:
            if block in self.shared:
                block.x[1:].copy_(block.x[0])
            block.write_parameters()


def _pieces(state: BlockState) -> Iterator[_Piece]:
    for name, *axes in state.block.arrangement:
        cut = state.block.cuts[name]
        size = cut.stop - cut.start
        width = max((stride for _, stride in axes), default=1)
        width = width if width <= _PIECE else 1
        rows = size // width
        count = min(rows, -(-size // _PIECE))
        for i in range(count):
            ends = (cut.start + rows * k // count * width for k in (i, i + 1))
            yield _Piece(f"{name}, part {i}", name, state, slice(*ends), width)


def by_group(blocks: list[BlockState], agent: int | slice) -> dict[int, ByName]:
    found: dict[int, ByName] = {}
    for block in sorted(blocks, key=lambda block: block.group):
        tensors = block.block.split(block.x)
        found.setdefault(block.group, {}).update({n: x[agent].detach() for n, x in tensors.items()})
    return found
