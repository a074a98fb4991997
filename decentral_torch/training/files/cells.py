"""A table's cells, and a column of them as labels or as numbers."""

import decimal
import numbers as abstract
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.training.files import numbers, text

_MISSING = {
    *("", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "\\n"),
    *("?", "-", "--", ".", "–", "—"),
}
_MEASURED = re.compile(r"(.*?[\d.]) ?((?:[^\W\d_]|[°/])[^\d,;()]{0,15}[23]?)")


@dataclass
class Table:
    """Cells are clean text, or floats where the file typed them. The index is the file's row."""

    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    codes: set[str] = field(default_factory=set)  # columns that were judged to hold codes
    units: dict[str, str] = field(default_factory=dict)  # that were taken off a column's cells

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
        usual |= {spelling: "" for spelling in usual if spelling.casefold() in absent}
        return column.map({cell: usual[spelling] for cell, spelling in spelled.items()})

    def site_labels(self, name: str) -> pd.Series:
        """Among other names, "NA" is a fine one for a site."""
        labels, literal = self.labels(name), self.labels(name, literal=True)
        numbered = all(map(numbers.is_number, labels[labels != ""].unique()))
        if numbered or "na" in self._declared:
            return labels
        return labels.mask(literal.str.casefold() == "na", literal)

    def units_in(self, name: str) -> Counter[str]:
        """How many cells have each unit after a number: "" for none, and "?" for other text."""
        found = Counter[str]()
        for cell, count in self.cells[name].value_counts().items():
            if not (isinstance(cell, str) and cell.casefold() in self._absent):
                found[_measure(cell)[1]] += count
        return found

    def drop_unit(self, name: str, unit: str) -> None:
        """A cell in another unit stays as it is, and so is no number."""
        column = self.cells[name]
        measures = {cell: _measure(cell) for cell in column.unique()}
        bare = {c: number if has == unit else c for c, (number, has) in measures.items()}
        self.cells[name], self.units[name] = column.map(bare).astype(object), unit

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
            unit = f" in {self.units[name]}" if name in self.units else ""
            raise ValueError(
                f"row {bad.index[0]} has {bad.iloc[0]!r}{more} in the column {name!r}, which holds "
                f"numbers{unit}; correct it, list it in data.missing=[...], or list the column in "
                "data.categorical=[...] or data.drop=[...]"
            )
        return values

    @cached_property
    def _absent(self) -> set[str]:
        return _MISSING | self._declared

    @cached_property
    def _declared(self) -> set[str]:
        return {label(cell_of(token)).casefold() for token in self.missing}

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


def _measure(cell: Any) -> tuple[Any, str]:
    if not isinstance(cell, str) or numbers.is_number(cell):
        return cell, ""
    found = _MEASURED.fullmatch(cell)
    # A whole number with a capital letter, as in 2A, is a code.
    if not found or not numbers.is_number(found[1]) or re.fullmatch(r"\d+[A-Z]", cell):
        return cell, "?"
    unit = found[2].rstrip(".")
    return found[1], unit.lower().removesuffix("s") if len(unit) > 2 else unit


def cell_of(value: Any) -> str | float:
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
