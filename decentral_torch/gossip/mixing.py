"""The mixing operator ``M``: plain or Chebyshev rounds over the graph's weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import MAX_ROUNDS, flag, whole
from decentral_torch.gossip.transport import Transport
from decentral_torch.topology import Topology

T = TypeVar("T")
# A computation that pauses once for each round, while its messages are on their way.
Rounds = Generator[None, None, T]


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
    ) -> None:
        self.rounds = whole("rounds", rounds, high=most_rounds)
        self.chebyshev = flag("chebyshev", chebyshev)
        self._topology = topology
        baseline = algorithm.dual_of is None
        self.pace, self.shift = (1.0 if baseline else 0.5), 0.0
        # A round's eigenvalues lie within ±spread, and P's within ±ripple.
        self._spread = self._ripple = 0.0
        if chebyshev:
            low, high = map(float, topology.links.eigenvalues[[0, -1]])
            self.pace = 2 / (low + high)
            if high - low > 1e-12 * high:
                self._spread = (high - low) / (high + low)
                decay = math.exp(-2 * self.rounds * math.atanh(math.sqrt(low / high)))
                self._ripple = 2 * decay / (1 + decay**2)
            if not baseline:
                # Unless D = I, the step size shrinks with M's least eigenvalue.
                self.shift = self._ripple if algorithm.A == algorithm.B else 1.0

    def extrapolations(self) -> Generator[float, None, None]:
        """Chebyshev's weight for each round after the first; all 1 for plain rounds."""
        weight = 2.0
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - self._spread**2 * weight / 4)
            yield weight

    def gaps(self) -> np.ndarray:
        """The eigenvalues of ``I - M`` off consensus; on a large graph, a sweep of their range."""
        eigenvalues = self._topology.links.eigenvalues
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
        if len(eigenvalues) < self._topology.num_agents - 1:
            gaps = np.linspace(gaps.min(), 1 + self._ripple if self.chebyshev else gaps.max(), 4097)
        return np.asarray(gaps / (1 + self.shift))


class Gossip:
    """One slice's use of a transport during one step."""

    def __init__(
        self, mixing: Mixing, transport: Transport, key: Hashable, check: Callable[[Tensor], None]
    ) -> None:
        self._mixing, self._transport, self._key, self._check = mixing, transport, key, check
        self._passenger: tuple[Tensor, Tensor] | None = None
        self.rounds = self.bytes_a_link = 0

    def carry(self, vector: Tensor, correction: Tensor) -> None:
        """Send ``vector`` along with the next exchange; ``correction -= (I - M) vector``."""
        self._passenger = (vector, correction)

    def disagreement(self, vectors: Sequence[Tensor]) -> Rounds[list[Tensor]]:
        """``(I - M) v`` for each vector. It sums to zero over the agents."""
        passenger, self._passenger = self._passenger, None
        if passenger:
            vectors = [*vectors, passenger[0]]
        for vector in vectors:
            self._check(vector)
        # The recurrence runs on v - P(W) v, which is small where v itself is not.
        residuals = yield from self._round(vectors)
        earlier: list[Tensor] | None = None
        for weight in self._mixing.extrapolations():
            fresh = yield from self._round([v - r for v, r in zip(vectors, residuals, strict=True)])
            for i, residual in enumerate(fresh):
                residual.add_(residuals[i])
                if weight != 1 and earlier:
                    residual.lerp_(earlier[i], 1 - weight)
                elif weight != 1:
                    residual.mul_(weight)
            earlier, residuals = residuals, fresh
        if self._mixing.shift:
            for residual in residuals:
                residual.div_(1 + self._mixing.shift)
        if passenger:
            passenger[1].sub_(residuals.pop())
        return residuals

    def series(self, vectors: Sequence[Tensor], length: int) -> Rounds[list[list[Tensor]]]:
        """``Mʲ (I - M) v`` for ``j < length``, for each vector, in ``length`` applications."""
        if length == 0:
            return [[] for _ in vectors]
        series = [[first] for first in (yield from self.disagreement(vectors))]
        for _ in range(length - 1):
            gaps = yield from self.disagreement([terms[-1] for terms in series])
            for terms, gap in zip(series, gaps, strict=True):
                terms.append(terms[-1] - gap)
        return series

    def combine(self, terms: Sequence[tuple[Sequence[float], Tensor]]) -> Rounds[Tensor]:
        """``Σ p(M) v`` over pairs of coefficients and vectors, by Horner's rule."""
        total: Tensor | None = None
        for power in reversed(range(max(len(coefficients) for coefficients, _ in terms))):
            if total is not None:
                total.sub_((yield from self.disagreement([total]))[0])
            for coefficients, vector in terms:
                if power < len(coefficients):
                    c = coefficients[power]
                    total = vector * c if total is None else total.add_(vector, alpha=c)
        assert total is not None
        return total

    def _round(self, vectors: Sequence[Tensor]) -> Rounds[list[Tensor]]:
        finish = self._transport.exchange(self._key, vectors)
        yield
        self.rounds += 1
        self.bytes_a_link += sum(v.shape[1] * v.element_size() for v in vectors)
        return finish()
