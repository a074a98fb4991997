"""Each site's table, as an expression reads it. Nothing here leaves the site."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.tables.read import sources as files
from decentral_torch.tables.read.cells import Table
from decentral_torch.tables.read.files import read_table
from decentral_torch.tables.read.text import whole_code
from decentral_torch.tables.schema.roles import EVENTS
from decentral_torch.tables.schema.site_table import site_files

# The readers' advice names the trainer's keys.
_ADVICE = {
    r"correct it, list it in data\.missing=.*": "correct it, list it under `missing`, or list "
    "the column under `levels`",
    r"data\.(sheet|delimiter|decimal|encoding)=?": r"--\1 ",
    r"data\.columns(=\[\.\.\.\])?": "`header`",
    r"; check data\.path": "",
    r"^unknown column '.*": r'\g<0>. A category goes in "quotes"',
}


class Source:
    """``site`` is empty for one table with no sites' column."""

    def __init__(self, site: str, table: Table, rows: Any = slice(None)) -> None:
        self.site = site
        self._table = table
        self._rows = rows
        self.lines = table.cells.index.to_numpy()[rows]  # each row's number in the file

    def __len__(self) -> int:
        return len(self.lines)

    def named(self, name: str) -> str:
        """As the file spells it."""
        return self._table.find(name)

    def labels(self, name: str) -> np.ndarray:
        labels = self._table.labels(self.named(name)).iloc[self._rows]
        return labels.map({each: whole_code(each) for each in labels.unique()}).to_numpy(object)

    def numbers(self, name: str) -> np.ndarray:
        found: Any = self._table.numbers(self.named(name), insist=True)
        return np.asarray(found.to_numpy(float)[self._rows])

    def holds_text(self, name: str) -> bool:
        return self._table.numbers(self.named(name)) is None

    def truths(self, name: str) -> np.ndarray:
        labels = self.labels(name)
        known = {each: EVENTS.get(each.casefold()) for each in set(labels)} | {"": np.nan}
        if odd := sorted(each for each, truth in known.items() if truth is None):
            example = odd[0] if odd[0].isdigit() else f'"{odd[0]}"'
            raise ValueError(
                f"{name} has {listing(map(repr, odd), 3)}, where 1 and 0 or yes and no are "
                f"needed; say which value counts, as in {name} == {example}"
            )
        return np.array([known[each] for each in labels], float)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        with _reading(self.site):
            yield


def read(
    rows: Any, site: str | None, site_column: str | None, landmark: str, **how: Any
) -> list[Source]:
    """A real ``site`` has its own rows. ``landmark`` is a column that tells where the header is."""
    is_path = isinstance(rows, str | Path)
    if site is None and is_path and files.is_folder(rows):
        rows = site_files(Path(rows).expanduser())
    if site is None and isinstance(rows, Mapping):
        return [read(rows[name], str(name), None, landmark, **how)[0] for name in sorted(rows)]
    with _reading(site or ""):
        table = read_table(rows, landmark, **how)
        if site is not None or site_column is None:
            return [Source(site or "", table)]
        labels = table.site_labels(table.find(site_column, "site_column")).to_numpy(str)
        if len(absent := table.cells.index[labels == ""]):
            raise ValueError(f"{site_column} is empty in rows {listing(absent)}; give each a site")
    return [Source(str(name), table, np.flatnonzero(labels == name)) for name in np.unique(labels)]


@contextmanager
def _reading(site: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        text = str(error)
        for pattern, words in _ADVICE.items():
            text = re.sub(pattern, words, text)
        raise ValueError(f"at {site}: {text}" if site else text) from None
