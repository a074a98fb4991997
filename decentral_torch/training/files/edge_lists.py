"""A graph from rows that each name a link, under whatever header or counts they have."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx

from decentral_torch.compat.conventions import Conventions
from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.cells import label

log = logging.getLogger(__name__)

_ENDS = (
    {"source", "src", "from", "start", "origin", "orig", "sender"},
    {"target", "dst", "dest", "destination", "to", "end", "receiver", "recipient"},
)
_NO_WEIGHTS = {"id", "key", "index", "no", "row", "year", "date", "time", "timestamp", "type"}
_WEIGHTS = {"weight", "weights", "w", "strength"}
_HEADINGS = _ENDS[0] | _ENDS[1] | {"node", "site", "agent", "neighbour", "neighbor", "peer"}

Rows = list[tuple[int, list[Any]]]


class Hints(NamedTuple):
    format: str | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    sites: Sequence[str] | None
    symmetrize: bool
    rules: Conventions


def from_edges(rows: Rows, hints: Hints) -> nx.Graph:
    heading, links = _preamble(rows, hints)
    for line, cells in rows[: len(rows) - len(links)]:
        log.info("Row %d of the graph's file was taken for a title or a header: %s", line, cells)
    rows = links
    ends, at = _roles(heading, [cells for _, cells in rows], hints.rules)
    width = len(heading) or 3
    if unused := [name for i, name in enumerate(heading) if i not in (*ends, at)]:
        log.info("The graph's columns %s were not used", ", ".join(unused))
    weights = [cells[at] if at is not None and at < len(cells) else "" for _, cells in rows]
    if 0 < weights.count("") < len(weights):
        log.warning("%d of the graph's links have no weight, and count as 1", weights.count(""))
    mark = decimal_mark(weights, hints)
    graph = nx.Graph()
    given: dict[tuple[str, str], float] = {}
    for (line, cells), weight in zip(rows, weights, strict=True):
        names = [label(cells[i]) if i < len(cells) else "" for i in ends]
        if "" in names or len(cells) > width:
            raise ValueError(
                f"row {line} of the graph's file is {cells}, where two names and perhaps a weight "
                "should be; quote names that hold spaces, or set topology.delimiter="
            )
        value = 1.0 if weight == "" else numbers.parse(weight, mark)
        a, b = names
        where = f"row {line} of the graph's file"
        value = checked(a, b, weight, value, where)
        if given.setdefault((a, b), value) != value:
            raise ValueError(
                f"{where}: the link {a!r}-{b!r} is given twice, with different weights"
            )
        if given.get((b, a), value) != value and not hints.symmetrize:
            raise ValueError(
                f"{where}: the link {a!r}-{b!r} is given twice, with a different weight each way; "
                "set topology.symmetrize=true to take their mean"
            )
        graph.add_edge(a, b, weight=(value + given.get((b, a), value)) / 2)
    return graph


def _roles(
    heading: list[str], rows: list[list[Any]], rules: Conventions
) -> tuple[list[int], int | None]:
    """Which columns are a link's ends, and which its weight."""

    def is_numeric(i: int, share: float = 0) -> bool:
        filled = [cells[i] for cells in rows if cells[i : i + 1] not in ([], [""])]
        return sum(map(numbers.is_number, filled)) > share * len(filled)

    ends = [next((i for i, n in enumerate(heading) if n in words), -1) for words in _ENDS]
    if -1 in ends and rules.graph_columns:  # as in from_site, or else the only two that hold text
        words = [set(name.split()[:1] + name.split()[-1:]) for name in heading]
        ends = [next((i for i, w in enumerate(words) if w & each), -1) for each in _ENDS]
        if -1 in ends or ends[0] == ends[1]:
            ends = [i for i in range(len(heading)) if not is_numeric(i)]
            ends = ends if len(ends) == 2 and len(heading) == 3 and is_numeric(0) else [-1]
    ends = [0, 1] if -1 in ends else ends
    if (at := next((i for i, name in enumerate(heading) if name in _WEIGHTS), None)) is not None:
        return ends, at
    if len(heading) in (0, 3) and sorted(ends) == [0, 1]:
        return ends, 2 if not heading or is_numeric(2) else None
    named = [i for i, name in enumerate(heading) if name and _NO_WEIGHTS.isdisjoint(name.split())]
    others = [i for i in named if i not in ends and is_numeric(i, 0.5)]
    if len(others) > 1:
        log.warning("the graph's links have no weights; to use a column for that, name it weight")
    return ends, others[0] if len(others) == 1 and rules.graph_columns else None


def _preamble(rows: Rows, hints: Hints) -> tuple[list[str], Rows]:
    """The header's names, if there is one, and the rows under it and any title."""
    mentions = Counter(text.fold(label(cell)) for _, cells in rows for cell in cells[:2])
    sites = {text.fold(site) for site in hints.sites or ()}
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for i, (line, cells) in enumerate(rows[:-1]):
        names = [text.fold(label(cell)) for cell in cells]
        # A link whose ends appear nowhere else would be cut off, so that row is likely no link.
        if hints.header and len(cells) > 1 and all(map(numbers.is_number, cells)):  # its counts
            return [], rows[i + 1 :]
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
    alike = len(stem) == 4 and names[1].startswith(stem)
    return alike and not text.fold(label(first[0])).startswith(stem)


def checked(a: str, b: str, cell: Any, weight: float | None, where: str) -> float:
    if weight is None or weight < 0:
        raise ValueError(f"{where}: the weight of {a!r}-{b!r} is {cell!r}; it must be 0 or more")
    return weight


def opens_with_counts(rows: Rows) -> bool:
    """Whether the first row is ``nodes links`` or ``nodes nodes links``, or a matrix's size."""
    line, first = rows[0]
    body = [[label(cell) for cell in cells] for _, cells in rows[1:]]
    if not (body and len(first) <= 3 and all(label(cell).isdecimal() for cell in first)):
        return False
    counts = [int(label(cell)) for cell in first]
    widths = {len(cells) for cells in body}
    if {*counts} == widths == {len(body)} and len(body) > 3:
        return True
    if len(counts) == 1 or counts[0] != counts[-2] or not widths <= {2, 3}:
        return False
    nodes, links = counts[0], counts[-1]
    names = {name for cells in body for name in cells[:2]}
    pairs = {frozenset(c[:2]) for c in body}
    nodes_fit = nodes == len(names)
    links_fit = links in (len(body), len(pairs))
    if nodes_fit and links_fit:
        return True
    # As a link it would be unlike the rest: of another width, or far past their last node.
    apart = len(counts) == 2 and links > nodes + 1 and str(links) not in names
    if (len(counts) not in widths and (nodes_fit or links_fit)) or (nodes_fit and apart):
        raise ValueError(
            f"row {line} of the graph's file may count {nodes} nodes and {links} links, but "
            f"{len(names)} and {len(body)} follow; set topology.header=true to skip it, or "
            "topology.header=false if it is a link"
        )
    return False


def decimal_mark(cells: list[Any], hints: Hints) -> str:
    mark, ambiguous = numbers.evidence(cells)
    if hints.decimal or mark or not ambiguous:
        return hints.decimal or mark or "."
    return numbers.settle(ambiguous, hints.delimiter, "the graph's file", "topology")
