"""The columns as a codebook lists them. Nothing is learnt from the rows, but what it leaves out."""

import logging
from collections import Counter

import numpy as np
import pandas as pd

from decentral_torch.checks import at_site, differences, digest, listing
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables.disclosure import pooling, withholding
from decentral_torch.tables.disclosure.vocabulary import Vocabulary
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.agreement import LocalTables
from decentral_torch.tables.schema.codebook import Codebook, Entry
from decentral_torch.tables.schema.options import TableOptions

log = logging.getLogger(__name__)

CODEBOOK = Outgoing("checksums of the codebook", "announcement", exact=False)


class Listed(Vocabulary):
    remedy = "list the class in the codebook"

    def __init__(self, book: Codebook, target: str, options: TableOptions) -> None:
        columns = {
            key: {"name": e.name, "kind": "text" if e.categories else "number", "unit": e.unit}
            | {"codes": False}
            for key, e in book.items()
        }
        self._book = book
        self.remedy = "leave out init= to learn a new class" if options.earlier else self.remedy
        super().__init__({"": {"columns": columns}}, target, options)
        self.categories = {key: list(e.categories) for key, e in book.items() if e.categories}

    @classmethod
    def reach(cls, holders: LocalTables, options: TableOptions, federation: Federation) -> "Listed":
        first = next(iter(holders.values()))
        used = set(first.used())
        book = {key: e for key, e in (options.codebook or {}).items() if key in used}
        summed = [key for key, entry in book.items() if entry.column() is None]
        agreed = cls(book, first.target, options)
        if "" not in holders:
            names = listing([*(entry.name for entry in book.values()), *first.roles.used], 200)
            totals.declare(federation, CODEBOOK.detailed(f"used: {names}"), totals.ROWS)
            if agreed._is_controlled(holders):
                totals.declare(federation, *withholding.SENDS)
            if names := listing((book[key].name for key in summed), 200):
                what = f"only the count, sum and sum of squares of {names}"
                totals.declare(federation, pooling.MOMENTS.detailed(what))
        compare(book, list(holders), federation)
        agreed._rewrite(holders, federation)
        for site, holder in holders.items():
            for key in (key for key in book if key != first.target):
                _warn_of_gaps(site, book[key], holder.content(key, agreed.kinds[key]))
        moments = agreed._totals(holders, federation, [], summed)[1]
        found = {key: e.column() or agreed._scaled(key, moments[key]) for key, e in book.items()}
        if not agreed.may_classify:
            agreed.goal = found[first.target] or {}
        agreed.columns = {}
        for key, column in found.items():
            if column is None:
                agreed._drop(key, judge.CONSTANT)
            elif key != first.target:
                has_rest = "" in column.get("values", ())  # what any other value counts as
                agreed.columns[key] = column | {"rest": ""} if has_rest else column
        for key, reason in first.unused().items():
            agreed.reasons.setdefault(reason, []).append(first.names[key])
        return agreed

    def _too_varied(self, key: str, different: int) -> str | None:
        return None

    def _totalled(self) -> list[str]:
        return [key for key, entry in self._book.items() if entry.column() is None]

    def _classifies(self, different: int) -> bool:
        return bool(self._book[self._target].categories)

    def _known(self, key: str, content: pd.Series) -> pd.Series:
        return spelled(
            self.categories[key], content, "" if key == self._target else self._names[key]
        )

    def _screened(self, site: str, key: str, values: pd.Series, train: np.ndarray) -> pd.Series:
        entry = self._book[key]
        options = self._options
        if entry.range and len(far := values.index[~values.between(*entry.range) & values.notna()]):
            log.warning(
                "%srows %s are outside the codebook's range for %s, and are used as they are; "
                "data.missing=[...] makes a code a gap",
                *(at_site(site), listing(far), entry.name),
            )
        # Under privacy one row may not decide what becomes of others, and the noise hides them.
        is_exempt = not site or options.is_private or key == self._target
        is_exempt |= options.rules.disclosure_control  # which withholds such rows, if need be
        return (
            values if is_exempt or values[train].count() >= options.min_count else values * np.nan
        )


def check(book: Codebook, options: TableOptions) -> None:
    """That the command and the codebook say the same."""
    if options.earlier and text.fold(then := options.earlier["target"]["name"]) != text.fold(
        options.target
    ):
        raise ValueError(f"the run in init= had data.target={then}; repeat that")
    for key in ("target", "keep", "categorical"):
        for name in [options.target] if key == "target" else getattr(options, key):
            if (entry := book.get(text.fold(name))) is None:
                if options.earlier:  # which found no use for it
                    continue
                raise ValueError(
                    f"data.{key} names {name!r}, which the codebook lacks; add it there"
                )
            if key == "categorical" and not entry.categories:
                raise ValueError(f"{name!r} is in data.categorical, but a number in the codebook")
    classes = book[text.fold(options.target)].categories
    if "" in classes:
        raise ValueError("rows with no target are left out, so (missing) is no class")
    if options.task == ("regression" if classes else "classification"):
        kind = "categories" if classes else "a number"
        raise ValueError(
            f"the command asks for {options.task}, but the codebook's target is {kind}"
        )
    used = (entry for key, entry in book.items() if key not in map(text.fold, options.drop))
    if options.is_private and (open_ := [entry.name for entry in used if entry.column() is None]):
        raise ValueError(
            "privacy.epsilon does not cover a mean or a scale that is taken from the rows; give "
            f"{listing(open_)} a range in the codebook"
        )


def compare(book: Codebook, sites: list[str], federation: Federation) -> None:
    ours = {entry.name: f"checksum {digest(entry):08x}" for entry in book.values()}
    ours["the order of the columns"] = f"checksum {digest(list(book)):08x}"
    said = totals.announce(federation, "the codebook", dict.fromkeys(sites, ours), CODEBOOK)
    with totals.checked(federation):
        for site, theirs in said.items():
            if found := differences(ours, theirs, f"at {sites[0]}", f"at {site}"):
                raise ValueError(f"the sites' codebooks differ: {found}")


def spelled(values: list[str], labels: pd.Series, column: str = "") -> pd.Series:
    """As the codebook has them, or "". Each is judged by itself, whatever the other rows hold."""
    alike = Counter(map(str.casefold, values))
    folded = {value.casefold(): value for value in values if alike[value.casefold()] == 1}
    labels = labels.map({v: folded.get(v.casefold(), v) for v in labels.unique()})
    found = pd.Series(np.array([*values, ""], object)[codec.places(values, labels)], labels.index)
    if column and len(others := labels.index[(found == "") & (labels != "")]):
        what = f"{len(others)} values of {column} are not in the codebook"
        log.warning("%s, and count as missing: rows %s", what, listing(others))
    return found


def _warn_of_gaps(site: str, entry: Entry, content: pd.Series) -> None:
    if not (gaps := int(judge.gaps_in(content).sum())):
        return
    what = f"{at_site(site)}{gaps} gaps in {entry.name}"
    if len(entry.categories) > 1 and "" not in entry.categories:
        taken = (
            repr(entry.categories[0]) if len(entry.categories) == 2 else "none of its categories"
        )
        log.warning(
            "%s count as %s; list (missing) in the codebook to tell them apart", what, taken
        )
    elif entry.range and entry.mean is None:
        log.warning("%s get the middle of its range; give it a mean in the codebook", what)
