"""One encoding for tables that stay at their sites, agreed from totals in two rounds."""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from decentral_torch.checks import listing, unknown
from decentral_torch.training.data import columns as judge
from decentral_torch.training.data import encoding as codec
from decentral_torch.training.data import totals
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.dataset import Dataset, check_classes
from decentral_torch.training.data.holder import SiteFile, site_files
from decentral_torch.training.data.kinds import MOST_CODES, are_categories, are_classes
from decentral_torch.training.data.positive import two_classes
from decentral_torch.training.files import text

Said = dict[str, Any]  # by site


def site_tables(path: Path, wishes: Wishes, seed: int, others: totals.Others | None) -> Dataset:
    """``path`` is this site's file; or, without ``others``, a folder with every site's."""
    files = {}
    for site, place in ({others.site: path} if others else site_files(path)).items():
        with totals.at(site):
            files[site] = SiteFile(site, place, wishes, seed)
    outlines = totals.share(others, "the outline", {s: f.outline() for s, f in files.items()})
    target = text.fold(wishes.target)
    with totals.checked(others):
        names, kinds, reasons = _agree_on_kinds(outlines, wishes)
        classifies = _classifies(_about(outlines, target), names[target], kinds[target], wishes)
    own = {}
    for site, file in files.items():
        with totals.at(site):
            own[site] = file.totals(kinds, classifies)
    sums = totals.share(others, "the totals", own)
    with totals.checked(others):
        rows = {site: outline["rows"] for site, outline in outlines.items()}
        train_rows = sum(train for train, _ in rows.values())
        said = {key: {site: each[key] for site, each in sums.items()} for key in kinds}
        usual = {
            k: _spellings(said[k])
            for k in kinds
            if kinds[k] == "text" or (k == target and classifies)
        }
        columns = {}
        for key in [key for key in kinds if key != target]:
            if kinds[key] == "text":
                column = _text(names[key], said[key], usual[key])
            else:
                column = _number(names[key], said[key], train_rows)
                column = column and column | _unit(names[key], _about(outlines, key))
            if column:
                columns[key] = column
            else:
                reasons[judge.CONSTANT].append(names[key])
        goal, classes = _target(
            names[target], said[target], usual.get(target), kinds[target], train_rows
        )
        goal |= _unit(names[target], _about(outlines, target))
        class_of = {name: i for i, name in enumerate(classes or ())}
        if classes and wishes.positive:
            classes, sides = two_classes(names[target], classes, wishes.positive)
            class_of = dict(zip(class_of, sides, strict=True))
        judge.log_target(names[target], classes)

    parts, contents = {}, []
    for site, file in files.items():
        contents.append([_respelled(file.content(k, kinds[k]), usual.get(k)) for k in columns])
        if classes:
            y = file.class_labels().map(usual[target]).map(class_of)
        else:
            y = pd.Series(codec.scaled(goal, file.content(target, "number")))
        parts[site] = (contents[-1], torch.tensor(y.to_numpy()), file.test)
    features = list(columns.values())
    judge.report(
        features,
        [pd.concat(each) for each in zip(*contents, strict=True)],
        reasons,
        wishes.most_features,
    )
    encoded = {
        s: (torch.from_numpy(codec.encode(features, x)), y, t) for s, (x, y, t) in parts.items()
    }
    return totals.joined(encoded, rows, classes, judge.record(features, goal, wishes))


def _about(outlines: Said, key: str) -> Said:
    return {site: each["columns"][key] for site, each in outlines.items() if key in each["columns"]}


def _agree_on_kinds(outlines: Said, wishes: Wishes) -> tuple[dict[str, str], dict[str, str], Any]:
    """Each column's name and kind, in the first site's order; and why the rest are not used."""
    names: dict[str, str] = {}
    for outline in outlines.values():
        names |= {key: c["name"] for key, c in outline["columns"].items() if key not in names}
    for key in ("drop", "keep", "categorical"):
        for name in getattr(wishes, key):
            if text.fold(name) not in names:
                raise unknown(f"column in data.{key}", name, names.values())
    wanted = set(map(text.fold, (wishes.target, *wishes.keep, *wishes.categorical)))
    kinds, reasons = {}, defaultdict(list)
    for key, name in names.items():
        about = _about(outlines, key)
        unused = [each["unused"] for each in about.values() if "unused" in each]
        holders = {k: [s for s in about if about[s].get("kind") == k] for k in ("number", "text")}
        if all(holders.values()):
            raise ValueError(
                f"the column {name!r} holds numbers at {listing(holders['number'])} but text at "
                f"{listing(holders['text'])}; correct it, or list it in data.categorical=[...] or "
                "data.drop=[...]"
            )
        if holders["text"] and key not in wanted:
            if any(each.get("codes") for each in about.values()) and _has_many_codes(about):
                unused.append(judge.CODES)
            elif _is_free_text(about):
                unused.append(judge.IDENTIFIER)
        if unused:
            reasons[unused[0]].append(name)
        elif lacking := [site for site in outlines if site not in about]:
            raise ValueError(
                f"the column {name!r} is at {listing(about)} but not at {listing(lacking)}; add "
                "or rename it there, or list it in data.drop=[...]"
            )
        else:
            kinds[key] = "text" if holders["text"] else "number"
    return names, kinds, reasons


