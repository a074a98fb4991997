"""Runs code written for one agent under ``vmap``, and stops where that would differ from a loop."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from decentral_torch.agents import sharing
from decentral_torch.agents.batching.buffers import Buffers
from decentral_torch.agents.batching.inputs import Inputs, own_copy
from decentral_torch.agents.batching.refusals import Unsupported

State = dict[str, Tensor]

# vmap offsets their indices by the agent without checking them, so a bad one hits another agent.
_UNCHECKED = ("embedding", "index_fill", "max_unpool", "put")
_IN_PLACE = frozenset(f"__{op}__" for op in ("setitem", "iadd", "isub", "imul", "idiv", "ipow"))


def run_models(
    first: nn.Module, stacked: State, shared: State, buffers: Buffers, inputs: Inputs
) -> Any:
    common = {n: kept for n in buffers.columns if (kept := buffers.common(n)) is not None}
    copies = {name: buffers.copy(name) for name in buffers.columns if name not in common}

    def one(state: State, args: Any, kwargs: Any) -> Any:
        given = {**state, **shared, **common}
        used = dict(given)
        output = torch.func.functional_call(first, used, args, kwargs)
        if any(used[name] is not given[name] for name in given):
            raise Unsupported
        return output

    fixed = [*stacked.values(), *shared.values(), *common.values()]
    return run(one, {**stacked, **copies}, inputs, fixed)


def run(fn: Callable[..., Any], state: State, inputs: Inputs, fixed: Sequence[Tensor] = ()) -> Any:
    """``fn(state, args, kwargs)`` for each agent. It may not write to the ``fixed`` tensors."""

    def one(state: State, tensors: Sequence[Tensor]) -> Any:
        with _Screen(fixed, inputs.device.type):
            return fn(state, *inputs.rebuilt(tensors))

    # Copies, in case the code edits its inputs before it fails.
    return torch.vmap(one, randomness="different")(state, list(map(own_copy, inputs.tensors)))


class _Screen(TorchFunctionMode):
    """Sees every call, since a branch may first be taken on any of them."""

    def __init__(self, fixed: Sequence[Tensor], device: str) -> None:
        super().__init__()
        self._fixed, self._device = set(map(sharing.address, fixed)), device

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        # vmap splits operators before autocast sees them, which changes their types.
        if torch.is_autocast_enabled(self._device):
            raise Unsupported
        if name.startswith("conv") and self._device == "cpu":
            raise Unsupported  # slower than a loop
        if name.startswith(_UNCHECKED) and func is not F.embedding:
            raise Unsupported
        writes = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        if (writes or kwargs.get("inplace")) and self._is_fixed(args[0] if args else None):
            raise Unsupported
        if check := _CHECKS.get(func):
            check(*args, **kwargs)
        return func(*args, **kwargs)

    def _is_fixed(self, tensor: Any) -> bool:
        if not isinstance(tensor, Tensor):
            return True  # a list of tensors, or a keyword: a loop can tell
        if torch._C._functorch.is_batchedtensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return sharing.address(tensor) in self._fixed


def _lookup(indices: Tensor, weight: Tensor, **options: Any) -> None:
    # vmap joins the agents' tables into one. Options then act on the whole, and an index past
    # the end of one agent's table is a row of the next.
    special = any(options[key] for key in ("max_norm", "scale_grad_by_freq", "sparse"))
    if special or options["padding_idx"] is not None:
        raise Unsupported
    _within(indices, len(weight))


def _one_hot(indices: Tensor, num_classes: int = -1) -> None:
    _within(indices, num_classes)


def _within(indices: Tensor, size: int) -> None:
    """Raises for an index out of range. Under vmap no value can be looked at, but this can."""
    torch.zeros(1, dtype=torch.bool, device=indices.device).expand(size).gather(
        0, indices.flatten().long()
    )


def _refuse(*args: Any, **kwargs: Any) -> None:
    raise Unsupported


_CHECKS: dict[Any, Callable[..., None]] = {
    F.embedding: _lookup,
    F.one_hot: _one_hot,
    # These would reach no agent's parameters, or all agents' at once.
    torch.autograd.grad: _refuse,
    Tensor.backward: _refuse,
    Tensor.register_hook: _refuse,
}
