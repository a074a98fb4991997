"""Proximal operators: the shared, possibly non-smooth part ``G`` of the objective.

Your own is a callable ``prox(z, step)`` that returns ``argmin_x step·G(x) + ‖x - z‖²/2``,
where ``z`` is one parameter of one agent.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from decentral_torch.checks import real, whole

__all__ = ["L1", "Box", "ElasticNet", "GroupLasso", "L2Ball", "NonNegative"]

_Step = float | Tensor


class Operator:
    """What the step needs of a prox."""

    # Separable operators act on each entry alone, so they take any slice and a step per entry.
    separable: ClassVar[bool] = True

    def __call__(self, z: Tensor, step: _Step) -> Tensor:
        x = z.detach().clone()
        self.apply_([x.unsqueeze(0)], [step])
        return x

    def apply_(self, tensors: Sequence[Tensor], steps: Sequence[Any]) -> None:
        """In place, on tensors of shape ``[agents, ...]``."""
        for z, step in zip(tensors, steps, strict=True):
            self._apply_one(z, step)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class L1(Operator):
    """``G = strength·‖x‖₁``."""

    strength: float

    def __post_init__(self) -> None:
        real("strength", self.strength)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        _soft_threshold(z, step * self.strength)


@dataclasses.dataclass(frozen=True)
class ElasticNet(Operator):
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
class GroupLasso(Operator):
    """``G = strength·Σ ‖group‖₂``, with one group for each index along ``dim``.

    On a linear layer, ``dim=0`` removes whole units and ``dim=1`` whole inputs. A parameter
    that lacks the dimension is one group.
    """

    strength: float
    dim: int = 0
    separable = False

    def __post_init__(self) -> None:
        real("strength", self.strength)
        whole("dim", self.dim, 0)

    def _apply_one(self, z: Tensor, step: Any) -> None:
        within = [d for d in range(1, z.ndim) if d != self.dim + 1]
        norms = torch.linalg.vector_norm(z, dim=within, keepdim=True) if within else z.abs()
        threshold = step * self.strength
        z.mul_(torch.where(norms > threshold, 1 - threshold / norms, 0))


@dataclasses.dataclass(frozen=True)
class Box(Operator):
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
class NonNegative(Operator):
    """Keeps every entry at or above zero."""

    def _apply_one(self, z: Tensor, step: Any) -> None:
        z.clamp_(min=0)


@dataclasses.dataclass(frozen=True)
class L2Ball(Operator):
    """Keeps ``‖x‖₂ <= radius``, where ``x`` is all of an agent's parameters in the group."""

    radius: float
    separable = False

    def __post_init__(self) -> None:
        real("radius", self.radius)

    def apply_(self, tensors: Sequence[Tensor], steps: Sequence[Any]) -> None:
        parts = [torch.linalg.vector_norm(z.reshape(len(z), -1), dim=1) for z in tensors]
        norms = torch.linalg.vector_norm(torch.stack(parts), dim=0)
        scales = torch.where(norms > self.radius, self.radius / norms, 1)
        for z in tensors:
            z.mul_(scales.view(-1, *[1] * (z.ndim - 1)))


def _soft_threshold(z: Tensor, threshold: Any) -> None:
    z.sub_(z.clamp(-threshold, threshold))
