"""Chooses among the routes: direct, ``vmap``, or a loop. The choice never rests on a clock.

Each route checks every call as it runs. What is remembered only spares an attempt that failed.
"""

from __future__ import annotations

import pickle
import random
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decentral_torch.agents.batching import direct, vmapped
from decentral_torch.agents.batching.buffers import Buffers, tables_of
from decentral_torch.agents.batching.inputs import Inputs
from decentral_torch.agents.batching.likeness import Likeness, own_hook
from decentral_torch.agents.batching.refusals import TooWide, Unsupported
from decentral_torch.agents.batching.stand_ins import StandIns, node_of, part_of
from decentral_torch.agents.store import AgentStore
from decentral_torch.eager import is_autocast
from decentral_torch.randomness import Dice

LOOP = object()  # returned where only a loop will do
_Route = Callable[[Dice], Any]


class Runner:
    def __init__(self, store: AgentStore) -> None:
        self._store = store
        self._version = -1
        self.routes: dict[Hashable, str] = {}
        self.taken: str | None = None  # by the models' last call

    def forward(self, inputs: Inputs) -> Any:
        """The models' stacked outputs, or ``LOOP``."""
        store = self._store
        self.taken = "loop"
        if len(store.models) == 1 or inputs.listed:
            return LOOP
        store.refresh()
        if self._version != store.version:
            self._stand_ins = StandIns(store)
        if self._version != store.version or self._likeness.outdated():
            self._likeness: Likeness = Likeness(store.models)
            self._version = store.version
            self.routes = {}
            self._buffer_tables = tables_of(store.models) if self._likeness.alike else []
            self._at_a_time: dict[Hashable, int] = {}  # by the inputs' shapes, where not all fit
        stand_ins = self._stand_ins
        stand_ins.pass_on_edits()
        alike = self._likeness.alike and not store.partly_frozen
        if not alike or (shared := stand_ins.shared()) is None:
            return LOOP
        self.taken, output = self._choose(
            ("model", inputs.signature),
            inputs,
            direct=lambda dice: self._direct(inputs, shared, dice),
            vmap=lambda _: self._vmap(inputs, shared),
        )
        if output is not LOOP:
            stand_ins.track()
            for tensor in [output] if isinstance(output, Tensor) else pytree.tree_leaves(output):
                if node := node_of(tensor):
                    own_hook(node.register_prehook, stand_ins.pass_on_edits)
        return output

    def losses(self, fn: Callable[..., Tensor], inputs: Inputs) -> Any:
        """``fn`` on each agent's part of the inputs, or ``LOOP``."""
        if inputs.listed:
            return LOOP
        return self._choose(
            ("loss", getattr(fn, "__code__", type(fn)), inputs.signature),
            inputs,
            direct=lambda dice: direct.run(fn, inputs, dice),
            vmap=lambda _: vmapped.run(lambda _, args, kwargs: fn(*args), {}, inputs),
        )[1]

    def loop(self, functions: Sequence[Callable[..., Any]], inputs: Inputs) -> list[Any]:
        try:
            calls = zip(functions, inputs.each(len(functions)), strict=True)
            return [function(*args, **kwargs) for function, (args, kwargs) in calls]
        except Exception:
            self.routes.clear()  # the call was at fault, not the faster routes
            raise

    def _choose(self, key: tuple[Any, ...], inputs: Inputs, **routes: _Route) -> tuple[str, Any]:
        key += (is_autocast(inputs.device),)
        known = self.routes.get(key)
        if known == "loop":
            return "loop", LOOP
        dice = Dice(inputs.device)
        for name in ("vmap",) if known == "vmap" else routes:
            try:
                if name == "vmap":
                    dice.remember()
                # Checkpointing would run the code again in the backward pass, unbatched.
                with torch.autograd.graph.disable_saved_tensors_hooks("not batched"):
                    result = routes[name](dice) if name == known else _first_try(routes[name], dice)
            except Exception:
                # If the fault is the user's, the loop raises it again in plain terms.
                dice.undo()
            else:
                self.routes[key] = name
                return name, result
        self.routes[key] = "loop"
        return "loop", LOOP

    def _direct(self, inputs: Inputs, shared: dict[str, Tensor], dice: Dice) -> Any:
        """All agents at once, or as many as keep their activations in cache."""
        agents = len(self._store.models)
        shapes = tuple(map(Tensor.size, inputs.tensors))
        while True:
            parts = _parts(agents, self._at_a_time.get(shapes, agents))
            buffers = Buffers(self._buffer_tables)
            try:
                outputs = [self._some(part, inputs, shared, buffers, dice) for part in parts]
                break
            except TooWide as wide:
                self._at_a_time[shapes] = wide.agents
                dice.undo()
        if len(parts) > 1:
            outputs = [pytree.tree_map(lambda *each: torch.cat(each), *outputs)]
        buffers.keep(edited_only=True)
        return outputs[0]

    def _some(
        self, part: slice, inputs: Inputs, shared: dict[str, Tensor], buffers: Buffers, dice: Dice
    ) -> Any:
        count = len(range(len(self._store.models))[part])
        everyone = part == slice(None)
        stand_ins = self._stand_ins

        def lookup(tensor: Tensor) -> tuple[Tensor, bool] | None:
            if (name := stand_ins.name_of.get(id(tensor))) in stand_ins.stacked:
                whole = stand_ins.stacked[name]
                return whole if everyone else part_of(whole, (part,)), False
            if name is None and (name := buffers.name_of.get(id(tensor))) is None:
                return None
            one = shared[name] if name in shared else buffers.common(name)
            if one is None:
                return buffers.copy(name, part), True
            return one.expand(count, *one.shape), False

        cut = () if everyone else [tensor[part] for tensor in inputs.tensors]
        given = inputs if everyone else Inputs(count, *inputs.rebuilt(cut))
        return self._cleanly(buffers, direct.run, self._store.models[0], given, dice, lookup)

    def _vmap(self, inputs: Inputs, shared: dict[str, Tensor]) -> Any:
        first = self._store.models[0]
        buffers = Buffers(self._buffer_tables)
        stacked = self._stand_ins.stacked
        output = self._cleanly(buffers, vmapped.run_models, first, stacked, shared, buffers, inputs)
        buffers.keep(edited_only=False)
        return output

    def _cleanly(self, buffers: Buffers, run: Callable[..., Any], *args: Any) -> Any:
        try:
            return run(*args)
        finally:
            if self._likeness.undo_side_effects() | buffers.undo_assignments():
                raise Unsupported


@lru_cache(64)
def _parts(agents: int, most: int) -> list[slice]:
    if (count := -(-agents // most)) == 1:
        return [slice(None)]
    return [slice(*ends) for ends in pairwise(agents * k // count for k in range(count + 1))]


def _first_try(route: _Route, dice: Dice) -> Any:
    before = random.getstate(), np.random.get_state()
    try:
        with warnings.catch_warnings():
            # Without a rule vmap loops by itself, more slowly than we do.
            warnings.filterwarnings("error", ".*batching rule")
            return route(dice)
    finally:
        if pickle.dumps((random.getstate(), np.random.get_state())) != pickle.dumps(before):
            random.setstate(before[0])
            np.random.set_state(before[1])
            raise Unsupported  # in a loop each agent would get a draw of its own
