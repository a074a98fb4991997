"""A table's cells, and a column of them as labels or as numbers."""

import decimal
import logging
import numbers as abstract
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.tables.read import numbers, text

log = logging.getLogger(__name__)

_MISSING = {
    *("", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "\\n"),
    *("?", "-", "--", ".", "–", "—"),
}
_ERRORS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv", "#wert!", "#valeur!"}
_WHOLE_COMMA, _PADDED = re.compile(r",00?$"), re.compile(r"0\d")  # 99,0 is 99, but 099 is a code
_MEASURED = re.compile(r"(.*?[\d.]) ?((?:[^\W\d_]|[°/])[^\d,;()]{0,15}[23]?)")


@dataclass
class Table:
    """Cells are clean text, or floats where the file typed them. The index is the file's row."""

    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None
    missing: Any = ()  # more codes for a gap, as ``missing_codes`` takes them
    by_value: bool = True  # whether 99 matches 99.0, and a spreadsheet's errors are gaps
    apart: bool = False  # whether each cell is read by itself, with no vote on the decimal mark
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
        spelled = {cell: label(cell) for cell in column.value_counts().index}
        usual = text.spellings(spelled.values())
        absent = {""} if literal else self._absent(name, usual)
        usual |= dict.fromkeys(absent, "")
        return column.map({cell: usual[spelling] for cell, spelling in spelled.items()})

    def site_labels(self, name: str) -> pd.Series:
        """Among other names, "NA" is a fine one for a site."""
        labels, literal = self.labels(name), self.labels(name, literal=True)
        numbered = all(map(numbers.is_number, labels[labels != ""].unique()))
        if numbered or "na" in self._declared(name):
            return labels
        return labels.mask(literal.str.casefold() == "na", literal)

    def units_in(self, name: str) -> Counter[str]:
        """How many cells have each unit after a number: "" for none, and "?" for other text."""
        found, counts = Counter[str](), self.cells[name].value_counts()
        for cell, count in counts.drop(list(self._absent(name, counts.index))).items():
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
        absent = self._absent(name, different := column.unique())
        present = [cell for cell in different if cell not in absent]
        parsed = self._parsed(name, present)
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

    def _absent(self, name: str, cells: Iterable[Any]) -> set[Any]:
        """Those of a column's different cells that stand for a gap."""
        declared = self._declared(name)
        words = _MISSING | declared | (_ERRORS if self.by_value else set())
        codes = {numbers.parse(each, ".") for each in declared if self.by_value} - {None}

        def is_absent(cell: Any) -> bool:
            if not isinstance(cell, str):
                return cell in codes
            number = numbers.parse(_WHOLE_COMMA.sub("", cell), ".") if codes else None
            return cell.casefold() in words or (number in codes and not _PADDED.match(cell))

        return set(filter(is_absent, cells))

    def _declared(self, name: str) -> set[str]:
        given = missing_codes(self.missing).items()
        ours = (codes for key, codes in given if key == "*" or text.fold(key) == text.fold(name))
        return {label(cell_of(code)).casefold() for codes in ours for code in codes}

    def _parsed(self, name: str, cells: list[Any]) -> dict[Any, float | None]:
        if self.decimal or not self.apart:
            mark = self._mark(name, cells)
            return {cell: numbers.parse(cell, mark) for cell in cells}
        usual, other = ",." if self.delimiter == ";" else ".,"
        voted, ambiguous = numbers.evidence(cells)
        if ambiguous and (voted or (other if other in ambiguous else usual)) != usual:
            log.warning(
                "with privacy each cell is read by itself, and %r in the column %r as %g; "
                "data.decimal=point or data.decimal=comma says which is right",
                *(ambiguous, name, numbers.parse(ambiguous, usual)),
            )
        first = {cell: numbers.parse(cell, usual) for cell in cells}
        return {
            c: numbers.parse(c, other) if value is None else value for c, value in first.items()
        }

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


def missing_codes(given: Any) -> dict[str, list[Any]]:
    """By column, with "*" for all, from codes, a mapping of columns to codes, or both."""
    found: dict[str, list[Any]] = {}
    for part in as_list(given):
        for key, codes in part.items() if isinstance(part, Mapping) else [("*", part)]:
            found.setdefault(str(key), []).extend(as_list(codes))
    return found


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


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
