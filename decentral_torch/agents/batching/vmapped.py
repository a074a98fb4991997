"""Runs code written for one agent under ``vmap``, and stops where that would differ from a loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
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
_UPDATES = "setitem iadd isub imul idiv itruediv ifloordiv imod ipow iand ior ixor ilshift irshift"
_IN_PLACE = frozenset(f"__{op}__" for op in _UPDATES.split())
_MAY_COPY = frozenset(("contiguous", "flatten", "ravel", "reshape", "reshape_as"))
# A batched tensor answers for itself, and not for an agent's: it never requires a gradient, and
# has other strides. So only the properties that are known to be alike may be read.
_KINDS = "is_cpu is_cuda is_xpu is_mps is_meta is_nested is_sparse is_quantized"
_PROPERTIES = f"shape ndim dtype device layout T mT real imag itemsize {_KINDS}"
_ALIKE = frozenset(getattr(Tensor, name).__get__ for name in _PROPERTIES.split())
_LAYOUT = "is_contiguous stride storage_offset dim_order as_strided"
_ABOUT_ITSELF = frozenset(f"{_LAYOUT} retain_grad requires_grad_".split())


def run_models(
    first: nn.Module, stacked: State, shared: State, buffers: Buffers, inputs: Inputs
) -> Any:
    common = {n: kept for n in buffers.columns if (kept := buffers.common(n)) is not None}
    copies = {name: buffers.copy(name) for name in buffers.columns if name not in common}
    name_of = {id(param): name for name, param in first.named_parameters()} | buffers.name_of

    def one(state: State, args: Any, kwargs: Any) -> Any:
        given = {**state, **shared, **common}
        for name in (*stacked, *shared):
            vars(given[name])["_is_param"] = True  # for isinstance
        with replaced(first, {key: given[name] for key, name in name_of.items()}):
            return first(*args, **kwargs)

    fixed = [*stacked.values(), *shared.values(), *common.values()]
    return run(one, {**stacked, **copies}, inputs, fixed)


@contextmanager
def replaced(model: nn.Module, by_id: Mapping[int, Tensor]) -> Iterator[None]:
    """Other tensors in the places of these parameters and buffers, which may not be assigned."""
    # Each place once. functional_call restores a module wrongly if it has two names.
    tables: list[Any] = [t for m in model.modules() for t in (m._parameters, m._buffers)]
    places = [(t, key, own) for t in tables for key, own in t.items() if own is not None]
    try:
        for table, key, own in places:
            table[key] = by_id.get(id(own), own)
        yield
        if any(table.get(key) is not by_id.get(id(own), own) for table, key, own in places):
            raise Unsupported
    finally:
        for table, key, own in places:
            table[key] = own


def run(fn: Callable[..., Any], state: State, inputs: Inputs, fixed: Sequence[Tensor] = ()) -> Any:
    """``fn(state, args, kwargs)`` for each agent. It may not write to the ``fixed`` tensors."""

    def one(state: State, tensors: Sequence[Tensor]) -> Any:
        with Screen(fixed, inputs.device.type) as screen:
            output = fn(state, *inputs.rebuilt(tensors))
        if screen.refused:
            raise Unsupported
        return output

    # Copies, in case the code edits its inputs before it fails.
    return torch.vmap(one, randomness="different")(state, list(map(own_copy, inputs.tensors)))


class Screen(TorchFunctionMode):
    """Sees every call, since a branch may first be taken on any of them."""

    convolves = False  # on a CPU that is slower than a loop over the agents

    def __init__(self, fixed: Sequence[Tensor], device: str) -> None:
        super().__init__()
        self._fixed = {_address(each): each for each in fixed}
        self._device = device
        self.refused = False  # in case the user's code catches the exception

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        try:
            self._check(func, args, kwargs or {})
            result = func(*args, **kwargs or {})
        except Exception:
            self.refused = True
            raise
        if getattr(func, "__name__", "") in _MAY_COPY:  # so a write to one may not reach the other
            self._fixed |= {_address(each): each for each in (args[0], result)}
        return result

    def _check(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        name = getattr(func, "__name__", "")
        if name in _ABOUT_ITSELF or (name in ("__get__", "__set__") and func not in _ALIKE):
            raise Unsupported
        # vmap splits operators before autocast sees them, which changes their types.
        if torch.is_autocast_enabled(self._device):
            raise Unsupported
        if name.startswith("conv") and self._device == "cpu" and not self.convolves:
            raise Unsupported
        if name == "instance_norm" or (name == "batch_norm" and args[0].shape[0] == 1):
            raise Unsupported  # their gradient is wrong in some layouts
        if name.startswith(_UNCHECKED) and func is not F.embedding:
            raise Unsupported
        writes = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        target = kwargs.get("out", args[0] if args else None)
        # Of a list of tensors, or a keyword, only a loop can tell.
        if (writes or kwargs.get("inplace") or "out" in kwargs) and (
            not isinstance(target, Tensor) or _address(target) in self._fixed
        ):
            raise Unsupported
        if check := _CHECKS.get(func):
            check(*args, **kwargs)


def _address(tensor: Tensor) -> int:
    if torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return sharing.address(tensor)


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
    table = torch.zeros(1, dtype=torch.bool, device=indices.device).expand(size)
    table.gather(0, indices.flatten().long())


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
