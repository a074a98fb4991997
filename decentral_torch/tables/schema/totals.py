"""What data sources do where each site has its own rows, and may share only totals."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from decentral_torch import disclosure
from decentral_torch.checks import MAX_SITES, listing
from decentral_torch.federation import Federation, Outgoing

log = logging.getLogger(__name__)

FEW_ROWS = 10
MIN_COUNT = disclosure.MIN_COUNT
ROWS = Outgoing("its numbers of training and held-out rows", "announcement", exact=False)


def announce(federation: Federation, topic: str, words: Any, outgoing: Outgoing) -> dict[str, Any]:
    with federation.sending(outgoing):
        return federation.announce(topic, words)


def declare(federation: Federation, *outgoing: Outgoing) -> None:
    """What all sites send alike, which a rehearsal says once."""
    federation.declare(*outgoing, site=federation.site or "Each site")


def at_each(holders: Mapping[str, Any], work: Callable[[Any], Any]) -> dict[str, Any]:
    """An error names its site."""
    found = {}
    for site, holder in holders.items():
        try:
            found[site] = work(holder)
        except ValueError as error:
            raise ValueError(f"at {site}: {error}" if site else str(error)) from None
    return found


def as_pairs(site_rows: Mapping[str, Any]) -> dict[str, tuple[int, int]] | None:
    """Each site's training and held-out rows, as it announced them."""
    return {site: (int(train), int(held)) for site, (train, held) in site_rows.items()} or None


def check_count(sites: int, folder: object) -> None:
    if not 1 <= sites <= MAX_SITES:
        raise ValueError(f"{folder} holds {sites} sites' data; it needs 1 to {MAX_SITES}")


def warn_if_few(site: str, rows: int, thin: Iterable[str] = ()) -> None:
    if rows < FEW_ROWS:
        log.warning("%s trains on only %d rows, too few for totals to hide them", site, rows)
    elif names := list(thin):
        log.warning("%s has only one or two values in %s; totals reveal them", site, listing(names))


class Moments(NamedTuple):
    rows: float
    total: float
    squares: float  # about the mean


def moments(values: np.ndarray) -> Moments:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = float(((values - values.mean()) ** 2).sum()) if len(values) else 0.0
        return Moments(len(values), float(values.sum()), squares)


def pooled(parts: Iterable[list[float]]) -> tuple[float, float, float]:
    """The count, the mean, and the sum of squares about it."""
    parts = [part for part in parts if part[0]]
    count = sum(part[0] for part in parts)
    mean = math.fsum(part[1] for part in parts) / count if count else 0.0
    return count, mean, math.fsum(m2 + n * (total / n - mean) ** 2 for n, total, m2 in parts)


@contextmanager
def checked(federation: Federation) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError) as error:
        if federation.size == 1:
            raise
        raise ValueError(f"a site's totals are misshapen ({error!r}); compare releases") from error
