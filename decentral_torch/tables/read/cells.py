"""A table's cells, and a column of them as labels or as numbers."""

import decimal
import logging
import numbers as abstract
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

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


_NO_ANSWER = re.compile(r"(?i)unknown|missing|refus|n.t know|not (known|asked|appl|stated|rec)|n/a")
SAMPLE = 5000  # rows that show a file's format

# For each column, its labels in the order of their codes, each with its code if it has one.
ValueLabels = dict[str, dict[str, float | None]]


class Written(NamedTuple):
    """Of a column that was read straight into numbers."""

    cells: Callable[[], Any]  # as the file has them, should they be needed after all
    mark: str | None  # its decimal mark, if it is text


@dataclass
class Table:
    """Cells are clean text, or floats where the file typed them. The index is the file's row.

    A column in ``written`` has plain numbers in place of its cells, and ``column`` gives those.
    """

    cells: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None
    missing: Any = ()  # more codes for a gap, as ``missing_codes`` takes them
    by_value: bool = True  # whether 99 matches 99.0, and a spreadsheet's errors are gaps
    apart: bool = False  # whether each cell is read by itself, with no vote on the decimal mark
    codes: set[str] = field(default_factory=set)  # columns that were judged to hold codes
    units: dict[str, str] = field(default_factory=dict)  # that were taken off a column's cells
    value_labels: ValueLabels = field(default_factory=dict)
    written: dict[str, Written] = field(default_factory=dict)
    sample: list[Any] | None = None  # each column's first cells, unless ``cells`` has them

    def column(self, name: str) -> pd.Series:
        if written := self.written.pop(name, None):
            cells = written.cells()
            self.cells[name] = pd.Series(cells, self.cells.index, cells.dtype)
        return self.cells[name]

    def has_a_cell_like(self, name: str, test: Callable[[str], object]) -> bool:
        """For codes that are written in digits, which no column of plain numbers has."""
        cells = () if name in self.written else self.cells[name].unique()
        return any(isinstance(cell, str) and test(cell) for cell in cells)

    def gaps(self, name: str) -> pd.Series:
        plain = self._plain_numbers(name)
        return self.labels(name) == "" if plain is None else plain.isna()

    def order(self, name: str) -> dict[str, float]:
        """Each label's code or place, where the file gives those. A bare number is its own."""
        if not (labels := self.value_labels.get(name)):
            return {}
        found = {each: i if code is None else code for i, (each, code) in enumerate(labels.items())}
        bare = (cell for cell in self.column(name).unique() if isinstance(cell, float))
        return found | {label(cell): cell for cell in bare}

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
        places, different = pd.factorize(self.column(name))
        spelled = np.array([label(cell) for cell in different], object)
        usual = text.spellings(spelled[np.argsort(-np.bincount(places), kind="stable")])
        absent = {""} if literal else self._absent(name, usual)
        usual |= dict.fromkeys(absent, "")
        return pd.Series([usual[each] for each in spelled]).take(places).set_axis(self.cells.index)

    def site_labels(self, name: str) -> pd.Series:
        """Among other names, "NA" is a fine one for a site."""
        labels, literal = self.labels(name), self.labels(name, literal=True)
        numbered = all(map(numbers.is_number, labels[labels != ""].unique()))
        if numbered or "na" in self._declared(name):
            return labels
        named_na = [each for each in literal.unique() if each.casefold() == "na"]
        return labels.mask(literal.isin(named_na), literal) if named_na else labels

    def units_in(self, name: str) -> Counter[str]:
        """How many cells have each unit after a number: "" for none, and "?" for other text."""
        found = Counter[str]()
        counts = self.column(name).astype(object).value_counts()
        for cell, count in counts.drop(list(self._absent(name, counts.index))).items():
            found[_measure(cell)[1]] += count
        return found

    def drop_unit(self, name: str, unit: str) -> None:
        """A cell in another unit stays as it is, and so is no number."""
        column = self.column(name).astype(object)
        measures = {cell: _measure(cell) for cell in column.unique()}
        bare = {c: number if has == unit else c for c, (number, has) in measures.items()}
        self.cells[name] = column.map(bare).astype(object)
        self.units[name] = unit

    def numbers(self, name: str, *, insist: bool = False) -> pd.Series | None:
        """The column as numbers, NaN where missing; ``None`` if it is mostly text."""
        if (plain := self._plain_numbers(name)) is not None:
            return plain
        places, different = pd.factorize(column := self.column(name))
        absent = self._absent(name, different)
        parsed = self._parsed(name, [cell for cell in different if cell not in absent])
        if on_a_scale := self._labels_on_a_scale(name, parsed, insist):
            parsed |= on_a_scale
        each = np.array([parsed.get(cell) for cell in different], float)
        values = pd.Series(each[places], column.index)
        bad = column[np.array([parsed.get(cell, 0) is None for cell in different], bool)[places]]
        if len(bad) > values.count() and not (insist or on_a_scale):
            return None
        if len(bad):
            raise self._no_number(name, bad, len(bad) > values.count())
        return values

    def _plain_numbers(self, name: str) -> pd.Series | None:
        """If the column was read as such, and its gaps can be told by their values."""
        if name not in self.written:
            return None
        values = self.cells[name]
        declared = self._declared(name)
        if declared and (self.written[name].mark == "," or not self.by_value):
            return None
        return values.mask(values.isin(self._codes(declared))) if declared else values

    def _labels_on_a_scale(self, name: str, parsed: dict[Any, Any], insist: bool) -> dict[Any, Any]:
        """The codes of labels such as "worst" for 10, where as many other values have none."""
        codes = self.value_labels.get(name, {})
        labelled = {c: codes[c] for c in parsed if c in codes and codes[c] is not None}
        if not (insist or 0 < len(labelled) <= len(parsed) - len(labelled)):
            return {}
        found = {cell: code for cell, code in labelled.items() if not _NO_ANSWER.search(cell)}
        if found and not insist:
            shown = listing(f"{code:g} ({cell})" for cell, code in found.items())
            log.warning("only some values of %s have labels, so all are numbers: %s", name, shown)
        return found

    def _no_number(self, name: str, bad: pd.Series, is_most: bool) -> ValueError:
        more = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        where = f"row {bad.index[0]} has {bad.iloc[0]!r}{more} in the column {name!r}"
        if is_most and text.is_date(str(bad.iloc[0])):
            return ValueError(
                f"{where}, which holds dates where numbers are needed; add a column with the days "
                "between two dates, such as from entry to the last visit, and use that"
            )
        if is_most and name not in self.units:
            return ValueError(f"{where}, which holds text where numbers are needed")
        unit = f" in {self.units[name]}" if name in self.units else ""
        return ValueError(
            f"{where}, which holds numbers{unit}; correct it, list it in data.missing=[...], or "
            "list the column in data.categorical=[...] or data.drop=[...]"
        )

    def _codes(self, declared: set[str]) -> set[float | None]:
        return {numbers.parse(each, ".") for each in declared if self.by_value} - {None}

    def _absent(self, name: str, cells: Iterable[Any]) -> set[Any]:
        """Those of a column's different cells that stand for a gap."""
        declared = self._declared(name)
        words = _MISSING | declared | (_ERRORS if self.by_value else set())
        codes = self._codes(declared)

        words |= {
            k.casefold() for k, code in self.value_labels.get(name, {}).items() if code in codes
        }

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
        first = self.sample or (self.cells[name].iloc[:SAMPLE] for name in self.cells)
        return {numbers.evidence(cells)[0] for cells in first} - {None}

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
