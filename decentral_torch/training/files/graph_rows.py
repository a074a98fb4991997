"""A graph from rows of cells: an edge list, or a matrix."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from decentral_torch.training.files import numbers, text
from decentral_torch.training.files.tables import label

log = logging.getLogger(__name__)

ROUNDING = 0.021  # how far from 1 a row written with two decimals may sum
_ENDS = ({"source", "src", "from", "start"}, {"target", "dst", "dest", "destination", "to", "end"})
_WEIGHTS = {"weight", "weights", "w", "strength"}
_HEADINGS = _ENDS[0] | _ENDS[1] | {"node", "site", "agent", "neighbour", "neighbor", "peer"}

Rows = list[tuple[int, list[Any]]]


class Hints(NamedTuple):
    format: str | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    sites: Sequence[str] | None


def split(content: str, delimiter: str | None) -> tuple[Rows, str]:
    content, delimiter = text.declared_delimiter(content, delimiter, "topology")
    content = re.sub(r"(?m)^[ \t]*(#|%|//).*|[ \t]#([ \t].*|[^\W\d].*)?$", "", content)
    # networkx writes each edge's attributes as a dict.
    content = re.sub(r"(?m)\{(?:.*'weight': ([^,}]+))?.*\}[ \t]*$", r"\1", content)
    lines = [line for line in content.split("\n") if line.strip()][:200]
    marked = [d for d in text.DELIMITERS if 2 * sum(d in line for line in lines) > len(lines)]
    aligned = marked == ["\t"] and not all("\t" in line.strip() for line in lines[2:])
    delimiter = delimiter or (marked[0] if marked and not aligned else " ")
    if delimiter == " ":
        content = re.sub("[\t\xa0]", " ", content)
    return list(text.split_rows(content, delimiter)), delimiter


def graph_of(rows: Rows, hints: Hints) -> nx.Graph:
    if not rows:
        raise ValueError("the graph's file has no links")
    rows = _trimmed(rows)
    found = None if hints.format == "edges" else _square(rows)
    if found is None and hints.format == "matrix":
        raise ValueError("the graph's file is not a square matrix of numbers")
    if found is not None:
        names, cells = found
        mark = _mark([cell for row in cells for cell in row], hints)
        matrix = np.array([[numbers.parse(c or "0", mark) for c in row] for row in cells], float)
        if hints.format == "matrix" or _reads_as_matrix(matrix, len(rows[-1][1])):
            return _from_matrix(names, matrix)
    return _from_edges(rows, hints)


def link(graph: nx.Graph, a: str, b: str, cell: Any, weight: float | None, where: str) -> None:
    if weight is None or weight < 0:
        raise ValueError(f"{where}: the weight of {a!r}-{b!r} is {cell!r}; it must be 0 or more")
    if graph.has_edge(a, b) and graph[a][b]["weight"] != weight:
        raise ValueError(f"{where}: the link {a!r}-{b!r} is given twice, with different weights")
    graph.add_edge(a, b, weight=weight)


def _trimmed(rows: Rows) -> Rows:
    """Without the empty columns on either side."""
    used = [[i for i, cell in enumerate(cells) if cell != ""] for _, cells in rows]
    left = min(each[0] for each in used)
    return [
        (line, cells[left : each[-1] + 1]) for (line, cells), each in zip(rows, used, strict=True)
    ]


def _mark(cells: list[Any], hints: Hints) -> str:
    mark, ambiguous = numbers.evidence(cells)
    if hints.decimal or mark or not ambiguous:
        return hints.decimal or mark or "."
    return numbers.settle(ambiguous, hints.delimiter, "the graph's file", "topology")


def _square(rows: Rows) -> tuple[list[str], list[list[Any]]] | None:
    """The nodes' names and the entries, if the last rows form a square of numbers."""
    width = len(rows[-1][1])
    for named_rows in (True, False):
        size = width - named_rows
        above, body = rows[: -size or None], [cells for _, cells in rows[-size:]]
        square = [cells[named_rows:] for cells in body]
        if not 0 < size <= len(rows) or any(len(cells) != size for cells in square):
            continue
        # One bad cell must not turn a matrix into an edge list; it is named later.
        bad = sum(cell != "" and not numbers.is_number(cell) for cells in square for cell in cells)
        if bad > (size > 3):
            continue
        top = [label(cell) for cell in above[-1][1][-size:]] if above else []
        side = [label(cells[0]) for cells in body]
        corner = above[-1][1][:-size] if above else []
        labelled = sorted(top) == sorted(side) and not any(map(numbers.is_number, corner))
        if named_rows and labelled and len(set(side)) == size > 1:
            order = [top.index(name) for name in side]
            return side, [[cells[i] for i in order] for cells in square]
        if named_rows and not above and size > 2 and len(set(side)) == size:
            return side, square
        counted = [str(i) for i in range(size)]
        wordy = all(not all(map(numbers.is_number, cells)) for _, cells in above)
        if not named_rows and (wordy or (len(above) == 1 and top == counted and size > 3)):
            headed = above and len(above[-1][1]) == size == len(set(top))
            return top if headed else counted, square
    return None


