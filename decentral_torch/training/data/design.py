"""The holders' rows as tensors, in the encoding that they agreed on."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import torch

from decentral_torch.checks import listing
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.training.data import columns as judge
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import pooling, totals
from decentral_torch.training.data import study as studies
from decentral_torch.training.data.agreement import Agreement
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.dataset import Dataset, Gaps
from decentral_torch.training.data.holder import Holder
from decentral_torch.training.data.vocabulary import Vocabulary
from decentral_torch.training.files import text

log = logging.getLogger(__name__)

EXPOSURE = Outgoing("the sum of its rows' exposures")


def encoded(
    holders: list[Holder], agreed: Agreement, wishes: Wishes, federation: Federation
) -> Dataset:
    def content(key: str, kind: str) -> pd.Series:
        return agreed.respelled(key, pd.concat([each.content(key, kind) for each in holders]))

    study, name, target = wishes.study, agreed.goal["name"], holders[0].target
    classes, train = _classes(agreed, wishes), ~np.concatenate([each.test for each in holders])
    if classes and len(classes) == 2:
        log.info("  target: %s, where %r is positive and %r is not", name, *classes[::-1])
    else:
        what = (
            f"with the classes {listing(classes)}"
            if classes
            else f"for {study.task or 'regression'}"
        )
        log.info("  target: %s, %s (data.task= changes that)", name, what)
    chosen = _columns(agreed, wishes)
    columns, contents = list(chosen.values()), [content(key, agreed.kinds[key]) for key in chosen]
    if not wishes.prose:
        judge.report(columns, contents, agreed.reasons, wishes.most_features)
    encoding: dict[str, Any] = {"columns": columns, "features": codec.feature_names(columns)}
    encoding |= {"missing": wishes.reading["missing"], "target": agreed.goal}
    if classes:
        places = {v: classes.index((agreed.classes or [])[i]) for v, i in agreed.class_of.items()}
        y = content(target, "text").map(places).to_numpy(int)
    elif study.task:
        y = np.c_[content(target, "number"), _second(holders)]
        encoding["task"] = {"name": study.task, studies.ROLES[study.task]: study.second}
    else:
        y = codec.scaled(agreed.goal, content(target, "number"))
    if study.task == "count":  # so that an output of zero is the pooled rate
        encoding["task"]["rate"] = _rate(y[train], agreed, wishes, federation)
        y[:, 1] *= encoding["task"]["rate"]
    elif study.task:
        sites = [np.zeros(len(h.test)) if h.site_of is None else h.site_of for h in holders]
        y = np.c_[y, np.unique(np.concatenate(sites), return_inverse=True)[1]]
    pairs = zip(columns, contents, strict=True)
    filled = {column["name"]: int(judge.gaps_in(each)[train].sum()) for column, each in pairs}
    x = _tokens(holders, wishes, encoding) if wishes.prose else codec.encode(columns, contents)
    parts = [(each.site_of, each.test) for each in holders]
    gaps = Gaps(sum(each.left_out for each in holders), filled)
    if joint := agreed.gaps:
        gaps = Gaps(joint.left_out, {name: joint.filled[name] for name in filled}, True)
    return totals.joined(
        torch.as_tensor(x),
        torch.tensor(y),
        parts,
        agreed.site_rows,
        classes,
        encoding,
        min_count=wishes.min_count if isinstance(agreed, Vocabulary) and agreed.site_rows else 0,
        task=study.task,
        groups=_groups(holders, train),
        gaps=gaps,
        **agreed.control,
    )


def _tokens(holders: list[Holder], wishes: Wishes, encoding: dict[str, Any]) -> Any:
    tokenizer = wishes.tokenizer
    x = tokenizer(np.concatenate([np.asarray(each.role("prose")) for each in holders]))
    encoding["text"] = {"name": wishes.prose, "tokenizer": tokenizer.checksum}
    full = f"{float((x[:, -1] >= 0).double().mean()):.0%} of the rows"
    log.info("  text: %s; %s are cut at %d tokens (data.length)", wishes.prose, full, x.shape[1])
    return x


def _classes(agreed: Agreement, wishes: Wishes) -> list[str] | None:
    """With any reference first."""
    classes, name = agreed.classes, agreed.goal["name"]
    for key, wanted in wishes.study.reference.items():
        if text.fold(key) == text.fold(name):
            if not classes or wishes.positive:
                raise ValueError(f"the target {name!r} takes a reference only for its own classes")
            first = studies.level_among(classes, wanted, name)
            classes = [first, *(each for each in classes if each != first)]
    return classes


def _columns(agreed: Agreement, wishes: Wishes) -> dict[str, codec.Column]:
    """In the predictors' order. One that was asked for is never dropped in silence."""
    study, columns = wishes.study, dict(agreed.columns)
    keys = {text.fold(column["name"]): key for key, column in columns.items()}
    why = {text.fold(name): reason for reason, names in agreed.reasons.items() for name in names}
    target = text.fold(agreed.goal["name"])
    for name in (*study.predictors, *(n for n in study.reference if text.fold(n) != target)):
        if text.fold(name) not in keys:
            reason = why.get(text.fold(name), "as it is the target")
            raise ValueError(f"the column {name!r} cannot be a predictor: it is dropped, {reason}")
    for name, wanted in study.reference.items():
        if key := keys.get(text.fold(name)):
            columns[key] = studies.with_reference(columns[key], wanted)
    return {key: columns[key] for key in [keys[text.fold(n)] for n in study.predictors] or columns}


def _second(holders: list[Holder]) -> np.ndarray:
    found = [(each.role("second"), len(each.test)) for each in holders]
    return np.concatenate([np.ones(rows) if own is None else own for own, rows in found])


def _rate(y: np.ndarray, agreed: Agreement, wishes: Wishes, federation: Federation) -> float:
    if rate := wishes.earlier.get("task", {}).get("rate"):
        return float(rate)
    exposure = 1.0
    if wishes.study.second and wishes.is_private:  # which may take nothing from the rows
        entry = (wishes.codebook or {}).get(text.fold(wishes.study.second))
        exposure = ((entry and entry.column()) or {}).get("mean", 1.0)
    elif wishes.study.second:
        rows, exposure = pooling.total(
            federation, [len(y), y[:, 1].sum()], "the exposure", EXPOSURE
        )
        exposure /= rows
    rate = agreed.goal["mean"] / exposure if exposure else 0
    return float(f"{rate:.3g}") if rate > 0 else 1.0


def _groups(holders: list[Holder], train: np.ndarray) -> np.ndarray | None:
    """Two holders' patients are never the same."""
    found = [(each.role("group"), len(each.test)) for each in holders]
    if all(own is None for own, _ in found):
        return None
    parts = (np.arange(rows) if own is None else own for own, rows in found)
    return np.concatenate([own * len(found) + i for i, own in enumerate(parts)])[train]
