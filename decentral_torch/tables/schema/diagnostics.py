"""Signs that a table that reads well does not mean what the command takes it to.

Each gives warnings, which are made from the rows that are here and from totals that were already
sent. None of them leaves a site.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from decentral_torch.checks import listing
from decentral_torch.numbering import numbered
from decentral_torch.tables.read import text
from decentral_torch.tables.read.cells import Table
from decentral_torch.tables.schema.encoding import Column

_START = re.compile(r"(?i)start|entry|begin|^t(ime)?[ _]?0$")
_FEW_ROWS = 20
_FAR_MEAN, _FAR_SPREAD = 3, 5  # in the other sites' standard deviations


def of_intervals(source: Table, target: str, times: pd.Series) -> Iterator[str]:
    """A column of starts is never after the time. It is named so, or repeats the row before."""
    for name in source.cells.columns.drop(target):
        try:
            starts = source.numbers(name)
        except ValueError:
            continue
        if starts is None or not (starts > 0).any() or (starts > times).any():
            continue
        later = starts > 0
        follows = (starts == times.shift())[later].mean() > 0.9 and starts.nunique() > 5
        if follows or _START.search(name):
            yield (
                f"the rows may be intervals from {name} to {target}, but each is taken to be at "
                f"risk from time 0, which biases every hazard ratio; give data.start={name}"
            )


def of_event_codes(labels: pd.Series, name: str, events: pd.Series) -> Iterator[str]:
    codes = labels.map(text.whole_code)
    if set(codes) - {""} == {"1", "2"} and set(codes[events == 1]) == {"1"}:
        yield (
            f"{name} has only the codes 1 and 2, and 1 is taken as the event; where there is no "
            "0, it usually means that 1 is censored and 2 is the event"
        )


def of_shared_keys(
    patients: pd.Series, sites: pd.Series, names: Sequence[str], site: str
) -> Iterator[str]:
    places = sites.groupby(patients).nunique()
    if 2 * (shared := int((places > 1).sum())) > len(places):
        yield (
            f"{shared:,} values of {listing(names)} occur at several sites, and each is taken for "
            f"one patient; if sites number their own, give data.group=[{','.join([site, *names])}]"
        )


def of_units(
    columns: Sequence[Column],
    contents: Sequence[pd.Series],
    sites: np.ndarray,
    train: np.ndarray,
    rows: int,
) -> Iterator[str]:
    """Each site here against the rest of all ``rows``, whose means and scales the columns have."""
    names, places = numbered(sites[train])
    own = np.bincount(places, minlength=len(names))
    rest = np.maximum(rows - own, 1)
    for column, content in zip(columns, contents, strict=True):
        if column["kind"] != "number" or content.iloc[:10_000].nunique() == 2:
            continue
        centre, scale = column["mean"], column["scale"]
        z = (content.fillna(column["fill"]).to_numpy()[train] - centre) / scale
        sums, squares = (np.bincount(places, each, len(names)) for each in (z, z * z))
        mean = sums / own
        theirs = -sums / rest
        spread = np.sqrt((squares / own - mean**2).clip(0))
        usual = np.sqrt(((rows - squares) / rest - theirs**2).clip(0))
        is_far = (abs(mean - theirs) > _FAR_MEAN * usual) | (spread > _FAR_SPREAD * usual)
        # Where the rest are all alike, the column is a trait of the sites.
        is_far &= (np.minimum(own, rest) >= _FEW_ROWS) & (usual > 1e-6)
        for i in np.flatnonzero(is_far)[:3]:
            yield (
                f"at {names[i]}, {column['name']} is {centre + scale * mean[i]:.3g} ± "
                f"{scale * spread[i]:.2g}, and elsewhere {centre + scale * theirs[i]:.3g} ± "
                f"{scale * usual[i]:.2g}; check its unit, and any code for a gap"
            )
