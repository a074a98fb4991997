"""Chooses among the routes: direct, ``vmap``, or a loop. The choice never rests on a clock."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from decentral_torch.agents.batching.direct import Direct, Unsupported
from decentral_torch.agents.batching.inputs import Inputs
from decentral_torch.agents.batching.likeness import Likeness
from decentral_torch.agents.store import AgentStore

LOOP = object()  # returned where only a loop will do
_Vmapped = Callable[[list[Tensor]], Any]
_ROUTES = ("direct", "vmap", "loop")


class Runner:
    def __init__(self, store: AgentStore) -> None:
        self._store = store
        self._version = -1
        self.routes: dict[Hashable, str] = {}

    def forward(self, inputs: Inputs) -> Any:
        """The models' stacked outputs, or ``LOOP``."""
        store = self._store
        if len(store.models) == 1 or inputs.ragged:
            return LOOP
        store.refresh()
        if self._version != store.version or self._likeness.outdated():
            self._leaves = store.leaves()
            self._stand_ins = {id(store.columns[n][0]): t for n, t in self._leaves.items()}
            self._likeness: Likeness = Likeness(store.models)
            self._version, self.routes = store.version, {}
        if not self._likeness.alike:
            return LOOP
        return self._choose(
            ("model", inputs.signature),
            inputs,
            lambda: self._cleanly(_direct, store.models[0], inputs, self._stand_ins),
            lambda tensors: self._vmap_models(inputs, tensors),
        )

    def losses(self, fn: Callable[..., Tensor], inputs: Inputs) -> Any:
        """``fn`` on each agent's part of the inputs, or ``LOOP``."""
        if inputs.ragged:
            return LOOP
        return self._choose(
            ("loss", getattr(fn, "__code__", type(fn)), inputs.signature),
            inputs,
            lambda: _direct(fn, inputs, {}),
            lambda tensors: _vmap(lambda _, args, kwargs: fn(*args), {}, inputs, tensors),
        )

    def loop(self, functions: Sequence[Callable[..., Any]], inputs: Inputs) -> list[Any]:
        try:
            calls = zip(functions, inputs.each(len(functions)), strict=True)
            return [function(*args, **kwargs) for function, (args, kwargs) in calls]
        except Exception:
            self.routes.clear()  # the call was at fault, not the faster routes
            raise

    def _choose(
        self, key: tuple[Any, ...], inputs: Inputs, direct: Callable[[], Any], vmapped: _Vmapped
    ) -> Any:
        known = self.routes.get(key)
        if known == "loop":
            return LOOP
        random_state = torch.get_rng_state()
        for route in _ROUTES[_ROUTES.index(known or "direct") : -1]:
            try:
                # Checkpointing would run the code again in the backward pass, unbatched.
                with torch.autograd.graph.disable_saved_tensors_hooks("not batched"):
                    if route == "direct":
                        result = direct()
                    elif known == route:
                        result = vmapped([tensor.contiguous() for tensor in inputs.tensors])
                    else:
                        result = _probe(vmapped, inputs.tensors)
            except Exception:
                # If the fault is the user's, the loop raises it again in plain terms.
                torch.set_rng_state(random_state)
            else:
                self.routes[key] = route
                return result
        self.routes[key] = "loop"
        return LOOP

    def _cleanly(self, run: Callable[..., Any], *args: Any) -> Any:
        try:
            return run(*args)
        finally:
            if self._likeness.undo_side_effects():
                raise Unsupported

    def _vmap_models(self, inputs: Inputs, tensors: list[Tensor]) -> Any:
        models = self._store.models
        names = [name for name, _ in models[0].named_buffers()]
        columns = {name: [model.get_buffer(name) for model in models] for name in names}
        # Copies, so that an attempt that fails halfway leaves no trace.
        buffers = {name: torch.stack(column) for name, column in columns.items()}

        def one(state: dict[str, Tensor], args: Any, kwargs: Any) -> Any:
            used = dict(state)
            output = torch.func.functional_call(models[0], used, args, kwargs)
            if any(used[name] is not state[name] for name in names):
                raise Unsupported
            return output

        output = self._cleanly(_vmap, one, {**self._leaves, **buffers}, inputs, tensors)
        with torch.no_grad():
            for name, column in columns.items():
                torch._foreach_copy_(column, buffers[name].unbind())
        return output


def _direct(fn: Callable[..., Any], inputs: Inputs, stand_ins: dict[int, Tensor]) -> Any:
    mode = Direct(stand_ins, inputs.tensors)
    with mode:
        output = fn(*inputs.args, **inputs.kwargs)
    if mode.refused:
        raise Unsupported
    if isinstance(output, Tensor):
        return mode.stacked(output)
    if not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(output)):
        raise Unsupported
    return pytree.tree_map(mode.stacked, output)


def _vmap(
    fn: Callable[..., Any], state: dict[str, Tensor], inputs: Inputs, tensors: list[Tensor]
) -> Any:
    def one(state: dict[str, Tensor], tensors: Sequence[Tensor]) -> Any:
        return fn(state, *inputs.rebuilt(tensors))

    return torch.vmap(one, randomness="different")(state, tensors)


def _probe(run: _Vmapped, tensors: list[Tensor]) -> Any:
    """A first run under ``vmap``, which gives up where a loop is better."""
    with warnings.catch_warnings(), _Screen():
        warnings.filterwarnings("error", ".*batching rule")
        # Copies, in case the code edits its inputs before it fails.
        return run([tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors])


class _Screen(TorchFunctionMode):
    """Stops at operators that ``vmap`` runs slowly, or wrongly."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "").startswith("conv") and args and args[0].is_cpu:
            raise Unsupported
        if func is F.embedding and not _is_plain_lookup(*args, **(kwargs or {})):
            raise Unsupported
        return func(*args, **(kwargs or {}))


def _is_plain_lookup(_: Tensor, weight: Tensor, **options: Any) -> bool:
    # vmap joins the agents' tables into one, so padding_idx would spare only the first agent's.
    return options["padding_idx"] is None and not any(
        options[key] for key in ("max_norm", "scale_grad_by_freq", "sparse")
    )
