"""The agents' parameters, as a few blocks.

Users may replace, re-point or freeze a parameter at any time, so every use begins with
``refresh``. Large frozen parameters stay outside the blocks, where agents can share them.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Iterable, Sequence
from itertools import repeat
from operator import is_not
from typing import Any

from torch import Tensor, nn

from decentral_torch.agents import edits, sharing
from decentral_torch.agents.block import ParameterBlock, grad_of, is_wide, trains
from decentral_torch.agents.structure import Watch, columns_of


class AgentStore:
    """``version`` changes whenever the blocks do, or what is frozen."""

    def __init__(self, models: Sequence[nn.Module], borrowed: bool) -> None:
        self.models = list(models)
        self.version = 0
        self.blocks: list[ParameterBlock] = []
        self.loose: set[str] = set()  # the names that are in no block
        self._owner: dict[str, Hashable] = {}  # None for those that no optimizer updates
        self._keep_formats = True
        self._adopt(first_time=not borrowed)

    def __reduce__(self) -> tuple[Any, ...]:
        return store_of, (self.models,)

    def refresh(self, *, trusting: bool = False) -> None:
        """Adopt whatever was replaced, frozen or unfrozen.

        If ``trusting``, while the blocks rest a write straight into a module's private tables is
        left for the next forward pass to find.
        """
        with edits.unnoticed():
            thawed = any(map(trains, self._loose_params))
        if trusting and not thawed and self._training and all(map(_rests, self.blocks)):
            return
        if thawed or self._links.changed() or any(block.changed() for block in self.blocks):
            self._adopt()

    def active(self) -> list[str]:
        """What a step updates. As in ``torch.optim``, a frozen parameter with a gradient counts."""
        with edits.unnoticed():
            if not any(map(is_not, map(grad_of, self._frozen_params), repeat(None))):
                return self._training
            pending = {name for name in self.columns if self._keeps_gradient(name)}
        if pending & self.loose:
            self.arrange(self._owner | dict.fromkeys(pending & self.loose, "new"))
        return [name for name in self.columns if name in pending]

    def arrange(self, owners: dict[str, Hashable]) -> None:
        """Give parameters with different owners different blocks."""
        self._owner = dict(owners)
        self._lay_out(self.blocks)

    def drop_formats(self) -> None:
        """Make every parameter contiguous, whatever memory format it comes in."""
        self._keep_formats = False
        self._lay_out([])

    def rows(self, name: str) -> list[Tensor] | Tensor:
        """Each agent's values: ``[agents, *shape]`` where they are stacked, or else a list."""
        if name in self.loose:
            return [param.detach() for param in self.columns[name]]
        return self.block_of[name].views[name]

    def gradients(self) -> list[Tensor]:
        """Matrices that hold every gradient, and that each ``.grad`` aliases."""
        active = set(self.active())
        return [b.gradients(attach=True) for b in self.blocks if not active.isdisjoint(b.names)]

    def zero_grad(self) -> None:
        self.refresh(trusting=True)
        with edits.unnoticed():
            stale = [param for param in self._frozen_params if param.grad is not None]
        for param in stale:
            param.grad = None
        for block in self.blocks:
            if block.trainable:
                block.gradients(attach=True, keep=False).zero_()

    def _keeps_gradient(self, name: str) -> bool:
        """``zero_grad`` leaves zeros where torch leaves ``None``, so zeros count as no gradient."""
        column = self.columns[name]
        grads = [param.grad for param in column if param.grad is not None]
        if any(map(trains, column)) or any(grad.to_dense().any() for grad in grads):
            return True
        for param in column:
            param.grad = None
        edits.note()
        return False

    def _adopt(self, *, first_time: bool = False) -> None:
        with edits.unnoticed():
            self.columns = columns_of(self.models, first_time=first_time)
            flags = {name: set(map(trains, column)) for name, column in self.columns.items()}
            self._frozen_params = [p for c in self.columns.values() for p in c if not trains(p)]
        self._training = [name for name in flags if True in flags[name]]
        self.partly_frozen = [name for name in flags if len(flags[name]) > 1]
        modules = (module for model in self.models for module in model.modules())
        self._links = Watch(table for m in modules for table in (m._parameters, m._modules))
        self._owner |= {name: "new" for name in self._training if self._owner.get(name) is None}
        self._lay_out([block for block in self.blocks if self._is_current(block)])
        for block in self.blocks:
            block.note_frozen()
        self.version += 1

    def _is_current(self, block: ParameterBlock) -> bool:
        params = [param for name in block.names for param in self.columns.get(name, [])]
        return list(map(id, params)) == list(map(id, block.params)) and not block.moved()

    def _stays_loose(self, name: str) -> bool:
        column = self.columns[name]
        if self._owner.get(name) is not None or not all(map(sharing.is_shareable, column)):
            return False
        alone = len(column) == 1 and not any(name in block.names for block in self.blocks)
        return alone or name in self.loose or any(map(sharing.is_lent, column))

    def _lay_out(self, reusable: list[ParameterBlock]) -> None:
        kinds: dict[Hashable, dict[str, Tensor]] = {}
        with edits.unnoticed():
            self.loose = set(filter(self._stays_loose, self.columns))
            for name, (param, *_) in self.columns.items():
                if name not in self.loose:
                    kind = (self._owner.get(name), param.dtype, param.device)
                    kinds.setdefault(kind, {})[name] = param
            wanted = [names for params in kinds.values() for names in _parted(params)]
        self._loose_params = [param for name in self.loose for param in self.columns[name]]
        have = {tuple(block.names): block for block in reusable}
        blocks = [
            have.get(tuple(names))
            or ParameterBlock({name: self.columns[name] for name in names}, self._keep_formats)
            for names in wanted
        ]
        self.version += blocks != self.blocks
        self.blocks = blocks
        self.block_of = {name: block for block in blocks for name in block.names}


def _parted(params: dict[str, Tensor]) -> list[list[str]]:
    """Each block costs a step some time, so only the few widest weights get their own."""
    total = sum(map(Tensor.numel, params.values()))
    wide = [name for name, p in params.items() if is_wide(p) and 4 * p.numel() >= total]
    rest = [name for name in params if name not in wide]
    blocks = [[name] for name in wide]
    return [*blocks, rest] if rest else blocks


def _rests(block: ParameterBlock) -> bool:
    return bool(block.rest()) if block.trainable else not block.changed()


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
