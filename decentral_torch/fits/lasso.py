"""A Newton step under an L1 penalty."""

import numpy as np
from scipy import linalg


def minimum(
    hessian: np.ndarray, gradient: np.ndarray, at: np.ndarray, l1: np.ndarray
) -> np.ndarray:
    """Of the quadratic with those derivatives ``at`` a point, plus ``Σ l1·|x|``.

    A sweep of coordinate descent finds the signs, and exact solves find the values for them.
    """
    x = at.copy()
    diagonal = hessian.diagonal()
    signs = np.empty(0)
    for _ in range(200):
        slope = gradient + hessian @ (x - at)
        for i in range(len(x)):
            free = x[i] - slope[i] / diagonal[i]
            new = np.sign(free) * max(0.0, abs(free) - l1[i] / diagonal[i])
            slope += hessian[i] * (new - x[i])
            x[i] = new
        _settle(hessian, slope, x, l1)
        if np.array_equal(signs, signs := np.sign(x)):
            break
    return x


def _settle(hessian: np.ndarray, slope: np.ndarray, x: np.ndarray, l1: np.ndarray) -> None:
    """Toward the best point with these signs. An entry that reaches zero on the way stays there."""
    while len(used := np.flatnonzero((x != 0) | (l1 == 0))):
        factor = linalg.cho_factor(hessian[np.ix_(used, used)])
        step = -linalg.cho_solve(factor, slope[used] + l1[used] * np.sign(x[used]))
        crosses = (l1[used] > 0) & (x[used] * (x[used] + step) < 0)
        reach = np.divide(-x[used], step, out=np.ones(len(used)), where=crosses)
        x[used] += reach.min() * step
        slope += hessian[:, used] @ (reach.min() * step)
        if not crosses.any():
            return
        x[used[reach.argmin()]] = 0
