"""Layers whose weight is computed from parameters and buffers, and what their average needs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_MASKS = "prune every agent alike, or call prune.remove on each to average the pruned weights"
_BASES = "start the agents from one model, as Replicas(model, n) does"


def delicate_buffers(model: nn.Module) -> dict[str, str | None]:
    """Buffers that have no meaningful mean, each with the way out, or ``None`` if we mend it."""
    found: dict[str, str | None] = dict.fromkeys(estimates(model))
    for name, buffer in model.named_buffers():
        path, _, own = name.rpartition(".")
        if own.rpartition("_")[2] == "mask" and _is_float_mask(buffer):
            found[name] = _MASKS
        elif isinstance(model.get_submodule(path), parametrizations._Orthogonal):
            found[name] = _BASES
    return found


def refuse_unlike(buffers: dict[str, str | None]) -> None:
    for name, remedy in buffers.items():
        if remedy:
            raise ValueError(f"{name} differs between the agents, and has no mean; {remedy}")


def estimates(model: nn.Module) -> list[str]:
    """The singular vectors that spectral normalisation keeps."""
    vectors = {id(vector) for _, *pair in _spectral(model) for vector in pair}
    return [name for name, buffer in model.named_buffers() if id(buffer) in vectors]


def recompute(model: nn.Module, averaged: set[str]) -> None:
    """Bring what depends on the parameters in line with their new values."""
    stale = {id(buffer) for name, buffer in model.named_buffers() if name in averaged}
    for weight, u, v in _spectral(model):
        # A mean of singular vectors is short, since their signs are arbitrary.
        if id(u) in stale or id(v) in stale:
            left, _, right = torch.linalg.svd(weight().double(), full_matrices=False)
            u.copy_(left[:, 0])
            v.copy_(right[0])
    for module in model.modules():
        for hook in _hooks(module):
            if isinstance(hook, SpectralNorm):
                setattr(module, hook.name, hook.compute_weight(module, do_power_iteration=False))
            elif isinstance(hook, WeightNorm | prune.BasePruningMethod):
                hook(module, ())


def _is_float_mask(buffer: Tensor) -> bool:
    return buffer.is_floating_point() and bool(((buffer == 0) | (buffer == 1)).all())


def _hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def _spectral(model: nn.Module) -> Iterator[tuple[Any, Tensor, Tensor]]:
    """For each normalised weight: a function that gives its matrix, and its two vectors."""
    for module in model.modules():
        for hook in _hooks(module):
            if isinstance(hook, SpectralNorm):
                weight, u, v = (getattr(module, f"{hook.name}_{end}") for end in ("orig", "u", "v"))
                yield partial(hook.reshape_weight_to_matrix, weight), u, v
        if isinstance(module, parametrize.ParametrizationList):
            for i, step in enumerate(module):
                if isinstance(step, parametrizations._SpectralNorm) and hasattr(step, "_u"):
                    yield partial(_matrix, module, i), step._u, step._v


def _matrix(steps: Any, index: int) -> Tensor:
    """What reaches that one of a weight's parametrisations, as a matrix."""
    values = list(steps.parameters(recurse=False)) or list(steps.buffers(recurse=False))
    for step in list(steps)[:index]:
        values = [step(*values)]
    matrix: Tensor = steps[index]._reshape_weight_to_matrix(values[0])
    return matrix
