"""A graph's weighted links, and what the rest of the library computes from them."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from decentral_torch.topology import spectrum


class Links:
    """Each of ``phases`` is one round's ``W`` without its diagonal, which takes the rest of a row.

    A fixed graph has one phase. ``exact`` says that one period is known to give the mean.

    In a ``directed`` graph a phase's column has what that agent sends, and the diagonal takes the
    rest of it. ``weights`` and ``ends`` then say which pairs are linked, in either direction.
    """

    directed = False

    def __init__(
        self, *phases: sparse.csr_array, exact: bool = False, directed: bool = False
    ) -> None:
        self.phases = phases
        self.period = len(phases)
        self.exact = exact
        self.directed = directed
        mean = sum(phases[1:], phases[0]) / len(phases)
        self.weights = sparse.csr_array((mean + mean.T) / 2 if directed else mean)
        self.agents: int = self.weights.shape[0]
        self.count: int = self.weights.nnz // 2

    @cached_property
    def ends(self) -> np.ndarray:
        """``[2, links]``: the lower and the higher agent of every link of any phase, in order."""
        return _upper(self.weights)[0]

    def phase(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of ``ends`` that phase uses, and their weights."""
        ends, weights = _upper(self.phases[index])
        place = np.array([self.agents, 1])
        return np.searchsorted(place @ self.ends, place @ ends), weights

    @cached_property
    def arcs(self) -> np.ndarray:
        """``[2, arcs]``: the receiver and the sender of each direction in use, in order."""
        used = sparse.csr_array(sum(self.phases[1:], self.phases[0])).sorted_indices().tocoo()
        return np.stack([used.row, used.col]).astype(np.int64)

    @cached_property
    def link_of_arc(self) -> np.ndarray:
        """Each arc's place in ``ends``."""
        place = np.array([self.agents, 1])
        return np.searchsorted(place @ self.ends, place @ np.sort(self.arcs, axis=0))

    def arc_weights(self, phase: int) -> np.ndarray:
        """Zero for those that this phase does not use."""
        entries = self.phases[phase].tocoo()
        place = np.array([self.agents, 1])
        used = np.searchsorted(place @ self.arcs, place @ np.stack([entries.row, entries.col]))
        return np.bincount(used, entries.data, self.arcs.shape[1])

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return _laplacian(self.weights)

    @cached_property
    def laplacians(self) -> list[sparse.csr_array]:
        if self.directed:
            return [sparse.csr_array(_laplacian(phase.T).T) for phase in self.phases]
        return list(map(_laplacian, self.phases))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of ``I - W``. A single agent has none, and mixes as well as a complete graph."""
        return spectrum.eigenvalues(self.laplacian) if self.agents > 1 else np.ones(1)

    def over_a_period(self, v: np.ndarray, paces: Sequence[float] = ()) -> np.ndarray:
        """``v`` after one round of each phase."""
        for laplacian, pace in zip(self.laplacians, paces or [1.0] * self.period, strict=True):
            v = v - pace * (laplacian @ v)
        return v

    @cached_property
    def gap(self) -> float:
        """The least share of the agents' disagreement that one period removes."""
        if self.directed and self.agents > 1:
            sizes = abs(np.linalg.eigvals(self.over_a_period(np.eye(self.agents))))
            return 1 - float(np.sort(sizes)[-2])
        if self.period == 1:
            return float(self.eigenvalues[0])
        if self.exact:
            return 1.0
        there_and_back = Links(*self.phases, *reversed(self.phases))

        def squared(v: np.ndarray) -> np.ndarray:
            return there_and_back.over_a_period(v - v.mean(0))

        if self.agents <= spectrum.DENSE_UP_TO:
            top = np.linalg.eigvalsh(squared(np.eye(self.agents)))[-1]
        else:
            operator = LinearOperator((self.agents,) * 2, lambda v: squared(v) + v, dtype=float)
            start = np.random.default_rng(0).standard_normal(self.agents)
            top = eigsh(operator, 1, v0=start, tol=1e-8, return_eigenvectors=False)[0] - 1
        return 1 - max(0.0, float(top)) ** 0.5

    @cached_property
    def summary(self) -> str:
        """For ``checks.close``: the same for equal links and weights, on any machine."""
        # A weight on a boundary of the rounding may fall either way elsewhere.
        checksums = dict.fromkeys((0.0, -0.01, 0.01), 0)
        for phase, shift in product(self.phases, checksums):
            weights = phase.sorted_indices()
            parts = (weights.indptr, weights.indices, np.round(weights.data * 1e9 + shift))
            content = np.concatenate(parts).astype("<i8").tobytes()
            checksums[shift] = zlib.crc32(content, checksums[shift])
        either = "|".join(f"{each:08x}" for each in dict.fromkeys(checksums.values()))
        cycle = f" over {self.period} rounds" if self.period > 1 else ""
        return f"{self.agents} agents, {self.count} links{cycle}, checksum {either}"


def _laplacian(weights: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def _upper(weights: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    pairs = sparse.csr_array(sparse.triu(weights, k=1)).sorted_indices().tocoo()
    return np.stack([pairs.row, pairs.col]).astype(np.int64), pairs.data
