"""Who talks to whom, and with what weight."""

from __future__ import annotations

import zlib
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from decentral_torch import _graphs, _spectrum
from decentral_torch._checks import listing, real, unknown

__all__ = ["Topology"]

_WEIGHTS = ("metropolis", "max_degree", "best_constant", "weighted")


class Topology:
    """A connected, undirected graph with a symmetric, doubly stochastic matrix ``W``.

    Agent ``i`` is the ``i``-th of ``graph.nodes``. Self-loops and repeated edges add nothing.

    ``weights`` sets ``W[i, j]`` on each link, and the diagonal takes the rest of the row:

    - ``"metropolis"``: ``1 / (1 + max(deg_i, deg_j))``;
    - ``"max_degree"``: ``1 / (1 + the largest degree)``;
    - ``"best_constant"``: the one weight for all links that mixes fastest;
    - ``"weighted"``: Metropolis with each edge's ``weight`` attribute as its relative strength.
    """

    def __init__(self, graph: nx.Graph, weights: str = "metropolis") -> None:
        if not isinstance(weights, str) or weights not in _WEIGHTS:
            raise unknown("weights", weights, _WEIGHTS)
        strengths = _strengths(graph, weighted=weights == "weighted")
        self._connect(list(graph.nodes), strengths)
        self._links = _weigh(strengths, weights)

    def _connect(self, nodes: list[Hashable], links: sparse.csr_array) -> None:
        parts, part_of = sparse.csgraph.connected_components(links, directed=False)
        if parts > 1:
            apart = np.flatnonzero(part_of != np.bincount(part_of).argmax())
            raise ValueError(
                f"the graph is disconnected: it has {parts} parts, and nothing links "
                f"{listing(repr(nodes[i]) for i in apart)} to the rest; add links that join them"
            )
        self.nodes = tuple(nodes)
        self._links = links

    @classmethod
    def from_matrix(cls, W: Any) -> Topology:
        """Use your own weights: a tensor, an array, nested lists or a SciPy sparse matrix."""
        matrix = _checked_matrix(W)
        # Only the links are kept, so rows sum to 1 exactly whatever rounding W came with.
        upper = sparse.triu(matrix + matrix.T, k=1) / 2
        links = sparse.csr_array(upper + upper.T)
        links.eliminate_zeros()
        topology = cls.__new__(cls)
        topology._connect(list(range(matrix.shape[0])), links)
        return topology

    @classmethod
    def ring(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(nx.cycle_graph(_graphs.size(n)), weights)

    @classmethod
    def path(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(nx.path_graph(_graphs.size(n)), weights)

    @classmethod
    def star(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """Agent 0 is the hub."""
        return cls(nx.star_graph(_graphs.size(n) - 1), weights)

    @classmethod
    def complete(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(_graphs.complete(n), weights)

    @classmethod
    def grid(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """The squarest grid of ``n`` agents; a path when ``n`` is prime."""
        return cls(_graphs.lattice(n, periodic=False), weights)

    @classmethod
    def torus(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """A grid that wraps around; a ring when ``n`` is prime."""
        return cls(_graphs.lattice(n, periodic=True), weights)

    @classmethod
    def hypercube(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """``n`` is the number of agents, a power of two."""
        return cls(_graphs.hypercube(n), weights)

    @classmethod
    def exponential(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """A ring with links 1, 2, 4, ... places away."""
        return cls(_graphs.exponential(n), weights)

    @classmethod
    def random_regular(
        cls, n: int, degree: int | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Each agent has ``degree`` neighbours: 4 by default, or all the others if fewer."""
        return cls(_graphs.random_regular(n, degree, seed), weights)

    @classmethod
    def erdos_renyi(
        cls, n: int, p: float | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Each link exists with chance ``p``. Disconnected draws are redrawn, within a bound."""
        return cls(_graphs.erdos_renyi(n, p, seed), weights)

    @classmethod
    def small_world(
        cls, n: int, degree: int = 4, p: float = 0.2, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """A ring with ``degree`` neighbours each, whose links are rewired with chance ``p``."""
        return cls(_graphs.small_world(n, degree, p, seed), weights)

    @property
    def num_agents(self) -> int:
        return len(self.nodes)

    @property
    def matrix(self) -> torch.Tensor:
        """``W``, dense and float64. It is built on each request."""
        return torch.from_numpy(np.eye(self.num_agents) - self._laplacian.toarray())

    @property
    def spectral_gap(self) -> float:
        """``1 - λ₂(W)``; 1 for a single agent."""
        return float(self._eigenvalues[0])

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        return _laplacian(self._links)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Those of ``I - W``. A single agent has none, and mixes as well as a complete graph."""
        return _spectrum.eigenvalues(self._laplacian) if self.num_agents > 1 else np.ones(1)

    @cached_property
    def _summary(self) -> str:
        """Equal for equal links and weights, on any machine."""
        links = self._links.sorted_indices()
        parts = (links.indptr, links.indices, np.round(links.data * 1e9))
        checksum = zlib.crc32(np.concatenate(parts).astype("<i8").tobytes())
        return f"{self.num_agents} agents, {links.nnz // 2} links, checksum {checksum:08x}"

    def __repr__(self) -> str:
        return f"Topology({self.num_agents} agents, {self._links.nnz // 2} links)"


def as_topology(topology: Topology | nx.Graph) -> Topology:
    return topology if isinstance(topology, Topology) else Topology(topology)


def _laplacian(links: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def _strengths(graph: nx.Graph, *, weighted: bool) -> sparse.csr_array:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"expected a Topology or a networkx graph, got {type(graph).__name__}; "
            "try Topology.ring(n), or Topology.from_matrix(W) for a matrix"
        )
    if graph.is_directed():
        raise ValueError("the graph is directed, but links work both ways; use .to_undirected()")
    if len(graph) == 0:
        raise ValueError("the graph is empty; add at least one node")
    n = _graphs.size(len(graph))
    _graphs.check_links(graph.number_of_edges())
    index = {node: i for i, node in enumerate(graph.nodes)}
    links = {
        (index[a], index[b]): real(f"the weight of link {a!r}-{b!r}", weight) if weighted else 1.0
        for a, b, weight in graph.edges(data="weight", default=1.0)
        if index[a] != index[b]
    }
    ends = np.array(list(links), dtype=np.int64).reshape(-1, 2).T
    half = sparse.csr_array((np.array(list(links.values()), dtype=float), tuple(ends)), (n, n))
    strengths = sparse.csr_array(half + half.T)
    strengths.eliminate_zeros()
    return strengths


def _weigh(strengths: sparse.csr_array, rule: str) -> sparse.csr_array:
    if strengths.nnz == 0:
        return strengths
    degrees = strengths.sum(axis=1)
    if rule == "max_degree":
        return strengths / (1 + degrees.max())
    if rule == "best_constant":
        ends = _spectrum.eigenvalues(_laplacian(strengths))
        return strengths * (2 / (ends[0] + ends[-1]))
    links = strengths.tocoo()
    busier = np.maximum(degrees[links.row], degrees[links.col])
    weights = links.data / (links.data.max() + busier)
    return sparse.csr_array((weights, (links.row, links.col)), links.shape)


def _checked_matrix(W: Any) -> sparse.csr_array:
    if isinstance(W, torch.Tensor):
        W = W.detach().cpu().to_dense().double().numpy()
    if not sparse.issparse(W):
        try:
            W = np.asarray(W, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"W must be a square matrix of numbers: {error}") from None
    if W.ndim != 2 or W.shape[0] != W.shape[1] or W.shape[0] == 0:
        raise ValueError(f"W must be square and not empty, got shape {W.shape}")
    _graphs.size(W.shape[0])
    matrix = sparse.csr_array(W, dtype=float)
    _graphs.check_links(matrix.nnz / 2)
    entries, skew = matrix.tocoo(), abs(matrix - matrix.T).tocoo()
    tolerance = 1e-6  # lets a float32 matrix through
    for where, bad, fault in (
        (entries, ~np.isfinite(entries.data), "is not finite: {}; give every entry a number"),
        (
            skew,
            skew.data > tolerance,
            "is not symmetric: {} differs from its mirror; use (W+W.T)/2",
        ),
        (entries, entries.data < -tolerance, "is not doubly stochastic: {} is negative"),
    ):
        if bad.any():
            i, j = where.row[bad][0], where.col[bad][0]
            raise ValueError("W " + fault.format(f"W[{i}, {j}] = {matrix[i, j]:g}"))
    sums = matrix.sum(axis=1)
    worst = abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > tolerance:
        raise ValueError(
            f"W is not doubly stochastic: row {worst} sums to {sums[worst]:.7g}, not 1; "
            "put the rest on the diagonal, or pass a graph and let Topology choose the weights"
        )
    return matrix.maximum(0)
