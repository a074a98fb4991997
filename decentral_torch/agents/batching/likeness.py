"""Whether running the first replica's code on everyone's parameters equals running each."""

from collections.abc import Sequence
from types import FunctionType
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from decentral_torch.agents.structure import Watch

_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class Likeness:
    def __init__(self, models: Sequence[nn.Module]) -> None:
        trees = [list(model.modules()) for model in models]
        self._all = Watch((vars(module) for tree in trees for module in tree), _BOOKKEEPING)
        self._first = Watch(map(vars, trees[0]), _BOOKKEEPING)
        self._saved = [(vars(module), dict(vars(module))) for module in trees[0]]
        # Any hook, on any module or tensor, advances this counter.
        self._hook_count = RemovableHandle.next_id
        self._hooks = [
            table for tree in trees for module in tree for table in _hook_tables(module) if table
        ]
        settings = [[_settings(module) for module in tree] for tree in trees]
        self.alike = not self._hooks and all(_same(settings[0], each) for each in settings)

    def outdated(self) -> bool:
        unhooked = bool(self._hooks) and not any(self._hooks)
        return unhooked or self._hook_count != RemovableHandle.next_id or self._all.changed()

    def undo_side_effects(self) -> bool:
        """Whether a forward pass set attributes on the first replica. They are put back."""
        if not self._first.changed():
            return False
        for table, saved in self._saved:
            table.clear()
            table.update(saved)
        return True


def _hook_tables(module: nn.Module) -> list[Any]:
    tables = [getattr(module, name) for name in _HOOKS]
    for param in module.parameters(recurse=False):
        tables += [param._backward_hooks, param._post_accumulate_grad_hooks]
    return tables


def _settings(module: nn.Module) -> tuple[type, dict[str, Any]]:
    return type(module), {k: v for k, v in vars(module).items() if k not in _BOOKKEEPING}


def _same(a: Any, b: Any) -> bool:
    # A loose tensor can change unseen, and an empty container is there to be filled.
    if type(a) is not type(b) or isinstance(a, Tensor):
        return False
    if isinstance(a, FunctionType) and not a.__closure__:  # a lambda made anew for each model
        return a.__code__ is b.__code__ and _same(a.__defaults__, b.__defaults__)
    if isinstance(a, dict):
        return bool(a) and a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return a != [] and len(a) == len(b) and all(map(_same, a, b))
    try:
        return a is b or (a == b) is True
    except (RuntimeError, ValueError):  # an object that compares the arrays it holds
        return False
