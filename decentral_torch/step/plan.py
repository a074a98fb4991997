"""How an algorithm's polynomials are spread over a step's exchanges, as few as can be.

A polynomial ``p`` is held as the coefficients of ``(p - p(1)) / (1 - M)``. They weigh the
series ``Mʲ (I - M) v``, whose terms sum to zero over the agents, so the duals cannot drift.
"""

from numpy.polynomial import Polynomial

from decentral_torch.algorithms import Algorithm, M, quotient, terms


class ExchangePlan:
    def __init__(self, algorithm: Algorithm, local_steps: int = 1) -> None:
        A, B, C = algorithm.A, algorithm.B, algorithm.C
        D, E = quotient(A, B), quotient(C, B)
        self.has_dual = algorithm.dual_of is not None
        self.before_prox = algorithm.dual_of == "z"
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
        # As in NIDS and dgd: all that is exchanged is ψ, and only once.
        self.mixes_once = self.from_psi and self.applications(True) == 1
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

    def most_vectors(self) -> int:
        """How many different vectors a step may exchange."""
        with_z = self.early(True) if self.defers(True) and self.before_prox else 0
        return max(self.applications(False), self.applications(True) + with_z)

    def applications(self, proximal: bool) -> int:
        if self.from_psi:
            return len(self.d) + max(len(self.b), len(self.c))
        deferred = self.defers(proximal)
        late = max(len(self.b_powers), len(self.rest)) - 1
        return self.early(deferred) + late + (0 if deferred else len(self.c))


def _series(p: Polynomial) -> list[float]:
    return [] if p.degree() == 0 else terms(p // (1 - M))
