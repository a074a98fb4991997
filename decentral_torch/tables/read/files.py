"""A table's named columns, from text, a workbook, or a format with types."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.tables.read import headers, numbers, sources, text, typed
from decentral_torch.tables.read.cells import SAMPLE, Table, Written, cell_of, label
from decentral_torch.tables.read.headers import filled, named, score, under_header
from decentral_torch.tables.read.sources import OpenFile
from decentral_torch.tables.rules import LATEST, Rules

LARGE = 1 << 18  # bytes of a text file, past which pyarrow reads it if it can
_AS_ARRAYS = 6  # times its size in memory
_OTHER_TEXT = {
    "ARFF": r"(?is)(\s*%[^\n]*\n)*\s*@relation\s",
    "JSON": r'\s*(\[\s*)?\{\s*"[^"]*"\s*:',
    "HTML": r"(?i)\s*<(!doctype html|html|table)[\s>]",
    "XML": r"\s*<\?xml",
}


def read_table(
    path: object,
    landmark: str,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Any = (),
    columns: Sequence[str] | None = None,
    every_row: bool = False,
    apart: bool = False,
    rules: Rules = LATEST,
) -> Table:
    """``landmark`` is a column that must be there. It tells the header from a title.

    ``columns`` are the names, for a file that has no header. With ``every_row``, a row of empty
    cells is kept too. With ``apart``, no row decides how another is read.
    """
    names = [text.clean(str(name)) for name in columns or ()]
    decimal = numbers.checked_decimal(decimal, "data")
    reading = {"decimal": decimal, "missing": missing, "by_value": rules.missing_numbers}
    if isinstance(path, pd.DataFrame):
        labels = typed.of_categories(path) if rules.value_labels else {}
        return replace(from_frame(path, **reading), apart=apart, value_labels=labels)
    file = sources.open_source(path, "data", _AS_ARRAYS)
    if file.kind == "text" and len(file.data) > LARGE and not (every_row or apart):
        file = file._replace(data=text.as_utf8(file, encoding, "data"))
        encoding = "utf-8"
        if table := _read_quickly(file, landmark, delimiter, names, reading):
            return table
    sources.require_memory(file.name, len(file.data))
    if file.kind not in ("text", "Excel"):
        frame, labels = typed.read_frame(file, Path(str(path)).expanduser(), rules.codes, encoding)
        labels = labels if rules.value_labels else {}
        return replace(from_frame(frame, **reading), apart=apart, value_labels=labels)
    if file.kind == "Excel":
        content = ""
        rows = _choose_sheet(read_sheets(file), sheet, landmark)
        rows = _with_names(file, rows, names, landmark, set())
    else:
        content = text.read_text(file, encoding, "data", apart)
        content, delimiter, rows = _split(file, content, landmark, delimiter, names)
    header, cells = under_header(rows, landmark, every_row)
    if every_row:
        found = list(range(cells.index[-1]))
        if file.kind == "text":  # in a single column, a blank line is an empty cell
            empty_from = 2 if max(len(row) for _, row in rows) > 1 else 0
            every = text.split_rows(content.rstrip("\n"), delimiter or ",", empty_from)
            found = [line for line, row in every if not row]
        end = np.inf if rows[-1][0] == cells.index[-1] else cells.index[-1]
        kept = {*cells.index, *(line for line in found if header < line < end)}
        cells = cells.reindex(sorted(kept), fill_value="")
    return Table(cells, delimiter, **reading, apart=apart)


def _split(
    file: OpenFile, content: str, landmark: str, delimiter: str | None, names: list[str]
) -> tuple[str, str, list[Any]]:
    """The text without any ``sep=`` line, its delimiter, and its rows."""
    for kind, opening in _OTHER_TEXT.items():
        if re.match(opening, content[:100_000]):
            raise file.refusal(kind, typed.INSTEAD)
    content, delimiter = text.declared_delimiter(content, delimiter, "data")
    lines = content.lstrip("\n").split("\n", 60)[:60]
    choices = (*text.DELIMITERS, " ") if names else text.DELIMITERS
    delimiter = delimiter or max(choices, key=lambda d: _fit(lines, d, landmark, len(names)))
    # Rows lose their empty cells at the end, but their lines have not.
    spans = {line.count(delimiter) + 1 for line in lines}
    rows = _with_names(file, text.split_rows(content, delimiter), names, landmark, spans)
    return content, delimiter, rows


def _with_names(
    file: OpenFile, rows: list[Any], names: list[str], landmark: str, spans: set[int]
) -> list[Any]:
    """As a header on line 0, unless the file has one."""
    if not rows:
        raise ValueError(f"{file.name} is empty")
    if not names or any(score(cells, landmark)[0] for _, cells in rows[:60]):
        return rows
    widths = Counter(len(cells) for _, cells in rows)
    if len(names) not in {*widths, *spans}:
        raise ValueError(
            f"data.columns has {len(names)} names, but the rows of {file.name} have "
            f"{widths.most_common(1)[0][0]} cells"
        )
    return [(0, names), *rows]


def _read_quickly(
    file: OpenFile, landmark: str, delimiter: str | None, names: list[str], reading: dict[str, Any]
) -> Table | None:
    """``None`` for a file that needs the careful reader, which then also names any fault."""
    from decentral_torch.tables.read import fast

    start = file.data[: _end_of_line(file.data, SAMPLE + 300)]
    try:
        content = text.read_text(file._replace(data=start), "utf-8", "data")
        _, delimiter, rows = _split(file, content, landmark, delimiter, names)
        top = headers.header_among(rows, landmark)
        line, header = rows[top]
        sample = [cells for _, cells in rows[top + 1 :][:SAMPLE]]
        body = fast.Body.of(file.data, line, delimiter, len(header))
        last = text.split_rows(body.last_line, delimiter) if body else []
    except ValueError:
        return None
    has_odd_start = line == 0 and (top > 0 or not start[:1].isascii())
    if not (body and sample and last) or has_odd_start or headers.is_footer(last[0][1], header):
        return None
    first = [[row[i] if i < len(row) else "" for row in sample] for i in range(len(header))]
    marks = [fast.decimal_mark(cells, reading["decimal"]) for cells in first]
    # A column with no name is dropped, and said to be only if it has any cell.
    marks = [mark if name else None for mark, name in zip(marks, header, strict=True)]
    if (found := body.columns(marks)) is None or _has_rows_to_skip(found, header):
        return None
    headers.note_header(rows, top)
    index = pd.RangeIndex(line + 1, line + 1 + body.lines)
    cells = named(pd.DataFrame(dict(enumerate(found)), index, copy=False), header)
    written = {
        name: Written(partial(body.cells, place), marks[place])
        for place, name in enumerate(header)
        if isinstance(found[place], np.ndarray)
    }
    first_cells = [own for own, name in zip(first, header, strict=True) if name]
    return Table(cells, delimiter, **reading, written=written, sample=first_cells)


def _end_of_line(data: bytes, line: int) -> int:
    end = 0
    for _ in range(line):
        if not (end := data.find(b"\n", end) + 1):
            return len(data)
    return end


def _has_rows_to_skip(columns: list[Any], header: list[str]) -> bool:
    """Whether some row may be empty, or the header once more."""
    from decentral_torch.tables.read.fast import may_be_plain

    is_empty = np.ones(len(columns[0]), bool)
    may_repeat = True
    for column, name in zip(columns, header, strict=True):
        is_numbers = isinstance(column, np.ndarray)
        is_empty &= np.isnan(column) if is_numbers else column == ""
        may_repeat &= may_be_plain(name) if is_numbers else name in column.categories
    return may_repeat or bool(is_empty.any())


def from_frame(
    frame: pd.DataFrame, decimal: str | None, missing: Any, by_value: bool = True
) -> Table:
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [label(cell_of(name)) for name in frame.columns]
    index = pd.RangeIndex(1, len(frame) + 1)
    columns, written = {}, {}
    for place, name in enumerate(names):
        column = frame.iloc[:, place]
        values = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "iuf" else None
        if name and values is not None and not (np.abs(values) >= 2**53).any():
            columns[place] = pd.Series(values, index)
            written[name] = Written(partial(_as_cells, column), None)
        else:
            columns[place] = pd.Series(_as_cells(column), index, object)
    cells = named(pd.DataFrame(columns, index), names)
    return Table(cells, None, decimal, missing, by_value, written=written)


def _as_cells(column: pd.Series) -> np.ndarray:
    return np.array([cell_of(value) for value in column], object)


def read_sheets(file: OpenFile) -> dict[str, list[tuple[int, list[Any]]]]:
    options = {"sheet_name": None, "header": None, "dtype": object, "keep_default_na": False}
    sheets = {}
    for name, frame in typed.through(pd.read_excel, file, **options).items():
        rows = [(i + 1, list(map(cell_of, row))) for i, row in enumerate(frame.to_numpy())]
        sheets[name] = [(line, cells) for line, cells in rows if filled(cells)]
    return sheets


def _choose_sheet(sheets: dict[str, Any], wanted: str | None, landmark: str) -> Any:
    if wanted is not None:
        found = [name for name in sheets if text.fold(name) == text.fold(wanted)]
        if not found:
            raise unknown("data.sheet", wanted, sheets)
    else:
        found = [n for n in sheets if any(score(c, landmark)[0] for _, c in sheets[n][:60])]
    if len(found) > 1:
        raise ValueError(f"the sheets {listing(found)} all have {landmark!r}; set data.sheet=")
    return sheets[found[0]] if found else max(sheets.values(), key=len)


def _fit(lines: list[str], delimiter: str, landmark: str, width: int) -> tuple[bool, int, int]:
    rows = [row for line in lines for _, row in text.split_rows(line, delimiter)]
    headed, most = max((score(row, landmark) for row in rows), default=(False, 0))
    return headed, sum(len(row) == width for row in rows), most if delimiter != " " else 0
