"""The disclosure rules across a whole plan. A row that is withheld is in no analysis.

Any two analyses' totals can be subtracted. So the rows are parted by which analyses they are in,
and each part must pass as if its own totals were sent.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from decentral_torch import disclosure
from decentral_torch.checks import listing
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds.analysis import Analysis, Model

_AT_ONCE = 256  # parts, before those that no site has are left out

Rows = Mapping[Analysis, np.ndarray]
Parts = dict[tuple[int, ...], np.ndarray]  # by their side of each division


class Screening:
    """``causes`` and ``refused`` are the same at every site."""

    def __init__(self, joint: Joint, wanted: Rows) -> None:
        self._joint = joint
        self._wanted = dict(wanted)
        self.kept = np.ones(len(joint.site), bool)
        self.causes: list[str] = []
        self.refused: dict[Analysis, str] = {}
        steps = self._each_model, self._each_part, self._described, self._differences
        passed = 0
        while joint.is_guarded and passed < len(steps):
            self._has_changed = False
            steps[0]()
            steps = *steps[1:], steps[0]
            passed = 0 if self._has_changed else passed + 1

    @property
    def _rows(self) -> Rows:
        return {a: rows & self.kept for a, rows in self._wanted.items() if a not in self.refused}

    def _withhold(self, rows: np.ndarray, causes: Iterable[str]) -> None:
        self.kept &= ~rows
        for cause in causes:
            self._has_changed = True
            self.causes += [] if cause in self.causes else [cause]

    def _screen(self, rows: np.ndarray, model: Model, is_a_fit: bool, where: str) -> None:
        joint = self._joint
        whole = disclosure.LocalRows(model.columns, None, model.time)
        marks = [rows & (joint.site == site) for site in range(len(joint.names))]
        family = model.family if is_a_fit else None
        found = disclosure.screen(
            joint.seats, list(map(whole.of, marks)), family, model.site_effects
        )
        withheld = rows.copy()
        withheld[rows] = ~np.concatenate(found.kept)
        self._withhold(withheld, (f"{cause} {where}" for cause in found.causes))

    def _each_model(self) -> None:
        for analysis in self._rows:
            try:
                for model in analysis.models():
                    self._screen(self._rows[analysis], model, True, f"in {analysis.name}")
            except ValueError as error:  # too few rows, which all sites learn together
                self.refused[analysis] = str(error)
                self._has_changed = True

    def _described(self) -> None:
        """A gap is no cause here, since a count is all that it gives."""
        for analysis in (each for each in self._rows if not each.models() and each.summed()):
            rows, joint = self._rows[analysis], self._joint
            columns = []
            for variable in analysis.summed():
                own = joint.by_site(np.where(rows, variable.values, np.nan))
                columns.append(
                    disclosure.Column(variable.name, np.concatenate([*map(_filled, own)]))
                )
            self._screen(rows, Model(columns, "", False), False, f"in {analysis.name}")

    def _each_part(self) -> None:
        """The parts themselves, and in each the rows that have a number, or one that is not 0."""
        rows = self._rows
        divisions = []
        for analysis, marks in rows.items():
            by = analysis.groups()
            side = np.where(marks, np.nan_to_num(by.values) + 1 if by else 1, 0)
            divisions.append((side, 1 + len(by.levels or ()) if by else 2))
        summed = {analysis: {v.name: v for v in analysis.summed()} for analysis in rows}
        cells = []
        for sides, part in self._parts(divisions).items():
            inside = [analysis for analysis, side in zip(rows, sides, strict=True) if side]
            where = _where(inside, [analysis for analysis in rows if analysis not in inside])
            cells.append((f"a few rows, or a small group of them, {where}", part))
            for name, variable in {n: v for a in inside for n, v in summed[a].items()}.items():
                present = part & variable.is_there
                cause = f"a few values of {name} {where}"
                cells += (cause, present), (cause, present & (variable.values != 0))
        joint = self._joint
        is_thin = joint.are_thin(cell for _, cell in cells)
        for (cause, cell), thin in zip(cells, is_thin, strict=True):
            if thin:
                counts = np.bincount(joint.site[cell], minlength=len(joint.names))
                self._withhold(cell & (counts < joint.min_count)[joint.site], [cause])

    def _differences(self) -> None:
        """Two regressions' totals give those of the rows between them, for the shared columns."""
        rows = {analysis: marks for analysis, marks in self._rows.items() if analysis.models()}
        if len(rows) < 2:
            return
        used = {a: {c.name: c for model in a.models() for c in model.columns} for a in rows}
        for sides, part in self._parts([(marks, 2) for marks in rows.values()]).items():
            inside = [analysis for analysis, side in zip(rows, sides, strict=True) if side]
            outside = [analysis for analysis in rows if analysis not in inside]
            names = {name for analysis in outside for name in used[analysis]}
            shared = {n: c for analysis in inside for n, c in used[analysis].items() if n in names}
            if not shared:
                continue
            where = _where(inside, outside)
            try:
                self._screen(part, Model([*shared.values()], "least_squares", False), True, where)
            except ValueError:
                self._withhold(part, [f"too few rows for their columns {where}"])

    def _parts(self, divisions: Sequence[tuple[np.ndarray, int]]) -> Parts:
        """Those that some site has rows in. A division gives each row's side, and their number."""
        parts: Parts = {(): self.kept}
        for sides, count in divisions:
            parts = self._occurring(parts) if len(parts) * count > _AT_ONCE else parts
            parts = {
                (*key, i): rows & (sides == i) for key, rows in parts.items() for i in range(count)
            }
        return {sides: rows for sides, rows in self._occurring(parts).items() if any(sides)}

    def _occurring(self, parts: Parts) -> Parts:
        counts = self._joint.counts_by_site(parts.values())
        occurs = self._joint.seats.anywhere([each > 0 for each in counts])
        return {key: parts[key] for key, is_there in zip(parts, occurs, strict=True) if is_there}


def _where(inside: list[Analysis], outside: list[Analysis]) -> str:
    if not outside:
        return "in all the analyses"
    return f"in {listing(_names(inside), 3)} and not in {listing(_names(outside), 3)}"


def _names(analyses: list[Analysis]) -> Iterator[str]:
    return (each.name for each in analyses)


def _filled(values: np.ndarray) -> np.ndarray:
    is_there = ~np.isnan(values)
    return np.where(is_there, values, np.median(values[is_there]) if is_there.any() else 0)
