"""Applying ``M`` to one slice's vectors, a round at a time."""

from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from decentral_torch.federation.transport import Traffic
from decentral_torch.gossip.lies import LyingExchange
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.network import Exchange

T = TypeVar("T")
# A computation that pauses once for each round, while its messages are on their way.
Rounds = Generator[None, None, T]


@dataclass
class Gossip:
    """One slice's use of the network during one step."""

    _mixing: Mixing
    _exchanges: Sequence[Exchange | LyingExchange]
    _key: Hashable
    _check: Callable[[Tensor], None]
    _reference: Callable[[str], Tensor] | None  # per-link state by name, under compression
    _by_link: bool  # one agent's exchanges give a row for each link, which ``flows`` keeps
    _traffic: Traffic  # the step's, whose slices share their rounds
    _sent: int = 0  # the step's vectors so far, on these columns
    flows: Sequence[Tensor] = ()
    _passenger: tuple[Tensor, Tensor] | None = None
    _rounds: int = 0

    def carry(self, vector: Tensor, correction: Tensor) -> None:
        """Send ``vector`` along with the next exchange; ``correction -= (I - M) vector``."""
        self._passenger = (vector, correction)

    def disagreement(self, vectors: Sequence[Tensor]) -> Rounds[list[Tensor]]:
        """``(I - M) v`` for each vector. It sums to zero over the agents."""
        passenger = self._passenger
        self._passenger = None
        # Each of a step's vectors follows a reference of its own, from step to step.
        names = [f"reference_{self._sent + i}" for i in range(len(vectors))]
        self._sent += len(vectors)
        if passenger:
            vectors = [*vectors, passenger[0]]
            names = [*names, "moment_reference"]
        references = list(map(self._reference, names)) if self._reference else []
        for vector in vectors:
            self._check(vector)
        # The recurrence runs on v - P(W) v, which is small where v itself is not.
        residuals = yield from self._round(0, vectors, references)
        earlier: list[Tensor] | None = None
        for index, weight in enumerate(self._mixing.extrapolations(), 1):
            mixed = [v - self._total(r) for v, r in zip(vectors, residuals, strict=True)]
            fresh = yield from self._round(index, mixed, references)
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
        if self._by_link and len(residuals[0]) > 1:  # a lone link's share is the whole
            self.flows, residuals = residuals, list(map(self._total, residuals))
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

    def _total(self, rows: Tensor) -> Tensor:
        return rows.sum(0, keepdim=True) if self._by_link and len(rows) > 1 else rows

    def _round(
        self, index: int, vectors: Sequence[Tensor], references: list[Tensor]
    ) -> Rounds[list[Tensor]]:
        exchange = self._exchanges[index % len(self._exchanges)]
        finish = exchange.start(self._key, vectors, references)
        yield
        self._rounds += 1
        self._traffic.rounds = max(self._traffic.rounds, self._rounds)
        self._traffic.bytes += sum(map(exchange.bytes_sent, vectors))
        return finish()
