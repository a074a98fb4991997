"""Which columns are features, what the target is, and a report of both."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from decentral_torch import memory
from decentral_torch.checks import listing
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.files.tables import Table

log = logging.getLogger(__name__)

DROPPED = "listed in data.drop"
CONSTANT = "without variation in the training rows"
IDENTIFIER = "identifiers or free text (data.keep=[...] keeps one)"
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


def present(labels: pd.Series, name: str) -> pd.Series:
    if len(absent := labels.index[labels == ""]):
        log.warning("dropped %d rows with no %s: rows %s", len(absent), name, listing(absent))
    return labels != ""


def content(
    source: Table, name: str, keep: bool, as_text: bool, pooled: bool = True
) -> pd.Series | str:
    """A column's numbers or labels, or the reason that it is no feature.

    Unless these are the ``pooled`` rows, whether text is free is left for all sites to judge.
    """
    if as_text:
        return source.labels(name)
    if not keep and codec.is_named_identifier(name):
        return IDENTIFIER
    if (values := source.numbers(name)) is not None:
        return IDENTIFIER if not keep and codec.is_serial(name, values) else values
    labels = source.labels(name)
    if not keep and codec.is_dates(labels):
        return _DATES
    return IDENTIFIER if pooled and not keep and codec.is_free_text(labels) else labels


def target_numbers(source: Table, name: str, task: str | None) -> pd.Series | None:
    try:
        return source.numbers(name, insist=task == "regression")
    except ValueError:
        if task != "classification":
            raise
        return None


def are_classes(different: int, whole: bool, rows: int) -> bool:
    """Whether a target of numbers names classes."""
    return different == 2 or (different <= min(20, rows / 2) and whole)


def constant_target(name: str) -> ValueError:
    return ValueError(f"the target {name!r} has only one value, so there is nothing to learn")


def free_target(name: str) -> ValueError:
    return ValueError(
        f"the target {name!r} is text that differs in most rows; choose another data.target, "
        "or insist with data.task=classification"
    )


def log_target(name: str, classes: Sequence[str] | None) -> None:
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
