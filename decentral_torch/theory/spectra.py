"""An algorithm's matrices, as their eigenvalues on one graph."""

import numpy as np
from numpy.polynomial import Polynomial

from decentral_torch.algorithms import Algorithm, M, size
from decentral_torch.gossip.mixing import Mixing

TINY = 1e-12


class Spectra:
    """Each array has an entry for every eigenvalue of ``M`` off consensus.

    On consensus ``A = B = D = 1`` and ``C = 0``.
    """

    def __init__(self, algorithm: Algorithm, mixing: Mixing) -> None:
        self._algorithm = algorithm
        gaps = np.clip(mixing.gaps(), 0, 1)
        self._m = np.where(gaps > 1 - TINY, 0, 1 - gaps)
        self.a = algorithm.A(self._m)
        self.b = algorithm.B(self._m)
        self.d = self._ratio(algorithm.A, algorithm.B)
        # C is tiny on a poorly connected graph, so its roots at M = 1 are taken out first.
        rest = algorithm.C
        order = 0
        while rest.degree() and abs(rest(1.0)) <= TINY * size(rest):
            rest = rest // (1 - M)
            order += 1
        self.c = rest(self._m) * gaps**order

    def over_slack(self, numerator: Polynomial) -> float:
        """``λ_max(numerator · (I - C)⁻¹)``."""
        return max(1.0, float(self._ratio(numerator, 1 - self._algorithm.C).max()))

    def _ratio(self, top: Polynomial, bottom: Polynomial) -> np.ndarray:
        # Chebyshev can put an eigenvalue of M at 0, where both vanish and the limit holds.
        upper, lower = top.coef, bottom.coef
        while min(len(upper), len(lower)) > 1 and max(abs(upper[0]), abs(lower[0])) <= TINY:
            upper = upper[1:]
            lower = lower[1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = Polynomial(upper)(self._m) / Polynomial(lower)(self._m)
        return np.asarray(np.where(np.isnan(ratio), np.inf, ratio))
