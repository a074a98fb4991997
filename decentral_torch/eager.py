"""Keeping ``torch.compile`` and autocast out of code that works on storage."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.compiler import is_compiling

F = TypeVar("F", bound=Callable[..., Any])
# None unless the compiler would take over the next call. Where torch cannot say, it may.
_callback = getattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback", lambda: True)
_type_of = functools.cache(lambda device: device.type)  # torch spells it out anew each time


def is_autocast(device: torch.device) -> bool:
    return torch.is_autocast_enabled(_type_of(device))


def eager(function: F) -> F:
    """As ``torch.compiler.disable``, without the seconds that importing the compiler takes."""
    disabled: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules or (not is_compiling() and _callback() is None):
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return cast(F, wrapper)
