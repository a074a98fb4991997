"""A run's ``curves.csv``: a row for each evaluation, in full precision."""

import csv
import io
from pathlib import Path
from typing import Any

from decentral_torch.disk import atomically, writing

FILE = "curves.csv"
Point = dict[str, float]


def columns(score: str) -> list[str]:
    scores = [form.format(score) for form in ("{}", "mean_agent_{}", "worst_agent_{}")]
    costs = ["steps", "rounds", "bytes", "simulated_seconds"]
    return [*costs, *scores, "loss", "test_loss", "consensus_error", "distance", "val_loss"]


def read(folder: Path) -> list[Point]:
    """Without the empty cells, or a last row that a crash cut short."""
    if not (path := folder / FILE).is_file():
        return []
    whole_lines = path.read_text(encoding="utf-8").split("\n")[:-1]
    try:
        rows = csv.DictReader(whole_lines)
        return [{key: _number(cell) for key, cell in row.items() if cell} for row in rows]
    except (TypeError, ValueError):  # it was saved anew, in another form
        return []


def _number(cell: str) -> float:
    return int(cell) if cell.isdecimal() else float(cell)


class Writer:
    def __init__(self, folder: Path, score: str, step: int) -> None:
        """The rows after ``step`` are of a run that crashed since its last checkpoint."""
        self._path = folder / FILE
        self._columns = columns(score)
        self._kept = [point for point in read(folder) if 0 < point.get("steps", 0) <= step]
        self._is_begun = False

    def add(self, metrics: dict[str, Any]) -> None:
        if self._is_begun:
            with writing(self._path), self._path.open("ab") as file:
                file.write(self._lines([metrics]))
            return
        # A finished run that is resumed scores its last step again.
        earlier = [point for point in self._kept if point["steps"] < metrics["steps"]]
        header = dict(zip(self._columns, self._columns, strict=True))
        with atomically(self._path) as file:
            file.write(self._lines([header, *earlier, metrics]))
        self._is_begun = True

    def _lines(self, rows: list[dict[str, Any]]) -> bytes:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(row.get, self._columns) for row in rows)
        return text.getvalue().encode()
