"""Copies of a model that take no more memory than they must."""

import copy
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from decentral_torch.agents import sharing

Memo = dict[int, Any]


def replicate(model: nn.Module, count: int) -> list[nn.Module]:
    """Large frozen tensors are shared. Other parameters borrow the original's until stacked."""
    tensors = [*model.parameters(), *model.buffers()]
    common = {id(t): t.detach().clone() for t in tensors if sharing.is_shareable(t)}
    borrowed = [p for p in model.parameters() if type(p) is nn.Parameter and id(p) not in common]

    def memo() -> Memo:
        known = {id(t): _like(t, sharing.lend(common[id(t)])) for t in tensors if id(t) in common}
        known.update({id(p): _like(p, p.data) for p in borrowed})
        return known | {id(t): t.detach().clone() for t in derived}

    derived = _derived([model])
    return [copy.deepcopy(model, memo()) for _ in range(count)]


def prepared(models: Iterable[nn.Module], memo: Memo) -> Memo:
    """``memo``, made ready for a ``deepcopy`` of these models. What is shared stays shared."""
    models = list(models)
    for model in models:
        for tensor in filter(sharing.is_lent, (*model.parameters(), *model.buffers())):
            memo.setdefault(id(tensor), _like(tensor, sharing.lend(tensor)))
    for tensor in _derived(models):
        memo.setdefault(id(tensor), tensor.detach().clone())
    return memo


def _derived(models: Iterable[nn.Module]) -> list[Tensor]:
    """Computed attributes, such as a pruned layer's weight, which ``deepcopy`` refuses."""
    modules = (module for model in models for module in model.modules())
    held = (value for m in modules for value in (*vars(m).values(), *m.buffers(recurse=False)))
    return [value for value in held if isinstance(value, Tensor) and not value.is_leaf]


def _like(original: Tensor, data: Tensor) -> Tensor:
    is_parameter = isinstance(original, nn.Parameter)
    return nn.Parameter(data, original.requires_grad) if is_parameter else data
