"""Parameters of one type, side by side in a matrix with a row for each agent.

Each ``Parameter`` stays the user's object and aliases its row, and so does its gradient.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import attrgetter, getitem
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.agents import edits
from decentral_torch.memory import large_matrix

_address = Tensor.data_ptr
grad_of = attrgetter("grad")
trains = attrgetter("requires_grad")
_hooks = attrgetter("_backward_hooks", "_post_accumulate_grad_hooks")
# After so many steps that touch no parameter, it pays to find out whether others view them.
_CALM = 3
_WIDE = 1 << 16  # entries
_WORTH_A_VISIT = 1 << 16  # bytes of a parameter, on average


class ParameterBlock:
    def __init__(self, columns: dict[str, list[nn.Parameter]], keep_formats: bool) -> None:
        self.names = list(columns)
        self.params = [param for column in columns.values() for param in column]
        with outside_autograd():
            firsts = [column[0] for column in columns.values()]
            self._shapes = [first.shape for first in firsts]
            self._strides = [_strides(first, keep_formats) for first in firsts]
            self._edges = list(pairwise([0, *accumulate(map(Tensor.numel, firsts))]))
            agents = len(self.params) // len(columns)
            self.values = large_matrix(firsts[0], agents, self._edges[-1][1])
            for param, alias in zip(self.params, self._aliases(self.values), strict=True):
                param.data = alias.copy_(param)
            self._places = self._look()
        edits.note()
        self._grad_aliases: list[Tensor] = []
        self._grad_addresses: list[int] = []
        self._task: int | None = None
        self._direct = False
        self.updates = self._calm = self._rest = 0
        self._batched = False
        self._counted = -1
        # Counts of edits at which the parameters, and the gradients, were last seen in place.
        self._seen = self._grads_seen = -1
        self.note_frozen()

    def note_frozen(self) -> None:
        with edits.unnoticed():
            self._flags = list(map(trains, self.params))
        self.trainable = any(self._flags)
        self._all_train = all(self._flags)

    def split(self, matrix: Tensor) -> dict[str, Tensor]:
        """Views of a matrix laid out like this block, each ``[agents, *shape]``."""
        agents = len(matrix)
        row = matrix.stride(0)
        first = matrix.storage_offset()
        places = zip(self.names, self._shapes, self._strides, self._edges, strict=True)
        return {
            name: matrix.as_strided((agents, *shape), (row, *strides), first + start)
            for name, shape, strides, (start, _) in places
        }

    @cached_property
    def cuts(self) -> dict[str, slice]:
        """Each parameter's columns."""
        return {name: slice(*ends) for name, ends in zip(self.names, self._edges, strict=True)}

    @property
    def arrangement(self) -> list[tuple[Any, ...]]:
        """Equal for blocks whose columns mean the same."""
        return [
            (name, *((size, step) for size, step in zip(shape, strides, strict=True) if size > 1))
            for name, shape, strides in zip(self.names, self._shapes, self._strides, strict=True)
        ]

    @cached_property
    def views(self) -> dict[str, Tensor]:
        with outside_autograd():
            return self.split(self.values)

    def moved(self) -> bool:
        """Whether a parameter was re-pointed."""
        with edits.unnoticed():
            return self._look() != self._places

    def changed(self) -> bool:
        """Whether a parameter was re-pointed, frozen or unfrozen."""
        if self._seen == edits.count:
            return False
        with edits.unnoticed():
            if list(map(trains, self.params)) != self._flags or self.moved():
                return True
        self._seen = edits.count if edits.tracked(self.params) else -1
        return False

    @cached_property
    def grads(self) -> Tensor:
        with outside_autograd():
            grads = large_matrix(self.values, len(self.values), self.values.shape[1]).zero_()
            self._grad_aliases = list(self._aliases(grads))
        self._grad_addresses = list(map(_address, self._grad_aliases))
        return grads

    def gradients(self, *, attach: bool = False, keep: bool = True) -> Tensor:
        """The gradients as one matrix, with zeros for a missing one.

        With ``attach``, each ``.grad`` aliases that matrix afterwards, unless its parameter is
        frozen and has none. Without ``keep``, a gradient held elsewhere is not copied in.
        """
        grads = self.grads
        if self._attached():
            return grads
        with outside_autograd():
            if list(map(_address, self._grad_aliases)) != self._grad_addresses:
                self._grad_aliases = list(self._aliases(grads))
            strays = [
                (param, alias, _outside(param.grad, grads) if keep else None)
                for param, alias in zip(self.params, self._grad_aliases, strict=True)
                if param.grad is not alias
            ]
            for param, alias, grad in strays:
                if grad is None:
                    alias.zero_()
                else:
                    alias.copy_(grad)
                if attach and (param.requires_grad or grad is not None):
                    param.grad = alias
                elif grad is not None and not param.grad.is_sparse:  # type: ignore[union-attr]
                    param.grad = grad
        edits.note()
        return grads

    def for_step(self) -> Tensor:
        """The gradients. Unless they came batched, autograd itself may have replaced one."""
        if self._task is None:
            self._grads_seen = -1
        self._batched = self._task is not None
        self._task = None
        return self.gradients()

    def scattered(self) -> list[Tensor] | None:
        """Each parameter's own gradient, if they are large, and can be read where they lie.

        That is so after a backward pass that began with ``None``. A step may take these in place
        of ``for_step``'s copy.
        """
        values = self.values
        if self._task is not None or values.nbytes < _WORTH_A_VISIT * len(self.params):
            return None
        self._batched = False
        self._grads_seen = -1
        start = values.data_ptr()
        if self._attached():
            return None
        with edits.unnoticed():
            grads = list(map(grad_of, self.params))
            for param, grad in zip(self.params, grads, strict=True):
                is_plain = (
                    type(grad) is Tensor and grad.layout == torch.strided and not grad.is_neg()
                )
                is_alike = is_plain and (grad.shape, grad.dtype, grad.device) == (
                    param.shape,
                    values.dtype,
                    values.device,
                )
                if not (is_alike and grad.is_contiguous(memory_format=memory_format(param))):
                    return None
                if 0 <= grad.data_ptr() - start < values.nbytes:  # the step would write to it
                    return None
        return grads

    def receive(self, name: str, grad: Tensor, path: Iterable[Any] = ()) -> bool:
        """Accumulate a stacked gradient, if it has a ``place``."""
        if (place := self.place(name, path)) is not None:
            place.add_(grad)
        return place is not None

    def place(self, name: str, path: Iterable[Any] = ()) -> Tensor | None:
        """Where a stacked gradient is added, unless the parameters need treating one by one.

        It is that of a part, if ``path`` has indices to take in turn.
        """
        # Anything may have happened since the forward pass. Look once in each backward pass.
        task = torch._C._current_graph_task_id()
        if task != self._task or self._grads_seen not in (edits.count, -1):
            self._task = task
            self._direct = self._grads_seen == edits.count or self._can_receive()
            if self._direct:
                self.gradients(attach=True)
            self._grads_seen = self._seen if self._direct and not self.changed() else -1
        return reduce(getitem, path, self._grad_views[name]) if self._direct else None

    def announce_update(self) -> None:
        """Make autograd refuse a graph that saved the old values, as it does after torch.optim."""
        self.updates += 1
        self._calm = self._calm + 1 if self._batched and self._counted == edits.count else 0
        self._counted = edits.count
        if self._calm <= _CALM:
            self._rest = self.updates if self._calm == _CALM and self._is_sealed() else 0
        if not self._rest:
            torch.autograd.graph.increment_version(self.params)

    def rest(self) -> int:
        """A number for a spell in which only batched calls reach the parameters, or else 0.

        In it no graph has saved one since its version last rose, and nothing can edit one unseen.
        """
        return self._rest if self._counted == edits.count else 0

    def _is_sealed(self) -> bool:
        with edits.unnoticed():
            alone = _users(self.values.new_empty(1))
            return edits.tracked(self.params) and all(_users(p) == alone for p in self.params)

    def _can_receive(self) -> bool:
        with edits.unnoticed():
            graphs = any(g is not None and g.requires_grad for g in map(grad_of, self.params))
        return self._all_train and not (have_hooks(self.params) or graphs or self.changed())

    def _attached(self) -> bool:
        """Whether every ``.grad`` aliases its place in ``grads``."""
        if self._grads_seen == edits.count:
            return True
        try:
            with edits.unnoticed():
                return list(map(_address, map(grad_of, self.params))) == self._grad_addresses
        except (TypeError, RuntimeError):  # None, or sparse
            return False

    @cached_property
    def _grad_views(self) -> dict[str, Tensor]:
        with outside_autograd():
            return self.split(self.grads)

    def _look(self) -> tuple[list[int], list[tuple[int, ...]]]:
        return list(map(_address, self.params)), list(map(Tensor.stride, self.params))

    def _aliases(self, matrix: Tensor) -> Iterator[Tensor]:
        # Each gets a storage object of its own, so saving or copying one takes only its bytes.
        storage = matrix.untyped_storage()
        size = matrix.element_size()
        width = matrix.shape[1]
        for shape, strides, (a, b) in zip(self._shapes, self._strides, self._edges, strict=True):
            for row in range(len(matrix)):
                part = storage[(row * width + a) * size : (row * width + b) * size]
                yield matrix.new_empty(0).set_(part, 0, shape, strides)  # type: ignore[call-overload]


