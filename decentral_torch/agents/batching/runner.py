"""Chooses among the routes: direct, ``vmap``, or a loop. The choice never rests on a clock.

Each route checks every call as it runs. What is remembered only spares an attempt that failed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decentral_torch.agents.batching import direct, vmapped
from decentral_torch.agents.batching.direct import Unsupported
from decentral_torch.agents.batching.inputs import Inputs
from decentral_torch.agents.batching.likeness import Likeness, before_backward
from decentral_torch.agents.batching.stand_ins import StandIns
from decentral_torch.agents.store import AgentStore
from decentral_torch.randomness import random_state, set_random_state

LOOP = object()  # returned where only a loop will do
_Route = Callable[[], Any]


class Runner:
    def __init__(self, store: AgentStore) -> None:
        self._store = store
        self._version = -1
        self.routes: dict[Hashable, str] = {}

    def forward(self, inputs: Inputs) -> Any:
        """The models' stacked outputs, or ``LOOP``."""
        store = self._store
        if len(store.models) == 1 or inputs.listed:
            return LOOP
        store.refresh()
        if self._version != store.version:
            self._stand_ins = StandIns(store)
        if self._version != store.version or self._likeness.outdated():
            self._likeness: Likeness = Likeness(store.models)
            self._version, self.routes = store.version, {}
        stand_ins = self._stand_ins
        stand_ins.pass_on_edits()
        if (
            store.partly_frozen
            or not self._likeness.alike
            or (shared := stand_ins.shared()) is None
        ):
            return LOOP
        output = self._choose(
            ("model", inputs.signature),
            inputs,
            direct=lambda: self._direct(inputs, shared),
            vmap=lambda: self._vmap(inputs, shared),
        )
        if output is not LOOP:
            stand_ins.track()
            for tensor in [output] if isinstance(output, Tensor) else pytree.tree_leaves(output):
                # A view's own node is lost if the caller writes to it.
                if node := (tensor if tensor._base is None else tensor._base).grad_fn:
                    before_backward(node, stand_ins.pass_on_edits)
        return output

    def losses(self, fn: Callable[..., Tensor], inputs: Inputs) -> Any:
        """``fn`` on each agent's part of the inputs, or ``LOOP``."""
        if inputs.listed:
            return LOOP
        return self._choose(
            ("loss", getattr(fn, "__code__", type(fn)), inputs.signature),
            inputs,
            direct=lambda: direct.run(fn, inputs, {}),
            vmap=lambda: vmapped.run(lambda _, args, kwargs: fn(*args), {}, inputs),
        )

    def loop(self, functions: Sequence[Callable[..., Any]], inputs: Inputs) -> list[Any]:
        try:
            calls = zip(functions, inputs.each(len(functions)), strict=True)
            return [function(*args, **kwargs) for function, (args, kwargs) in calls]
        except Exception:
            self.routes.clear()  # the call was at fault, not the faster routes
            raise

    def _choose(self, key: tuple[Any, ...], inputs: Inputs, **routes: _Route) -> Any:
        key += (torch.is_autocast_enabled(inputs.device.type),)
        known = self.routes.get(key)
        if known == "loop":
            return LOOP
        before = random_state(inputs.device)
        for name in ("vmap",) if known == "vmap" else routes:
            try:
                # Checkpointing would run the code again in the backward pass, unbatched.
                with torch.autograd.graph.disable_saved_tensors_hooks("not batched"):
                    result = routes[name]() if name == known else _first_try(routes[name])
            except Exception:
                # If the fault is the user's, the loop raises it again in plain terms.
                set_random_state(before, inputs.device)
            else:
                self.routes[key] = name
                return result
        self.routes[key] = "loop"
        return LOOP

    def _direct(self, inputs: Inputs, shared: dict[str, Tensor]) -> Any:
        models, columns = self._store.models, self._store.columns
        stacked = {name: t.expand(len(models), *t.shape) for name, t in shared.items()}
        stacked.update(self._stand_ins.stacked)
        stand_ins = {id(columns[name][0]): tensor for name, tensor in stacked.items()}
        return self._cleanly(direct.run, models[0], inputs, stand_ins)

    def _vmap(self, inputs: Inputs, shared: dict[str, Tensor]) -> Any:
        output, keep_buffers = self._cleanly(
            vmapped.run_models, self._store.models, self._stand_ins.stacked, shared, inputs
        )
        keep_buffers()
        return output

    def _cleanly(self, run: Callable[..., Any], *args: Any) -> Any:
        try:
            return run(*args)
        finally:
            if self._likeness.undo_side_effects():
                raise Unsupported


def _first_try(route: _Route) -> Any:
    with warnings.catch_warnings():
        # Without a rule vmap loops by itself, more slowly than we do.
        warnings.filterwarnings("error", ".*batching rule")
        return route()
