"""Noticing a backward pass, and the first look at its gradients.

Clipping and a ``GradScaler`` must see the joint gradient, but gradient accumulation should cost one
sum. Nothing says which backward pass is the last, so the sum is made when a ``.grad`` is first
read. Until then the parameters are of a subclass whose ``grad`` is a property.
"""

import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

_GRAD: Any = Tensor.grad
_NO_LOOK = ("zero_grad", "_apply")  # they use no gradient's values


class GradientWatch:
    """``on_read`` is called once after each run of backward passes.

    Attributes:
        is_fresh: whether there has been a backward pass since ``rest``.
        losses: what was differentiated, if ``wants_losses``.
    """

    def __init__(self, params: Iterable[nn.Parameter]) -> None:
        self.is_fresh = False
        self.wants_losses = False
        self.losses: list[Tensor] = []
        self._params = [param for param in params if param.is_floating_point()]
        self.on_read: Callable[[], Any] | None = None
        self._thread = threading.get_ident()
        self._task = -1
        self._root: Callable[[], Tensor | None] = lambda: None
        self._classes: dict[type, type] = {}
        self._watched: dict[int, tuple[nn.Parameter, type]] = {}
        for param in self._params:  # a frozen one may be trained later
            trains = param.requires_grad
            param.requires_grad_(True).register_post_accumulate_grad_hook(self._note)
            param.requires_grad_(trains)

    def rest(self) -> None:
        self.is_fresh = False
        for param, kind in self._watched.values():
            param.__class__ = kind
        self._watched = {}

    def _note(self, _: Tensor) -> None:
        if (task := torch._C._current_graph_task_id()) == self._task:
            return
        self._task = task
        self.is_fresh = True
        if self.wants_losses:
            self._keep_the_loss()
        if self.on_read and not self._watched:
            self._watched = {id(p): (p, type(p)) for p in self._params if p.requires_grad}
            for param, kind in self._watched.values():
                param.__class__ = self._classes.get(kind) or self._watching(kind)

    def _watching(self, kind: type) -> type:
        def read(param: nn.Parameter) -> Tensor | None:
            caller = sys._getframe(1)
            is_a_look = not (
                caller.f_code.co_name in _NO_LOOK
                or caller.f_globals.get("__name__", "").startswith("torch._")  # its compiler
                or torch._C._current_graph_task_id() != -1  # a hook
            )
            if is_a_look and self.on_read and id(param) in self._watched:
                self.on_read()
            return _GRAD.__get__(param)

        grad = property(read, _GRAD.__set__, _GRAD.__delete__)
        self._classes[kind] = type(kind.__name__, (kind,), {"grad": grad, "__slots__": ()})
        return self._classes[kind]

    def _keep_the_loss(self) -> None:
        """From the outermost call of ``backward``, which on a GPU waits in another thread."""
        frame: Any = sys._current_frames().get(self._thread)
        roots: Any = ()
        while frame:
            if frame.f_code is torch.autograd.backward.__code__:
                roots = frame.f_locals.get("tensors")
            frame = frame.f_back
        root = roots[0] if isinstance(roots, tuple) and len(roots) == 1 else None
        is_loss = isinstance(root, Tensor) and root.numel() == 1
        if root is not None and is_loss and root is not self._root():
            self._root = weakref.ref(root)  # an activation checkpoint makes passes within a pass
            self.losses.append(root.detach())
