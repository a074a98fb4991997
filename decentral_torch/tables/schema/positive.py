"""``data.positive``: a target's values, sorted into two classes."""

import logging
from collections.abc import Sequence
from typing import Any

from decentral_torch.checks import listing
from decentral_torch.tables.read import numbers, text

log = logging.getLogger(__name__)

# YAML reads a bare yes or no as one of these.
_WORDS = {True: ("true", "yes", "on", "1"), False: ("false", "no", "off", "0")}
_MOST_NAMED = 5


def two_classes(
    name: str, values: Sequence[str], wanted: Sequence[Any], are_all: bool = True
) -> tuple[list[str], list[int]]:
    """The negative and the positive class's names, and the class of each of the values.

    Unless they ``are_all``, rows may have other values too.
    """
    matches = {str(each): _matching(values, each) for each in wanted}
    side_of = dict(zip(values, sides_of(values, wanted), strict=True))
    negative, positive = ([value for value in values if side_of[value] == k] for k in (0, 1))
    if are_all and not (positive and negative):
        fault = "all" if positive else "none"
        raise ValueError(
            f"data.positive={listing(matches)} takes in {fault} of the values of {name!r}, which "
            f"are {listing(values, 20)}"
        )
    if absent := [each for each, found in matches.items() if not found]:
        log.warning("data.positive names %s, which no row has for %s", listing(absent), name)
    sides = {"negative": negative, "positive": positive}
    names = [" or ".join(v) if 0 < len(v) <= _MOST_NAMED else side for side, v in sides.items()]
    return names, list(side_of.values())


def unnamed(values: Sequence[str], wanted: Sequence[Any]) -> list[str]:
    """Those of the wanted that are none of the values."""
    return [str(each) for each in wanted if not _matching(values, each)]


def sides_of(values: Sequence[str], wanted: Sequence[Any]) -> list[int]:
    positive = {value for each in wanted for value in _matching(values, each)}
    return [int(value in positive) for value in values]


def _matching(values: Sequence[str], wanted: Any) -> list[str]:
    spellings = _WORDS[wanted] if isinstance(wanted, bool) else (text.clean(str(wanted)),)
    for key in (str, str.casefold, _number):
        keys = set(map(key, spellings)) - {None}
        if found := [value for value in values if key(value) in keys]:
            return found
    return []


def _number(value: str) -> float | None:
    number = numbers.parse(value, ".")
    return number if number is None or abs(number) < 2**53 else None
