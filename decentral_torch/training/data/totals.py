"""What data sources do where each site has its own rows, and may share only totals."""

import json
import logging
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import MAX_SITES, listing
from decentral_torch.training.data.dataset import Dataset, Details, held_out, split

log = logging.getLogger(__name__)

FEW_ROWS = 10


class Others(NamedTuple):
    """This process is ``site``. ``pool`` sends its value on a topic, and gives every site's."""

    site: str
    pool: Callable[[str, Any], dict[str, Any]]


def share(others: Others | None, topic: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Every site's value, by sorted name. Without ``others``, all are simulated here."""
    if others is None:
        return {site: json.loads(json.dumps(values[site])) for site in sorted(values)}
    return others.pool(topic, values[others.site])


def check_count(sites: int, folder: object) -> None:
    if not 1 <= sites <= MAX_SITES:
        raise ValueError(f"{folder} holds {sites} sites' data; it needs 1 to {MAX_SITES}")


def own_held_out(site: str, rows: int, fraction: float, seed: int) -> np.ndarray:
    return held_out(np.zeros(rows), fraction, [seed, zlib.crc32(site.encode())])


def warn_if_few(site: str, rows: int, thin: Iterable[str] = ()) -> None:
    if rows < FEW_ROWS:
        log.warning("%s trains on only %d rows, too few for totals to hide them", site, rows)
    elif names := list(thin):
        log.warning("%s has only one or two values in %s; totals reveal them", site, listing(names))


def moments(values: np.ndarray) -> list[float]:
    """The count, the sum, and the sum of squares about the mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = float(((values - values.mean()) ** 2).sum()) if len(values) else 0.0
        return [len(values), float(values.sum()), squares]


def pooled(parts: Iterable[list[float]]) -> tuple[float, float, float]:
    """The count, the mean, and the sum of squares about it."""
    parts = [part for part in parts if part[0]]
    count = sum(part[0] for part in parts)
    mean = math.fsum(part[1] for part in parts) / count if count else 0.0
    return count, mean, math.fsum(m2 + n * (total / n - mean) ** 2 for n, total, m2 in parts)


def joined(
    parts: Mapping[str, tuple[Tensor, Tensor, np.ndarray]],
    site_rows: Mapping[str, Any],
    classes: list[str] | None,
    encoding: dict[str, Any],
) -> Dataset:
    """From the ``x``, ``y`` and held-out marks of each site that is here."""
    xs, ys, marks = zip(*(parts[site] for site in sorted(parts)), strict=True)
    site_of, test = np.repeat(sorted(parts), list(map(len, ys))), np.concatenate(marks)
    details = Details(
        sites=site_of[~test],
        test_sites=site_of[test if test.any() else ~test],
        site_rows={site: (int(train), int(held)) for site, (train, held) in site_rows.items()},
        encoding=encoding,
    )
    return split(torch.cat(xs), torch.cat(ys), test, classes=classes, details=details)


@contextmanager
def at(site: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"at {site}: {error}") from None


@contextmanager
def checked(others: Others | None) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError) as error:
        if others is None:
            raise
        raise ValueError(
            f"some site's totals are misshapen ({error!r}); compare releases"
        ) from error
