"""Parameters that say when they were touched.

Asking every parameter for its address costs as much as a small model's batched step. So once
the agents run batched, their parameters count each use, and are asked only after one.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import torch
from torch import nn

from decentral_torch.agents import selective

count = 0

# Within it, the library looks at parameters without counting.
unnoticed = torch._C.DisableTorchFunctionSubclass


def note() -> None:
    global count
    count += 1


class Parameter(nn.Parameter):
    """It pickles and copies as a plain ``nn.Parameter``."""

    @classmethod
    def __torch_function__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            note()
        if others := tuple(kind for kind in types if kind not in (cls, torch.Tensor)):
            return others[0].__torch_function__(func, others, args, kwargs)
        with unnoticed():
            if func is torch.autograd.backward or func is torch.autograd.grad:
                return selective.differentiate(func, args, kwargs)
            return func(*args, **kwargs)

    def set_(self, *args: Any, **kwargs: Any) -> Any:
        note()  # torch does not announce this one
        return super().set_(*args, **kwargs)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(nn.Parameter(self.detach(), self.requires_grad))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return memo.setdefault(id(self), nn.Parameter(self.data.clone(), self.requires_grad))


def trackable(params: Iterable[nn.Parameter]) -> bool:
    """Someone else's subclass is left alone."""
    return set(map(type, params)) <= {nn.Parameter, Parameter}


def tracked(params: Iterable[nn.Parameter]) -> bool:
    return set(map(type, params)) == {Parameter}


@cache
def _count_registrations() -> None:
    """Putting a new parameter or layer in place of one touches none that is tracked."""
    nn.modules.module.register_module_parameter_registration_hook(lambda *_: note())
    nn.modules.module.register_module_module_registration_hook(lambda *_: note())


def track(params: Iterable[nn.Parameter]) -> None:
    _count_registrations()
    for param in params:
        if type(param) is nn.Parameter:
            param.__class__ = Parameter
