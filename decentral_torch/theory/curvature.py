"""The agents' extreme curvatures, from Hessian-vector products."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor, nn

from decentral_torch.agents import copies

_WHOLE_UP_TO = 256  # parameters; beyond it, Lanczos finds the top eigenvalue alone

_Loss = Callable[[Tensor, Tensor, Tensor], Tensor]


class Curvature(NamedTuple):
    smoothness: float
    strong_convexity: float


def estimate_smoothness(
    model: nn.Module, loss: Callable[..., Tensor], data: Iterable[tuple[Tensor, Tensor]]
) -> Curvature:
    """The greatest and least eigenvalue of any agent's Hessian, at the model's parameters.

    ``data`` has one ``(x, y)`` for each agent, whose loss is ``loss(model(x), y)``. The result
    is exact for least squares, and for logistic regression at zero it is the true smoothness.
    For a neural network it describes this one point, and no guarantee follows from it.

    ``strong_convexity`` holds globally only for a quadratic loss. It is 0 where a Hessian is
    not positive definite, and for models of over 256 parameters.
    """
    twin = copy.deepcopy(model, copies.prepared([model], {})).double().eval()
    shapes = {name: p.shape for name, p in twin.named_parameters() if p.requires_grad}
    batches = [(_wide(x), _wide(y)) for x, y in data]
    if not shapes or not batches:
        raise ValueError("estimate_smoothness needs trainable parameters and an agent's data")
    point = torch.cat([twin.get_parameter(name).detach().flatten() for name in shapes])

    def local(vector: Tensor, x: Tensor, y: Tensor) -> Tensor:
        pieces = vector.split([shape.numel() for shape in shapes.values()])
        params = {n: piece.view(shapes[n]) for n, piece in zip(shapes, pieces, strict=True)}
        return loss(torch.func.functional_call(twin, params, (x,)), y)

    with torch.enable_grad():
        if len(point) > _WHOLE_UP_TO:
            return Curvature(max(_top(local, point, x, y) for x, y in batches), 0.0)
        eigenvalues = torch.cat(list(_all_eigenvalues(local, point, batches)))
    top, bottom = float(eigenvalues.abs().max()), float(eigenvalues.min())
    return Curvature(top, bottom if bottom > 1e-10 * top else 0.0)


def _all_eigenvalues(
    local: _Loss, point: Tensor, batches: list[tuple[Tensor, Tensor]]
) -> Iterator[Tensor]:
    alike = defaultdict(list)
    for x, y in batches:
        alike[x.shape, y.shape].append((x, y))
    hessians = torch.vmap(torch.func.jacrev(torch.func.grad(local)), in_dims=(None, 0, 0))
    for group in alike.values():
        at_once = max(1, (1 << 22) // (len(point) * (len(point) + len(group[0][0]))))
        for start in range(0, len(group), at_once):
            chunk = group[start : start + at_once]
            try:
                found = hessians(point, *map(torch.stack, zip(*chunk, strict=True)))
            except RuntimeError:  # code that torch.func cannot transform
                basis = torch.eye(len(point), dtype=point.dtype, device=point.device)
                products = (_products(local, point, x, y) for x, y in chunk)
                found = torch.stack([torch.stack(list(map(each, basis))) for each in products])
            yield torch.linalg.eigvalsh(_finite(found)).flatten()


def _top(local: _Loss, point: Tensor, x: Tensor, y: Tensor) -> float:
    product = _products(local, point, x, y)

    def matvec(vector: np.ndarray) -> np.ndarray:
        return _finite(product(torch.from_numpy(vector.ravel()).to(point))).cpu().numpy()

    start = np.random.default_rng(0).standard_normal(len(point))
    if not matvec(start).any():
        return 0.0
    operator = LinearOperator((len(point), len(point)), matvec, dtype=float)
    return float(abs(eigsh(operator, 1, v0=start, tol=1e-8, return_eigenvectors=False)[0]))


def _products(local: _Loss, point: Tensor, x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    point = point.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(local(point, x, y), point, create_graph=True)
    if not gradient.requires_grad:
        return torch.zeros_like
    return lambda v: torch.autograd.grad(gradient, point, v, True, materialize_grads=True)[0]


def _finite(tensor: Tensor) -> Tensor:
    if not tensor.isfinite().all():
        raise ValueError("the loss's Hessian has a NaN or an infinity; check the data")
    return tensor


def _wide(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor
