"""Graphs in the formats that have a reader in networkx or SciPy."""

import io
import json
import logging
import re
import shlex
from collections.abc import Callable
from itertools import pairwise

import networkx as nx
from scipy import io as matrix_market
from scipy import sparse

from decentral_torch.checks import MAX_AGENTS, MAX_LINKS, listing, whole
from decentral_torch.compat.conventions import Conventions
from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.sources import OpenFile
from decentral_torch.training.files import edge_lists

log = logging.getLogger(__name__)

INSTEAD = "save the graph as an edge list, or as GraphML"
_OPENINGS = {
    "gexf": r"(?s)\s*<.{0,2000}?(?<=<)gexf\b",
    "graphml": r"\s*<[?!g]",
    "json": r"\s*\{",
    "mtx": r"(?i)\s*%%MatrixMarket",
    "pajek": r"(?i)(\s*(%|\*network).*\n)*\s*\*vertices\s",
    "DOT": (
        r"(?i)(\s*((//|#).*\n|/\*([^*]|\*(?!/))*\*/))*"
        r"\s*(strict\s+)?(di)?graph\b[^\[{,;]{0,200}\{"
    ),
    "DIMACS": r"(c( .*)?\n|\n)*p [a-z]+ \d+ \d+",
    "UCINET DL": r"(?i)\s*dl[\s,]+n\s*=",
    "LEDA": r"(#.*\n)*\s*LEDA\.GRAPH",
    "Tulip": r'\s*\(tlp "',
    "GDF": r"\s*nodedef>",
    "gml": r"(?s)(.*\n)?\s*graph\s*\[",
}
_SUFFIXES = {
    **dict.fromkeys((".adjlist", ".adj"), "adjlist"),
    **dict.fromkeys((".graph", ".metis"), "METIS"),
    **dict.fromkeys((".g6", ".s6"), "graph6"),
    ".tgf": "TGF",
}


def format_of(file: OpenFile, content: str) -> str | None:
    """``None`` for rows of cells."""
    found = next((name for name, mark in _OPENINGS.items() if re.match(mark, content[:5000])), None)
    by_name = _SUFFIXES.get(file.suffix)
    # People also give these names to edge lists and matrices.
    widths = {len(line.split()) for line in content.split("\n")[:500] if line[:1] not in "#%"}
    if not (file.suffix in (".adj", ".graph") and len(widths - {0}) == 1):
        found = found or by_name
    if found not in (None, *READERS):
        raise file.refusal(str(found), INSTEAD)
    return found


def read(content: str, format: str, file: OpenFile, rules: Conventions) -> nx.Graph:
    """With nodes named by text, and one weighted link for each pair."""
    try:
        graph = READERS[format](content)
    except _FAULTS as error:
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
    plain = nx.DiGraph() if graph.is_directed() else nx.Graph(form=graph.graph.get("form"))
    plain.add_nodes_from(text.clean(str(names[node])) for node in graph)
    default = graph.graph.get("edge_default", {}).get("weight", 1.0) if rules.graph_weights else 1.0
    weights: dict[tuple[str, str], list[float]] = {}
    for a, b, cell in graph.edges(data="weight", default=default):
        start, stop = (text.clean(str(names[end])) for end in (a, b))
        weight = edge_lists.checked(start, stop, cell, numbers.parse(str(cell), "."), file.name)
        weights.setdefault((start, stop), []).append(weight)
    if parallel := sum(len(each) > 1 for each in weights.values()):
        log.info("%d pairs have parallel links; each keeps its strongest", parallel)
    plain.add_weighted_edges_from((*pair, max(each)) for pair, each in weights.items())
    return plain


def from_sparse(matrix: sparse.sparray, first: int) -> nx.Graph:
    """With nodes numbered from ``first``."""
    matrix = sparse.csr_array(matrix).astype(float, casting="same_kind")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"its matrix is {matrix.shape[0]} by {matrix.shape[1]}, and not square")
    kind = nx.DiGraph if abs(matrix - matrix.T).max() > 1e-6 else nx.Graph
    graph = nx.from_scipy_sparse_array(matrix, create_using=kind)
    graph.graph["form"] = "sparse"
    return nx.relabel_nodes(graph, lambda node: str(node + first))


