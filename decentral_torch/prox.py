"""Proximal operators: the shared, possibly non-smooth part ``G`` of the objective.

Your own is a callable ``prox(z, step)`` that returns ``argmin_x step·G(x) + ‖x - z‖²/2``,
where ``z`` is one parameter of one agent.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from decentral_torch._checks import real, unknown, whole

__all__ = ["L1", "Box", "ElasticNet", "GroupLasso", "L2Ball", "NonNegative"]

_Step = float | Tensor


class _Prox:
    # Separable operators act on each entry alone, so they take any slice and a step per entry.
    _separable: ClassVar[bool] = True

    def __call__(self, z: Tensor, step: _Step) -> Tensor:
        x = z.detach().clone()
        self._apply([x.unsqueeze(0)], [step])
        return x

    def _apply(self, tensors: Sequence[Tensor], steps: Sequence[Any]) -> None:
        """In place, on tensors of shape ``[agents, ...]``."""
        for z, step in zip(tensors, steps, strict=True):
            self._apply_one(z, step)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class L1(_Prox):
    """``G = strength·‖x‖₁``."""

    strength: float

    def __post_init__(self) -> None:
        real("strength", self.strength)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        _soft_threshold(z, step * self.strength)


@dataclasses.dataclass(frozen=True)
class ElasticNet(_Prox):
    """``G = l1·‖x‖₁ + (l2/2)·‖x‖²``."""

    l1: float
    l2: float

    def __post_init__(self) -> None:
        real("l1", self.l1)
        real("l2", self.l2)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        _soft_threshold(z, step * self.l1)
        z.div_(1 + step * self.l2)


@dataclasses.dataclass(frozen=True)
class GroupLasso(_Prox):
    """``G = strength·Σ ‖group‖₂``, with one group for each index along ``dim``.

    On a linear layer, ``dim=0`` removes whole units and ``dim=1`` whole inputs. A parameter
    that lacks the dimension is one group.
    """

    strength: float
    dim: int = 0
    _separable = False

    def __post_init__(self) -> None:
        real("strength", self.strength)
        whole("dim", self.dim, 0)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        within = [d for d in range(1, z.ndim) if d != self.dim + 1]
        norms = torch.linalg.vector_norm(z, dim=within, keepdim=True) if within else z.abs()
        threshold = step * self.strength
        z.mul_(torch.where(norms > threshold, 1 - threshold / norms, 0))


@dataclasses.dataclass(frozen=True)
class Box(_Prox):
    """Keeps every entry between ``low`` and ``high``. Either may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not all(isinstance(end, numbers.Real) for end in (self.low, self.high)):
            raise TypeError(f"low and high must be numbers, got {self.low!r} and {self.high!r}")
        if not self.low <= self.high or self.low == math.inf or self.high == -math.inf:
            raise ValueError(f"a box needs low <= high, got low={self.low} and high={self.high}")

    def _apply_one(self, z: Tensor, step: Any) -> None:
        z.clamp_(self.low, self.high)


@dataclasses.dataclass(frozen=True)
class NonNegative(_Prox):
    """Keeps every entry at or above zero."""

    def _apply_one(self, z: Tensor, step: Any) -> None:
        z.clamp_(min=0)


@dataclasses.dataclass(frozen=True)
class L2Ball(_Prox):
    """Keeps ``‖x‖₂ <= radius``, where ``x`` is all of an agent's parameters in the group."""

    radius: float
    _separable = False

    def __post_init__(self) -> None:
        real("radius", self.radius)

    def _apply(self, tensors: Sequence[Tensor], steps: Sequence[Any]) -> None:
        parts = [torch.linalg.vector_norm(z.reshape(len(z), -1), dim=1) for z in tensors]
        norms = torch.linalg.vector_norm(torch.stack(parts), dim=0)
        scales = torch.where(norms > self.radius, self.radius / norms, 1)
        for z in tensors:
            z.mul_(scales.view(-1, *[1] * (z.ndim - 1)))


class _Custom(_Prox):
    """Shows a user's callable one agent at a time, so its norms never span agents."""

    _separable = False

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


def _soft_threshold(z: Tensor, threshold: Any) -> None:
    z.sub_(z.clamp(-threshold, threshold))


def _resolve(prox: Any) -> _Prox | None:
    if prox is None or type(prox) in _BUILT_IN.values():
        return prox
    if isinstance(prox, type) or not callable(prox):
        raise TypeError(
            f"prox must be None, an operator such as prox.L1(1e-4), or a callable "
            f"prox(z, step); got {prox!r}"
        )
    return _Custom(prox)


def _describe(prox: Any) -> dict[str, Any] | None:
    """Plain data, so that a state dict loads with ``weights_only=True``."""
    if prox is None:
        return None
    if type(prox) not in _BUILT_IN.values():
        return {"name": "callable"}
    fields = dataclasses.asdict(prox)
    plain = {key: int(value) if key == "dim" else float(value) for key, value in fields.items()}
    return {"name": type(prox).__name__, **plain}


def _restore(description: dict[str, Any] | None, current: Any) -> Any:
    if description is None:
        return None
    name, settings = description["name"], {k: v for k, v in description.items() if k != "name"}
    if name == "callable":
        if _describe(current) != description:
            raise ValueError("the state was saved with your own prox; pass the same callable")
        return current
    if name not in _BUILT_IN:
        raise unknown("prox", name, _BUILT_IN)
    return _BUILT_IN[name](**settings)


_BUILT_IN: dict[str, type] = {
    kind.__name__: kind for kind in (L1, ElasticNet, GroupLasso, Box, NonNegative, L2Ball)
}
