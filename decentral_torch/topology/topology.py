"""``Topology``: the public face of a graph's links."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from decentral_torch.checks import listing, unknown
from decentral_torch.topology import named
from decentral_torch.topology.links import Links
from decentral_torch.topology.weights import RULES, checked_matrix, strengths_of, weigh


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
        if not isinstance(weights, str) or weights not in RULES:
            raise unknown("weights", weights, RULES)
        strengths = strengths_of(graph, weighted=weights == "weighted")
        self.nodes = _connected(list(graph.nodes), strengths)
        self.links = Links(weigh(strengths, weights))

    @classmethod
    def from_matrix(cls, W: Any) -> Topology:
        """Use your own weights: a tensor, an array, nested lists or a SciPy sparse matrix."""
        matrix = checked_matrix(W)
        # Only the links are kept, so rows sum to 1 exactly whatever rounding W came with.
        upper = sparse.triu(matrix + matrix.T, k=1) / 2
        links = sparse.csr_array(upper + upper.T)
        links.eliminate_zeros()
        topology = cls.__new__(cls)
        topology.nodes = _connected(list(range(matrix.shape[0])), links)
        topology.links = Links(links)
        return topology

    @classmethod
    def ring(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(nx.cycle_graph(named.size(n)), weights)

    @classmethod
    def path(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(nx.path_graph(named.size(n)), weights)

    @classmethod
    def star(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """Agent 0 is the hub."""
        return cls(nx.star_graph(named.size(n) - 1), weights)

    @classmethod
    def complete(cls, n: int, *, weights: str = "metropolis") -> Topology:
        return cls(named.complete(n), weights)

    @classmethod
    def grid(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """The squarest grid of ``n`` agents; a path when ``n`` is prime."""
        return cls(named.lattice(n, periodic=False), weights)

    @classmethod
    def torus(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """A grid that wraps around; a ring when ``n`` is prime."""
        return cls(named.lattice(n, periodic=True), weights)

    @classmethod
    def hypercube(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """``n`` is the number of agents, a power of two."""
        return cls(named.hypercube(n), weights)

    @classmethod
    def exponential(cls, n: int, *, weights: str = "metropolis") -> Topology:
        """A ring with links 1, 2, 4, ... places away."""
        return cls(named.exponential(n), weights)

    @classmethod
    def random_regular(
        cls, n: int, degree: int | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Each agent has ``degree`` neighbours: 4 by default, or all the others if fewer."""
        return cls(named.random_regular(n, degree, seed), weights)

    @classmethod
    def erdos_renyi(
        cls, n: int, p: float | None = None, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """Each link exists with chance ``p``. Disconnected draws are redrawn, within a bound."""
        return cls(named.erdos_renyi(n, p, seed), weights)

    @classmethod
    def small_world(
        cls, n: int, degree: int = 4, p: float = 0.2, *, seed: int = 0, weights: str = "metropolis"
    ) -> Topology:
        """A ring with ``degree`` neighbours each, whose links are rewired with chance ``p``."""
        return cls(named.small_world(n, degree, p, seed), weights)

    @property
    def num_agents(self) -> int:
        return len(self.nodes)

    @property
    def matrix(self) -> torch.Tensor:
        """``W``, dense and float64. It is built on each request."""
        return torch.from_numpy(np.eye(self.num_agents) - self.links.laplacian.toarray())

    @property
    def spectral_gap(self) -> float:
        """``1 - λ₂(W)``; 1 for a single agent."""
        return float(self.links.eigenvalues[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.nodes = state["nodes"]
        self.links = state["links"] if "links" in state else Links(state["_links"])

    def __repr__(self) -> str:
        return f"Topology({self.num_agents} agents, {self.links.count} links)"


def as_topology(topology: Topology | nx.Graph) -> Topology:
    return topology if isinstance(topology, Topology) else Topology(topology)


def _connected(nodes: list[Hashable], links: sparse.csr_array) -> tuple[Hashable, ...]:
    parts, part_of = sparse.csgraph.connected_components(links, directed=False)
    if parts > 1:
        apart = np.flatnonzero(part_of != np.bincount(part_of).argmax())
        raise ValueError(
            f"the graph is disconnected: it has {parts} parts, and nothing links "
            f"{listing(repr(nodes[i]) for i in apart)} to the rest; add links that join them"
        )
    return tuple(nodes)