def _xml(content: str) -> str:
    """Its declaration names an encoding that the text no longer has."""
    return re.sub(r"<\?xml[^>]*>", "", content, count=1).strip()


def _gexf(content: str) -> nx.Graph:
    # networkx knows few of the versions, whose nodes and edges are all alike.
    known = 'xmlns="http://www.gexf.net/1.2draft"'
    content = re.sub(r"""xmlns=["'][^"']*gexf[^"']*["']""", known, _xml(content), count=1)
    return nx.read_gexf(io.StringIO(content))


def _gml(content: str) -> nx.Graph:
    # Many files have parallel links without saying so, or give them all one key.
    content = re.sub(r"(?m)\bmultigraph\s+[01]\b", "", content)
    content = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", content, count=1)
    content = re.sub(r'"[^"]*"|\bkey\b', lambda m: "was_key" if m[0] == "key" else m[0], content)
    return nx.parse_gml(content.encode("ascii", "xmlcharrefreplace").decode(), label=None)


def _json(content: str) -> nx.Graph:
    data = json.loads(content)
    if "adjacency" in data:
        return nx.adjacency_graph(data)
    graph = nx.node_link_graph(data, edges="links" if "links" in data else "edges")
    if strangers := list(graph)[len(data["nodes"]) :]:
        raise ValueError(f"its links name {listing(map(repr, strangers))}, its nodes do not")
    return graph


def _mtx(content: str) -> nx.Graph:
    data = content.strip().encode() + b"\n"
    rows, columns, entries, *_ = matrix_market.mminfo(io.BytesIO(data))
    whole("the number of rows", max(rows, columns), high=MAX_AGENTS)
    whole("the number of entries", entries, high=2 * MAX_LINKS + MAX_AGENTS)
    return from_sparse(matrix_market.mmread(io.BytesIO(data)), 1)


def _adjlist(content: str) -> nx.Graph:
    return nx.parse_adjlist(line for line in content.replace(",", " ").split("\n") if line.strip())


def _pajek(content: str) -> nx.Graph:
    """A section at a time, and by number: networkx reads only one, and merges equal labels."""
    lines = [line.strip() for line in content.split("\n") if line.strip()[:1] not in ("", "%")]
    starts = [i for i, line in enumerate(lines) if line[0] == "*"]
    graph = nx.MultiDiGraph()
    numbered = []
    for start, stop in pairwise([*starts, len(lines)]):
        title, *rest = lines[start].lower().split()
        rows = lines[start + 1 : stop]
        if title == "*vertices":
            count = whole("the number of vertices", int(rest[0]), high=MAX_AGENTS)
            numbered = [f"*vertices {count}", *(f"{i} {i}" for i in range(1, count + 1))]
            graph.add_nodes_from(str(i) for i in range(1, count + 1))
            for number, *more in map(shlex.split, rows):
                graph.nodes[number].update({"label": more[0]} if more else {})
        elif title in ("*edges", "*arcs", "*matrix"):
            part = nx.parse_pajek([*numbered, title, *rows])
            if strangers := part.nodes - graph.nodes:
                raise ValueError(
                    f"its links name {listing(sorted(strangers))}, its vertices do not"
                )
            links = list(part.edges(data="weight", default=1.0))
            if title == "*edges":
                links += [(b, a, weight) for a, b, weight in links]
            graph.add_weighted_edges_from(links)
        elif title.endswith("list"):
            pairs = [(row.split()[0], end) for row in rows for end in row.split()[1:]]
            if title == "*edgeslist":
                pairs += [pair[::-1] for pair in pairs]
            graph.add_edges_from(pairs)
        elif title != "*network":
            break  # partitions and vectors follow, with *vertices of their own
    return graph


_FAULTS = (nx.NetworkXError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)
READERS: dict[str, Callable[[str], nx.Graph]] = {
    "graphml": lambda content: nx.parse_graphml(_xml(content)),
    "gexf": _gexf,
    "gml": _gml,
    "json": _json,
    "mtx": _mtx,
    "pajek": _pajek,
    "adjlist": _adjlist,
}