@contextmanager
def outside_autograd() -> Iterator[None]:
    # Storage made during an evaluation under inference_mode could never be trained.
    with torch.inference_mode(False), torch.no_grad(), edits.unnoticed():
        yield


def is_wide(param: Tensor) -> bool:
    """Whether it may be a linear layer's weight whose gradient is worth writing in place."""
    return param.ndim == 2 and param.numel() >= _WIDE


def have_hooks(params: Iterable[Tensor]) -> bool:
    with edits.unnoticed():
        return any(map(any, map(_hooks, params)))


def memory_format(tensor: Tensor) -> torch.memory_format:
    """``channels_last`` where the strides are those, and otherwise contiguous."""
    wanted = {4: torch.channels_last, 5: torch.channels_last_3d}.get(tensor.ndim)
    if wanted and tensor.stride(1) == 1 and tensor.is_contiguous(memory_format=wanted):
        return wanted
    return torch.contiguous_format


def _users(tensor: Tensor) -> int:
    storage = tensor.untyped_storage()
    return torch._C._storage_Use_Count(storage._cdata)


def _strides(param: Tensor, keep_format: bool) -> tuple[int, ...]:
    layout = memory_format(param) if keep_format else torch.contiguous_format
    return torch.empty(param.shape, device="meta", memory_format=layout).stride()


def _outside(grad: Tensor | None, matrix: Tensor) -> Tensor | None:
    """``grad`` as a dense tensor that writing to ``matrix`` will not change."""
    if grad is None or grad.is_sparse:
        return grad if grad is None else grad.to_dense()
    return grad.clone() if 0 <= grad.data_ptr() - matrix.data_ptr() < matrix.nbytes else grad
