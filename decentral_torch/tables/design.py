"""The holders' rows as tensors, in the encoding that they agreed on."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from decentral_torch.checks import listing
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.numbering import numbered
from decentral_torch.tables.disclosure import pooling
from decentral_torch.tables.disclosure.vocabulary import Vocabulary
from decentral_torch.tables.encoded import Encoded, Gaps
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import analysis as analyses
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import diagnostics, totals
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema.agreement import Agreement
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.options import TableOptions

log = logging.getLogger(__name__)

EXPOSURE = Outgoing("the sum of its rows' exposures")


def encoded(
    holders: list[LocalTable], agreed: Agreement, options: TableOptions, federation: Federation
) -> Encoded:
    def content(key: str, kind: str) -> pd.Series:
        return agreed.respelled(key, pd.concat([each.content(key, kind) for each in holders]))

    analysis = options.analysis
    name = agreed.goal["name"]
    target = holders[0].target
    classes = _classes(agreed, options)
    train = ~np.concatenate([each.test for each in holders])
    if classes and len(classes) == 2:
        log.info("  target: %s, where %r is positive and %r is not", name, *classes[::-1])
    else:
        what = (
            f"with the classes {listing(classes)}"
            if classes
            else f"for {analysis.task or 'regression'}"
        )
        log.info("  target: %s, %s (data.task= changes that)", name, what)
    chosen = _columns(agreed, options)
    columns = list(chosen.values())
    contents = [content(key, agreed.kinds[key]) for key in chosen]
    if not options.prose:
        judge.report(columns, contents, agreed.reasons)
    encoding: dict[str, Any] = {"columns": columns, "features": codec.feature_names(columns)}
    encoding |= {"missing": options.missing, "target": agreed.goal}
    if classes:
        places = {v: classes.index((agreed.classes or [])[i]) for v, i in agreed.class_of.items()}
        y = content(target, "text").map(places).to_numpy(int)
    elif analysis.task:
        y = np.c_[content(target, "number"), _second(holders)]
        encoding["task"] = {"name": analysis.task, analyses.ROLES[analysis.task]: analysis.second}
    else:
        y = codec.scaled(agreed.goal, content(target, "number"))
    if analysis.task == "count":  # so that an output of zero is the pooled rate
        encoding["task"]["rate"] = _rate(y[train], agreed, options, federation)
        y[:, 1] *= encoding["task"]["rate"]
    elif analysis.task:
        strata = [np.zeros(len(h.test)) if h.site_of is None else h.site_of for h in holders]
        y = np.c_[y, numbered(np.concatenate(strata))[1]]
    pairs = zip(columns, contents, strict=True)
    filled = {column["name"]: int(judge.gaps_in(each)[train].sum()) for column, each in pairs}
    x = _tokens(holders, options, encoding) if options.prose else codec.encode(columns, contents)
    site_of = [each.site_of for each in holders if each.site_of is not None]
    causes = sum((each.left_out for each in holders), Counter[str]())
    gaps = Gaps(causes.total(), filled, causes={} if agreed.site_rows else dict(causes))
    if joint := agreed.gaps:
        gaps = Gaps(joint.left_out, {name: joint.filled[name] for name in filled}, True)
    sites = np.concatenate(site_of) if site_of else None
    warnings = [*agreed.control.get("warnings", ()), *_own_warnings(holders)]
    if sites is not None and not (options.codebook or options.prose):
        rows = sum(own for own, _ in agreed.site_rows.values()) or int(train.sum())
        warnings += diagnostics.of_units(columns, contents, sites, train, rows)
    control: dict[str, Any] = agreed.control | {"warnings": warnings}
    return Encoded(
        torch.as_tensor(x),
        torch.tensor(y),
        ~train,
        sites,
        classes,
        np.concatenate([each.validation for each in holders]),
        encoding=encoding,
        site_rows=totals.as_pairs(agreed.site_rows),
        min_count=options.min_count if isinstance(agreed, Vocabulary) and agreed.site_rows else 0,
        task=analysis.task,
        groups=_groups(holders, train),
        weights=_of_a_fit(holders, "weights", train),
        start=_of_a_fit(holders, "start", train),
        gaps=gaps,
        **control,
    )


def _own_warnings(holders: list[LocalTable]) -> Iterator[str]:
    for holder in holders:
        is_one_site = not holder.is_whole and holder.site_of is not None and len(holder.site_of)
        where = f"at {np.asarray(holder.site_of)[0]}, " if is_one_site else ""
        yield from (where + each for each in holder.warnings)


def _tokens(holders: list[LocalTable], options: TableOptions, encoding: dict[str, Any]) -> Any:
    tokenizer = options.tokenizer
    x = tokenizer(np.concatenate([np.asarray(each.role("prose")) for each in holders]))
    encoding["text"] = {"name": options.prose, "tokenizer": tokenizer.checksum}
    full = f"{float((x[:, -1] >= 0).double().mean()):.0%} of the rows"
    log.info("  text: %s; %s are cut at %d tokens (data.length)", options.prose, full, x.shape[1])
    return x


def _classes(agreed: Agreement, options: TableOptions) -> list[str] | None:
    """With any reference first."""
    classes = agreed.classes
    name = agreed.goal["name"]
    for key, wanted in options.analysis.reference.items():
        if text.fold(key) == text.fold(name):
            if not classes or options.positive:
                raise ValueError(f"the target {name!r} takes a reference only for its own classes")
            first = analyses.level_among(classes, wanted, name)
            classes = [first, *(each for each in classes if each != first)]
    return classes


def _columns(agreed: Agreement, options: TableOptions) -> dict[str, codec.Column]:
    """In the predictors' order. One that was asked for is never dropped in silence."""
    analysis = options.analysis
    columns = dict(agreed.columns)
    keys = {text.fold(column["name"]): key for key, column in columns.items()}
    why = {text.fold(name): reason for reason, names in agreed.reasons.items() for name in names}
    target = text.fold(agreed.goal["name"])
    for name in (*analysis.predictors, *(n for n in analysis.reference if text.fold(n) != target)):
        if text.fold(name) not in keys:
            reason = why.get(text.fold(name), "as it is the target")
            raise ValueError(f"the column {name!r} cannot be a predictor: it is dropped, {reason}")
    for name, wanted in analysis.reference.items():
        if key := keys.get(text.fold(name)):
            columns[key] = analyses.with_reference(columns[key], wanted)
    return {
        key: columns[key] for key in [keys[text.fold(n)] for n in analysis.predictors] or columns
    }


