"""``Topology``: the public face of a graph's links."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from decentral_torch.checks import MAX_PERIOD, listing, unknown, whole
from decentral_torch.topology import named, one_peer
from decentral_torch.topology.links import Links
from decentral_torch.topology.weights import (
    RULES,
    checked_matrix,
    pushed_shares,
    strengths_of,
    weigh,
)


class Topology:
    """A connected, undirected graph with a symmetric, doubly stochastic matrix ``W``.

    Agent ``i`` is the ``i``-th of ``graph.nodes``. Self-loops and repeated edges add nothing.
    For links that work one way, see ``directed``.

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
        return cls._of(list(range(matrix.shape[0])), Links(links))

    @classmethod
    def sequence(
        cls, graphs: Iterable[Topology | nx.Graph], *, weights: str = "metropolis"
    ) -> Topology:
        """Each round uses the next graph, in a cycle. Only their union need be connected.

        They have the same nodes, which are numbered as in the first.
        """
        if isinstance(graphs, nx.Graph | Topology) or not isinstance(graphs, Iterable):
            raise TypeError(f"sequence takes a list of graphs, got {type(graphs).__name__}")
        if weights not in RULES or weights == "best_constant":
            raise unknown("weights", weights, [rule for rule in RULES if rule != "best_constant"])
        nodes: list[Hashable] = []
        phases = []
        for i, graph in enumerate(graphs):
            if isinstance(graph, Topology):
                own = list(both_ways(graph, "Topology.sequence").links.phases)
            else:
                own = [weigh(strengths_of(graph, weighted=weights == "weighted"), weights)]
            place = {node: k for k, node in enumerate(graph.nodes)}
            nodes = nodes or list(place)
            _check_same_nodes(nodes, place, i)
            phases += _permuted(own, [place[node] for node in nodes])
            whole("the number of graphs", len(phases), high=MAX_PERIOD)
        if not phases:
            raise ValueError("the sequence is empty; give at least one graph")
        named.check_links(sum(phase.nnz for phase in phases) / 2)
        return cls._of(nodes, Links(*phases))

    @classmethod
    def directed(cls, graph: nx.Graph | Iterable[nx.Graph]) -> Topology:
        """Each edge of a ``DiGraph`` carries messages one way. A list of graphs is a cycle.

        An agent keeps an equal share and sends one along each of its edges, so the columns of ``W``
        sum to 1 and its rows need not. Only a ``Rule`` that allows it, as ``push_sum`` does, runs.
        """
        graphs: list[Any] = list(graph) if isinstance(graph, list | tuple) else [graph]
        if not graphs or not all(isinstance(each, nx.Graph) for each in graphs):
            raise TypeError(f"directed takes a networkx DiGraph, or a list of them; got {graph!r}")
        whole("the number of graphs", len(graphs), high=MAX_PERIOD)
        nodes = list(graphs[0].nodes)
        for i, each in enumerate(graphs):
            _check_same_nodes(nodes, each.nodes, i)
        return cls._of(nodes, Links(*(pushed_shares(g, nodes) for g in graphs), directed=True))

    @classmethod
    def directed_ring(cls, n: int) -> Topology:
        """Each agent sends only to the next."""
        return cls.directed(nx.cycle_graph(named.size(n), nx.DiGraph))

    @classmethod
    def one_peer(cls, n: int) -> Topology:
        """Each agent has at most one partner a round, and one period gives the exact mean."""
        return cls._of(list(range(named.size(n))), Links(*one_peer.phases(int(n)), exact=True))

    @classmethod
    def _of(cls, nodes: list[Hashable], links: Links) -> Topology:
        topology = cls.__new__(cls)
        topology.nodes = _connected(nodes, links.weights)
        topology.links = links
        if links.directed:
            _check_strongly_connected(nodes, links)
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

    def reordered(self, order: list[int]) -> Topology:
        """The same graph, with its agents in that order."""
        old = self.links
        links = Links(*_permuted(old.phases, order), exact=old.exact, directed=old.directed)
        return self._of([self.nodes[i] for i in order], links)

    @property
    def num_agents(self) -> int:
        return len(self.nodes)

    @property
    def is_directed(self) -> bool:
        return self.links.directed

    @property
    def matrix(self) -> torch.Tensor:
        """``W``, or its product over a period: dense, float64, and built on each request."""
        return torch.from_numpy(self.links.over_a_period(np.eye(self.num_agents)))

    @property
    def period(self) -> int:
        """Rounds in the cycle; 1 for a fixed graph."""
        return self.links.period

    @property
    def spectral_gap(self) -> float:
        """``1 - λ₂(W)``, or ``1 - σ₂`` of a period's product; 1 for a single agent.

        A directed graph has ``1 - |λ₂|``, from a dense matrix.
        """
        return self.links.gap

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.nodes = state["nodes"]
        self.links = state["links"] if "links" in state else Links(state["_links"])

    def __repr__(self) -> str:
        cycle = f" over {self.period} rounds" if self.period > 1 else ""
        if self.is_directed:
            links = f"{self.links.arcs.shape[1]} one-way links"
        else:
            links = f"{self.links.count} links"
        return f"Topology({self.num_agents} agents, {links}{cycle})"


def as_topology(topology: Topology | nx.Graph) -> Topology:
    return topology if isinstance(topology, Topology) else Topology(topology)


def both_ways(topology: Topology, user: str) -> Topology:
    if topology.is_directed:
        raise ValueError(
            f"{user} needs links that work both ways, and this graph is directed; on such a "
            "graph, use the algorithm push_sum"
        )
    return topology


def _check_same_nodes(nodes: list[Hashable], others: Iterable[Hashable], place: int) -> None:
    if odd := set(others) ^ set(nodes):
        raise ValueError(
            f"graphs 0 and {place} do not both have {listing(map(repr, odd))}; give every "
            "graph all the nodes, with add_nodes_from"
        )


def _check_strongly_connected(nodes: list[Hashable], links: Links) -> None:
    arrows = sparse.csr_array(sum(links.phases[1:], links.phases[0]))
    parts, part_of = sparse.csgraph.connected_components(arrows, connection="strong")
    if parts > 1:
        apart = np.flatnonzero(part_of != np.bincount(part_of).argmax())
        raise ValueError(
            f"the graph is not strongly connected: {listing(repr(nodes[i]) for i in apart)} cannot "
            "both reach the rest and be reached by them; add edges that lead back"
        )


def _permuted(phases: Iterable[sparse.csr_array], order: list[int]) -> list[sparse.csr_array]:
    return [sparse.csr_array(phase[order][:, order]) for phase in phases]


def _connected(nodes: list[Hashable], links: sparse.csr_array) -> tuple[Hashable, ...]:
    parts, part_of = sparse.csgraph.connected_components(links, directed=False)
    if parts > 1:
        apart = np.flatnonzero(part_of != np.bincount(part_of).argmax())
        raise ValueError(
            f"the graph is disconnected: it has {parts} parts, and nothing links "
            f"{listing(repr(nodes[i]) for i in apart)} to the rest; add links that join them"
        )
    return tuple(nodes)