def _is_free_text(about: Said) -> bool:
    """Judged before any of it is shared. A small site cannot tell by itself."""
    sites = [each for each in about.values() if each.get("kind") == "text"]
    values = sum(each["values"] for each in sites)
    varied = any(each["different"] > max(20, each["values"] / 2) for each in sites)
    return varied or (values > 5 and 2 * sum(each["once"] for each in sites) > values)


def _has_many_codes(about: Said) -> bool:
    sites = [each for each in about.values() if each.get("kind") == "text"]
    different = max(each["different"] for each in sites)  # the least that there can be
    return not are_categories(different, sum(each["values"] for each in sites))


def _unit(name: str, about: Said) -> dict[str, str]:
    units = {each["unit"]: site for site, each in about.items() if each.get("unit")}
    if len(units) > 1:
        places = " but ".join(f"in {unit} at {site}" for unit, site in units.items())
        raise ValueError(
            f"the column {name!r} is {places}; convert it, or list it in data.drop=[...]"
        )
    return {"unit": next(iter(units))} if units else {}


def _classifies(about: Said, name: str, kind: str, wishes: Wishes) -> bool:
    if wishes.positive and max(each["different"] for each in about.values()) > MOST_CODES:
        raise ValueError(
            f"the target {name!r} has over {MOST_CODES} values, which the sites would have to "
            "share; give it two values in each file, in place of data.positive"
        )
    if wishes.task or text.fold(name) in map(text.fold, wishes.categorical):
        return wishes.task != "regression"
    if kind == "text":
        if _is_free_text(about):
            raise judge.free_target(name)
        return True
    different = max(each["different"] for each in about.values())
    whole = all(each["whole"] for each in about.values())
    rows = sum(each["values"] for each in about.values())
    return are_classes(name, max(different, 2), whole, rows, wishes.conventions)


def _spellings(counts: Said) -> dict[str, str]:
    """Each value's commonest spelling. Short codes differ by case only if one site has both."""
    total = sum(map(Counter, counts.values()), Counter[str]())
    folded = [Counter(map(str.casefold, each)) for each in counts.values()]
    apart = {value for each in folded for value, spellings in each.items() if spellings > 1}
    usual: dict[str, str] = {}
    return {
        value: usual.setdefault(
            text.sameness(value if value.casefold() in apart else value.casefold()), value
        )
        for value in sorted(total, key=lambda value: (-total[value], value))
    }


def _respelled(content: pd.Series, usual: dict[str, str] | None) -> pd.Series:
    if usual is None:
        return content
    folded = {value.casefold(): spelling for value, spelling in usual.items()}
    return content.map({v: usual.get(v, folded.get(v.casefold(), v)) for v in content.unique()})


def _number(name: str, said: Said, rows: int) -> codec.Column | None:
    _, mean, squares = totals.pooled(said.values())
    scale = math.sqrt(squares / rows)  # a gap filled with the mean adds nothing to the squares
    if scale <= 1e-13 * abs(mean):
        return None
    return {"name": name, "kind": "number", "fill": mean, "mean": mean, "scale": scale}


def _text(name: str, said: Said, usual: dict[str, str]) -> codec.Column | None:
    counts = Counter[str]()
    for each in said.values():
        for value, count in each.items():
            counts[usual[value]] += count
    return codec.fit_text(name, dict(sorted(counts.items()))) if len(counts) > 1 else None


def _target(
    name: str, said: Said, usual: dict[str, str] | None, kind: str, rows: int
) -> tuple[codec.Column, list[str] | None]:
    if usual is None:
        if (goal := _number(name, said, rows)) is None:
            raise judge.constant_target(name)
        return goal, None
    classes = sorted(set(usual.values()), key=float if kind == "number" else str)
    check_classes(len(classes))
    return {"name": name}, classes
