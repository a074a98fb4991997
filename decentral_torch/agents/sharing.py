"""One copy of large frozen tensors for all agents.

Each agent's tensor is a copy-on-write clone. A write, by any path, first gives it memory of its
own, so no edit reaches another agent. ``data_ptr()`` and ``numpy()`` count as writes.
"""

from collections import defaultdict
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.agents import edits

_LARGE = 1 << 14  # bytes

_C: Any = torch._C
address: Callable[[Tensor], int] = _C._data_address  # of the storage; it copies nothing


def is_shareable(tensor: Any) -> bool:
    return (
        type(tensor) in (Tensor, nn.Parameter, edits.Parameter, _Entry)
        and is_dense(tensor)
        and not (tensor.requires_grad or tensor.is_meta or tensor.is_quantized)
        and tensor.nbytes >= _LARGE
    )


def is_dense(tensor: Any) -> bool:
    return isinstance(tensor, Tensor) and tensor.layout == torch.strided


def is_lent(tensor: Any) -> bool:
    return is_dense(tensor) and _C._is_cow_tensor(tensor)


def lend(tensor: Tensor) -> Tensor:
    """A clone that takes no memory until it, or the original, is written to."""
    return torch._lazy_clone(tensor.detach())


def are_one(tensors: Sequence[Tensor]) -> bool:
    """Whether they are the very same numbers in memory."""
    return len(set(map(_place, tensors))) == 1


def are_equal(tensors: Sequence[Tensor]) -> bool:
    return are_one(tensors) or all(torch.equal(tensors[0], each) for each in tensors[1:])


def share_equal(params: Sequence[Tensor]) -> None:
    if all(map(is_shareable, params)) and not are_one(params) and are_equal(params):
        _point_at(params, params[0].detach().clone())


def once(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """``convert``, as for ``Module.to``, giving shared results for shared tensors."""
    done: dict[Any, tuple[Tensor, Tensor]] = {}

    def shared(tensor: Tensor) -> Tensor:
        if not is_lent(tensor):
            return convert(tensor)
        if (place := _place(tensor)) not in done:
            result = convert(tensor)
            if result is tensor or not is_shareable(result):
                return result
            done[place] = result, lend(tensor)  # the second keeps the address from being reused
        return lend(done[place][0])

    return shared


class _Entry(Tensor):
    """An agent's tensor in a state dict. While it is shared, it pickles as the common copy."""

    __torch_function__ = _C._disabled_torch_function_impl
    common: Tensor
    witness: Tensor  # never written or saved, so it stays where the shared numbers are

    def __reduce_ex__(self, protocol: Any) -> Any:
        saved = self.common if are_one([self, self.witness]) else self.detach()
        return saved.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        if not are_one([self, self.witness]):
            return self.clone()
        return _entry(lend(self), self.common, self.witness)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.detach())


def save_once(state: MutableMapping[str, Any], prefix: str) -> None:
    """Make a state dict's shared tensors take the room of one in a file."""
    keys = defaultdict(list)
    for key, value in state.items():
        if key.startswith(prefix) and type(value) is Tensor and is_lent(value):
            keys[_place(value)].append(key)
    for same in keys.values():
        common, witness = lend(state[same[0]]), lend(state[same[0]])
        state.update({key: _entry(state[key], common, witness) for key in same})


def load_once(
    models: Sequence[nn.Module], state: MutableMapping[str, Any], prefix: str, assign: bool
) -> None:
    """Load what is equal for all agents as one copy, and leave torch nothing to copy for it."""
    first = models[0].state_dict(keep_vars=True)
    names = [name for name in first if assign or is_lent(first[name])]
    held = [model.state_dict(keep_vars=True) for model in models] if names else []
    for name in names:
        keys = [f"{prefix}{i}.{name}" for i in range(len(models))]
        values: list[Any] = [state.get(key) for key in keys]
        tensors: list[Any] = [each.get(name) for each in held]
        fits = all(map(is_shareable, values)) and all(map(torch.is_tensor, tensors))
        if not fits or len({t.shape for t in (*values, *tensors)}) > 1 or not are_equal(values):
            continue
        if assign:
            common = values[0].clone()
            state.update({key: lend(common) for key in keys})
        elif all(map(is_shareable, tensors)):
            _point_at(tensors, torch.empty_like(first[name]).copy_(values[0]))
            state.update(zip(keys, tensors, strict=True))


def _point_at(tensors: Sequence[Tensor], common: Tensor) -> None:
    for tensor in tensors:
        tensor.data = lend(common)


def _entry(tensor: Tensor, common: Tensor, witness: Tensor) -> Tensor:
    entry = tensor.as_subclass(_Entry)
    entry.common = common
    entry.witness = witness
    return entry


def _place(tensor: Tensor) -> tuple[Any, ...]:
    return address(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
