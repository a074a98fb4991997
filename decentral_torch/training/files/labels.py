"""``data.labels``: a table of file names, with one or several labels for each."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.cells import Table, as_list, label
from decentral_torch.tables.read.files import read_table
from decentral_torch.tables.schema import kinds
from decentral_torch.training.files import names

log = logging.getLogger(__name__)

TRAIN, VAL, TEST = range(3)
SIDES = dict.fromkeys(("train", "training"), TRAIN) | dict.fromkeys(("test", "testing"), TEST)
SIDES |= dict.fromkeys(("val", "valid", "validation"), VAL)
UNKNOWN = -1
_OF_FILES = ("file", "filename", "file name", "image", "image id", "image name", "path", "id")
_OF_LABELS = re.compile(r"(finding )?labels?|class(es)?|target|diagnosis|dx|tags|findings?")
_YES = {"1", "yes", "y", "true", "x"}
_NO = {"0", "no", "n", "false"}

Labels = dict[str, int]  # a row's classes. Each has 1, ``UNKNOWN``, or a count of pixels


class TableKeys(NamedTuple):
    """Those of ``data=image_folder``."""

    file: str | None = None
    target: Any = None
    multilabel: bool | None = None
    separator: str | None = None
    group: Any = None
    site_column: str | None = None
    reading: dict[str, Any] | None = None
    is_listed: bool = False  # a codebook has the classes, so no row may decide what another means


class LabelTable:
    """``places`` says which of the paths it lists, and the other lists go with that."""

    def __init__(self, path: Path, paths: Sequence[str], keys: TableKeys) -> None:
        self._path = path
        self._keys = keys
        self._table, file, found = _opened(path, paths, keys)
        site = keys.site_column and self._table.find(keys.site_column, "partition.column")
        side = self._side_column()
        group = self._group_column([name for name in self._table.cells if name not in (file, site)])
        targets = self._targets(
            [c for c in self._table.cells if c not in (file, site, side, group)]
        )
        self.columns = targets if len(targets) > 1 else None  # it says nothing of other labels
        self.is_multilabel = bool(keys.multilabel)
        labels = self._of_columns(targets) if self.columns else self._of_one_column(targets[0])
        log.info("Read %s, with the files in %r and the labels in %s", path, file, listing(targets))

        rows = self._rows(self._table.column(file).map(label), found, labels)
        self.places = found[rows].tolist()
        self.labels = labels[rows].tolist()
        self.groups = (
            self._table.labels(group)[rows].map(text.whole_code).tolist() if group else None
        )
        self.sites = self._table.site_labels(site)[rows].tolist() if site else None
        self.sides = [SIDES[s.casefold()] for s in self._table.labels(side)[rows]] if side else None
        if self.sites and "" in self.sites:
            raise ValueError(f"row {rows[self.sites.index('')]} of {path} has no {site}")
        if unlisted := sorted(set(range(len(paths))) - set(self.places)):
            shown = listing(paths[place] for place in unlisted)
            log.warning("%d images are not in %s, and are left out: %s", len(unlisted), path, shown)

    def _rows(self, cells: pd.Series, found: pd.Series, labels: pd.Series) -> list[int]:
        """The first that names each image. It gets the labels of any later ones."""
        if len(odd := cells[found == names.AMBIGUOUS]):
            raise ValueError(
                f"row {odd.index[0]} of {self._path} has {odd.iloc[0]!r}, which could be several "
                "files; give their folders and suffixes too"
            )
        if len(absent := cells[found == names.ABSENT]):
            shown = listing(f"{name or 'no name'} (row {row})" for row, name in absent.items())
            log.warning("%d files of %s are not there: %s", len(absent), self._path, shown)
        first: dict[int, int] = {}
        for row, place in found[found >= 0].items():
            if labels[row] != labels[earlier := first.setdefault(place, row)]:
                if self.columns or not self._keys.multilabel:
                    advice = "" if self.columns else ", or give data.multilabel=true to use both"
                    raise ValueError(
                        f"rows {earlier} and {row} of {self._path} give {cells[row]!r} different "
                        f"labels; keep one{advice}"
                    )
                labels.at[earlier] = labels[earlier] | labels[row]
        return list(first.values())

    def _side_column(self) -> str | None:
        for name in self._table.cells:
            if text.fold(name) in ("split", "set", "subset", "partition"):
                values = {each.casefold() for each in self._table.labels(name).unique()}
                if values <= SIDES.keys():
                    return str(name)
        return None

    def _group_column(self, others: list[str]) -> str | None:
        if (given := self._keys.group) is not None:
            return (
                None
                if str(given).lower() in ("none", "false")
                else self._table.find(given, "data.group")
            )
        for name in filter(kinds.may_name_people, others):
            if kinds.names_people(name, self._table.labels(name)):
                log.info("  %s is data.group; data.group=none turns that off", name)
                return name
        return None

    def _targets(self, others: list[str]) -> list[str]:
        if given := as_list(self._keys.target):
            return [self._table.find(name, "data.target") for name in given]
        others = [name for name in others if not re.match(r"unnamed: \d|index$", text.fold(name))]
        named = [name for name in others if _OF_LABELS.fullmatch(text.fold(name))]
        if len(others) == 1 or len(named) == 1:
            return named or others
        flags = _YES | _NO | {"", "-1"}
        odd = {name: (cells := self._flags(name))[~cells.isin(flags)] for name in others}
        why = [f"{n!r} has {v.iloc[0]!r} on row {v.index[0]}" for n, v in odd.items() if len(v)]
        if others and not why:
            return others
        raise ValueError(
            f"say which columns of {self._path} have the labels, with data.target=[...]; it has "
            f"{listing(self._table.cells, 30)}"
            + (f". Not all are 0 or 1, since {why[0]}" if why else "")
        )

    def _flags(self, name: str, literal: bool = False) -> pd.Series:
        cells = self._table.labels(name, literal=literal)
        return cells.map({each: text.whole_code(each).casefold() for each in cells.unique()})

    def _of_columns(self, targets: list[str]) -> pd.Series:
        flags = pd.DataFrame({name: self._flags(name) for name in targets})
        for name in targets:
            if len(odd := flags[name][~flags[name].isin(_YES | _NO | {""})]):
                raise ValueError(
                    f"row {odd.index[0]} of {self._path} has {odd.iloc[0]!r} for {name!r}, and one "
                    f"of several labels is 0 or 1; data.missing=[{odd.iloc[0]}] makes it unknown"
                )
        is_unknown = flags == ""
        if not flags.isin(_NO).any(axis=None):  # only what is there was marked
            is_unknown &= pd.DataFrame({name: self._flags(name, True) != "" for name in targets})
        if gaps := int(is_unknown.sum().sum()):
            log.warning(
                "%d labels of %s are unknown, and count in no loss or score", gaps, self._path
            )
        values = flags.isin(_YES).astype(int).mask(is_unknown, UNKNOWN)
        self.is_multilabel = self._keys.multilabel is not False
        found = [
            {n: v for n, v in zip(targets, row, strict=True) if v} for row in values.values.tolist()
        ]
        return self._checked(pd.Series(found, flags.index, object))

    def _of_one_column(self, name: str) -> pd.Series:
        cells = self._table.labels(name).map(text.whole_code)
        different = cells.unique().tolist()
        present = [each for each in different if each]
        if not present:
            raise ValueError(f"the column {name!r} of {self._path} has no labels")
        if all(map(numbers.is_number, present)) and any("." in each for each in present):
            raise ValueError(f"the column {name!r} has fractions, and a label is a class")
        separator = self._keys.separator or self._separator(different)
        parts = {each: _split(each, separator) for each in different}
        usual = text.spellings(part for each in parts.values() for part in each)
        found = {each: {usual[part]: 1 for part in own} for each, own in parts.items()}
        if self._keys.multilabel is None and not self._keys.is_listed:
            self.is_multilabel = any(len(each) > 1 for each in found.values())
        return self._checked(pd.Series([found[each] for each in cells], cells.index, object))

    def _separator(self, cells: list[str]) -> str | None:
        """A comma may also be part of one class's name, and then its parts do not recur."""
        if self._keys.multilabel is False:
            return None
        if self.is_multilabel or self._keys.is_listed:
            return "[|;,]" if self.is_multilabel else "[|]"
        for separator in ("[|]", "[;]", "[,]", "(?<=[0-9]) (?=[0-9])"):
            parts = [_split(cell, separator) for cell in cells]
            counts = Counter(part for own in parts for part in set(own))
            several = [own for own in parts if len(own) > 1]
            if several and (
                separator != "[,]" or any(min(map(counts.__getitem__, own)) > 1 for own in several)
            ):
                return separator
        return None

    def _checked(self, labels: pd.Series) -> pd.Series:
        several = (row for row, own in labels.items() if len(own) > 1 or UNKNOWN in own.values())
        if not self.is_multilabel and (row := next(several, None)) is not None:
            raise ValueError(
                f"row {row} of {self._path} has not one class, but {listing(labels[row])}; give "
                "data.multilabel=true"
            )
        return labels


