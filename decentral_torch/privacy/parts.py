"""One parameter's gradient for each row, kept in whichever form is smallest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass
class Dense:
    """``[rows, ...]``. Like the others, it is ``shaped`` into the parameter's layout last."""

    values: Tensor
    shaped: Callable[[Tensor], Tensor] = lambda values: values

    def squares(self) -> Tensor:
        return _squares(self.values)

    def total(self, scales: Tensor) -> Tensor:
        """Of the rows, each times its scale."""
        flat = scales[None] @ self.values.reshape(len(scales), -1)
        return self.shaped(flat.view(1, *self.values.shape[1:]))[0]

    def dense(self) -> Tensor:
        return self.shaped(self.values)


@dataclass
class Outer:
    """``Σ_t δ_t a_tᵀ``, from a layer's inputs ``a`` and its outputs' gradients ``δ``."""

    inputs: Tensor  # [rows, positions, width]
    values: Tensor
    shaped: Callable[[Tensor], Tensor] = lambda values: values

    def cheapest(self) -> Outer | Dense:
        _, positions, i = self.inputs.shape
        o = self.values.shape[2]
        if positions == 1 or positions * (i + o) < i * o:
            return self
        return Dense(self.values.mT @ self.inputs, self.shaped)

    def squares(self) -> Tensor:
        if self.inputs.shape[1] == 1:
            return _squares(self.inputs) * _squares(self.values)
        return _bound(self.inputs @ self.inputs.mT, self.values)

    def total(self, scales: Tensor) -> Tensor:
        scaled = (self.values * scales[:, None, None]).flatten(0, 1)
        inputs = self.inputs.flatten(0, 1)
        total = (inputs.T @ scaled).T if inputs.shape[1] > scaled.shape[1] else scaled.T @ inputs
        return self.shaped(total[None])[0]

    def dense(self) -> Tensor:
        return self.shaped(self.values.mT @ self.inputs)


@dataclass
class Lookup:
    """An embedding's: ``values`` at the table's rows ``indices``."""

    indices: Tensor  # [rows, positions]
    values: Tensor
    size: int

    def squares(self) -> Tensor:
        return _bound(self.indices[:, :, None] == self.indices[:, None], self.values)

    def total(self, scales: Tensor) -> Tensor:
        scaled = (self.values * scales[:, None, None]).flatten(0, 1)
        table = scaled.new_zeros(self.size, scaled.shape[1])
        return table.index_add_(0, self.indices.flatten(), scaled)

    def dense(self) -> Tensor:
        tables = self.values.new_zeros(len(self.values), self.size, self.values.shape[2])
        return tables.scatter_add_(1, self.indices[..., None].expand_as(self.values), self.values)


Part = Dense | Outer | Lookup


def merged(uses: Sequence[Part]) -> Part:
    """A parameter that is used twice has the norm of the sum."""
    if len(uses) > 1:
        return Dense(sum((use.dense() for use in uses[1:]), uses[0].dense()))
    return uses[0].cheapest() if isinstance(uses[0], Outer) else uses[0]


def without(part: Part, rows: Tensor) -> Part:
    """Zeros in those rows, since zero times a NaN is no zero."""
    floats = {k: v for k, v in vars(part).items() if torch.is_tensor(v) and v.is_floating_point()}
    cleared: dict[str, Any] = {key: each.index_fill(0, rows, 0) for key, each in floats.items()}
    return replace(part, **cleared)


def _squares(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values.reshape(len(values), -1), dim=1).square()


def _bound(overlaps: Tensor, values: Tensor) -> Tensor:
    """Terms may cancel, so the sum's rounding error is added: a norm must never come out short."""
    terms = (values @ values.mT).mul_(overlaps).flatten(1)
    return terms.sum(1).clamp_(min=0) + 4 * torch.finfo(terms.dtype).eps * terms.abs().sum(1)
