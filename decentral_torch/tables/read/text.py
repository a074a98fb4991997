"""From a file's bytes to rows of clean cells. Every text file is read through here."""

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterable

from decentral_torch.tables.read.sources import OpenFile

log = logging.getLogger(__name__)

DELIMITERS = ("\t", ";", ",", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1b\x7f\u200b\u200e\u200f\u2060\ufeff]")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- .]+[^\W\d]{3,9}[- .]+\d{2,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})([ T,].*)?"
)

Row = tuple[int, list[str]]  # the line that it starts on, and its cells


def read_text(file: OpenFile, encoding: str | None, group: str, apart: bool = False) -> str:
    """``group`` is the config group whose keys the messages name.

    With ``apart``, a line that is UTF-8 is read so, whatever the others are.
    """
    raw = file.data
    guess = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(str(guess or "utf-8"))
    except LookupError:
        raise ValueError(f"unknown encoding {guess!r}; set {group}.encoding=cp1252, say") from None
    except UnicodeDecodeError as error:
        if guess is None and _mostly_utf8(raw):
            row = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{file.name} is UTF-8, but for a stray byte on row {row}; correct it, or set "
                f"{group}.encoding="
            ) from None
        text = _as_western(raw) if guess is None else ""
        if not text:
            raise ValueError(
                f"{file.name} is not {guess or 'UTF-8 or Western'} text; name its code page with "
                f"{group}.encoding=, such as cp1250, cp1251 or shift_jis"
            ) from None
        log.warning(
            "%s is not UTF-8, so it was read as cp1252; %s.encoding= changes that", file.name, group
        )
        text = "".join(map(_decoded, raw.splitlines(keepends=True))) if apart else text
    if "\x00" in text.rstrip("\x00"):
        raise ValueError(f"{file.name} is not a text file; save it as CSV")
    return text.lstrip("\ufeff").rstrip("\x00\x1a").replace("\r\n", "\n").replace("\r", "\n")


def as_utf8(file: OpenFile, encoding: str | None, group: str) -> bytes:
    """The same text as ``read_text`` gives, with no copy of a file that is UTF-8 already."""
    raw = file.data
    if encoding is None and _marked_encoding(raw) is None and (raw.isascii() or _is_utf8(raw)):
        return raw
    return read_text(file, encoding, group).encode()


def _is_utf8(raw: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(raw), 1 << 20):
            decoder.decode(raw[start : start + (1 << 20)], start + (1 << 20) >= len(raw))
    except UnicodeDecodeError:
        return False
    return True


def declared_delimiter(text: str, delimiter: str | None, group: str) -> tuple[str, str | None]:
    """The delimiter from the config or from Excel's ``sep=`` line, and the text without it."""
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text = text[hint.end() :]
        delimiter = delimiter or hint[1]
    named = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    if delimiter is not None and len(delimiter := named.get(delimiter, str(delimiter))) != 1:
        raise ValueError(f"{group}.delimiter must be one character, tab, space, comma or semicolon")
    return text, delimiter


def split_rows(text: str, delimiter: str, empty_from: float = math.inf) -> list[Row]:
    """The rows, without their empty cells at the end. An empty one counts if it has so many."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    # Split at a delimiter that it lacks, a wide row is one long cell.
    usual_limit = csv.field_size_limit(max(csv.field_size_limit(), _longest_line(text)))
    try:
        for raw in reader:
            if reader.line_num > line and _swallows_rows(raw, delimiter, rows):
                raise csv.Error("a quotation mark is never closed")
            whole = "".join(raw)
            is_clean = whole.isascii() and whole.isprintable() and " " not in whole
            cells = raw[:] if is_clean else [clean(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells or len(raw) >= empty_from:
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"row {line} cannot be read ({error}); check its quotation marks"
        ) from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows


def _longest_line(text: str) -> int:
    return max(map(len, io.StringIO(text)), default=0)


def clean(cell: str) -> str:
    """Without stray spaces or invisible marks, and with each accent spelled one way."""
    if cell.isascii() and cell.isprintable():
        return " ".join(cell.split()) if " " in cell else cell
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


def fold(name: object) -> str:
    """The form in which two names are compared."""
    return clean(str(name).replace("_", " ").replace("\u2019", "'")).casefold()


def sameness(value: str) -> str:
    """Equal for values that differ only in letter case. Codes such as Aa and AA stay apart."""
    folded = unicodedata.normalize("NFKC", value).casefold()
    return folded if len(folded) > 2 or folded == "no" else value


def is_date(value: str) -> bool:
    return bool(_DATE.fullmatch(value))


def whole_code(value: str) -> str:
    """pandas writes the code 7 as 7.0, if its column has a gap."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", value)


def bare_code(value: str) -> str:
    """A spreadsheet also turns the code 02139 into 2139."""
    return re.sub(r"^0+(?=\d+$)", "", whole_code(value))


def spellings(values: Iterable[str]) -> dict[str, str]:
    """Each value's usual spelling: the first of those that are the same."""
    usual: dict[str, str] = {}
    return {value: usual.setdefault(sameness(value), value) for value in values}


def _swallows_rows(cells: list[str], delimiter: str, before: list[Row]) -> bool:
    """Whether the lines inside a quoted cell look like rows of the table, and not like prose."""
    recent = [row for _, row in before[-20:]]
    width = max(map(len, recent), default=0)

    def is_a_row(line: str) -> bool:
        if len(parts := line.split(delimiter)) < width:
            return False
        if len(recent) < 2:  # there is only the header to go by
            return f"{delimiter} " not in f"{line} "
        pairs = (pair for row in recent for pair in zip(map(clean, parts), row, strict=False))
        return any(a and (a == b or all(map(_NUMBER.fullmatch, (a, b)))) for a, b in pairs)

    inner = [line for cell in cells for line in cell.split("\n")[1:-1] if line]
    return width > 1 and bool(inner) and all(map(is_a_row, inner))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    start = raw[:2000]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 8 > start[1 - offset :: 2].count(0):
            return name
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    return declared[1].decode() if declared and b"utf" not in declared[1].lower() else None


def _mostly_utf8(raw: bytes) -> bool:
    wide = re.findall("[^\x00-\x7f]", raw.decode("utf-8", "replace"))
    return 2 * wide.count("\ufffd") <= len(wide)


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252")


def _as_western(raw: bytes) -> str:
    """The text in Windows' Western code page, or nothing if it is plainly another script."""
    try:
        text = raw.decode("cp1252")
    except UnicodeError:
        return ""
    return "" if re.search("[\x80-\uffff]{4}", text) else text
