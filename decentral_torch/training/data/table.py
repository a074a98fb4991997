"""``data=table``: which columns are features, what the target is, and a report of both."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from decentral_torch import memory
from decentral_torch.checks import listing, unknown
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data.dataset import Dataset, Details, check_classes, held_out, split
from decentral_torch.training.files.tables import Table, read_table

log = logging.getLogger(__name__)

MAX_FEATURES = 50_000
_TASKS = ("classification", "regression")


def table(
    path: str,
    target: str,
    seed: int,
    site_column: str | None = None,
    task: str | None = None,
    test_fraction: float = 0.2,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    categorical: Sequence[str] = (),
    missing: Sequence[str] = (),
    **reading: Any,
) -> Dataset:
    if task not in (None, *_TASKS):
        raise unknown("data.task", task, _TASKS)
    source = read_table(path, str(target), missing=_listed(missing), **reading)
    target = source.find(target, "data.target")
    site = None if site_column is None else source.find(site_column, "partition.column")
    if site == target:
        raise ValueError(f"{target!r} is both data.target and partition.column; change one")
    dropped, kept, as_text = (
        {source.find(name, f"column in data.{key}") for name in _listed(names)}
        for key, names in (("drop", drop), ("keep", keep), ("categorical", categorical))
    )
    _check_width(
        source.cells.shape[1] - len({target, site or target, *dropped}), "use fewer columns"
    )
    log.info("Read %d rows and %d columns from %s", *source.cells.shape, path)

    # "NA" is a fine name for a site.
    sites = None if site is None else source.labels(site, literal=True)
    usable = _present(source.labels(target), target)
    if sites is not None:
        usable &= _present(sites, str(site))
        sizes = sites[usable].value_counts().sort_index().items()
        log.info("  sites: %s", listing((f"{name} ({size:,} rows)" for name, size in sizes), 30))
    if not usable.any():
        raise ValueError(f"no row has a value for {target!r}" + (f" and {site!r}" if site else ""))
    y, classes = _target(source, target, "classification" if target in as_text else task, usable)
    site_of = None if sites is None else sites[usable].to_numpy(str)
    strata = site_of if site_of is not None else y.to_numpy() if classes else np.zeros(len(y))
    test = held_out(strata, test_fraction, seed)

    columns, contents, reasons = [], [], defaultdict(list)
    for name in source.cells.columns.drop([target] + ([site] if site else [])):
        found = (
            "listed in data.drop"
            if name in dropped
            else _content(source, name, name in kept, name in as_text)
        )
        if not isinstance(found, str) and found[usable][~test].nunique() < 2:
            found = "without variation in the training rows"
        if isinstance(found, str):
            reasons[found].append(name)
            continue
        contents.append(found[usable])
        fit = codec.fit_number if found.dtype == float else codec.fit_text
        columns.append(fit(name, contents[-1][~test]))
    _report(columns, contents, reasons)

    record = {
        "columns": columns,
        "features": codec.feature_names(columns),
        "missing": source.missing,
    }
    goal = {"name": target} if classes else codec.fit_number(target, y[~test])
    return split(
        torch.from_numpy(codec.encode(columns, contents)),
        torch.tensor(y.to_numpy() if classes else codec.scaled(goal, y)),
        test,
        classes=classes,
        details=Details(
            sites=None if site_of is None else site_of[~test],
            test_sites=None if site_of is None else site_of[test if test.any() else ~test],
            encoding={**record, "target": goal},
        ),
    )


def _check_width(features: int, remedy: str) -> None:
    if features > MAX_FEATURES:
        raise ValueError(
            f"{features:,} encoded columns are over the limit of {MAX_FEATURES:,}; {remedy}"
        )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _present(labels: pd.Series, name: str) -> pd.Series:
    if len(absent := labels.index[labels == ""]):
        log.warning("dropped %d rows with no %s: rows %s", len(absent), name, listing(absent))
    return labels != ""


def _target(
    source: Table, name: str, task: str | None, usable: pd.Series
) -> tuple[pd.Series, list[str] | None]:
    labels = source.labels(name)[usable]
    try:
        values = source.numbers(name, insist=task == "regression")
    except ValueError:
        if task != "classification":
            raise
        values = None
    if values is not None:
        values = values[usable]
        distinct = values.nunique()
        few = distinct == 2 or (distinct <= min(20, len(values) / 2) and (values % 1 == 0).all())
        if distinct < 2:
            raise ValueError(
                f"the target {name!r} has only one value, so there is nothing to learn"
            )
        if task == "regression" or not (task or few):
            log.info("  target: %s, for regression (data.task= changes that)", name)
            return values, None
    codes, found = pd.factorize(labels if values is None else values, sort=True)
    check_classes(len(found))
    classes = [each if values is None else f"{each:.15g}" for each in found]
    if task is None and len(classes) > max(20, len(labels) / 2):
        raise ValueError(
            f"the target {name!r} is text that differs in most rows; choose another data.target, "
            "or insist with data.task=classification"
        )
    log.info("  target: %s, with the classes %s (data.task= changes that)", name, listing(classes))
    return pd.Series(codes, labels.index), classes


def _content(source: Table, name: str, keep: bool, as_text: bool) -> pd.Series | str:
    """A column's numbers or labels, or the reason that it is no feature."""
    identifier = "identifiers or free text (data.keep=[...] keeps one)"
    if as_text:
        return source.labels(name)
    if not keep and codec.is_named_identifier(name):
        return identifier
    if (values := source.numbers(name)) is not None:
        return identifier if not keep and codec.is_serial(name, values) else values
    labels = source.labels(name)
    if not keep and codec.is_dates(labels):
        return "dates (turn one into a number, such as an age, to use it)"
    return identifier if not keep and codec.is_free_text(labels) else labels


def _report(
    columns: list[codec.Column], contents: list[pd.Series], reasons: dict[str, list[str]]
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
    _check_width(features, remedy)
    memory.require(24 * features * len(contents[0]), "the encoded table", remedy)
