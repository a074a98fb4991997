"""Users' text for a spreadsheet or a Markdown viewer, written so that it stays text."""

import re
from typing import Any

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"(?i)[\W\d_]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d[\d\W]*$"
)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# An underscore inside a word begins no emphasis.
_MARKUP = re.compile(r"[\\`*<>\[\]|&~$]|(?<![^\W_])_|_(?![^\W_])")


def as_text(cell: str) -> str:
    """For a name, which must not become a number or a date either."""
    return f"'{_after_semicolons(cell)}" if _NOT_TEXT.match(cell) else _after_semicolons(cell)


def as_value(cell: Any) -> Any:
    """For a setting or a result, which may be a number but never a formula."""
    if cell is None or isinstance(cell, int | float) or _NUMBER.fullmatch(text := str(cell)):
        return cell
    return f"'{_after_semicolons(text)}" if _FORMULA.match(text) else _after_semicolons(text)


def in_markdown(text: str) -> str:
    return _MARKUP.sub(lambda mark: f"\\{mark[0]}", " ".join(text.split()))


def as_code(text: str) -> str:
    """A Markdown span that no backtick in the text can end."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    room = " " * (len(fence) > 1)
    return f"{fence}{room}{' '.join(text.split())}{room}{fence}"


def _after_semicolons(cell: str) -> str:
    """In some countries a semicolon parts the cells."""
    return re.sub(r";(?=\s*[\"=+\-@])", ";'", cell)
