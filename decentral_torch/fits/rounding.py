"""Coarse weights for the rows that could be alone where two categories meet.

That entry of the Hessian is the row's own weight. In full precision, at several points, it is a
fingerprint of the row. The gradient stays exact, and so the coefficients do.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from decentral_torch.fits.families import Derivatives, Family

_LEVELS = 18  # in an octave. A weight moves by under 2%, and so a standard error by under 1%


class Rounding(NamedTuple):
    marked: Tensor  # the rows
    usual: Derivatives  # of a row at the start, when all have the same weight

    @classmethod
    def of(cls, marked: Tensor, family: Family, level: Tensor) -> "Rounding":
        """That weight is on the grid, or else its rounding would itself mark these rows."""
        eta = level[None].to(marked.device)
        return cls(marked, family.derivatives(eta, torch.zeros_like(eta)))

    def weights(self, exact: Derivatives) -> Derivatives:
        """Among classes, a weight on the diagonal stays the sum of those beside it."""
        outputs = exact.slopes.shape[1]

        def curvature(j: int, k: int) -> Tensor:
            if j == k and outputs > 1:
                beside = [curvature(j, other) for other in range(outputs) if other != j]
                return -torch.stack(beside).sum(0)
            values = exact.curvature(j, k)
            unit = self.usual.curvature(j, k)
            return torch.where(self.marked, unit * _on_the_grid(values / unit, _LEVELS), values)

        return exact._replace(curvature=curvature)

    def slopes(self, exact: Tensor) -> Tensor:
        """For robust standard errors, whose totals have their squares."""
        return torch.where(self.marked[:, None], _on_the_grid(exact, 2 * _LEVELS), exact)


def _on_the_grid(values: Tensor, levels: int) -> Tensor:
    return values.sign() * (values.abs().log2() * levels).round().div(levels).exp2()
