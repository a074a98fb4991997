"""The mixing operator ``M``: plain or Chebyshev rounds over the graph's weights."""

from __future__ import annotations

import math
from collections.abc import Generator
from functools import cached_property

import numpy as np

from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import MAX_ROUNDS, flag, whole
from decentral_torch.topology import Topology
from decentral_torch.topology.spectrum import DENSE_UP_TO

# By bits: the most ripple, the least sqrt(low / high), and the room above the top eigenvalue.
# On paths, stars and trees these stay stable with 1.4 times the rounding error.
_CAUTION = {4: (0.5, 0.15, 1.1), 8: (0.8, 0.03, 1.01)}


class Mixing:
    """``M = (P(W) + shift·I) / (1 + shift)``, where ``P`` has degree ``rounds`` and ``P(1) = 1``.

    A round applies ``I - pace·(I - W)``, and Chebyshev extrapolates between rounds.
    """

    def __init__(
        self,
        topology: Topology,
        algorithm: Algorithm,
        rounds: int,
        chebyshev: bool,
        most_rounds: float = MAX_ROUNDS,
        bits: int | None = None,
    ) -> None:
        self.rounds = whole("rounds", rounds, high=most_rounds)
        self.chebyshev = flag("chebyshev", chebyshev)
        self._links = links = topology.links
        baseline = algorithm.dual_of is None
        self.pace = 1.0 if baseline else 0.5
        self.shift = 0.0
        if chebyshev and links.period > 1:
            raise ValueError(
                "chebyshev needs one fixed graph, and this one changes; turn it off. "
                f"With rounds={links.period} each step takes a whole period"
            )
        if chebyshev and links.directed:
            raise ValueError("chebyshev needs links that work both ways; turn it off")
        # A round's eigenvalues lie within ±spread, and P's within ±ripple.
        self._spread = self._ripple = 0.0
        if chebyshev:
            low, high = map(float, topology.links.eigenvalues[[0, -1]])
            if bits:
                low, high = _cautious(low, high, self.rounds, *_CAUTION[bits])
            self.pace = 2 / (low + high)
            if high - low > 1e-12 * high:
                self._spread = (high - low) / (high + low)
                decay = math.exp(-2 * self.rounds * math.atanh(math.sqrt(low / high)))
                self._ripple = 2 * decay / (1 + decay**2)
            if not baseline:
                self.shift = self._ripple if algorithm.takes_least_shift else 1.0
        # In a cycle, pairs average outright: halving their weights only hides an instability.
        pairs = [links.period > 1 and np.diff(phase.indptr).max() <= 1 for phase in links.phases]
        self.paces = [1.0 if paired else self.pace for paired in pairs]

    @cached_property
    def is_fixed(self) -> bool:
        """Whether every step applies the same symmetric, positive ``M``, as the theory assumes."""
        return self._links.period == 1 or self._of_whole_periods is not None

    @cached_property
    def _of_whole_periods(self) -> np.ndarray | None:
        links = self._links
        if self.rounds % links.period or not (links.exact or links.agents <= DENSE_UP_TO):
            return None
        if links.exact:
            return np.ones(1)
        product = links.over_a_period(np.eye(links.agents), self.paces)
        values = np.linalg.eigvalsh(product)[:-1] ** (self.rounds // links.period)
        sound = abs(product - product.T).max() < 1e-13 and values.min() > -1e-13
        return 1 - values if sound else None

    def extrapolations(self) -> Generator[float, None, None]:
        """Chebyshev's weight for each round after the first; all 1 for plain rounds."""
        weight = 2.0
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - self._spread**2 * weight / 4)
            yield weight

    def gaps(self) -> np.ndarray:
        """The eigenvalues of ``I - M`` off consensus; on a large graph, a sweep of their range."""
        if self._links.period > 1:
            assert self._of_whole_periods is not None
            return self._of_whole_periods
        eigenvalues = self._links.eigenvalues
        if not self.chebyshev:
            with np.errstate(divide="ignore"):
                logs = np.log1p(-np.minimum(self.pace * eigenvalues, 1))
            gaps = -np.expm1(self.rounds * logs)
        elif self._spread:
            angles = np.arccos(np.clip((1 - self.pace * eigenvalues) / self._spread, -1, 1))
            angles[0], angles[-1] = 0, np.pi  # exact, where arccos is most sensitive
            gaps = 1 - self._ripple * np.cos(self.rounds * angles)
        else:
            gaps = np.ones(1)
        if len(eigenvalues) < self._links.agents - 1:
            gaps = np.linspace(gaps.min(), 1 + self._ripple if self.chebyshev else gaps.max(), 4097)
        return np.asarray(gaps / (1 + self.shift))


def _cautious(
    low: float, high: float, rounds: int, ripple: float, root: float, room: float
) -> tuple[float, float]:
    """An interval for Chebyshev that damps every fast mode enough to outweigh rounding.

    The exact one barely damps some, and quantisation then makes them grow.
    """
    high *= room
    root = max(root, math.tanh(math.acosh(1 / ripple) / (2 * rounds)))
    return max(low, high * root**2), high
