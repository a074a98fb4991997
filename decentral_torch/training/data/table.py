"""``data=table``: one table for all agents, or one for each site."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from decentral_torch.checks import listing, unknown
from decentral_torch.training import conventions as known
from decentral_torch.training.data import columns as judge
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import kinds
from decentral_torch.training.data.agreement import site_tables
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.dataset import Dataset, Details, check_classes, held_out, split
from decentral_torch.training.data.positive import two_classes
from decentral_torch.training.data.totals import Others
from decentral_torch.training.files.cells import Table
from decentral_torch.training.files.sources import is_folder
from decentral_torch.training.files.tables import read_table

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
    columns: Sequence[str] | None = None,
    others: Others | None = None,
    positive: Any = None,
    conventions: int = known.CURRENT,
    **reading: Any,
) -> Dataset:
    if task not in (None, *_TASKS):
        raise unknown("data.task", task, _TASKS)
    if positive := _listed(positive):
        if task == "regression":
            raise ValueError("data.positive makes two classes, so leave out data.task=regression")
        task = "classification"
    reading |= {
        "missing": _listed(missing),
        "columns": _listed(columns),
        "conventions": conventions,
    }
    drop, keep, categorical = map(_listed, (drop, keep, categorical))
    wishes = Wishes(
        str(target),
        task,
        test_fraction,
        drop,
        keep,
        categorical,
        reading,
        MAX_FEATURES,
        positive,
        conventions,
    )
    if others is None and not is_folder(path):
        return _one_table(path, wishes, site_column, seed)
    if site_column is not None:
        raise ValueError("each site has a file of its own here, so leave out partition=column")
    return site_tables(Path(str(path)).expanduser(), wishes, seed, others)


def _one_table(path: str, wishes: Wishes, site_column: str | None, seed: int) -> Dataset:
    source = read_table(path, wishes.target, **wishes.reading)
    target = source.find(wishes.target, "data.target")
    site = None if site_column is None else source.find(site_column, "partition.column")
    if site == target:
        raise ValueError(f"{target!r} is both data.target and partition.column; change one")
    dropped, kept, as_text = (
        {source.find(name, f"column in data.{key}") for name in getattr(wishes, key)}
        for key in ("drop", "keep", "categorical")
    )
    width = source.cells.shape[1] - len({target, site or target, *dropped})
    judge.check_width(width, wishes.most_features, "use fewer columns")
    log.info("Read %d rows and %d columns from %s", *source.cells.shape, path)

    sites = None
    if site is not None:
        released = wishes.conventions == 1
        sites = source.labels(site, literal=True) if released else source.site_labels(site)
    usable = judge.present(source.labels(target), target)
    if sites is not None:
        usable &= judge.present(sites, str(site))
        sizes = sites[usable].value_counts().sort_index().items()
        log.info("  sites: %s", listing((f"{name} ({size:,} rows)" for name, size in sizes), 30))
    if not usable.any():
        raise ValueError(f"no row has a value for {target!r}" + (f" and {site!r}" if site else ""))
    task = "classification" if target in as_text else wishes.task
    y, classes = _target(source, target, task, usable, wishes)
    site_of = None if sites is None else sites[usable].to_numpy(str)
    strata = site_of if site_of is not None else y.to_numpy() if classes else np.zeros(len(y))
    test = held_out(strata, wishes.test_fraction, seed)

    columns, contents, reasons = [], [], defaultdict(list)
    for name in source.cells.columns.drop([target] + ([site] if site else [])):
        found = (
            judge.DROPPED
            if name in dropped
            else judge.content(source, name, name in kept, name in as_text, wishes.conventions)
        )
        if not isinstance(found, str) and found[usable][~test].nunique() < 2:
            found = judge.CONSTANT
        if isinstance(found, str):
            reasons[found].append(name)
            continue
        contents.append(found[usable])
        columns.append(_fitted(source, name, contents[-1][~test]))
    judge.report(columns, contents, reasons, wishes.most_features)

    goal = {"name": target} if classes else _fitted(source, target, y[~test])
    return split(
        torch.from_numpy(codec.encode(columns, contents)),
        torch.tensor(y.to_numpy() if classes else codec.scaled(goal, y)),
        test,
        classes=classes,
        details=Details(
            sites=None if site_of is None else site_of[~test],
            test_sites=None if site_of is None else site_of[test if test.any() else ~test],
            encoding=judge.record(columns, goal, wishes),
        ),
    )


def _fitted(source: Table, name: str, train: pd.Series) -> codec.Column:
    if train.dtype != float:
        return codec.fit_text(name, train.value_counts().to_dict())
    unit = {"unit": source.units[name]} if name in source.units else {}
    return {**codec.fit_number(name, train), "range": [train.min(), train.max()], **unit}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _target(
    source: Table, name: str, task: str | None, usable: pd.Series, wishes: Wishes
) -> tuple[pd.Series, list[str] | None]:
    labels, values = (
        source.labels(name)[usable],
        judge.target_numbers(source, name, task, wishes.conventions),
    )
    if values is not None:
        values = values[usable]
        if (different := values.nunique()) < 2:
            raise judge.constant_target(name)
        whole = bool((values % 1 == 0).all())
        few = kinds.are_classes(name, different, whole, len(values), wishes.conventions)
        if task == "regression" or not (task or few):
            judge.log_target(name, None)
            return values, None
    codes, found = pd.factorize(labels if values is None else values, sort=True)
    classes = [each if values is None else codec.class_name(each) for each in found]
    if wishes.positive:
        classes, sides = two_classes(name, classes, wishes.positive)
        codes = np.array(sides)[codes]
    check_classes(len(classes))
    if task is None and len(classes) > max(20, len(labels) / 2):
        raise judge.free_target(name)
    judge.log_target(name, classes)
    return pd.Series(codes, labels.index), classes
