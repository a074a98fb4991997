"""``topology=file``: a graph in any of the usual formats, matched to the sites by name."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from decentral_torch.checks import flag, listing, unknown
from decentral_torch.topology import Topology
from decentral_torch.training.files import graph_rows, numbers, tables, text

log = logging.getLogger(__name__)

_FORMATS = ("edges", "matrix", "graphml", "gml", "json")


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
) -> Topology:
    if format not in (None, *_FORMATS):
        raise unknown("topology.format", format, _FORMATS)
    file = text.existing(path, "topology")
    header = None if header is None else flag("topology.header", header)
    decimal = numbers.checked_decimal(decimal, "topology")
    rows = _typed_rows(file)
    if rows is None:
        content = text.read_text(file, encoding, "topology")
        format = format or _marked_format(content)
        if format in (None, "edges", "matrix"):
            rows, delimiter = graph_rows.split(content, delimiter)
        else:
            graph = _structured(content, str(format), file)
    if rows is not None:
        graph = graph_rows.graph_of(
            rows, graph_rows.Hints(format, header, delimiter, decimal, sites)
        )
    graph = _in_agent_order(_undirected(graph, flag("topology.symmetrize", symmetrize)), sites)

    if graph.graph.get("mixing") and weights is None:
        topology, how = Topology.from_matrix(_rebalanced(graph)), "its own"
        topology.nodes = tuple(graph)
    else:
        weighted = any(weight != 1 for _, _, weight in graph.edges(data="weight", default=1))
        how = weights or ("weighted" if weighted else "metropolis")
        topology = Topology(graph, how)
    links = topology.links.count
    log.info("Read %d agents and %d links from %s, with %s weights", len(graph), links, path, how)
    return topology


def _typed_rows(file: Path) -> list[Any] | None:
    if file.suffix.lower() == ".npy":
        return list(enumerate(np.atleast_2d(np.load(file)).astype(float).tolist(), 1))
    if tables.kind_of(file) != "excel":
        return None
    sheets = {name: rows for name, rows in tables.read_sheets(file).items() if rows}
    if len(sheets) > 1:
        raise ValueError(
            f"{file.name} has the sheets {listing(sheets)}; save the graph's on its own"
        )
    return next(iter(sheets.values()), [])


def _marked_format(content: str) -> str | None:
    if re.match(r"\s*<[?!g]", content):
        return "graphml"
    if re.match(r"\s*\{", content):
        return "json"
    return "gml" if re.search(r"^\s*graph\s*\[", content[:5000], re.MULTILINE) else None


def _structured(content: str, format: str, file: Path) -> nx.Graph:
    try:
        if format == "graphml":
            graph = nx.parse_graphml(re.sub(r"<\?xml[^>]*>", "", content, count=1).strip())
        elif format == "gml":
            graph = nx.parse_gml(content, label=None)
        else:
            data = json.loads(content)
            graph = nx.node_link_graph(data, edges="links" if "links" in data else "edges")
            if strangers := list(graph)[len(data["nodes"]) :]:
                raise ValueError(
                    f"its links name {listing(map(repr, strangers))}, its nodes do not"
                )
    except (
        nx.NetworkXError,
        AttributeError,
        KeyError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{file.name} is not a graph in {format} ({fault}); see topology.format"
        ) from None
    names = {node: node for node in graph}
    for attribute in ("name", "label"):
        given = nx.get_node_attributes(graph, attribute)
        if len(set(map(str, given.values()))) == len(graph):
            names = given
            break
    plain = nx.DiGraph() if graph.is_directed() else nx.Graph()
    plain.add_nodes_from(text.clean(str(names[node])) for node in graph)
    for a, b, weight in graph.edges(data="weight", default=1.0):
        start, stop = [text.clean(str(names[end])) for end in (a, b)]
        graph_rows.link(plain, start, stop, weight, numbers.parse(str(weight), "."), file.name)
    return plain


def _undirected(graph: nx.Graph, symmetrize: bool) -> nx.Graph:
    if not graph.is_directed():
        return graph
    for a, b, attributes in graph.edges(data=True):
        if graph.get_edge_data(b, a) != attributes and not symmetrize:
            raise ValueError(
                f"the graph is directed, and {a!r} -> {b!r} has no equal link back; set "
                "topology.symmetrize=true if every link works both ways"
            )
    return graph.to_undirected()


def _in_agent_order(graph: nx.Graph, sites: Sequence[str] | None) -> nx.Graph:
    graph = nx.relabel_nodes(graph, text.spellings(graph))
    if sites is None:
        order = sorted(graph, key=int) if all(n.isdecimal() for n in graph) else list(graph)
    else:
        order, exact = list(sites), set(sites)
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


def _rebalanced(graph: nx.Graph) -> np.ndarray:
    """The matrix, with what rounding to a few decimals lost put back on the diagonal."""
    matrix = nx.to_numpy_array(graph)
    lost = 1 - matrix.sum(axis=1)
    if abs(lost).max() <= graph_rows.ROUNDING:
        matrix += np.diag(lost)
        excess = max(0.0, -matrix.diagonal().min())
        matrix = (matrix + excess * np.eye(len(matrix))) / (1 + excess)
    return np.asarray(matrix)
