"""What one analysis found, as numbers for files and as text for the report."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from decentral_torch.fits import Test


class Shown(NamedTuple):
    caption: str
    rows: list[list[str]]  # the heading first


class Figure(NamedTuple):
    caption: str
    pixels: np.ndarray


@dataclass
class Finding:
    """All is the same at every site, but for ``own_warnings`` and ``own_estimates``."""

    title: str
    numbers: dict[str, Any] = field(default_factory=dict)  # for results.json
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by a suffix of its name
    parts: list[Shown | Figure | str] = field(default_factory=list)  # of the report, in order
    methods: str = ""
    warnings: list[str] = field(default_factory=list)
    own_warnings: list[str] = field(default_factory=list)
    own_estimates: pd.DataFrame | None = None


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return ""
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:#.{digits}g}" if value else "0"


def chance(p_value: float) -> str:
    return "" if math.isnan(p_value) else "<0.001" if p_value < 1e-3 else f"{p_value:.3f}"


def in_words(test: Test) -> str:
    p_value = chance(test.p_value)
    relation = p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"
    return f"χ² = {test.statistic:.2f} on {test.df} df, p {relation}"


def plain(test: Test | None) -> dict[str, float] | None:
    return test._asdict() if test else None
