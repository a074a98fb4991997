"""``topology=file``: a graph in any of the usual formats, matched to the sites by name."""

import logging
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from decentral_torch.checks import flag, listing, unknown
from decentral_torch.compat import conventions as known
from decentral_torch.tables.read import files, numbers, text
from decentral_torch.tables.read.sources import OpenFile, open_source
from decentral_torch.topology import Topology
from decentral_torch.training.files import graph_formats, graph_rows

log = logging.getLogger(__name__)

_FORMATS = ("edges", "matrix", *graph_formats.READERS)
_ROUNDING = 0.021  # how far from 1 a row written with two decimals may sum


def read_topology(
    path: str,
    sites: Sequence[str] | None = None,
    weights: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    symmetrize: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    conventions: int = known.CURRENT,
) -> Topology:
    if format not in (None, *_FORMATS):
        raise unknown("topology.format", format, _FORMATS)
    file = open_source(path, "topology")
    symmetrize = flag("topology.symmetrize", symmetrize)
    header = None if header is None else flag("topology.header", header)
    decimal = numbers.checked_decimal(decimal, "topology")
    graph = rows = None
    rules = known.of(conventions)
    if file.kind == "SciPy":
        graph = graph_formats.from_sparse(sparse.load_npz(file.stream()), 0)
    elif file.kind != "text":
        rows = _typed_rows(file)
    else:
        content = text.read_text(file, encoding, "topology")
        format = format or graph_formats.format_of(file, content)
        if format in (None, "edges", "matrix"):
            rows, delimiter = graph_rows.split(content, delimiter)
        else:
            graph = graph_formats.read(content, str(format), file, rules)
    if rows is not None:
        hints = (format, header, delimiter, decimal, sites, symmetrize, rules)
        graph = graph_rows.graph_of(rows, graph_rows.Hints(*hints))
    graph = _in_agent_order(_undirected(graph, symmetrize, rules), sites)

    if weights is None and _is_meant_as_w(graph, rules):
        topology = Topology.from_matrix(_rebalanced(graph))
        how = "its own"
        topology.nodes = tuple(graph)
    else:
        weighted = any(weight != 1 for _, _, weight in graph.edges(data="weight", default=1))
        how = weights or ("weighted" if weighted else "metropolis")
        topology = Topology(graph, how)
    links = topology.links.count
    log.info("Read %d agents and %d links from %s, with %s weights", len(graph), links, path, how)
    return topology


def _typed_rows(file: OpenFile) -> list[Any]:
    if file.kind == "NumPy":
        return list(enumerate(np.atleast_2d(np.load(file.stream())).astype(float).tolist(), 1))
    if file.kind != "Excel":
        raise file.refusal(file.kind, graph_formats.INSTEAD)
    sheets = {name: rows for name, rows in files.read_sheets(file).items() if rows}
    if len(sheets) > 1:
        raise ValueError(
            f"{file.name} has the sheets {listing(sheets)}; save the graph's on its own"
        )
    return next(iter(sheets.values()), [])


def _undirected(graph: nx.Graph, symmetrize: bool, rules: known.Conventions) -> nx.Graph:
    if not graph.is_directed():
        return graph
    for a, b, attributes in graph.edges(data=True):
        if graph.get_edge_data(b, a) != attributes and not symmetrize:
            raise ValueError(
                f"the graph is directed, and {a!r} -> {b!r} has no equal link back; set "
                "topology.symmetrize=true if every link works both ways"
            )
    both_ways = graph.to_undirected()
    for a, b, weight in graph.edges(data="weight") if rules.graph_weights else ():
        both_ways[a][b]["weight"] = (weight + graph.get_edge_data(b, a, graph[a][b])["weight"]) / 2
    return both_ways


def _in_agent_order(graph: nx.Graph, sites: Sequence[str] | None) -> nx.Graph:
    graph = nx.relabel_nodes(graph, text.spellings(graph))
    if sites is None:
        order = sorted(graph, key=int) if all(n.isdecimal() for n in graph) else list(graph)
    else:
        order = list(sites)
        exact = set(sites)
        folded = {text.fold(site): site for site in sites}
        site_of = {n: n if n in exact else folded.get(text.fold(n)) for n in graph}
        faults = {
            "in the graph but not in the table": [n for n in graph if site_of[n] is None],
            "in the table but not in the graph": sorted(exact - set(site_of.values())),
        }
        if found := [f"{where}: {listing(map(repr, n), 20)}" for where, n in faults.items() if n]:
            raise ValueError(f"the sites' names do not match; {'; '.join(found)}")
        graph = nx.relabel_nodes(graph, site_of)
    ordered = nx.Graph(**graph.graph)
    ordered.add_nodes_from(order)
    ordered.add_edges_from(graph.edges(data=True))
    return ordered


def _is_meant_as_w(graph: nx.Graph, rules: known.Conventions) -> bool:
    """Any other matrix has the links' strengths. One that is nearly ``W`` has a slip in it."""
    if not (form := graph.graph.get("form")):
        return False
    matrix = nx.to_scipy_sparse_array(graph)
    off = abs(matrix.sum(axis=1) - 1)
    nearly = matrix.diagonal().any() and np.median(off) < 0.5
    meant = off.max() <= _ROUNDING or (nearly and (form == "dense" or rules.rough_matrices))
    return bool(meant and (matrix.data % 1 != 0).any())


def _rebalanced(graph: nx.Graph) -> np.ndarray:
    """The matrix, with what rounding to a few decimals lost put back on the diagonal."""
    matrix = nx.to_numpy_array(graph)
    lost = 1 - matrix.sum(axis=1)
    if abs(lost).max() <= _ROUNDING:
        matrix += np.diag(lost)
        excess = max(0.0, -matrix.diagonal().min())
        matrix = (matrix + excess * np.eye(len(matrix))) / (1 + excess)
    return np.asarray(matrix)
