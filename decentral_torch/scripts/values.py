"""What a script gives to ``run.mean`` and ``run.total``, as tensors."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def weighted_sum(values: Any, weight: Any) -> tuple[float, float]:
    """And their whole weight."""
    flat = _flat(values)
    if weight is None:
        return float(flat.sum()), float(len(flat))
    weights = _flat(weight)
    if len(weights) == 1:
        weights = weights.expand(len(flat)) / len(flat)
    if len(weights) != len(flat) or not bool((weights.isfinite() & (weights >= 0)).all()):
        raise ValueError("weight must be a number that is 0 or more, or one for each value")
    return float((flat * weights)[weights > 0].sum()), float(weights.sum())


def _flat(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().as_subclass(Tensor).to("cpu", torch.float64).flatten()
    if isinstance(values, str | dict):
        raise TypeError(f"mean takes numbers or tensors, or a list of them; got {values!r}")
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        return torch.cat([torch.zeros(0, dtype=torch.float64), *map(_flat, values)])
    return torch.tensor(values, dtype=torch.float64).flatten()


def as_tensors(values: Any) -> Any:
    if isinstance(values, dict):
        return {name: as_tensors(each) for name, each in values.items()}
    if isinstance(values, list | tuple):
        return list(map(as_tensors, values))
    if isinstance(values, Tensor):
        return values.detach().as_subclass(Tensor)
    return torch.tensor(values, dtype=torch.float64 if isinstance(values, float) else None)
