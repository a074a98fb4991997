"""A table's named columns, from CSV, TSV, Excel or Parquet."""

from __future__ import annotations

import decimal
import logging
import numbers as abstract
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch import memory
from decentral_torch.checks import listing, unknown
from decentral_torch.training.files import numbers, text

log = logging.getLogger(__name__)

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "n.a.",
    "nan",
    "null",
    "\\n",
    "?",
    "-",
    "--",
    ".",
    "–",
    "—",
}
_SIGNATURES = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}


@dataclass
class Table:
    """Cells are clean text, or floats where the file typed them. The index is the file's row."""

    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()

    def find(self, name: object, what: str = "column") -> str:
        """The column of that name, in any letter case."""
        names = list(self.cells.columns)
        exact = [each for each in names if each == text.clean(str(name))]
        found = exact or [each for each in names if text.fold(each) == text.fold(name)]
        if len(found) > 1:
            raise ValueError(f"{what} {name!r} could be {listing(found)}; spell it exactly")
        if not found:
            raise unknown(what, name, names)
        return str(found[0])

    def labels(self, name: str, *, literal: bool = False) -> pd.Series:
        """The column as text, "" where missing. With ``literal``, only empty cells are missing."""
        column = self.cells[name]
        absent = {""} if literal else self._absent
        spelled = {cell: label(cell) for cell in column.value_counts().index}
        usual = text.spellings(spelled.values())
        return column.map(
            {c: "" if s.casefold() in absent else usual[s] for c, s in spelled.items()}
        )

    def numbers(self, name: str, *, insist: bool = False) -> pd.Series | None:
        """The column as numbers, NaN where missing; ``None`` if it is mostly text."""
        column = self.cells[name]
        present = [
            c for c in column.unique() if not isinstance(c, str) or c.casefold() not in self._absent
        ]
        mark = self._mark(name, present)
        parsed = {cell: numbers.parse(cell, mark) for cell in present}
        bad = column[column.isin([cell for cell, value in parsed.items() if value is None])]
        values = column.map({c: v for c, v in parsed.items() if v is not None}).astype(float)
        if len(bad) > values.count() and not insist:
            return None
        if len(bad):
            more = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
            raise ValueError(
                f"row {bad.index[0]} has {bad.iloc[0]!r}{more} in the column {name!r}, which holds "
                "numbers; correct it, list it in data.missing=[...], or list the column in "
                "data.categorical=[...] or data.drop=[...]"
            )
        return values

    @cached_property
    def _absent(self) -> set[str]:
        return _MISSING | {label(_cell(token)).casefold() for token in self.missing}

    @cached_property
    def _marks(self) -> set[str | None]:
        return {numbers.evidence(self.cells[name].iloc[:5000])[0] for name in self.cells} - {None}

    def _mark(self, name: str, cells: Iterable[object]) -> str:
        mark, ambiguous = numbers.evidence(cells)
        if self.decimal or mark or not ambiguous:
            return self.decimal or mark or "."
        if len(self._marks) == 1:
            return str(*self._marks)
        return numbers.settle(ambiguous, self.delimiter, f"the column {name!r}", "data")


def read_table(
    path: object,
    landmark: str,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] = (),
    columns: Sequence[str] | None = None,
) -> Table:
    """``landmark`` is a column that must be there. It tells the header from a title.

    ``columns`` are the names, for a file that has no header.
    """
    names = [text.clean(str(name)) for name in columns or ()]
    file = text.existing(path, "data")
    memory.require(30 * file.stat().st_size, f"reading {file.name}", "use fewer rows or columns")
    decimal = numbers.checked_decimal(decimal, "data")
    if kind_of(file) == "parquet":
        return from_frame(_through_pandas(pd.read_parquet, file), decimal, missing)
    lines: list[str] = []
    if kind_of(file) == "excel":
        rows = _choose_sheet(read_sheets(file), sheet, landmark)
    else:
        content = text.read_text(file, encoding, "data")
        content, delimiter = text.declared_delimiter(content, delimiter, "data")
        lines = content.lstrip("\n").split("\n", 60)[:60]
        delimiter = delimiter or max(
            (*text.DELIMITERS, *" " * bool(names)),
            key=lambda d: _fit(lines, d, landmark, len(names)),
        )
        rows = text.split_rows(content, delimiter)
    if not rows:
        raise ValueError(f"{file.name} is empty")
    if names and not any(_score(cells, landmark)[0] for _, cells in rows[:60]):
        widths = Counter(len(cells) for _, cells in rows)
        # Rows have lost their empty cells at the end, but their lines have not.
        spans = {line.count(delimiter or "") + 1 for line in lines}
        if len(names) not in {*widths, *spans}:
            raise ValueError(
                f"data.columns has {len(names)} names, but the rows of {file.name} have "
                f"{widths.most_common(1)[0][0]} cells"
            )
        rows = [(0, names), *rows]
    return Table(_under_header(rows, landmark), delimiter, decimal, missing)


