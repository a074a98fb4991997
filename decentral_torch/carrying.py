"""State that passes from one site's script to another's: finding it, and making it plain."""

import gc
from collections import Counter
from collections.abc import Mapping
from enum import Enum
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

_SEQUENCES = {"tuple": tuple, "set": set, "frozenset": frozenset}


class Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> Any: ...


def encoded(value: Any) -> Any:
    """A copy made of JSON and tensors alone, so that nothing need be unpickled.

    Functions, types and devices are left out, since the same script has them at every site.
    """
    if isinstance(value, np.generic):
        return encoded(value.item())
    if value is None or isinstance(value, str | int):
        return value.value if isinstance(value, Enum) else value
    if isinstance(value, float):
        return value if value - value == 0 else {"float": str(value)}  # JSON has no infinity
    if isinstance(value, Tensor):
        return value.detach().as_subclass(Tensor).clone()
    if isinstance(value, list):
        return [encoded(each) for each in value]
    if isinstance(value, Mapping):
        kind = "counter" if isinstance(value, Counter) else "dict"
        return {kind: [[encoded(k), encoded(v)] for k, v in value.items() if not _is_fixed(v)]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": torch.from_numpy(value.copy())}
    for name, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            return {name: [encoded(each) for each in value]}
    raise TypeError(
        f"an object of type {type(value).__name__} cannot be carried to another site; keep "
        "carried state to tensors, arrays, numbers and texts, in lists and dicts"
    )


def decoded(value: Any) -> Any:
    """Its tensors are copies, so it may be loaded more than once."""
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, list):
        return [decoded(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "float":
        return float(content)
    if kind == "array":
        return content.numpy().copy()
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(decoded, content))
    pairs = {decoded(key): decoded(each) for key, each in content}
    return Counter(pairs) if kind == "counter" else pairs


def checked(carry: Any) -> list[Any]:
    """The things in a ``carry=``, which may be just one."""
    things = list(carry) if isinstance(carry, list | tuple) else [carry]
    for thing in things:
        if not (isinstance(thing, dict) or hasattr(thing, "load_state_dict")):
            raise TypeError(
                "carry takes dicts, and objects that have state_dict and load_state_dict, such as "
                f"a scheduler; got {thing!r}. Put a number in a dict, as in {{'best': 0.0}}"
            )
    return things


def state_of(thing: Stateful | dict[Any, Any]) -> Any:
    return encoded(thing if isinstance(thing, dict) else thing.state_dict())


def load(thing: Stateful | dict[Any, Any], state: Any) -> None:
    if isinstance(thing, dict):
        thing.update(decoded(state))
    else:
        thing.load_state_dict(decoded(state))


def instances(*kinds: type) -> list[Any]:
    """All that are alive. It takes a fraction of a second."""
    gc.collect()  # garbage lasts longer at one site than at another
    return [each for each in gc.get_objects() if issubclass(type(each), kinds)]


def schedulers_of(
    optimizer: torch.optim.Optimizer, is_private: bool, among: list[Any] | None = None
) -> list[Any]:
    """An optimizer keeps no list of them. One that is part of another is left to that one."""
    found = [
        each
        for each in (instances(LRScheduler) if among is None else among)
        if isinstance(each, LRScheduler) and _unwrapped(vars(each).get("optimizer")) is optimizer
    ]
    parts = [part for each in found for part in getattr(each, "_schedulers", ())]
    if is_private:  # such a one remembers a score, which may be this site's own
        found = [each for each in found if not isinstance(each, ReduceLROnPlateau)]
    return sorted((each for each in found if each not in parts), key=_identity)


def _is_fixed(value: Any) -> bool:
    return callable(value) or isinstance(value, torch.dtype | torch.device)


def _unwrapped(optimizer: Any) -> Any:
    """Accelerate wraps one."""
    return getattr(optimizer, "optimizer", optimizer)


def _identity(scheduler: LRScheduler) -> str:
    """Enough to put two in the same order at every site."""
    fixed = ("gamma", "step_size", "milestones", "T_max", "total_iters", "start_factor", "factor")
    return str([type(scheduler).__name__, *(getattr(scheduler, name, None) for name in fixed)])
