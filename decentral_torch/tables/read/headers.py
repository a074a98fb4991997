"""Finding a table's header among its rows, and what under it is no data."""

import logging
import re
from collections import Counter
from itertools import pairwise
from typing import Any

import pandas as pd

from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.cells import label

log = logging.getLogger(__name__)


def score(cells: list[Any], landmark: str) -> tuple[bool, int]:
    """How much a row looks like the header."""
    return text.fold(landmark) in (text.fold(label(cell)) for cell in cells), filled(cells)


def header_among(rows: list[Any], landmark: str) -> int:
    """Its place. The first few hundred rows are enough to tell."""
    top = max(range(min(60, len(rows))), key=lambda i: score(rows[i][1], landmark))
    if not score(rows[top][1], landmark)[0]:
        most = filled(rows[top][1])
        top = next(i for i, (_, cells) in enumerate(rows) if filled(cells) >= most - 1)
    (line, header), body = rows[top], rows[top + 1 :]
    if _is_data(header, [row for row in body if row[1] != header], landmark):
        raise ValueError(
            f"the table has no header: row {line} is data like the rest; name its columns with "
            "data.columns=[...]"
        )
    return top


def note_header(rows: list[Any], top: int) -> None:
    if top:
        log.info("The header is row %d; what stands above it was skipped", rows[top][0])


def under_header(rows: list[Any], landmark: str, every_row: bool) -> tuple[int, pd.DataFrame]:
    """The header's line, and the table. With ``every_row``, only a last note may be left out."""
    top = header_among(rows, landmark)
    note_header(rows, top)
    (line, header), body = rows[top], rows[top + 1 :]
    body = [row for row in body if every_row or row[1] != header]
    while body and is_footer(body[-1][1], header) and not (every_row and _is_sparse_row(body)):
        level = logging.WARNING if every_row else logging.INFO
        log.log(level, "Row %d was skipped as a note or a total", body.pop()[0])
    if not body:
        raise ValueError(f"there are no rows under the header on row {line}")
    for number, cells in body:
        if len(cells) > len(header):
            raise ValueError(
                f"row {number} has {len(cells)} cells, but the header has {len(header)}; put "
                "quotes around a cell that holds the delimiter, name every column, or set "
                "data.delimiter="
            )
        cells.extend([""] * (len(header) - len(cells)))
    frame = pd.DataFrame([cells for _, cells in body], [line for line, _ in body], dtype=object)
    return line, named(frame, [label(cell) for cell in header])


def _is_data(first: list[Any], body: list[Any], landmark: str) -> bool:
    """The landmark may be one of the table's values, such as 1, and yet names can be numbers."""
    names = [text.fold(label(cell)) for cell in first]
    wanted = text.fold(landmark)
    if not _reads_as_data(first, body):
        return False
    if wanted not in names or len(set(names) - {""}) < filled(first):
        return True
    at = names.index(wanted)
    digits = [int(name) for name in names if name.isdecimal()]
    counting = len(digits) > 1 and all(b == a + 1 for a, b in pairwise(digits))
    return not counting and any(cells[at : at + 1] == [first[at]] for _, cells in body[:200])


def _reads_as_data(first: list[Any], body: list[Any]) -> bool:
    """Whether a row has numbers where the rest do, or values that recur below it."""
    below = [cells for _, cells in body[:200]]
    alike = sum(
        numbers.is_number(cell) or any(cells[i : i + 1] == [cell] for cells in below)
        for i, cell in enumerate(first)
        if cell != ""
    )
    return 2 * alike > filled(first)


def is_footer(cells: list[Any], header: list[Any]) -> bool:
    first = next(cell for cell in cells if cell != "")
    if text.fold(first).rstrip(":") in ("total", "totals", "grand total", "sum"):
        return True
    return filled(cells) == 1 and filled(header) > 2 and not numbers.is_number(first)


def _is_sparse_row(body: list[Any]) -> bool:
    """Whether a last row with one cell is data: a note stands first, and is like nothing above."""
    cells = body[-1][1]
    above = (_form(row[0]) for _, row in body[:-1])
    return filled(cells) == 1 and (cells[0] == "" or _form(cells[0]) in above)


def _form(cell: Any) -> str:
    return re.sub(r"\d+", "0", label(cell))


def named(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"several columns are named {repeated[0]!r}; rename all but one")
    for i, name in enumerate(names):
        if not name and (frame.iloc[:, i] != "").any():
            log.info("Column %d was dropped: it has no name", i + 1)
    frame.columns = names
    return frame if all(names) else frame.loc[:, [bool(name) for name in names]]


def filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")
