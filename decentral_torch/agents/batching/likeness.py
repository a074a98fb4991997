"""Whether running the first replica's code on everyone's parameters equals running each."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FunctionType
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from decentral_torch.agents import edits
from decentral_torch.agents.structure import Watch

_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

_own_hooks = 0


def own_hook(register: Callable[..., Any], call: Callable[..., None]) -> None:
    """A hook of the library's own, which is no sign that a user added one."""
    global _own_hooks
    register(call)
    _own_hooks += 1


def _hook_count() -> int:
    return RemovableHandle.next_id - _own_hooks  # any hook, anywhere, advances it


class Likeness:
    def __init__(self, models: Sequence[nn.Module]) -> None:
        trees = [list(model.modules()) for model in models]
        modules = [module for tree in trees for module in tree]
        self._hook_count = _hook_count()
        tables = [getattr(nn.modules.module, f"_global{name}") for name in _HOOKS]
        with edits.unnoticed():
            tables += [table for module in modules for table in _hook_tables(module)]
        self._hooks = list(filter(None, tables))
        settings = [[_settings(module) for module in tree] for tree in trees]
        try:
            self.alike = not self._hooks and all(_same(settings[0], each) for each in settings)
        except RecursionError:  # a container that holds itself
            self.alike = False
        self._all, self._first = _Attributes(modules, self.alike), _Attributes(trees[0], self.alike)
        self._absent = Watch((m._buffers for m in modules), lambda _, buffer: buffer is None)

    def outdated(self) -> bool:
        unhooked = bool(self._hooks) and not any(self._hooks)
        if unhooked or self._hook_count != _hook_count():
            return True
        return self._all.changed() or self._absent.changed()

    def undo_side_effects(self) -> bool:
        """Whether a forward pass changed the first replica's attributes. They are put back."""
        if changed := self._first.changed():
            self._first.restore()
        return changed


class _Attributes:
    """Modules' attributes as they are now; with ``deep``, also what their containers hold."""

    def __init__(self, modules: list[nn.Module], deep: bool) -> None:
        inner = [c for m in modules if deep for v in _own(m).values() for c in _containers(v)]
        self._tables = [*map(vars, modules), *(c for c in inner if isinstance(c, dict))]
        self._watch = Watch(self._tables, lambda key, _: key not in _BOOKKEEPING)
        self._others = [each for each in inner if not isinstance(each, dict)]
        self._saved_tables = [dict(table) for table in self._tables]
        self._saved_others = [each.copy() for each in self._others]

    def changed(self) -> bool:
        try:
            return self._watch.changed() or self._others != self._saved_others
        except (RuntimeError, ValueError):  # an array took a number's place
            return True

    def restore(self) -> None:
        saved = (*self._saved_tables, *self._saved_others)
        for container, content in zip((*self._tables, *self._others), saved, strict=True):
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(content)


def _hook_tables(module: nn.Module) -> list[Any]:
    tables = [getattr(module, name) for name in _HOOKS]
    for param in module.parameters(recurse=False):
        tables += [param._backward_hooks, param._post_accumulate_grad_hooks]
    return tables


def _own(module: nn.Module) -> dict[str, Any]:
    return {key: value for key, value in vars(module).items() if key not in _BOOKKEEPING}


def _settings(module: nn.Module) -> tuple[Any, ...]:
    buffers = tuple((name, buffer is None) for name, buffer in module._buffers.items())
    return type(module), _own(module), buffers


def _is_record(value: Any) -> bool:
    """An object that is compared by what it holds, such as a dataclass."""
    compares = type(value).__eq__ is not object.__eq__
    return compares and hasattr(value, "__dict__") and not callable(value)


def _containers(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | set):
        yield value
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _containers(item)
    elif _is_record(value):
        yield from _containers(vars(value))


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
    if _is_record(a):
        return _same(vars(a), vars(b))
    try:
        return a is b or (isinstance(a, Hashable | set) and (a == b) is True)
    except (RuntimeError, ValueError):  # an object that compares the arrays it holds
        return False
