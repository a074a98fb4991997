"""``Encoded``: a table's rows as numbers, with all that was decided on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

MAX_CLASSES = 25_000


@dataclass
class Gaps:
    """Among the rows that this process read, unless they ``are_of_all_sites``."""

    left_out: int = 0
    filled: dict[str, int] = field(default_factory=dict)  # in each column's training rows
    are_of_all_sites: bool = False
    # The rows left out, by the first column that they lack. Sites do not add these up.
    causes: dict[str, int] = field(default_factory=dict)


@dataclass(kw_only=True)
class Facts:
    """What is known of some rows, beyond their numbers."""

    encoding: dict[str, Any] = field(default_factory=dict)
    # For "count", y's columns are the count and the exposure; for "survival", time, event and site.
    task: str | None = None
    groups: np.ndarray | None = None  # each training row's patient
    weights: np.ndarray | None = None  # each training row's, for Newton's method
    start: np.ndarray | None = None  # and the time after which it is at risk
    gaps: Gaps = field(default_factory=Gaps)
    # Where each site has a source of its own: all sites' training and held-out rows, counted.
    site_rows: dict[str, tuple[int, int]] | None = None
    min_count: int = 0  # a rehearsal shows no site's scores on fewer rows
    withheld: int = 0  # by disclosure control, over all sites
    warnings: list[str] = field(default_factory=list)
    is_screened: bool = False  # whether disclosure control has passed the rows for a regression
    coefficients: int = 0  # the most that a linear model can have, as far as that control knew


@dataclass
class Encoded(Facts):
    """The rows that are here. ``encoding["features"]`` names the columns of ``x``.

    Numbers are standardised, and so is a ``y`` that is no class, count or time.
    """

    x: Tensor
    y: Tensor
    held_out: np.ndarray  # marks rows, which had no part in the encoding
    sites: np.ndarray | None  # each row's
    classes: list[str] | None
    validation: np.ndarray | None = None  # marks those of them that are no test rows


def check_classes(count: int) -> None:
    if count < 2:
        raise ValueError("the data has only one class, so there is nothing to learn")
    if count > MAX_CLASSES:
        raise ValueError(f"the data has {count:,} classes, over the limit of {MAX_CLASSES:,}")
