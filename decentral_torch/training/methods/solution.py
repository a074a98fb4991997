"""A convex problem's pooled solution, so that a simulation can say how far it is from that."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.classification import Classification

_MOST_FEATURES = 2000
_MOST_WORK = 1e10  # multiplications for a Hessian
_MOST_STEPS = 30
_WORST_CONDITION = 1e6


class Solution(NamedTuple):
    x: Tensor
    distance: float  # of all agents' start from it
    heterogeneity: float  # the norm of their gradients there, less the mean


def solution_of(problem: Problem) -> Solution | None:
    """By Newton's method, for a linear model with one output. ``None`` unless it is unique."""
    data, task = problem.data, problem.task
    is_known = task.is_quadratic or isinstance(task, Classification)
    is_known &= problem.settings.class_weight is None and not problem.settings.augment
    is_convex = problem.settings.model.is_linear and is_known and task.outputs == 1
    is_quick = data.features <= _MOST_FEATURES and data.length * data.features**2 <= _MOST_WORK
    # Once an agent has left, or where some lie or keep their own, it is not the one to reach.
    stay = all(back is not None for _, _, back in problem.faults.outages)
    is_shared = stay and not (problem.liars or problem.private or problem.federation.site)
    if not (is_convex and is_quick and is_shared):
        return None

    x, y = data.rows(slice(None))
    x, y = x.flatten(1).double(), task.targets(y)
    x = torch.cat([x, torch.ones(len(x), 1)], dim=1) if data.details.intercept else x
    penalty = _Penalty(problem)
    scale = float(problem.weights.mean()) / len(x)
    ridge = 2 * data.details.ridge + penalty.decay
    point = torch.zeros_like(penalty.start)
    for _ in range(_MOST_STEPS):
        slopes, curves = _derivatives(problem, x @ point, y)
        hessian = scale * (x.T * curves) @ x + ridge.diag()
        gradient = scale * x.T @ slopes + ridge * point
        if (fresh := penalty.minimum(hessian, gradient, point)) is None:
            return None
        moved, point = (fresh - point).norm(), fresh
        if task.is_quadratic or moved <= 1e-9 * point.norm():
            break
    else:
        return None
    rows = x * _derivatives(problem, x @ point, y)[0][:, None]
    pairs = zip(problem.shards, problem.weights, strict=True)
    grads = torch.stack([weight * rows[shard].mean(0) for shard, weight in pairs])
    distance = math.sqrt(len(grads)) * float((penalty.start - point).norm())
    return Solution(point, distance, float((grads - grads.mean(0)).norm()))


@torch.enable_grad()
def _derivatives(problem: Problem, output: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the second of each row's loss, by its output."""
    output = output.requires_grad_()
    loss = problem.task.loss(output[:, None], y, reduction="sum")
    (slopes,) = torch.autograd.grad(loss, output, create_graph=True)
    return slopes.detach(), torch.autograd.grad(slopes.sum(), output)[0]


class _Penalty:
    """The run's prox and weight decay, on the model's parameters as one vector."""

    def __init__(self, problem: Problem) -> None:
        model = copy.deepcopy(problem.model).to("cpu", torch.float64)
        named = dict(model.named_parameters())
        self._prox = problem.prox
        self._shapes = [param.shape for param in named.values()]
        self._is_covered = [name not in problem.spared for name in named]
        self.start = nn.utils.parameters_to_vector(model.parameters()).detach()
        pairs = zip(self._shapes, self._is_covered, strict=True)
        covered = torch.cat([torch.full([shape.numel()], flag) for shape, flag in pairs])
        self.decay = problem.settings.weight_decay * covered.double()

    def minimum(self, hessian: Tensor, gradient: Tensor, point: Tensor) -> Tensor | None:
        """Of the quadratic with those derivatives at ``point``, plus the prox's penalty."""
        if not hessian.isfinite().all():
            return None
        low, high = torch.linalg.eigvalsh(hessian)[[0, -1]].tolist()
        if not high < _WORST_CONDITION * low:
            return None
        if self._prox is None:
            return point - torch.linalg.solve(hessian, gradient)  # type: ignore[no-any-return]
        root = math.sqrt(high / low)
        x = ahead = point
        for _ in range(math.ceil(80 * root)):  # Nesterov's method, to machine precision
            z = ahead - (gradient + hessian @ (ahead - point)) / high
            x, before = self._apply(z, 1 / high), x
            if (x - ahead).norm() <= 1e-16 * x.norm():
                break
            ahead = x + (root - 1) / (root + 1) * (x - before)
        return x

    def _apply(self, z: Tensor, step: float) -> Tensor:
        pieces = z.split([shape.numel() for shape in self._shapes])
        triples = zip(pieces, self._shapes, self._is_covered, strict=True)
        covered = [piece.view(shape) for piece, shape, is_covered in triples if is_covered]
        prox: Any = self._prox
        if hasattr(prox, "apply_"):  # a bound on the norm is on all of them together
            prox.apply_([piece[None] for piece in covered], [step] * len(covered))
        else:
            for piece in covered:
                piece.copy_(prox(piece, step))
        return z
