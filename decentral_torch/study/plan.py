"""``Plan``: the file that all sites share, read and checked before any row is."""

import re
from typing import Any

from decentral_torch import disclosure
from decentral_torch.checks import unknown
from decentral_torch.study.entries import Entries
from decentral_torch.study.expressions import key_of
from decentral_torch.study.kinds import KINDS
from decentral_torch.study.kinds.analysis import Analysis, condition
from decentral_torch.tables.read import text as texts

_VERSION = "1"
_KEYS = ("version", "title", "min_count", "site_column", "site_effects", "where", "analyses")
_KEYS_OF_COLUMNS = ("header", "missing", "levels", "reference")
_MOST_ANALYSES = 100
_TAKEN = re.compile(r"(?i)flow|con|nul|prn|aux|(com|lpt)\d")  # by the study, and by Windows


class Plan:
    """``levels`` and ``references`` go by a column's folded name."""

    def __init__(self, plan: Any) -> None:
        self.entries = entries = Entries.read(plan)
        with entries.at("version"):
            if entries.optional("version", str) not in (None, _VERSION):
                raise ValueError("this plan is of a later release; upgrade decentral-torch")
        entries.allow((*_KEYS, *_KEYS_OF_COLUMNS), "key of a plan")
        self.title = entries.optional("title", str) or "Study report"
        self.min_count = entries.optional("min_count", _count) or disclosure.MIN_COUNT
        self.site_column = entries.optional("site_column", str)
        self.where = entries.optional("where", condition)
        self.header = entries.listed("header", str) if "header" in entries else None
        self.missing = self._missing()
        levels, references = entries.within("levels"), entries.within("reference")
        self.levels = {texts.fold(name): _levels(levels, name) for name in levels.values}
        self.references = {texts.fold(n): references.text(n, str) for n in references.values}
        self.analyses = self._analyses(entries.flag("site_effects") is not False)
        used = set(map(texts.fold, self.columns))
        for given in (levels, references):
            for name in (name for name in given.values if texts.fold(name) not in used):
                with given.at(name):
                    raise unknown("column of the analyses", name, self.columns)

    @property
    def columns(self) -> list[str]:
        """All that it reads."""
        filters = [self.where, *(each.where for each in self.analyses)]
        needs = [need.expression for each in self.analyses for need in each.needs]
        named = (name for each in (*needs, *filters) if each for name in each.columns)
        return list(dict.fromkeys(named))

    def _missing(self) -> Any:
        if isinstance(codes := self.entries.values.get("missing"), Entries):
            return {name: codes.listed(name, str) for name in codes.values}
        return self.entries.listed("missing", str) if "missing" in self.entries else ()

    def _analyses(self, site_effects: bool) -> list[Analysis]:
        given = self.entries.within("analyses")
        with self.entries.at("analyses"):
            if not 0 < len(given.values) <= _MOST_ANALYSES:
                raise ValueError(f"a plan needs `analyses`, and up to {_MOST_ANALYSES} of them")
        found: list[Analysis] = []
        for name in given.values:
            with given.at(name):
                is_taken = name.casefold() in (each.name.casefold() for each in found)
                if is_taken or _TAKEN.fullmatch(name) or not re.fullmatch(r"\w[\w -]{0,59}", name):
                    raise ValueError(
                        f"{name!r} cannot name an analysis, and so a file; use letters, digits, - "
                        "and _, and a name that is not `flow` or another's"
                    )
            entries = given.within(name)
            kind = KINDS[entries.text("kind", _kind)]
            entries.allow(("kind", "where", *kind.keys), f"key of {name}")
            with given.at(name):
                found.append(kind(name, entries, site_effects))
        return found


def _kind(name: str) -> str:
    if name not in KINDS:
        raise unknown("kind", name, KINDS)
    return name


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,5}", text):
        raise ValueError(f"min_count must be a whole number from 1, and is {text!r}")
    return int(text)


def _levels(entries: Entries, name: str) -> list[str]:
    levels = entries.listed(name, str)
    with entries.at(name):
        if "" in levels or len(set(map(key_of, levels))) < len(levels):
            raise ValueError(f"a level of {name} is empty, or is listed twice")
    return levels
