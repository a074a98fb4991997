"""A param group's prox as an ``Operator``, and as plain data for a state dict."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import unknown
from decentral_torch.prox import L1, Box, ElasticNet, GroupLasso, L2Ball, NonNegative, Operator


class _Custom(Operator):
    """Shows a user's callable one agent at a time, so its norms never span agents."""

    separable = False

    def __init__(self, function: Callable[[Tensor, Any], Tensor]) -> None:
        self._function = function

    def _apply_one(self, z: Tensor, step: Any) -> None:
        per_entry = isinstance(step, Tensor)
        try:
            x = torch.vmap(self._function, in_dims=(0, 0 if per_entry else None))(z.clone(), step)
        except (RuntimeError, ValueError):
            rows = [self._function(z[i], step[i] if per_entry else step) for i in range(len(z))]
            if not all(isinstance(row, Tensor) for row in rows):
                raise TypeError(f"prox(z, step) must return a tensor, got {rows[0]!r}") from None
            x = torch.stack(rows)
        if x.shape != z.shape:
            raise ValueError(f"prox turned shape {list(z.shape[1:])} into {list(x.shape[1:])}")
        z.copy_(x)


def resolve(prox: Any) -> Operator | None:
    if prox is None or type(prox) in _BUILT_IN.values():
        return prox
    if isinstance(prox, type) or not callable(prox):
        raise TypeError(
            f"prox must be None, an operator such as prox.L1(1e-4), or a callable "
            f"prox(z, step); got {prox!r}"
        )
    return _Custom(prox)


def describe(prox: Any) -> dict[str, Any] | None:
    """Plain data, so that a state dict loads with ``weights_only=True``."""
    if prox is None:
        return None
    if type(prox) not in _BUILT_IN.values():
        return {"name": "callable"}
    fields = dataclasses.asdict(prox)
    plain = {key: int(value) if key == "dim" else float(value) for key, value in fields.items()}
    return {"name": type(prox).__name__, **plain}


def restore(description: dict[str, Any] | None, current: Any) -> Any:
    if description is None:
        return None
    name = description["name"]
    settings = {k: v for k, v in description.items() if k != "name"}
    if name == "callable":
        if describe(current) != description:
            raise ValueError("the state was saved with your own prox; pass the same callable")
        return current
    if name not in _BUILT_IN:
        raise unknown("prox", name, _BUILT_IN)
    return _BUILT_IN[name](**settings)


_BUILT_IN: dict[str, type] = {
    kind.__name__: kind for kind in (L1, ElasticNet, GroupLasso, Box, NonNegative, L2Ball)
}
