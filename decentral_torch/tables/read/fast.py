"""The rows of a large text file, read by pyarrow once a sample has shown its format.

It gives up on anything that the careful reader would treat specially, such as a blank line, a
short row or a note at the end. A column that is not all plain numbers is handed on as its
different cells, which are then judged one by one as ever.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from decentral_torch.tables.read import numbers, text

_GAPS = ("", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "?", ".", "-")
_PLAIN = re.compile(r"[-+]?[\d.,eE+-]+")
_CODED = pa.dictionary(pa.int32(), pa.string())
_BLOCK = 1 << 20  # bytes


class Body(NamedTuple):
    """The lines under the header."""

    data: bytes
    start: int  # of the first, in ``data``
    end: int
    lines: int
    delimiter: str
    width: int

    @classmethod
    def of(cls, data: bytes, after: int, delimiter: str, width: int) -> "Body | None":
        """``after`` so many lines. ``None`` if the two readers could split it differently."""
        start = 0
        end = len(data)
        for _ in range(after):
            start = data.find(b"\n", start) + 1
        while end and data[end - 1] in b"\r\n":
            end -= 1
        has_lone_returns = b"\r" in data and data.count(b"\r") != data.count(b"\r\n")
        # Spaces before a quotation mark are skipped by the careful reader alone.
        spaced = (f'{before} "'.encode() for before in (delimiter, "\n", " "))
        is_spaced = b'"' in data and (
            data.startswith(b" ", start) or any(s in data for s in spaced)
        )
        if has_lone_returns or is_spaced or b"\0" in data or b"\x1a" in data[-2:]:
            return None
        if delimiter == " " or not delimiter.isascii() or not (after == 0 or 0 < start < end):
            return None
        return cls(data, start, end, data.count(b"\n", start, end) + 1, delimiter, width)

    @property
    def last_line(self) -> str:
        start = max(self.start, self.data.rfind(b"\n", 0, self.end) + 1)
        return self.data[start : self.end].decode()

    def columns(self, marks: list[str | None]) -> list[Any] | None:
        """Numbers with NaN for gaps, where a column has a mark; or else a ``Categorical``."""
        values = {i: np.empty(self.lines) for i, mark in enumerate(marks) if mark is not None}
        chunks: dict[int, list[Any]] = {i: [] for i in range(self.width) if i not in values}
        done = 0
        try:
            for batch in self._batches(
                {i: pa.string() if i in values else _CODED for i in range(self.width)}
            ):
                for i in list(values):
                    if (found := _numbers(batch[i], str(marks[i]))) is None:
                        del values[i]
                    else:
                        values[i][done : done + len(batch)] = found
                for i, own in chunks.items():
                    own.append(batch[i])
                done += len(batch)
        except pa.ArrowInvalid:
            return None
        if done != self.lines:  # a blank line, or a cell of several lines
            return None
        coded = {i: _categorical(own) for i, own in chunks.items()}
        return [
            values[i] if i in values else coded[i] if i in coded else self.cells(i)
            for i in range(self.width)
        ]

    def cells(self, place: int) -> pd.Categorical:
        """A column as it is written."""
        return _categorical([batch[0] for batch in self._batches({place: _CODED})])

    def _batches(self, types: dict[int, Any]) -> Iterator[Any]:
        names = {str(i): kind for i, kind in types.items()}
        yield from csv.open_csv(
            pa.BufferReader(pa.py_buffer(self.data)[self.start : self.end]),
            csv.ReadOptions(column_names=list(map(str, range(self.width))), block_size=_BLOCK),
            csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=b'"' in self.data),
            csv.ConvertOptions(column_types=names, include_columns=list(names), check_utf8=False),
        )


def decimal_mark(sample: list[str], given: str | None) -> str | None:
    """For a column that begins with plain numbers; "" if those are whole. Otherwise ``None``."""
    cells = set(sample).difference(_GAPS)
    if not all(map(_PLAIN.fullmatch, cells)):
        return None
    voted, ambiguous = numbers.evidence(cells)
    if ambiguous and not (given or voted):
        return None
    return given or voted or ""


def may_be_plain(cell: str) -> bool:
    return cell in _GAPS or bool(_PLAIN.fullmatch(cell))


def _numbers(cells: Any, mark: str) -> np.ndarray | None:
    """``None`` unless each is a gap, or a number that has no other reading."""
    allowed = np.zeros(256, bool)
    allowed[list(f"0123456789eE+-{mark}".encode())] = True
    if b" " in _bytes(cells)[1].tobytes():
        cells = pc.ascii_trim(cells, " ")
    if (is_gap := pc.is_in(cells, pa.array(_GAPS))).true_count:
        filled = cells.filter(pc.invert(is_gap))
    else:
        filled = cells
    offsets, data = _bytes(filled)
    if not allowed[data].all():
        return None
    starts = offsets[:-1][(np.diff(offsets) > 1) & (data[offsets[:-1]] == ord("0"))]
    if (data[starts + 1] - ord("0") < 10).any():  # 02139 may be a code
        return None
    try:
        found = pc.cast(
            pc.replace_substring(filled, ",", ".") if mark == "," else filled, pa.float64()
        )
    except pa.ArrowInvalid:
        return None
    values = np.full(len(cells), np.nan)
    values[~is_gap.to_numpy(zero_copy_only=False)] = found = found.to_numpy()
    return values if np.abs(found).max(initial=0) < 1e15 else None  # or so may a long one


def _bytes(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts and the last one ends, and the bytes of all."""
    _, offsets, data = cells.buffers()
    if not len(cells) or data is None:
        return np.zeros(len(cells) + 1, int), np.zeros(0, np.uint8)
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    return starts - starts[0], np.frombuffer(data, np.uint8)[starts[0] : starts[-1]]


def _categorical(chunks: list[Any]) -> pd.Categorical:
    """Cells that are equal once they are clean become one category."""
    whole = pa.chunked_array(chunks, _CODED).unify_dictionaries().combine_chunks()
    cleaned = np.array([text.clean(cell) for cell in whole.dictionary.to_pylist()], object)
    places, different = pd.factorize(cleaned)
    return pd.Categorical.from_codes(places[whole.indices.to_numpy()], pd.Index(different, object))
