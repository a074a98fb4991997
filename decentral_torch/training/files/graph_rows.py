"""A graph from rows of cells: an edge list, or a matrix."""

import logging
import re
from typing import Any

import networkx as nx
import numpy as np

from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.cells import label
from decentral_torch.training.files import edge_lists
from decentral_torch.training.files.edge_lists import Hints, Rows, decimal_mark

log = logging.getLogger(__name__)


def split(content: str, delimiter: str | None) -> tuple[Rows, str]:
    content, delimiter = text.declared_delimiter(content, delimiter, "topology")
    content = re.sub(r"(?m)^[ \t]*(#|%|//).*|[ \t]#([ \t].*|[^\W\d].*)?$", "", content)
    # networkx writes each edge's attributes as a dict, and NumPy's numbers with their type.
    content = re.sub(r"\b(?:np|numpy)\.\w+\(([^()]*)\)", r"\1", content)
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
    if hints.rules.graph_counts and hints.header is None:
        rows = _without_counts(rows)
    found = None if hints.format == "edges" else _square(rows)
    if found is None and hints.format == "matrix":
        raise ValueError("the graph's file is not a square matrix of numbers")
    if found is not None:
        names, cells = found
        mark = decimal_mark([cell for row in cells for cell in row], hints)
        matrix = np.array([[numbers.parse(c or "0", mark) for c in row] for row in cells], float)
        if hints.format == "matrix" or _reads_as_matrix(matrix, len(rows[-1][1])):
            return _from_matrix(names, matrix)
    return edge_lists.from_edges(rows, hints)


def _without_counts(rows: Rows) -> Rows:
    """They stand first, or under a title."""
    at = next((i for i, (_, cells) in enumerate(rows[:3]) if numbers.is_number(cells[0])), 0)
    above = {cell for _, cells in rows[:at] for cell in cells}
    repeated = any(above.intersection(cells) for _, cells in rows[at:])
    if repeated or not edge_lists.opens_with_counts(rows[at:]):
        return rows
    log.warning(
        "row %d of the graph's file, %s, was taken for its counts; if it is a link, set "
        "topology.header=false",
        *rows[at],
    )
    return rows[:at] + rows[at + 1 :]


def _trimmed(rows: Rows) -> Rows:
    """Without the empty columns on either side."""
    used = [[i for i, cell in enumerate(cells) if cell != ""] for _, cells in rows]
    left = min(each[0] for each in used)
    return [(line, cells[left : u[-1] + 1]) for (line, cells), u in zip(rows, used, strict=True)]


def _square(rows: Rows) -> tuple[list[str], list[list[Any]]] | None:
    """The nodes' names and the entries, if the last rows form a square of numbers."""
    width = len(rows[-1][1])
    for named_rows in (True, False):
        size = width - named_rows
        above = rows[: -size or None]
        body = [cells for _, cells in rows[-size:]]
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
    graph.graph["form"] = "dense"
    return graph