def _second(holders: list[LocalTable]) -> np.ndarray:
    found = [(each.role("second"), len(each.test)) for each in holders]
    return np.concatenate([np.ones(rows) if own is None else own for own, rows in found])


def _of_a_fit(holders: list[LocalTable], role: str, train: np.ndarray) -> np.ndarray | None:
    found = [own for each in holders if (own := each.role(role)) is not None]
    return np.concatenate(found)[train] if found else None


def _rate(y: np.ndarray, agreed: Agreement, options: TableOptions, federation: Federation) -> float:
    if rate := options.earlier.get("task", {}).get("rate"):
        return float(rate)
    exposure = 1.0
    if options.analysis.second and options.is_private:  # which may take nothing from the rows
        entry = (options.codebook or {}).get(text.fold(options.analysis.second))
        if entry and (column := entry.column()):
            exposure = column.get("mean", 1.0)
    elif options.analysis.second:
        rows, exposure = pooling.total(
            federation, [len(y), y[:, 1].sum()], "the exposure", EXPOSURE
        )
        exposure /= rows
    rate = agreed.goal["mean"] / exposure if exposure else 0
    return float(f"{rate:.3g}") if rate > 0 else 1.0


def _groups(holders: list[LocalTable], train: np.ndarray) -> np.ndarray | None:
    """Two holders' patients are never the same."""
    found = [(each.role("group"), len(each.test)) for each in holders]
    if all(own is None for own, _ in found):
        return None
    parts = (np.arange(rows) if own is None else own for own, rows in found)
    return np.concatenate([own * len(found) + i for i, own in enumerate(parts)])[train]
