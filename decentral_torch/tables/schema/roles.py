"""The columns of a row that are not encoded as predictors: its event, weight or patient, say."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.tables.read import text
from decentral_torch.tables.read.cells import Table, as_list, label
from decentral_torch.tables.schema import diagnostics, kinds, positive
from decentral_torch.tables.schema.analysis import ROLES, Analysis
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.splits import numbered_repeats

log = logging.getLogger(__name__)

EVENTS = dict.fromkeys(("0", "no", "n", "false"), 0.0) | dict.fromkeys(
    ("1", "yes", "y", "true"), 1.0
)


class Roles:
    """``others`` are the columns that may be taken for a patient's key."""

    def __init__(
        self,
        source: Table,
        options: TableOptions,
        target: str,
        site: str | None,
        others: Sequence[str],
    ) -> None:
        analysis = options.analysis
        self.gaps: dict[str, pd.Series] = {}  # in the columns that a row cannot do without
        self.warnings: list[str] = []
        self.reasons: dict[str, str] = {}
        self.used: list[str] = []  # those that go into the model
        self.second = self.group = self.prose = self.weights = self.start = None
        if analysis.second is not None:
            role = ROLES[str(analysis.task)]
            if (name := source.find(analysis.second, f"data.{role}")) in (target, site):
                raise ValueError(f"data.{role} must be a column of its own, and not {name!r}")
            self.second = _second(source, name, analysis)
            self.used = [name]
            self.gaps[name] = source.gaps(name)
            if analysis.events:
                self.warnings += diagnostics.of_event_codes(source.labels(name), name, self.second)
            self.reasons[name] = f"as it is the {role}"
        if options.prose is not None:
            if (name := source.find(options.prose, "data.text")) in (target, site):
                raise ValueError(f"data.text must be a column of its own, and not {name!r}")
            self.prose = source.column(name).astype(object).map(label)
            self.used = [name]
            self.gaps[name] = self.prose == ""
            self.reasons[name] = "as it is the text"
        if options.weights is not None:
            name, self.weights = self._numbers(source, options.weights, "weights", (target, site))
            _require(self.weights, self.weights > 0, name, "a weight must be above 0")
        if options.start is not None:
            name, self.start = self._numbers(source, options.start, "start", (target, site))
            is_late = self.start >= source.numbers(target, insist=True)
            _require(self.start, ~is_late, name, f"a start must be before the row's {target}")
        others = [each for each in others if each not in self.used]
        names = [source.find(each, "data.group") for each in as_list(analysis.group or None)]
        may_guess = analysis.group is None and options.rules.patients and not options.is_private
        if may_guess and (key := _repeated_key(source, others, site)):
            log.info("  %s recurs, so it is data.group; data.group=none turns that off", key)
            names = [key]
        if names:
            self.group = _numbered(_patients(source, names))
            self.reasons |= {n: "as it groups the rows" for n in names if n != target}
        if names and site is not None and site not in names:
            self.warnings += diagnostics.of_shared_keys(
                self.group, source.labels(site), names, site
            )
        self._group_names = names

    def _numbers(
        self, source: Table, given: str, key: str, taken: Sequence[str | None]
    ) -> tuple[str, pd.Series]:
        if (name := source.find(given, f"data.{key}")) in (*taken, *self.used):
            raise ValueError(f"data.{key} must be a column of its own, and not {name!r}")
        self.used.append(name)
        self.gaps[name] = source.gaps(name)
        self.reasons[name] = f"as it is data.{key}"
        return name, source.numbers(name, insist=True)

    def keys(self, source: Table) -> pd.Series:
        """What decides each row's side of a split: its patient, or else its own cells."""
        rows = zip(*map(source.column, source.cells), strict=True)
        contents = ("\t".join(map(label, row)).encode() for row in rows)
        keys = pd.Series(numbered_repeats(contents), source.cells.index, object)
        if not self._group_names:
            return keys
        patients = _patients(source, self._group_names).map(text.sameness)
        return patients.map(str.encode).where(patients != "", keys)


def _second(source: Table, name: str, analysis: Analysis) -> pd.Series:
    """Each row's exposure, or its event as 0 or 1. NaN is a gap."""
    if analysis.task == "count":
        values: pd.Series = source.numbers(name, insist=True)
        _require(values, values > 0, name, "an exposure must be above 0")
        return values
    labels = source.labels(name).map(text.whole_code)
    different = [value for value in labels.unique() if value]
    if analysis.events:
        if absent := positive.unnamed(different, analysis.events):
            log.warning("data.positive names %s, which no row has for %s", listing(absent), name)
        return labels.map(
            dict(zip(different, positive.sides_of(different, analysis.events), strict=True))
        )
    if odd := [value for value in different if value.casefold() not in EVENTS]:
        codes = source.value_labels.get(name, {})
        if all(codes.get(value) in (0, 1) for value in different):
            return labels.map(codes).astype(float)
        raise ValueError(
            f"the column {name!r} has {listing(map(repr, odd))}, so say which of its values are "
            "events with data.positive=[...]"
        )
    return labels.str.casefold().map(EVENTS)


def check_target(values: pd.Series, name: str, analysis: Analysis) -> None:
    if analysis.task == "count":
        _require(
            values, (values >= 0) & (values % 1 == 0), name, "a count is a whole number from 0"
        )
    elif analysis.task:
        _require(values, values >= 0, name, "a time cannot be negative")


def _require(values: pd.Series, holds: pd.Series, name: str, rule: str) -> None:
    if len(bad := values[~holds & values.notna()]):
        raise ValueError(
            f"row {bad.index[0]} has {bad.iloc[0]:g} in the column {name!r}, and {rule}; correct "
            f"it, or make it a gap with data.missing={{{name}:[{bad.iloc[0]:g}]}}"
        )


def _repeated_key(source: Table, names: Sequence[str], site: str | None) -> str | None:
    """Of the columns that tell people apart and recur, the one with the fewest values."""
    found = {}
    for name in filter(kinds.may_name_people, names):
        keys = source.labels(name).loc[lambda labels: labels != ""]
        if not keys.is_unique and kinds.names_people(name, keys):
            places = source.column(site).loc[keys.index] if site else pd.Series(0, keys.index)
            # Sites that each number their rows from 1 share keys, but no patients.
            is_everywhere = keys.value_counts().max() == places.nunique()
            if not is_everywhere or pd.concat([keys, places], axis=1).duplicated().any():
                found[name] = keys.nunique()
    return min(found, key=found.__getitem__, default=None)


def _patients(source: Table, names: Sequence[str]) -> pd.Series:
    """Each row's key, from one column or several; "" if a part is missing."""
    first, *rest = (source.labels(name).map(text.whole_code) for name in names)
    for part in rest:
        first = (first + "\t" + part).where((first != "") & (part != ""), "")
    return first


def _numbered(labels: pd.Series) -> pd.Series:
    """Numbered from 0. A row with no key is alone."""
    codes = pd.factorize(labels.where(labels != ""))[0]
    return pd.Series(np.where(codes < 0, len(codes) + np.arange(len(codes)), codes), labels.index)
