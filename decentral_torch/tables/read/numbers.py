"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}
_DECORATION = re.compile(r" ?[$€£¥₹%] ?|^'")


def parse(cell: object, decimal: str) -> float | None:
    """The cell's finite value, or ``None`` if it is no number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) and math.isfinite(cell) else None
    factor = 1.0
    if not _PATTERNS[decimal].fullmatch(cell):
        factor = 0.01 if cell.endswith("%") else 1.0
        cell = _DECORATION.sub("", cell).replace("\u2212", "-")
        if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
            cell = "-" + cell[1:-1]
        if not _PATTERNS[decimal].fullmatch(cell):
            return None
    value = float(cell.translate(_PLAIN[decimal])) * factor
    return value if math.isfinite(value) else None


def is_number(cell: object) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def evidence(cells: Iterable[object]) -> tuple[str | None, str | None]:
    """The decimal mark that the cells call for, if any, and one cell that reads either way."""
    votes = 0
    ambiguous = None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = parse(cell, "."), parse(cell, ",")
            if point is not None and comma is not None:
                ambiguous = cell
            else:
                votes += (point is not None) - (comma is not None)
                if abs(votes) > 100:
                    break
    return ("." if votes > 0 else "," if votes < 0 else None), ambiguous


def checked_decimal(decimal: str | None, group: str) -> str | None:
    marks = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
    if decimal not in marks:
        raise ValueError(f"{group}.decimal must be point or comma, got {decimal!r}")
    return marks[decimal]


def settle(cell: str, delimiter: str | None, where: str, group: str) -> str:
    """The mark for a file whose only clue is a cell like 1.234."""
    if "." in cell and delimiter != ";":
        return "."
    raise ValueError(
        f"{cell!r} in {where} could be {parse(cell, '.'):g} or {parse(cell, ','):g}; "
        f"set {group}.decimal=point or {group}.decimal=comma"
    )
