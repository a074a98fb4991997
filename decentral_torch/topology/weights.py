"""From a user's graph or matrix to the weight of each link."""

from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy import sparse

from decentral_torch.checks import real
from decentral_torch.topology import named
from decentral_torch.topology.links import Links

RULES = ("metropolis", "max_degree", "best_constant", "weighted")


def strengths_of(graph: nx.Graph, *, weighted: bool) -> sparse.csr_array:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"expected a Topology or a networkx graph, got {type(graph).__name__}; "
            "try Topology.ring(n), or Topology.from_matrix(W) for a matrix"
        )
    if graph.is_directed():
        raise ValueError(
            "the graph is directed, but links work both ways; use .to_undirected(), or "
            "Topology.directed(graph) with the algorithm push_sum"
        )
    if len(graph) == 0:
        raise ValueError("the graph is empty; add at least one node")
    n = named.size(len(graph))
    named.check_links(graph.number_of_edges())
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


def pushed_shares(graph: nx.Graph, nodes: list[Any]) -> sparse.csr_array:
    """``[receiver, sender]``: each agent splits its value evenly among itself and its arrows."""
    n = named.size(len(nodes))
    named.check_links(graph.number_of_edges())
    index = {node: i for i, node in enumerate(nodes)}
    arrows = {(index[b], index[a]) for a, b in nx.DiGraph(graph).edges if index[a] != index[b]}
    receivers, senders = np.array(sorted(arrows), dtype=np.int64).reshape(-1, 2).T
    shares = 1 / (1 + np.bincount(senders, minlength=n)[senders])
    return sparse.csr_array((shares, (receivers, senders)), (n, n))


def weigh(strengths: sparse.csr_array, rule: str) -> sparse.csr_array:
    if strengths.nnz == 0:
        return strengths
    degrees = strengths.sum(axis=1)
    if rule == "max_degree":
        return strengths / (1 + degrees.max())
    if rule == "best_constant":
        ends = Links(strengths).eigenvalues
        return strengths * (2 / (ends[0] + ends[-1]))
    links = strengths.tocoo()
    busier = np.maximum(degrees[links.row], degrees[links.col])
    weights = links.data / (links.data.max() + busier)
    return sparse.csr_array((weights, (links.row, links.col)), links.shape)


def checked_matrix(W: Any) -> sparse.csr_array:
    if isinstance(W, torch.Tensor):
        W = W.detach().cpu().to_dense().double().numpy()
    if not sparse.issparse(W):
        try:
            W = np.asarray(W, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"W must be a square matrix of numbers: {error}") from None
    if W.ndim != 2 or W.shape[0] != W.shape[1] or W.shape[0] == 0:
        raise ValueError(f"W must be square and not empty, got shape {W.shape}")
    named.size(W.shape[0])
    matrix = sparse.csr_array(W, dtype=float)
    named.check_links(matrix.nnz / 2)
    entries = matrix.tocoo()
    skew = abs(matrix - matrix.T).tocoo()
    tolerance = 1e-6  # lets a float32 matrix through
    asymmetric = "is not symmetric: {} differs from its mirror; use (W+W.T)/2"
    for where, bad, fault in (
        (entries, ~np.isfinite(entries.data), "is not finite: {}; give every entry a number"),
        (skew, skew.data > tolerance, asymmetric),
        (entries, entries.data < -tolerance, "is not doubly stochastic: {} is negative"),
    ):
        if bad.any():
            i = where.row[bad][0]
            j = where.col[bad][0]
            raise ValueError("W " + fault.format(f"W[{i}, {j}] = {matrix[i, j]:g}"))
    sums = matrix.sum(axis=1)
    worst = abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > tolerance:
        raise ValueError(
            f"W is not doubly stochastic: row {worst} sums to {sums[worst]:.7g}, not 1; "
            "put the rest on the diagonal, or pass a graph and let Topology choose the weights"
        )
    return matrix.maximum(0)
