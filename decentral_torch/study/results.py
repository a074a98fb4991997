"""``Study``: all that a plan found, and its files."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from decentral_torch import escaping
from decentral_torch.checks import listing
from decentral_torch.disk import atomically, writing
from decentral_torch.study import report
from decentral_torch.study.findings import Finding

_VERSION = 1
_SUFFIXES = ("", ".balance", ".by_site", ".own")
_PLAIN = re.compile(r"-?(0|[1-9]\d{0,9})(\.\d{0,4}[1-9])?|\((intercept|all|other)\)")


@dataclass
class Study:
    """It is the same at every site, but for ``own_warnings`` and ``own_estimates``.

    Attributes:
        flow: for each analysis, the rows read, those left out by cause, and those analysed.
        failed: the reason, for each analysis that has no result.
    """

    title: str
    min_count: int
    sites: list[str]
    flow: pd.DataFrame
    causes: list[str]  # for withholding rows
    is_open: bool  # whether one person holds all the rows, and has turned the rules off
    findings: dict[str, Finding] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    pending: list[str] = field(default_factory=list)

    @property
    def results(self) -> dict[str, dict[str, Any]]:
        """By analysis, as in ``results.json``."""
        found = {
            n: each.numbers | {"warnings": self._warnings(each)}
            for n, each in self.findings.items()
        }
        found |= {name: {"error": why} for name, why in self.failed.items()}
        return {name: _finite(each) | {"version": _VERSION} for name, each in found.items()}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By the name of its file, such as ``main`` or ``main.balance``."""
        each = ((n, *pair) for n, found in self.findings.items() for pair in found.tables.items())
        return {f"{name}.{suffix}" if suffix else name: table for name, suffix, table in each}

    @property
    def withheld(self) -> int:
        return int(self.flow["rows"][self.flow["step"].str.startswith("withheld")].head(1).sum())

    @property
    def warnings(self) -> list[str]:
        found = [f"{name} failed: {why}" for name, why in self.failed.items()]
        if self.pending:
            found.append(f"the study has not finished: {listing(self.pending)} are still to come")
        if self.withheld:
            found.append(
                f"{self.withheld:,} rows were withheld from every analysis, since a total would "
                f"rest on under {self.min_count} rows, for {'; '.join(self.causes[:8])}. "
                "Merge rare categories, or give the analyses the same rows"
            )
        if len(self.sites) == 2 and not self.is_open:
            found.append("with two sites, each can work out the other's share of every total")
        return found + [
            f"{n}: {w}" for n, each in self.findings.items() for w in self._warnings(each)
        ]

    @property
    def own_warnings(self) -> list[str]:
        """Of this site's rows, and so in no report."""
        each = () if self.is_open else self.findings.items()
        return [f"{name}: {warning}" for name, found in each for warning in found.own_warnings]

    @property
    def own_estimates(self) -> dict[str, pd.DataFrame]:
        """For each ``by_site``, those of the sites whose rows are here."""
        each = {name: found.own_estimates for name, found in self.findings.items()}
        return {name: table for name, table in each.items() if table is not None}

    def analysed(self, name: str) -> int:
        return int(self.flow["rows"][self.flow["analysis"] == name].iloc[-1])

    def html(self) -> str:
        return report.page(self.title, self._opening(), self.warnings, self.flow, self.findings)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """An earlier run's tables of these analyses are removed, so that none is taken for new."""
        folder = Path(folder).expanduser()
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        tables = {"flow": self.flow, **self.tables}
        if not self.is_open:
            tables |= {f"{name}.own": table for name, table in self.own_estimates.items()}
        files = {f"{name}.csv": _csv(table) for name, table in tables.items()}
        files["results.json"] = json.dumps(self.results, indent=1, allow_nan=False).encode()
        files["report.html"] = self.html().encode()
        for name, content in files.items():
            with atomically(folder / name) as file:
                file.write(content)
        for name in self.flow["analysis"].unique():
            for stale in {f"{name}{suffix}.csv" for suffix in _SUFFIXES} - files.keys():
                (folder / stale).unlink(missing_ok=True)

    def _warnings(self, finding: Finding) -> list[str]:
        return finding.warnings + (finding.own_warnings if self.is_open else [])

    def _opening(self) -> str:
        """Of the methods."""
        words = "The rows were one table."
        if self.sites:
            words = f"The rows are those of {len(self.sites)} sites: {listing(self.sites, 30)}."
        if self.min_count > 1:
            words += (
                " Every figure follows from totals over the sites, under rules by which no total "
                f"may rest on fewer than {self.min_count} of the other sites' rows. They withheld "
                f"{self.withheld:,} rows."
            )
        return words

    def __repr__(self) -> str:
        return f"Study({listing(self.findings)}, with {len(self.warnings)} warnings)"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv(table: pd.DataFrame) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(table.columns)
    writer.writerows(map(_cell, line) for line in table.itertuples(index=False))
    # Without the mark, Excel reads accents in a code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # a spreadsheet shows a plain number as it is
        return value if _PLAIN.fullmatch(value) else escaping.as_text(value)
    if math.isnan(value):
        return ""
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else float(value)