def _reads_as_matrix(matrix: np.ndarray, width: int) -> bool:
    """Two or three columns of whole numbers may as well be an edge list."""
    if width > 3 or len(matrix) != width or (matrix[:, :2] % 1 != 0).any():
        return True
    if (matrix != matrix.T).any() or (matrix.max() > 1 and matrix.diagonal().any()):
        return False
    if matrix.max() > 1:
        raise ValueError(
            "the graph's file could be an edge list or a matrix; set topology.format=edges or "
            "topology.format=matrix"
        )
    return True


def _from_matrix(names: list[str], matrix: np.ndarray) -> nx.Graph:
    for bad, fault in (
        (~(matrix >= 0), "is not a number of 0 or more"),
        (abs(matrix - matrix.T) > 1e-6, "differs from its mirror, so the matrix is not symmetric"),
    ):
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise ValueError(f"the matrix's entry in row {i + 1}, column {j + 1} {fault}")
    graph = nx.relabel_nodes(nx.from_numpy_array(matrix), dict(enumerate(names)))
    # Anything else is an adjacency matrix, whose entries are the links' strengths.
    stochastic = abs(matrix.sum(axis=1) - 1).max() <= ROUNDING
    graph.graph["mixing"] = (matrix % 1 != 0).any() and (stochastic or matrix.diagonal().any())
    return graph


def _from_edges(rows: Rows, hints: Hints) -> nx.Graph:
    heading, links = _preamble(rows, hints)
    for line, cells in rows[: len(rows) - len(links)]:
        log.info("Row %d of the graph's file was taken for a title or a header: %s", line, cells)
    rows = links
    ends = [next((i for i, n in enumerate(heading) if n in words), -1) for words in _ENDS]
    ends = [0, 1] if -1 in ends else ends
    at = next((i for i, name in enumerate(heading) if name in _WEIGHTS), None)
    width = len(heading) or 3
    if at is None and width == 3 and sorted(ends) == [0, 1]:
        thirds = [cells[2] for _, cells in rows if len(cells) > 2]
        at = 2 if not heading or any(map(numbers.is_number, thirds)) else None
    if unused := [name for i, name in enumerate(heading) if i not in (*ends, at)]:
        log.info("The graph's columns %s were not used", ", ".join(unused))
    weights = [cells[at] if at is not None and at < len(cells) else "" for _, cells in rows]
    if 0 < weights.count("") < len(weights):
        log.warning("%d of the graph's links have no weight, and count as 1", weights.count(""))
    mark, graph = _mark(weights, hints), nx.Graph()
    for (line, cells), weight in zip(rows, weights, strict=True):
        names = [label(cells[i]) if i < len(cells) else "" for i in ends]
        if "" in names or len(cells) > width:
            raise ValueError(
                f"row {line} of the graph's file is {cells}, where two names and perhaps a weight "
                "should be; quote names that hold spaces, or set topology.delimiter="
            )
        value = 1.0 if weight == "" else numbers.parse(weight, mark)
        link(graph, names[0], names[1], weight, value, f"row {line} of the graph's file")
    return graph


def _preamble(rows: Rows, hints: Hints) -> tuple[list[str], Rows]:
    """The header's names, if there is one, and the rows under it and any title."""
    mentions = Counter(text.fold(label(cell)) for _, cells in rows for cell in cells[:2])
    sites = {text.fold(site) for site in hints.sites or ()}
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for i, (line, cells) in enumerate(rows[:-1]):
        names = [text.fold(label(cell)) for cell in cells]
        # A link whose ends appear nowhere else would be cut off, so that row is likely no link.
        if any(name in sites or mentions[name] > 1 for name in names[:2]) and len(cells) > 1:
            return (names, rows[i + 1 :]) if hints.header else ([], rows[i:])
        if len(cells) > 1 and hints.header is False:
            return [], rows[i:]
        following = [text.fold(label(cell)) for cell in rows[i + 1][1]]
        if len(cells) == 1 or _is_heading(following, rows[i + 2 :]):
            continue
        if len(cells) >= usual and (hints.header or sites or _is_heading(names, rows[i + 1 :])):
            if len(cells) == max(len(row) for _, row in rows[i + 1 :]) or _HEADINGS & set(names):
                return names, rows[i + 1 :]
        elif len(cells) == usual and not all(map(numbers.is_number, cells)):
            raise ValueError(
                f"row {line} of the graph's file, {cells}, is either a header or a link that is "
                "disconnected from the rest; set topology.header=true if it is a header"
            )
        elif len(cells) in (2, 3) and all(map(numbers.is_number, cells[2:])):
            return [], rows[i:]
    return [], rows[-1:]


def _is_heading(names: list[str], below: Rows) -> bool:
    if len(names) < 2 or not below or any(map(numbers.is_number, names)):
        return False
    if set(names[:2]) & {text.fold(label(cell)) for _, cells in below for cell in cells[:2]}:
        return False
    first = below[0][1]
    if _HEADINGS & set(names) or any(map(numbers.is_number, first[: len(names)])):
        return True
    stem = names[0][:4]  # as in hospital_a, hospital_b
    return (
        len(stem) == 4
        and names[1].startswith(stem)
        and not text.fold(label(first[0])).startswith(stem)
    )
