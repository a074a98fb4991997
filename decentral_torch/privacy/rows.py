"""The rows that a user gives to ``Privacy.backward``, as plain tensors for each agent."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree


class PrivateRows:
    """``tables`` has each agent's tensors, whose first dimension is its rows.

    ``agents`` is ``None`` for one module, whose ``x`` and ``y`` have no dimension for the agents.
    """

    def __init__(self, x: Any, y: Any, agents: int | None) -> None:
        x, y = plain(x), plain(y)
        pairs = [(x, y)] if agents is None else _by_agent(x, y, agents)
        leaves, forms = zip(*map(pytree.tree_flatten, pairs), strict=True)
        self._form = forms[0]
        self._is_none = [leaf is None for leaf in leaves[0]]
        self.tables = [[leaf for leaf in own if leaf is not None] for own in leaves]
        _check(self.tables)

    def __len__(self) -> int:
        return sum(len(table[0]) for table in self.tables)

    def as_batch(self, row: Sequence[Tensor]) -> tuple[Any, Any]:
        """One row's ``x`` and ``y``, as a batch of one."""
        tensors = iter(row)
        leaves = [None if is_none else next(tensors)[None] for is_none in self._is_none]
        x, y = pytree.tree_unflatten(leaves, self._form)
        return x, y


def taken(
    drawn: list[tuple[list[Tensor], Tensor]], places: Tensor, device: torch.device
) -> list[Tensor]:
    """``places`` rise, and count the rows that were drawn, agent after agent."""
    found = [each.new_empty(len(places), *each.shape[1:]) for each in drawn[0][0]]
    ends = torch.tensor([len(picks) for _, picks in drawn]).cumsum(0)
    first, start = 0, 0
    for (table, picks), stop in zip(drawn, torch.searchsorted(places, ends).tolist(), strict=True):
        if stop > start:
            for each, out in zip(table, found, strict=True):
                rows = picks[places[start:stop] - first].to(each.device)
                torch.index_select(each.detach(), 0, rows, out=out[start:stop])
        first += len(picks)
        start = stop
    return [each.to(device) for each in found]


def plain(tree: Any) -> Any:
    """A tokenizer gives a mapping of its own kind, and MONAI a subclass of tensors."""
    if isinstance(tree, Tensor):
        return tree if type(tree) is Tensor else tree.detach().as_subclass(Tensor)
    if isinstance(tree, Mapping):
        return {key: plain(value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(plain, tree))
    return tree


def _by_agent(x: Any, y: Any, agents: int) -> list[tuple[Any, Any]]:
    def has_all_agents(node: Any) -> bool:
        return isinstance(node, list | Tensor)

    leaves, form = pytree.tree_flatten((x, y), is_leaf=has_all_agents)
    given = [leaf for leaf in leaves if leaf is not None]
    if odd := [leaf for leaf in given if not has_all_agents(leaf)]:
        raise TypeError(f"{_WANTED}; got {type(odd[0]).__name__}")
    if any(len(leaf) != agents for leaf in given):
        raise ValueError(f"x and y need a list entry, or a first dimension, for {agents} agents")
    return [
        pytree.tree_unflatten([None if leaf is None else leaf[i] for leaf in leaves], form)
        for i in range(agents)
    ]


def _check(tables: list[list[Tensor]]) -> None:
    for table in tables:
        if not table or not all(isinstance(each, Tensor) and each.ndim for each in table):
            raise TypeError(_WANTED)
        if len(lengths := {len(each) for each in table}) != 1:
            raise ValueError(f"an agent's x and y differ in their rows: {sorted(lengths)}")
    if len({tuple(each.shape[1:] for each in table) for table in tables}) > 1:
        raise ValueError("the agents' rows differ in shape")
    places = [tuple(map(Tensor.data_ptr, table)) for table in tables if table[0].numel()]
    if len(set(places)) < len(places):
        raise ValueError(
            "several agents were given the very same rows, which would then count several times "
            "and have less privacy than epsilon says; give each agent its own"
        )


_WANTED = "x and y must be tensors with a row for each, or tuples or dicts of them; y may be None"
