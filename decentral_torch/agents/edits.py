"""Parameters that say when they may have been re-pointed.

Asking every parameter for its address costs as much as a small model's batched step. So once
the agents run batched, their parameters count such edits, and are asked only after one.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

count = 0

_GRAD: Any = Tensor.grad
grad_of = _GRAD.__get__


def _note() -> None:
    global count
    count += 1


class Parameter(nn.Parameter):
    """It pickles and copies as a plain ``nn.Parameter``."""

    def __setattr__(self, name: str, value: Any) -> None:
        _note()
        super().__setattr__(name, value)

    @property
    def grad(self) -> Any:
        _note()  # the reader may go on to assign grad.data
        return grad_of(self)

    @grad.setter
    def grad(self, value: Any) -> None:
        _GRAD.__set__(self, value)

    @grad.deleter
    def grad(self) -> None:
        self.grad = None

    def requires_grad_(self, mode: bool = True) -> Any:
        self.requires_grad = mode
        return self

    def set_(self, *args: Any, **kwargs: Any) -> Any:
        _note()
        return super().set_(*args, **kwargs)

    def share_memory_(self) -> Any:
        _note()
        return super().share_memory_()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(nn.Parameter(self.detach(), self.requires_grad))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return memo.setdefault(id(self), nn.Parameter(self.data.clone(), self.requires_grad))


def track(params: Iterable[nn.Parameter]) -> bool:
    """Whether they all count their edits from now on. Someone else's subclass is left alone."""
    tracked = True
    for param in params:
        if type(param) is nn.Parameter:
            param.__class__ = Parameter
        tracked &= type(param) is Parameter
    return tracked
