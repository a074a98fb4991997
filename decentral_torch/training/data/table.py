"""``data=table``: one encoding, which all holders agree on. One file is a federation of one."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from decentral_torch.checks import listing, unknown, whole
from decentral_torch.federation import Federation
from decentral_torch.training import conventions as known
from decentral_torch.training.data import codebook as codebooks
from decentral_torch.training.data import columns as judge
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import listed, totals
from decentral_torch.training.data.agreement import Agreement
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.discreet import Discreet
from decentral_torch.training.data.discretion import DiscreetFile
from decentral_torch.training.data.holder import Holder
from decentral_torch.training.data.site_file import SiteFile, site_files
from decentral_torch.training.data.vocabulary import Vocabulary
from decentral_torch.training.files.sources import is_folder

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
    federation: Federation | None = None,
    positive: Any = None,
    conventions: int = known.CURRENT,
    min_count: int = totals.MIN_COUNT,
    codebook: str | None = None,
    is_private: bool = False,
    **reading: Any,
) -> Dataset:
    if task not in (None, *_TASKS):
        raise unknown("data.task", task, _TASKS)
    if positive := _listed(positive):
        if task == "regression":
            raise ValueError("data.positive makes two classes, so leave out data.task=regression")
        task = "classification"
    reading |= {"missing": _listed(missing), "columns": _listed(columns)}
    reading["conventions"] = conventions
    drop, keep, categorical = map(_listed, (drop, keep, categorical))
    wishes = Wishes(
        *(str(target), task, test_fraction, drop, keep, categorical, reading, MAX_FEATURES),
        *(positive, seed, known.of(conventions), whole("data.min_count", min_count)),
        *(codebooks.given(codebook, is_private), is_private),
    )
    if wishes.codebook:
        listed.check(wishes.codebook, wishes)
    federation = federation or Federation()
    holders = _holders(path, wishes, site_column, federation.site)
    is_discreet = any(isinstance(holder, DiscreetFile) for holder in holders.values())
    for holder in (each for each in holders.values() if isinstance(each, SiteFile)):
        federation.policy.check(
            columns=[holder.names[key] for key in holder.used()],
            min_count=wishes.min_count if is_discreet or wishes.codebook else 1,
            min_rows=int((~holder.test).sum()),
        )
    kind: Any = listed.Listed if wishes.codebook else Discreet if is_discreet else Agreement
    return _encoded(list(holders.values()), kind.reach(holders, wishes, federation), wishes)


def _holders(path: str, wishes: Wishes, column: str | None, site: str | None) -> dict[str, Holder]:
    """A site's own file, a folder with every site's, or one table, whose holder has no name."""
    if site is None and not is_folder(path):
        return {"": Holder(path, wishes, column)}
    if column is not None:
        raise ValueError("each site has a file of its own here, so leave out partition=column")
    place = Path(str(path)).expanduser()
    files = {site: place} if site else site_files(place)
    named = {name: (name, files[name]) for name in sorted(files)}
    kind = DiscreetFile if wishes.rules.discreet_sites and not wishes.codebook else SiteFile
    return totals.at_each(named, lambda pair: kind(pair[0], pair[1], wishes))


def _encoded(holders: list[Holder], agreed: Agreement, wishes: Wishes) -> Dataset:
    def content(key: str, kind: str) -> pd.Series:
        return agreed.respelled(key, pd.concat([each.content(key, kind) for each in holders]))

    classes, name, target = agreed.classes, agreed.goal["name"], holders[0].target
    if classes and len(classes) == 2:
        log.info("  target: %s, where %r is positive and %r is not", name, *classes[::-1])
    else:
        what = f"with the classes {listing(classes)}" if classes else "for regression"
        log.info("  target: %s, %s (data.task= changes that)", name, what)
    if classes:
        y = content(target, "text").map(agreed.class_of).to_numpy(int)
    else:
        y = codec.scaled(agreed.goal, content(target, "number"))
    columns = list(agreed.columns.values())
    contents = [content(key, agreed.kinds[key]) for key in agreed.columns]
    judge.report(columns, contents, agreed.reasons, wishes.most_features)
    encoding: dict[str, Any] = {"columns": columns, "features": codec.feature_names(columns)}
    encoding |= {"missing": wishes.reading["missing"], "target": agreed.goal}
    x = torch.from_numpy(codec.encode(columns, contents))
    parts = [(each.site_of, each.test) for each in holders]
    data = totals.joined(x, torch.tensor(y), parts, agreed.site_rows, classes, encoding)
    data.details.min_count = (
        wishes.min_count if isinstance(agreed, Vocabulary) and agreed.site_rows else 0
    )
    return data


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
