"""Stacked storage: the agents' parameters as rows of a few matrices.

Each ``Parameter`` stays the user's object and aliases its row. Users may replace what it
points to at any time, so every use begins by comparing addresses and adopting what moved.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.agents import edits
from decentral_torch.agents.structure import Watch, columns_of

_address = Tensor.data_ptr
_trains = attrgetter("requires_grad")


class ParameterBlock:
    """Parameters of one type, side by side in a matrix with a row for each agent."""

    def __init__(self, columns: dict[str, list[nn.Parameter]]) -> None:
        self.names = list(columns)
        self.params = [param for column in columns.values() for param in column]
        first = self.params[0]
        self.trainable = first.requires_grad
        self._shapes = [column[0].shape for column in columns.values()]
        self._edges = list(pairwise([0, *accumulate(shape.numel() for shape in self._shapes)]))
        with _outside_autograd():
            self.values = first.new_empty(len(self.params) // len(columns), self._edges[-1][1])
            for param, alias in zip(self.params, self._aliases(self.values), strict=True):
                param.data = alias.copy_(param)
                if not self.trainable:
                    param.grad = None
        self._addresses = list(map(_address, self.params))
        self._grad_aliases: list[Tensor] = []
        self._grad_addresses: list[int] = []
        self._task: int | None = None
        # Counts of edits at which the parameters, and the gradients, were last seen in place.
        self._tracked = False
        self._seen = self._grads_seen = -1

    def split(self, matrix: Tensor) -> dict[str, Tensor]:
        """Views of a matrix laid out like this block, each ``[agents, *shape]``."""
        return {
            name: matrix[:, start:stop].view(len(matrix), *shape)
            for name, shape, (start, stop) in zip(
                self.names, self._shapes, self._edges, strict=True
            )
        }

    def track(self) -> None:
        self._tracked = edits.track(self.params)

    def changed(self) -> bool:
        """Whether a parameter was re-pointed, frozen or unfrozen."""
        if self._seen == edits.count:
            return False
        moved = list(map(_address, self.params)) != self._addresses
        if moved or set(map(_trains, self.params)) != {self.trainable}:
            return True
        self._tracked &= set(map(type, self.params)) == {edits.Parameter}
        self._seen = edits.count if self._tracked else -1
        return False

    @cached_property
    def grads(self) -> Tensor:
        with _outside_autograd():
            grads = torch.zeros_like(self.values)
            self._grad_aliases = list(self._aliases(grads))
        self._grad_addresses = list(map(_address, self._grad_aliases))
        return grads

    @cached_property
    def _grad_views(self) -> dict[str, Tensor]:
        with _outside_autograd():
            return self.split(self.grads)

    def attached(self) -> bool:
        """Whether every ``.grad`` aliases its place in ``grads``."""
        if self._grads_seen == edits.count:
            return True
        try:
            return list(map(_address, map(edits.grad_of, self.params))) == self._grad_addresses
        except (TypeError, RuntimeError):  # None, or sparse
            return False

    def gradients(self, *, attach: bool = False, keep: bool = True) -> Tensor:
        """The gradients as one matrix, with zeros for a missing one.

        With ``attach``, each ``.grad`` aliases that matrix afterwards. Without ``keep``, a
        gradient held elsewhere is dropped instead of copied in.
        """
        grads = self.grads
        if self.attached():
            return grads
        with _outside_autograd():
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
                if attach:
                    param.grad = alias
                elif grad is not None and not param.grad.is_sparse:  # type: ignore[union-attr]
                    param.grad = grad
        return grads

    def for_step(self) -> Tensor:
        """The gradients. Unless they came batched, autograd itself may have replaced one."""
        if self._task is None:
            self._grads_seen = -1
        self._task = None
        return self.gradients()

    def receive(self, name: str, grad: Tensor) -> None:
        """Accumulate a stacked gradient, during a backward pass."""
        # zero_grad() may have run since the forward pass. Look once in each backward pass.
        task = torch._C._current_graph_task_id()
        if task != self._task:
            self.gradients(attach=True)
            self._task, self._grads_seen = task, edits.count if self._tracked else -1
        self._grad_views[name].add_(grad)

    def _aliases(self, matrix: Tensor) -> Iterator[Tensor]:
        # Each gets a storage object of its own, so saving or copying one takes only its bytes.
        storage, size, width = matrix.untyped_storage(), matrix.element_size(), matrix.shape[1]
        for shape, (start, stop) in zip(self._shapes, self._edges, strict=True):
            for row in range(len(matrix)):
                part = storage[(row * width + start) * size : (row * width + stop) * size]
                yield matrix.new_empty(0).set_(part, 0, shape)  # type: ignore[call-overload]


class AgentStore:
    """The blocks of one list of models. ``version`` changes whenever they are laid out anew."""

    def __init__(self, models: Sequence[nn.Module], borrowed: bool) -> None:
        self.models = list(models)
        self.version = 0
        self.blocks: list[ParameterBlock] = []
        self._leaves: dict[str, Tensor] = {}
        self._owner: dict[str, Hashable] = {}
        self._adopt(first_time=not borrowed)

    def __reduce__(self) -> tuple[Any, ...]:
        return store_of, (self.models,)

    def refresh(self) -> None:
        """Adopt whatever was replaced, frozen or unfrozen."""
        if self._links.changed() or any(block.changed() for block in self.blocks):
            self._adopt()

    def arrange(self, owners: dict[str, Hashable]) -> None:
        """Give parameters with different owners different blocks."""
        self._owner.update(owners)
        self._lay_out(self.blocks)

    def zero_grad(self) -> None:
        if not all(block.attached() for block in self.blocks if block.trainable):
            self.refresh()
            for block in self.blocks:
                if block.trainable:
                    block.gradients(attach=True, keep=False)
        for block in self.blocks:
            if block.trainable:
                block.grads.zero_()
            elif block.changed():
                # Unfrozen since the last look, it may already hold a gradient.
                for param in filter(_trains, block.params):
                    param.grad = None

    def add_to_gradients(self, multiple: float) -> None:
        """Add that multiple of each parameter to its gradient."""
        for block in self.blocks:
            block.gradients(attach=True).add_(block.values, alpha=multiple)

    def leaves(self) -> dict[str, Tensor]:
        """Each parameter as ``[agents, *shape]``. Gradients on these reach the replicas."""
        if not self._leaves:
            with _outside_autograd():
                for block in self.blocks:
                    block.track()
                    for name, view in block.split(block.values).items():
                        self._leaves[name] = view.detach().requires_grad_(block.trainable)
            for name, leaf in self._leaves.items():
                if leaf.requires_grad:
                    leaf.register_post_accumulate_grad_hook(_Delivery(self, name))
        return self._leaves

    def _adopt(self, *, first_time: bool = False) -> None:
        self.columns = columns_of(self.models, first_time=first_time)
        self._links = Watch(
            table
            for model in self.models
            for module in model.modules()
            for table in (module._parameters, module._modules)
        )
        self._lay_out([block for block in self.blocks if self._is_current(block)])
        self.version += 1

    def _is_current(self, block: ParameterBlock) -> bool:
        params = [param for name in block.names for param in self.columns.get(name, [])]
        return list(map(id, params)) == list(map(id, block.params)) and not block.changed()

    def _lay_out(self, reusable: list[ParameterBlock]) -> None:
        wanted: dict[Hashable, list[str]] = {}
        for name, (param, *_) in self.columns.items():
            kind = (self._owner.get(name, 0), param.dtype, param.device, param.requires_grad)
            wanted.setdefault(kind, []).append(name)
        have = {tuple(block.names): block for block in reusable}
        blocks = [
            have.get(tuple(names)) or ParameterBlock({name: self.columns[name] for name in names})
            for names in wanted.values()
        ]
        if blocks != self.blocks:
            self.blocks, self._leaves = blocks, {}
            self.block_of = {name: block for block in blocks for name in block.names}
            self.version += 1


class _Delivery:
    """Moves a stacked gradient into the replicas' ``.grad``, wherever they live by then."""

    def __init__(self, store: AgentStore, name: str) -> None:
        self._store, self._name = weakref.ref(store), name

    def __call__(self, leaf: Tensor) -> None:
        grad, leaf.grad = leaf.grad, None
        store = self._store()
        if store is not None and grad is not None:
            store.block_of[self._name].receive(self._name, grad.detach())


_STORES: weakref.WeakValueDictionary[tuple[int, ...], AgentStore] = weakref.WeakValueDictionary()


def store_of(models: Iterable[nn.Module], *, borrowed: bool = False) -> AgentStore:
    """The one store of these models, so that two users never fight over their storage.

    With ``borrowed``, the models may share storage until then.
    """
    models = list(models)
    key = tuple(map(id, models))
    store = _STORES.get(key)
    if store is None:
        store = _STORES[key] = AgentStore(models, borrowed)
    return store


@contextmanager
def _outside_autograd() -> Iterator[None]:
    # Storage made during an evaluation under inference_mode could never be trained.
    with torch.inference_mode(False), torch.no_grad():
        yield


def _outside(grad: Tensor | None, matrix: Tensor) -> Tensor | None:
    """``grad`` as a dense tensor that writing to ``matrix`` will not change."""
    if grad is None or grad.is_sparse:
        return grad if grad is None else grad.to_dense()
    return grad.clone() if 0 <= grad.data_ptr() - matrix.data_ptr() < matrix.nbytes else grad
