"""A call's arguments for all agents: stacked tensors, per-agent lists, and shared values."""

from collections.abc import Sequence
from dataclasses import is_dataclass
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decentral_torch.agents.block import memory_format


class PerAgent(list[Any]):
    """What each agent gave that is no tensor, such as a cache. It can be passed back in."""


class Inputs:
    """A tensor has agents in dimension 0. An argument that is a list has one entry an agent."""

    def __init__(self, agents: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.args = args
        self.kwargs = kwargs
        self.listed = self.ragged = False
        self.tensors: list[Tensor] = []
        for value in (*args, *kwargs.values()):
            if isinstance(value, Tensor):
                self.tensors.append(value)
            elif not _per_agent(value):
                self.tensors += [t for t in pytree.tree_leaves(value) if isinstance(t, Tensor)]
            elif len(value) != agents:
                raise ValueError(
                    f"a list holds one input for each of the {agents} agents, but this one has "
                    f"{len(value)}; use a tuple for several tensors that go to every model"
                )
            else:
                self.listed = True
                self.ragged = self.ragged or type(value) is not PerAgent
        signature: list[Any] = [len(args), *kwargs]
        for tensor in self.tensors:
            signature.append(len(shape := tensor.shape))
            if not shape or shape[0] != agents:
                raise ValueError(
                    f"expected shape [{agents} agents, batch, ...], got {list(shape)}; to "
                    f"give every agent the same input, use x.expand({agents}, *x.shape)"
                )
        self.device = self.tensors[0].device if self.tensors else torch.get_default_device()
        self.signature = tuple(signature)

    def rebuilt(self, tensors: Sequence[Tensor], agent: int = 0) -> tuple[Any, Any]:
        """The arguments with ``tensors`` in place of the stacked ones."""
        supply = iter(tensors)

        def pick(value: Any) -> Any:
            if isinstance(value, Tensor):
                return next(supply)
            if _per_agent(value):
                return value[agent]
            return pytree.tree_map_only(Tensor, lambda _: next(supply), value)

        return tuple(map(pick, self.args)), {k: pick(v) for k, v in self.kwargs.items()}

    def each(self, agents: int) -> list[tuple[Any, Any]]:
        """Every agent's own arguments. They are copies, so a model may edit or ``view`` them."""
        rows = [[row.clone(memory_format=memory_format(row)) for row in t] for t in self.tensors]
        return [self.rebuilt([each[i] for each in rows], i) for i in range(agents)]


def own_copy(stacked: Tensor) -> Tensor:
    """Each agent's part is contiguous in it, or ``channels_last`` if it was."""
    if stacked.ndim < 5 or memory_format(stacked[0]) == torch.contiguous_format:
        return stacked.clone(memory_format=torch.contiguous_format)
    return stacked.movedim(2, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 2)


def stack_outputs(outputs: list[Any]) -> Any:
    """One structure of stacked tensors where the shapes allow it, or else the list itself."""
    flat = [pytree.tree_flatten(output) for output in outputs]
    if any(spec != flat[0][1] for _, spec in flat):
        return outputs
    if flat[0][1].is_leaf() and not isinstance(outputs[0], Tensor | None):
        return outputs
    # A record, such as a transformers output, stays one record whatever else it holds.
    plain = Tensor if is_dataclass(outputs[0]) else (Tensor, Number, str)
    merged: list[Any] = []
    for column in zip(*(leaves for leaves, _ in flat), strict=True):
        if all(isinstance(t, Tensor) and t.shape == column[0].shape for t in column):
            merged.append(torch.stack(column))
        elif all(leaf is None for leaf in column):
            merged.append(column[0])
        elif not any(isinstance(leaf, plain) for leaf in column):
            merged.append(PerAgent(column))
        else:
            return outputs
    return pytree.tree_unflatten(merged, flat[0][1])


def _per_agent(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    return type(value) is PerAgent or any(isinstance(v, Tensor) for v in pytree.tree_leaves(value))