def from_frame(frame: pd.DataFrame, decimal: str | None, missing: Sequence[str]) -> Table:
    frame = frame.reset_index() if any(frame.index.names) else frame
    columns = [[_cell(value) for value in frame.iloc[:, i]] for i in range(frame.shape[1])]
    cells = pd.DataFrame(dict(enumerate(columns)), index=np.arange(len(frame)) + 1, dtype=object)
    return Table(
        _named(cells, [label(_cell(name)) for name in frame.columns]), None, decimal, missing
    )


def kind_of(file: Path) -> str:
    """By content, since exports are often named for another format."""
    with file.open("rb") as stream:
        return _SIGNATURES.get(stream.read(4), "text")


def read_sheets(file: Path) -> dict[str, list[tuple[int, list[Any]]]]:
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    sheets = {}
    for name, frame in _through_pandas(pd.read_excel, file, **options).items():
        rows = [(i + 1, [_cell(value) for value in row]) for i, row in enumerate(frame.to_numpy())]
        sheets[name] = [(line, cells) for line, cells in rows if _filled(cells)]
    return sheets


def _through_pandas(read: Any, file: Path, **options: Any) -> Any:
    try:
        return read(file, **options)
    except Exception as error:  # each engine has exceptions of its own
        raise ValueError(
            f"{file.name} cannot be read ({error}); save it again, or as CSV"
        ) from None


def _choose_sheet(sheets: dict[str, Any], wanted: str | None, landmark: str) -> Any:
    if wanted is not None:
        found = [name for name in sheets if text.fold(name) == text.fold(wanted)]
        if not found:
            raise unknown("data.sheet", wanted, sheets)
    else:
        found = [
            n for n, rows in sheets.items() if any(_score(c, landmark)[0] for _, c in rows[:60])
        ]
    if len(found) > 1:
        raise ValueError(f"the sheets {listing(found)} all have {landmark!r}; set data.sheet=")
    return sheets[found[0]] if found else max(sheets.values(), key=len)


def _fit(lines: list[str], delimiter: str, landmark: str, width: int) -> tuple[bool, int, int]:
    rows = [row for line in lines for _, row in text.split_rows(line, delimiter)]
    headed, filled = max((_score(row, landmark) for row in rows), default=(False, 0))
    return headed, sum(len(row) == width for row in rows), filled if delimiter != " " else 0


def _score(cells: list[Any], landmark: str) -> tuple[bool, int]:
    """How much a row looks like the header."""
    return text.fold(landmark) in (text.fold(label(cell)) for cell in cells), _filled(cells)


def _under_header(rows: list[Any], landmark: str) -> pd.DataFrame:
    top = max(range(min(60, len(rows))), key=lambda i: _score(rows[i][1], landmark))
    if not _score(rows[top][1], landmark)[0]:
        most = _filled(rows[top][1])
        top = next(i for i, (_, cells) in enumerate(rows) if _filled(cells) >= most - 1)
    (line, header), body = rows[top], rows[top + 1 :]
    if not _score(header, landmark)[0] and _reads_as_data(header, body):
        raise ValueError(
            f"the table has no header: row {line} is data like the rest; name its columns with "
            "data.columns=[...]"
        )
    if top:
        log.info("The header is row %d; what stands above it was skipped", line)
    body = [row for row in body if row[1] != header]
    while body and _is_footer(body[-1][1], header):
        log.info("Row %d was skipped as a note or a total", body.pop()[0])
    if not body:
        raise ValueError(f"there are no rows under the header on row {line}")
    for line, cells in body:
        if len(cells) > len(header):
            raise ValueError(
                f"row {line} has {len(cells)} cells, but the header has {len(header)}; put quotes "
                "around a cell that holds the delimiter, name every column, or set data.delimiter="
            )
        cells.extend([""] * (len(header) - len(cells)))
    frame = pd.DataFrame([cells for _, cells in body], [line for line, _ in body], dtype=object)
    return _named(frame, [label(cell) for cell in header])


def _reads_as_data(first: list[Any], body: list[Any]) -> bool:
    """Whether a row has numbers where the rest do, or values that recur below it."""
    below = [cells for _, cells in body[:200]]
    alike = sum(
        numbers.is_number(cell) or any(cells[i : i + 1] == [cell] for cells in below)
        for i, cell in enumerate(first)
        if cell != ""
    )
    return 2 * alike > _filled(first)


def _is_footer(cells: list[Any], header: list[Any]) -> bool:
    first = next(cell for cell in cells if cell != "")
    if text.fold(first).rstrip(":") in ("total", "totals", "grand total", "sum"):
        return True
    return _filled(cells) == 1 and _filled(header) > 2 and not numbers.is_number(first)


def _named(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"several columns are named {repeated[0]!r}; rename all but one")
    for i, name in enumerate(names):
        if not name and (frame.iloc[:, i] != "").any():
            log.info("Column %d was dropped: it has no name", i + 1)
    frame.columns = names
    return frame.loc[:, [bool(name) for name in names]]


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _cell(value: Any) -> str | float:
    if isinstance(value, str):
        return text.clean(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, abstract.Integral) and abs(int(value)) > 2**53:
        return str(value)  # a float would merge neighbouring codes
    return float(value) if isinstance(value, abstract.Real | decimal.Decimal) else str(value)


def label(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell.lower() if cell.lower() in ("true", "false") else cell
    return str(int(cell)) if cell.is_integer() else str(cell)
