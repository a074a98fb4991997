"""Newton's method, for any family. It sees only totals, so every member takes the same path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from decentral_torch.fits import lasso

_ALIASED = 1e-10  # the share of a term's variance that the earlier ones leave
# Squares of the distance from the optimum, in standard errors.
_EXACT = 1e-16
_STALLED = 1e-8
_NEAR = 1e-6


class Totals(NamedTuple):
    """Over all the rows, at a ``point``."""

    point: np.ndarray
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    sizes: np.ndarray
    about: dict[str, np.ndarray]


class Penalty(NamedTuple):
    l1: np.ndarray
    l2: np.ndarray

    def value(self, point: np.ndarray) -> float:
        return float(self.l1 @ np.abs(point) + self.l2 @ point**2 / 2)


@dataclass
class Solution:
    at: Totals
    step: np.ndarray  # the next, which was not taken
    # The inverse Hessian is ``firm @ firm.T``. Along ``endless`` the loss falls for ever.
    firm: np.ndarray
    endless: np.ndarray
    aliased: dict[int, list[int]] = field(default_factory=dict)  # with the terms that make it up
    converged: bool = False


def minimise(
    ask: Callable[[np.ndarray], Totals],
    start: np.ndarray,
    penalty: Penalty,
    most: int,
    dispersion: Callable[[Totals], float],
) -> Solution:
    """It asks for ``most`` totals at most."""
    at = ask(start)
    asked = 1
    before = math.inf
    if not _is_finite(at):
        raise ValueError("the numbers are too large to fit; rescale them")
    stepper = _Stepper(at, penalty)
    floor = 1e-14 * dispersion(at)
    at = stepper.without_aliased(at) if most > 1 else at
    while True:
        gain, found = stepper.at(at)
        distance = gain / max(dispersion(at), floor, 1e-300)
        # Steps stop shrinking quickly at the limit of rounding, and where rows are separated.
        if distance < _EXACT or before / 10 < distance < _STALLED:
            return stepper.ended(found, distance >= _EXACT)
        step = found.step
        before = distance
        height = at.loss + penalty.value(at.point)
        while True:
            if asked >= most:
                return found
            tried = ask(at.point + step)
            asked += 1
            rise = (
                tried.loss + penalty.value(tried.point) - height if _is_finite(tried) else math.inf
            )
            if rise <= 1e-12 * abs(height) or (distance < _NEAR and rise < math.inf):
                break
            step = step / (2 if rise < 100 * gain else 5)
        at = tried


class _Stepper:
    """It works in units in which the first Hessian is the identity."""

    def __init__(self, first: Totals, penalty: Penalty) -> None:
        self._penalty = penalty
        self._damping = 1e-10 * first.sizes + 1e-100
        self._units = np.zeros((len(first.point), 0))
        self._aliased = dict[int, list[int]]()
        if not penalty.l1.any():
            self._units, self._aliased = _independent(
                first.hessian + np.diag(penalty.l2), first.sizes
            )

    def without_aliased(self, first: Totals) -> Totals:
        """The same fit, with an aliased term's start moved to the terms that make it up."""
        if not first.point[list(self._aliased)].any():
            return first
        hessian = first.hessian + np.diag(self._penalty.l2)
        return first._replace(point=self._units @ (self._units.T @ (hessian @ first.point)))

    def at(self, totals: Totals) -> tuple[float, Solution]:
        """Twice what the step should gain, and the solution if none were taken."""
        l1, l2 = self._penalty
        point = totals.point
        hessian = totals.hessian + np.diag(l2)
        gradient = totals.gradient + l2 * point
        # Under an L1 penalty the matrix is empty, which older SciPy refuses.
        values, vectors = np.linalg.eigh(self._units.T @ hessian @ self._units)
        self._values, self._axes = values.clip(1e-13), self._units @ vectors
        self._moves = -(self._axes.T @ gradient) / self._values
        step = self._axes @ self._moves
        firm = self._axes / np.sqrt(self._values)
        if l1.any():
            hessian += np.diag(self._damping)
            step = lasso.minimum(hessian, gradient, point, l1) - point
            firm = linalg.inv(linalg.cholesky(hessian))
        gain = -gradient @ step - l1 @ (np.abs(point + step) - np.abs(point))
        return gain, Solution(totals, step, firm, firm[:, :0], self._aliased)

    def ended(self, found: Solution, has_stalled: bool) -> Solution:
        """Separation shows as steps that stay long while the curvature vanishes."""
        is_moving = (self._values < 1e-2) & (self._moves**2 > 1e-7)
        if has_stalled and is_moving.any():
            is_endless = is_moving | (self._values < 1e-7)
            found.firm = found.firm[:, ~is_endless]
            found.endless = self._axes[:, is_endless]
        found.converged = True
        return found


def _independent(hessian: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, dict[int, list[int]]]:
    """Gram and Schmidt's basis under the Hessian, without the terms that earlier ones make up."""
    basis = np.zeros_like(hessian)
    count = 0
    aliased = {}
    for i, rest in enumerate(np.eye(len(sizes))):
        for _ in range(2):
            rest = rest - basis[:, :count] @ (basis[:, :count].T @ (hessian @ rest))
        if (variance := rest @ hessian @ rest) > _ALIASED * sizes[i]:
            basis[:, count] = rest / math.sqrt(variance)
            count += 1
        else:
            aliased[i] = np.flatnonzero(
                (rest**2 * hessian.diagonal())[:i] > 1e-7 * sizes[i]
            ).tolist()
    return basis[:, :count], aliased


def _is_finite(totals: Totals) -> bool:
    return math.isfinite(totals.loss + totals.gradient.sum() + totals.hessian.sum())
