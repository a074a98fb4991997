"""Which columns are features, what the target is, and a report of both."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from decentral_torch import memory
from decentral_torch.checks import listing
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import kinds
from decentral_torch.training.files.cells import Table

log = logging.getLogger(__name__)

DROPPED = "listed in data.drop"
CONSTANT = "without variation in the training rows"
IDENTIFIER = "identifiers or free text (data.keep=[...] keeps one)"
CODES = "codes with too many values (data.categorical=[...] or data.keep=[...] keeps one)"
_DATES = "dates (turn one into a number, such as an age, to use it)"


class Wishes(NamedTuple):
    """The keys of ``data=table``."""

    target: str
    task: str | None
    test_fraction: float
    drop: Sequence[str]
    keep: Sequence[str]
    categorical: Sequence[str]
    reading: dict[str, Any]
    most_features: int
    positive: Sequence[Any]
    conventions: int


def present(labels: pd.Series, name: str) -> pd.Series:
    if len(absent := labels.index[labels == ""]):
        log.warning("dropped %d rows with no %s: rows %s", len(absent), name, listing(absent))
    return labels != ""


def content(
    source: Table, name: str, keep: bool, as_text: bool, conventions: int, pooled: bool = True
) -> pd.Series | str:
    """A column's numbers or labels, or the reason that it is no feature.

    Unless these are the ``pooled`` rows, whether there are too many different labels is left for
    all sites to judge.
    """
    if as_text:
        return source.labels(name)
    if not keep and conventions > 1:
        if kinds.is_personal_key(name):
            return IDENTIFIER
        # One site's zeros may be gone, so between sites only the name or the length counts.
        if kinds.is_code(source, name, by_zeros=pooled):
            source.codes.add(name)
            labels = source.labels(name)
            present = labels[labels != ""]
            many = pooled and not kinds.are_categories(present.nunique(), len(present))
            return CODES if many else labels
    if not keep and kinds.is_named_identifier(name):
        return IDENTIFIER
    values = source.numbers(name)
    if values is None and conventions > 1:
        values = _measurements(source, name)
    if values is not None:
        return IDENTIFIER if not keep and kinds.is_serial(name, values) else values
    labels = source.labels(name)
    if not keep and kinds.is_dates(labels):
        return _DATES
    return IDENTIFIER if pooled and not keep and kinds.is_free_text(labels) else labels


def _measurements(source: Table, name: str) -> pd.Series | None:
    """The numbers in cells such as 39.1 mm."""
    units = source.units_in(name)
    cells, bare, _ = units.total(), units.pop("", 0), units.pop("?", 0)
    measured = [count for _, count in units.most_common(2)]
    if 2 * sum(measured) <= cells:
        return None
    # With cells in another unit it is still a fine category, unless it has too many values.
    if measured[0] + bare < cells:
        mostly = sum(measured) + bare >= 0.9 * cells
        if not (mostly and kinds.is_free_text(source.labels(name))):
            return None
    source.drop_unit(name, units.most_common(1)[0][0])
    return source.numbers(name, insist=True)


def target_numbers(
    source: Table, name: str, task: str | None, conventions: int
) -> pd.Series | None:
    labels = source.labels(name)
    if conventions > 1 and task != "regression" and kinds.has_long_digits(labels):
        return None
    measured = task == "regression" or (task is None and kinds.is_free_text(labels))
    try:
        values = source.numbers(name)
    except ValueError:
        if task != "classification":
            raise
        return None
    if values is None and measured and conventions > 1:
        values = _measurements(source, name)
    return source.numbers(name, insist=True) if values is None and task == "regression" else values


def constant_target(name: str) -> ValueError:
    return ValueError(f"the target {name!r} has only one value, so there is nothing to learn")


def free_target(name: str) -> ValueError:
    return ValueError(
        f"the target {name!r} is text that differs in most rows; choose another data.target, "
        "or insist with data.task=classification"
    )


def log_target(name: str, classes: Sequence[str] | None) -> None:
    if classes and len(classes) == 2:
        log.info("  target: %s, where %r is positive and %r is not", name, *classes[::-1])
        return
    what = f"with the classes {listing(classes)}" if classes else "for regression"
    log.info("  target: %s, %s (data.task= changes that)", name, what)


def record(columns: list[codec.Column], goal: codec.Column, wishes: Wishes) -> dict[str, Any]:
    """What ``encoding.json`` keeps."""
    features, missing = codec.feature_names(columns), wishes.reading["missing"]
    return {"columns": columns, "features": features, "missing": missing, "target": goal}


def check_width(features: int, most: int, remedy: str) -> None:
    if features > most:
        raise ValueError(f"{features:,} encoded columns are over the limit of {most:,}; {remedy}")


def report(
    columns: list[codec.Column], contents: list[pd.Series], reasons: dict[str, list[str]], most: int
) -> None:
    for kind, title in (("number", "numbers"), ("text", "text")):
        if names := [column["name"] for column in columns if column["kind"] == kind]:
            log.info("  %s: %s", title, listing(names, 30))
    gaps = {c["name"]: (s.isna() | (s == "")).sum() for c, s in zip(columns, contents, strict=True)}
    if filled := [f"{count} in {name}" for name, count in gaps.items() if count]:
        log.info("  missing values filled: %s", listing(filled, 30))
    for reason, names in reasons.items():
        log.info("  dropped, %s: %s", reason, listing(names, 30))
    if not columns:
        raise ValueError("no column is left as a feature; data.keep=[...] keeps a dropped one")
    features, widest = sum(map(codec.width, columns)), max(columns, key=codec.width)["name"]
    remedy = f"leave out wide columns, such as {widest!r}, with data.drop=[...]"
    check_width(features, most, remedy)
    memory.require(24 * features * len(contents[0]), "the encoded table", remedy)
