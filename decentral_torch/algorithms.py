"""The named algorithms: each is three polynomials in the mixing operator ``M``."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from decentral_torch import rules
from decentral_torch.checks import real, unknown, whole

__all__ = ["Algorithm", "M", "alghunaim", "jakovetic", "mansoori"]

M = Polynomial([0.0, 1.0], symbol="M")


class Algorithm:
    """The update ``Z = A X - γ B ∇f - Y;  Y += C Z;  X = prox(Z)``.

    ``A``, ``B`` and ``C`` are numbers or polynomials in ``algorithms.M``, for example
    ``Algorithm(A=M**2, B=M, C=1 - M)``.
    """

    # What the dual integrates: "z", "x" (after the prox), or None where there is no dual.
    dual_of: str | None = "z"
    tracks = False  # whether it is computed as a tracked mean gradient, which any optimizer takes

    def __init__(self, *, A: Any, B: Any, C: Any, name: str = "custom") -> None:
        self.A, self.B, self.C = _polynomial("A", A), _polynomial("B", B), _polynomial("C", C)
        self.name = name
        for label, polynomial, wanted in (("A", self.A, 1), ("B", self.B, 1), ("C", self.C, 0)):
            if abs(polynomial(1.0) - wanted) > 1e-12 * size(polynomial):
                raise ValueError(
                    f"{label} must be {wanted} at M = 1 to reach the optimum, but it is "
                    f"{polynomial(1.0):g}; rescale or shift it, as in A=M, B=M, C=1 - M"
                )
        inside = self.C(np.linspace(0, 1, 1001)[1:-1])
        if inside.max() <= 0 or inside.min() < -1e-12 * size(self.C):
            raise ValueError(
                "C must be positive for 0 < M < 1, or the agents never agree on the optimum; "
                f"got coefficients {self.C.coef.tolist()}; try C=1 - M"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.dual_of = vars(self).pop("_dual_of", self.dual_of)  # its name in the first release

    def __repr__(self) -> str:
        return f"Algorithm({self.summary if self.name == 'custom' else self.name})"

    @property
    def takes_least_shift(self) -> bool:
        """Whether it keeps its step size when an eigenvalue of ``M`` nears zero."""
        return self.tracks or self.A == self.B

    @property
    def summary(self) -> str:
        """Equal for algorithms that compute the same thing."""
        if self.dual_of != "z" or self.tracks:
            return self.name
        coefficients = [[round(c, 12) + 0.0 for c in terms(p)] for p in (self.A, self.B, self.C)]
        for name, factory in _NAMED.items():
            named = factory()
            if not named.tracks and coefficients == [terms(p) for p in (named.A, named.B, named.C)]:
                return name
        return "A={}, B={}, C={}".format(*coefficients)


def jakovetic(c: float = 0.5) -> Algorithm:
    """Jakovetić's family, with ``c = γb``. At ``c = 0`` it is DIGing."""
    pull = real("c", c) * (1 - M)
    return Algorithm(A=M**2 + pull, B=1, C=(1 - M) ** 2 + pull, name=f"jakovetic(c={c})")


def mansoori(k: int = 2) -> Algorithm:
    """Mansoori and Wei's ``k`` primal steps. ``B`` is divided by ``k`` so that it sums to 1."""
    k = whole("k", k, high=100)
    mean = sum(M**j for j in range(k)) / k
    return Algorithm(A=M**k, B=mean, C=1 - M**k, name=f"mansoori(k={k})")


def alghunaim(alpha: float = 0.5) -> Algorithm:
    """Alghunaim, Yuan and Sayed's method, for ``0 < alpha <= 1``. At 1 it is EXTRA."""
    gain = real("alpha", alpha, positive=True, high=1)
    return Algorithm(A=M, B=1, C=gain * (1 - M), name=f"alghunaim(alpha={alpha})")


def resolve(algorithm: str | Algorithm) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if (rule := rules.resolve(algorithm)) is not None:
        raise ValueError(f"{rule} is not of the ABC form, so the paper's theory does not cover it")
    if not isinstance(algorithm, str):
        raise TypeError(f"algorithm must be a name, an Algorithm or a Rule, got {algorithm!r}")
    known = {**_NAMED, **_FAMILIES}
    name = _ALIASES.get(algorithm, algorithm)
    if name == "summed":
        raise ValueError("summed makes no gossip, so it has no polynomials and no certificate")
    if name not in known:
        raise unknown("algorithm", algorithm, [*known, *_ALIASES, *rules.NAMED, "summed"])
    return known[name]()


def quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """``dividend / divisor`` where that is a polynomial."""
    if not divisor.coef.any():
        return None
    result, remainder = divmod(dividend, divisor)
    return result if size(remainder) <= 1e-12 * size(dividend) else None


def terms(polynomial: Polynomial) -> list[float]:
    return [float(c) for c in polynomial.coef]


def size(polynomial: Polynomial) -> float:
    """The scale of the rounding errors in evaluating it."""
    return sum(map(abs, terms(polynomial)))


def _polynomial(label: str, value: Any) -> Polynomial:
    if isinstance(value, Polynomial):
        coefficients = value.convert().coef
    elif isinstance(value, numbers.Real):
        coefficients = np.array([float(value)])
    else:
        raise TypeError(f"{label} must be a number or a polynomial in algorithms.M, got {value!r}")
    if np.iscomplexobj(coefficients) or not np.isfinite(coefficients).all():
        raise ValueError(f"{label} must have finite, real coefficients, got {coefficients}")
    return Polynomial(coefficients, symbol="M").trim()


def _with_dual_of(source: str | None, algorithm: Algorithm) -> Algorithm:
    algorithm.dual_of = source
    return algorithm


def _tracked() -> Algorithm:
    algorithm = Algorithm(A=M**2, B=M, C=(1 - M) ** 2, name="tracked")
    algorithm.tracks = True
    return algorithm


_NAMED: dict[str, Callable[[], Algorithm]] = {
    "nids": lambda: Algorithm(A=M, B=M, C=1 - M, name="nids"),
    "extra": lambda: Algorithm(A=M, B=1, C=1 - M, name="extra"),
    "next": lambda: Algorithm(A=M**2, B=M**2, C=(1 - M) ** 2, name="next"),
    "diging": lambda: Algorithm(A=M**2, B=1, C=(1 - M) ** 2, name="diging"),
    "tracked": _tracked,
    "pg_extra": lambda: _with_dual_of("x", Algorithm(A=M, B=1, C=1 - M, name="pg_extra")),
    "dgd": lambda: _with_dual_of(None, Algorithm(A=M, B=M, C=1 - M, name="dgd")),
}
_FAMILIES: dict[str, Any] = {family.__name__: family for family in (jakovetic, mansoori, alghunaim)}
_ALIASES = {"exact_diffusion": "nids", "augdgm": "next", "harnessing": "diging"}