def _split(cell: str, separator: str | None) -> list[str]:
    """pandas saves a list as ['a', 'b']."""
    if is_list := cell[:1] + cell[-1:] == "[]":
        cell = cell[1:-1]
    pattern = "," if is_list else separator
    if pattern and len(pattern) == 1:
        pattern = re.escape(pattern)
    parts = re.split(pattern, cell) if pattern else [cell]
    return [part for each in parts if (part := each.strip(" '\"" if is_list else " "))]


def _opened(path: Path, paths: Sequence[str], keys: TableKeys) -> tuple[Table, str, pd.Series]:
    """The table, its column of files, and each row's place among the paths."""
    index = names.Index(paths)
    first: ValueError | None = None
    # A known heading tells the header from a title above it.
    for landmark in [keys.file] if keys.file else [*as_list(keys.target)[:1], *_OF_FILES]:
        try:
            table = read_table(path, str(landmark), every_row=True, **(keys.reading or {}))
            is_blank_or_header = (table.cells == "") | (table.cells == table.cells.columns)
            table.cells = table.cells[~is_blank_or_header.all(axis=1)]
            file = table.find(keys.file, "data.file") if keys.file else _file_column(table, index)
            if index.find([file]) != [names.ABSENT] and names.is_image(file):
                raise ValueError(f"{path} has no header; name its columns with data.columns=[...]")
            found = pd.Series(index.find(table.column(file).map(label).tolist()), table.cells.index)
            if (found == names.ABSENT).all():
                raise ValueError(f"no cell of {path} names one of the images, such as {paths[0]}")
            return table, file, found
        except ValueError as error:
            first = first or error
    assert first
    raise first


def _file_column(table: Table, index: names.Index) -> str:
    """Files may be named by numbers, which a column of labels or a row's number has too."""

    def fit(name: str) -> tuple[bool, bool, int]:
        cells = table.column(name).map(label).unique()[:500].tolist()
        count = len(set(index.find(cells)) - {names.ABSENT})
        is_named = text.fold(name) in _OF_FILES or bool(
            re.search("file|image|img|path", text.fold(name))
        )
        return any(map(names.is_image, cells)), count > 0 and is_named, count

    return str(max(table.cells, key=fit))
