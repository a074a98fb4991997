"""The rows that are here, read for a plan: who is in which analysis, and why the rest are not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.federation import Outgoing
from decentral_torch.study.design import Variables
from decentral_torch.study.entries import Entries
from decentral_torch.study.expressions import Expression, key_of
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds.analysis import Analysis
from decentral_torch.study.plan import Plan
from decentral_torch.study.sources import Source
from decentral_torch.study.variables import OUTLINE, Readings
from decentral_torch.tables.read import text as texts

FLOW = Outgoing("its numbers of rows read and left out")


class Cohort:
    """Making one finds every fault in a site's own rows, and sends nothing.

    Attributes:
        wanted: marks each analysis's rows, before any is withheld.
    """

    def __init__(self, plan: Plan, sources: Sequence[Source]) -> None:
        self._plan = plan
        self._sources = sources
        self._passes = self._test(plan.where, plan.entries)
        self._chosen: dict[Analysis, np.ndarray] = {}
        self.wanted: dict[Analysis, np.ndarray] = {}
        self._readings: dict[str, Readings] = {}
        self._users: dict[str, Analysis] = {}  # the first to read each
        for analysis in plan.analyses:
            self._chosen[analysis] = self._test(analysis.where, analysis.entries)
            with analysis.entries.at():
                self._read(analysis)

    def outlines(self) -> dict[str, dict[str, list[str]]]:
        """What each site here says of the variables, in the rows that some analysis wants."""
        ends = np.cumsum([len(source) for source in self._sources])[:-1]
        found: dict[str, dict[str, list[str]]] = {source.site: {} for source in self._sources}
        for key, readings in self._readings.items():
            users = (rows for a, rows in self.wanted.items() if key in (n.key for n in a.needs))
            with self._users[key].entries.at():
                for place, rows in enumerate(np.split(np.any(list(users), 0), ends)):
                    own = readings.outline(place, rows, self._plan.min_count)
                    found[self._sources[place].site][key] = own
        return found

    def values(self) -> Iterator[np.ndarray]:
        """All that the totals depend on."""
        yield from (self._passes, *self._chosen.values())
        yield from (np.ascontiguousarray(e) for each in self._readings.values() for e in each.each)

    def agree(self, joint: Joint) -> Variables:
        said = joint.announce("the columns", self.outlines(), OUTLINE)
        found = {}
        for key, readings in self._readings.items():
            reference = self._plan.references.get(key.partition(" ")[2])
            with self._users[key].entries.at():
                found[key] = readings.agreed({s: own[key] for s, own in said.items()}, reference)
        self._check_categories(joint)
        return found

    def flow(self, joint: Joint, kept: np.ndarray) -> pd.DataFrame:
        """For each analysis, the rows read are those of all its other steps together."""
        cells = []
        for analysis in self._plan.analyses:
            left = np.ones(len(kept), bool)
            cells.append((analysis.name, "read", left))
            for cause, is_out in self._causes(analysis, kept):
                cells.append((analysis.name, cause, left & is_out))
                left = left & ~is_out
            cells.append((analysis.name, "analysed", left))
        counts = joint.count((cell for *_, cell in cells), FLOW).tolist()
        lines = [[name, step, n] for (name, step, _), n in zip(cells, counts, strict=True)]
        lines = [line for line in lines if line[2] or line[1] in ("read", "analysed")]
        return pd.DataFrame(lines, columns=["analysis", "step", "rows"])

    def lines(self, rows: np.ndarray) -> dict[str, list[Any]]:
        """For each site here that has some, those rows' numbers in its file."""
        ends = np.cumsum([len(source) for source in self._sources])[:-1]
        pairs = zip(self._sources, np.split(rows, ends), strict=True)
        return {source.site: source.lines[own].tolist() for source, own in pairs if own.any()}

    def _causes(self, analysis: Analysis, kept: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Withheld rows come before an analysis's own causes, in which they would stand out."""
        yield from _of_a_filter(self._plan.where, self._passes)
        yield "withheld by the disclosure rules", ~kept
        yield from _of_a_filter(analysis.where, self._chosen[analysis])
        for need in analysis.required:
            yield f"no value for {need.expression.text}", self._readings[need.key].gaps

    def _read(self, analysis: Analysis) -> None:
        for need in analysis.needs:
            if need.key not in self._readings:
                self._readings[need.key] = Readings(need, self._sources, self._plan.levels)
                self._users[need.key] = analysis
        rows = (self._passes == 1) & (self._chosen[analysis] == 1)
        for need in analysis.required:
            rows &= ~self._readings[need.key].gaps
        for need in analysis.needs:
            self._readings[need.key].check(rows)
        analysis.check(self._readings, rows)
        self.wanted[analysis] = rows

    def _test(self, where: Expression | None, entries: Entries) -> np.ndarray:
        """1 where a row passes, and NaN where a gap leaves that open."""
        found = []
        for source in self._sources:
            with entries.at("where"), source.blamed():
                found.append(where.truths(source) if where else np.ones(len(source)))
        return np.concatenate(found)

    def _check_categories(self, joint: Joint) -> None:
        """A misspelt category would select no rows, or all of them, in silence."""
        plan = self._plan
        used = [(plan.where, plan.entries), *((each.where, each.entries) for each in plan.analyses)]
        used += [(need.expression, each.entries) for each in plan.analyses for need in each.needs]
        compared = [(*pair, entries) for e, entries in used if e for pair in e.compared]
        if not compared:
            return
        flags = []
        for source in self._sources:
            labels = {name: set(map(key_of, set(source.labels(name)))) for name, _, _ in compared}
            flags.append(np.array([key_of(word) in labels[name] for name, word, _ in compared]))
        for (name, word, entries), occurs in zip(
            compared, joint.seats.anywhere(flags), strict=True
        ):
            listed = plan.levels.get(texts.fold(name), [])
            if not (occurs or key_of(word) in map(key_of, listed)):
                has = f"its levels are {listing(listed)}" if listed else "check its spelling"
                with entries.at("where"):
                    raise ValueError(f"no row at any site has {word!r} for {name}; {has}")


def _of_a_filter(where: Expression | None, passes: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if where:
        yield f"not {where.text}", passes == 0
        yield f"unknown whether {where.text}", np.isnan(passes)
