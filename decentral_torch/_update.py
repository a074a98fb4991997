"""The ABC update, written once, and the plan that spends the fewest exchanges on it.

    Z = A X - γ B ∇f - Y;   Y = Y + C Z;   X = prox(Z)

The polynomials commute, so with ``Y = B U`` and ``A = B D``:

    ψ = D X - γ ∇f - U;   Z = B ψ;   U = U + C ψ

A polynomial ``p`` is held as the coefficients of ``(p - p(1)) / (1 - M)``. They weigh the
series ``Mʲ (I - M) v``, whose terms sum to zero over the agents, so the duals cannot drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from decentral_torch.algorithms import Algorithm, M, quotient, terms
from decentral_torch.gossip.mixing import Gossip, Mixing, Rounds


class Plan:
    """How one algorithm's polynomials are spread over a step's exchanges."""

    def __init__(self, algorithm: Algorithm, local_steps: int = 1) -> None:
        A, B, C = algorithm.A, algorithm.B, algorithm.C
        D, E = quotient(A, B), quotient(C, B)
        self.has_dual = algorithm._dual_of is not None
        self.before_prox = algorithm._dual_of == "z"
        self._mixes_gradient = B.degree() > 0
        self._local_steps = local_steps
        # Where D exists one series of ψ serves B and C. Otherwise the dual integrates Z.
        self.from_psi = D is not None and self._mixes_gradient
        # Where B divides neither A nor C, the state is Y itself.
        self.inside = D is not None or E is not None
        self.d = _series(D) if D is not None else []
        self.b = _series(B)
        self.c = _series(C if self.from_psi or E is None else E) if self.has_dual else []
        # Without D, A X = B X + (A - B) X, and both go through one Horner scheme.
        self.rest = _series(A - B) if D is None else []
        self.b_powers = terms(B)
        if local_steps > 1 and not self.inside:
            raise ValueError("local_steps needs an algorithm whose B divides A or C, such as nids")

    def defers(self, proximal: bool) -> bool:
        """Whether the dual update waits for the next step, to share the exchanges of ``X``."""
        if self.from_psi:
            return False
        return not self._mixes_gradient or (not proximal and self._local_steps == 1)

    def early(self, owed: bool) -> int:
        """Applications of ``M`` that need no gradient."""
        return max(len(self.d), bool(self.rest), len(self.c) if owed else 0)

    def applications(self, proximal: bool) -> int:
        if self.from_psi:
            return len(self.d) + max(len(self.b), len(self.c))
        deferred = self.defers(proximal)
        late = max(len(self.b_powers), len(self.rest)) - 1
        return self.early(deferred) + late + (0 if deferred else len(self.c))


@dataclass(slots=True)
class Terms:
    """One slice of the update's operands, each ``[agents, columns]``."""

    x: Tensor
    direction: Tensor  # the gradient, or what the inner optimizer makes of it
    lr: float
    dual: Tensor
    dual_weight: float  # U is proportional to the step size at the solution, so it follows it
    dual_gain: float
    owed: bool  # the last step deferred its dual update
    owed_on: Tensor | None  # that step's Z, where a prox made it differ from X
    defer: bool


def abc_update(plan: Plan, t: Terms, gossip: Gossip) -> Rounds[None]:
    """Overwrites ``t.x`` with ``Z`` and advances the dual. The caller applies the prox."""
    known = [t.x] if t.owed_on is None else [t.x, t.owed_on]
    early = yield from gossip.series(known, plan.early(t.owed or t.defer))
    if t.owed:
        _add(t.dual, plan.c, early[-1], t.dual_gain)

    # In place if X is one piece of memory; a slice of it is gathered, for the cache's sake.
    psi = torch.add(t.x, t.direction, alpha=-t.lr, out=t.x if t.x.is_contiguous() else None)
    _add(psi, plan.d, early[0])
    if plan.has_dual and plan.inside:
        psi.sub_(t.dual, alpha=t.dual_weight)

    if plan.from_psi:
        (late,) = yield from gossip.series([psi], max(len(plan.b), len(plan.c)))
        _add(t.dual, plan.c, late, t.dual_gain)
        torch.add(psi, late[0], alpha=plan.b[0], out=t.x)
        _add(t.x, plan.b[1:], late[1:])
        return

    if plan.rest:
        psi = yield from gossip.combine([(plan.b_powers, psi), (plan.rest, early[0][0])])
    t.x.copy_(psi if plan.inside else psi.sub_(t.dual, alpha=t.dual_weight))
    if not t.defer:
        (late,) = yield from gossip.series([t.x], len(plan.c))
        _add(t.dual, plan.c, late, t.dual_gain)


def local_update(plan: Plan, t: Terms) -> None:
    """A step between exchanges. Subtracting the dual keeps the solution a fixed point."""
    t.x.sub_(t.direction, alpha=t.lr)
    if plan.has_dual:
        t.x.sub_(t.dual, alpha=t.dual_weight)


def check_stable(algorithm: Algorithm, mixing: Mixing) -> None:
    """Refuse polynomials under which disagreement grows however small the step size is."""

    def unstable(m: np.ndarray) -> np.ndarray:
        a, c = algorithm.A(m), algorithm.C(m)
        return np.asarray((abs(a) > 1 + 1e-9) | (c > 2 * (1 + a) + 1e-9))

    # The graph's eigenvalues are computed only if some graph could make it fail.
    if unstable(np.linspace(0, 1, 1001)).any():
        m = 1 - mixing.gaps()
        if (bad := m[unstable(m)]).size:
            raise ValueError(
                f"{algorithm} diverges on this graph: it needs |A| <= 1 and C <= 2(1 + A), but at "
                f"M = {bad[0]:.3g}, A = {algorithm.A(bad[0]):.3g} and C = "
                f"{algorithm.C(bad[0]):.3g}; scale them down"
            )


def _add(
    total: Tensor, weights: Sequence[float], series: Sequence[Tensor], gain: float = 1
) -> None:
    for weight, term in zip(weights, series, strict=False):
        if weight:
            total.add_(term, alpha=gain * weight)


def _series(p: Polynomial) -> list[float]:
    return [] if p.degree() == 0 else terms(p // (1 - M))
