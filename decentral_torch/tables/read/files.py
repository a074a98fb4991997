"""A table's named columns, from text, a workbook, or a format with types."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.tables.read import numbers, sources, text, typed
from decentral_torch.tables.read.cells import Table, cell_of, label
from decentral_torch.tables.read.headers import filled, named, score, under_header
from decentral_torch.tables.read.sources import Source
from decentral_torch.tables.rules import LATEST, Rules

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
    if isinstance(path, pd.DataFrame):
        return replace(from_frame(path, decimal, missing, rules.missing_numbers), apart=apart)
    file = sources.open_source(path, "data")
    if file.kind not in ("text", "Excel"):
        frame = typed.read_frame(file, Path(str(path)).expanduser(), rules.codes, encoding)
        return replace(from_frame(frame, decimal, missing, rules.missing_numbers), apart=apart)
    content, lines = "", []
    if file.kind == "Excel":
        rows = _choose_sheet(read_sheets(file), sheet, landmark)
    else:
        content = text.read_text(file, encoding, "data", apart)
        for kind, opening in _OTHER_TEXT.items():
            if re.match(opening, content[:100_000]):
                raise file.refusal(kind, typed.INSTEAD)
        content, delimiter = text.declared_delimiter(content, delimiter, "data")
        lines = content.lstrip("\n").split("\n", 60)[:60]
        delimiter = delimiter or max(
            (*text.DELIMITERS, *" " * bool(names)),
            key=lambda d: _fit(lines, d, landmark, len(names)),
        )
        rows = text.split_rows(content, delimiter)
    if not rows:
        raise ValueError(f"{file.name} is empty")
    if names and not any(score(cells, landmark)[0] for _, cells in rows[:60]):
        widths = Counter(len(cells) for _, cells in rows)
        # Rows have lost their empty cells at the end, but their lines have not.
        spans = {line.count(delimiter or "") + 1 for line in lines}
        if len(names) not in {*widths, *spans}:
            raise ValueError(
                f"data.columns has {len(names)} names, but the rows of {file.name} have "
                f"{widths.most_common(1)[0][0]} cells"
            )
        rows = [(0, names), *rows]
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
    return Table(cells, delimiter, decimal, missing, rules.missing_numbers, apart)


def from_frame(
    frame: pd.DataFrame, decimal: str | None, missing: Any, by_value: bool = True
) -> Table:
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = [[cell_of(value) for value in frame.iloc[:, i]] for i in range(frame.shape[1])]
    cells = pd.DataFrame(dict(enumerate(columns)), index=np.arange(len(frame)) + 1, dtype=object)
    names = [label(cell_of(name)) for name in frame.columns]
    return Table(named(cells, names), None, decimal, missing, by_value)


def read_sheets(file: Source) -> dict[str, list[tuple[int, list[Any]]]]:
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
