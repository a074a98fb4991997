"""A sweep's table and figures, from its runs' folders."""

import csv
import io
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decentral_torch import escaping
from decentral_torch.disk import atomically, read_json
from decentral_torch.training.reporting import curves, figures

_SHARES = ("accuracy",)  # shown in percent
_HIGHER = ("accuracy", "concordance", "dice", "auc")
_LOWER = ("rmse", "deviance")
_SCORES = {
    "{}": "{}",
    "mean_agent_{}": "agents' mean",
    "worst_agent_{}": "worst",
    "mean_own_{}": "on their own rows",
    "worst_own_{}": "worst on its own",
    "val_{}": "validation",
}
_OTHERS = (
    *("auc", "loss", "test_loss", "val_loss", "best_step", "consensus_error", "distance"),
    *("steps", "rounds", "bytes", "seconds", "simulated_seconds"),
)


class Job(NamedTuple):
    overrides: list[str]
    folder: str
    errors: Sequence[str]  # none, if it finished


class _Run:
    def __init__(self, job: Job, sweep: Path) -> None:
        pairs = (each.lstrip("+").partition("=") for each in job.overrides)
        self.keys = {key: value.replace("'", "") for key, _, value in pairs}
        self.folder = Path(job.folder)
        is_inside = self.folder.is_relative_to(sweep)
        self.place = self.folder.relative_to(sweep) if is_inside else self.folder
        self.error = "; ".join(job.errors)
        path = self.folder / "summary.json"
        has_result = path.is_file() and not self.error  # a preview has none
        self.summary = read_json(path) if has_result else {}
        self.curve = curves.read(self.folder) if has_result else []
        self.score = self.summary.get("score")
        self.summary["epsilon"] = self.summary.get("privacy", {}).get("epsilon")


Groups = dict[tuple[str, ...], list[_Run]]  # the runs that differ only in their seed


def write(folder: Path, jobs: Sequence[Job]) -> str:
    """It gives the text of ``results.md``."""
    runs = [_Run(job, folder) for job in jobs]
    given = dict.fromkeys(key for run in runs for key in run.keys)
    varied = [key for key in given if len({run.keys.get(key) for run in runs}) > 1]
    scores = [name for name, _ in Counter(run.score for run in runs if run.score).most_common()]
    columns = [form.format(score) for score in scores for form in _SCORES] + [*_OTHERS, "epsilon"]
    columns = [
        key
        for key in dict.fromkeys(columns)
        if any(run.summary.get(key) is not None for run in runs)
    ]
    rows: list[list[Any]] = [[*varied, "status", *_titles(columns, varied), "folder", "error"]]
    for run in runs:
        results = ["failed" if run.error else "ok", *map(run.summary.get, columns)]
        rows.append([*map(run.keys.get, varied), *results, run.place, run.error])
    keys = [key for key in varied if key != "seed"]
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(run.keys.get(key, "") for key in keys)].append(run)
    text = _markdown(keys, groups, scores, columns, varied)
    tables = {"results.csv": _csv(rows), curves.FILE: _csv(_curves(varied, runs, scores))}
    for name, content in (tables | {"results.md": text}).items():
        with atomically(folder / name) as file:
            file.write(content.encode())
    if scores:
        _draw(folder, keys, groups, scores[0])
    return text


def _markdown(
    keys: list[str], groups: Groups, scores: list[str], columns: list[str], varied: list[str]
) -> str:
    shown: dict[str, tuple[str, float, str]] = {}  # each column's title, factor and form
    for score in scores:
        for form, title in _SCORES.items():
            unit = (100, ".1f") if score in _SHARES else (1, ".4g")
            shown[form.format(score)] = title.format(_with_unit(score)), *unit
    shown |= {"auc": ("AUC", 1, ".3f"), "loss": ("loss", 1, ".3g"), "epsilon": ("ε", 1, ".3g")}
    shown |= {"val_loss": ("validation loss", 1, ".3g")}
    shown |= {"distance": ("distance", 1, ".2g")}
    shown |= {"rounds": ("rounds", 1, ",.0f"), "bytes": ("MB", 1e-6, ",.1f")}
    shown |= {"simulated_seconds": ("simulated s", 1, ",.2f")}
    shown = {key: each for key, each in shown.items() if key in columns}
    rows = [[*keys, "runs", *(title for title, *_ in shown.values())]]
    rows.append(["---"] * len(rows[0]))
    for values, runs in groups.items():
        failed = sum(bool(run.error) for run in runs)
        count = f"{failed} of {len(runs)} failed" if failed else str(len(runs))
        rows.append(
            [*values, count, *(_spread(runs, key, *each[1:]) for key, each in shown.items())]
        )
    lines = ["| " + " | ".join(map(escaping.in_markdown, row)) + " |" for row in rows]
    lines += ["", "Each figure is the mean ± the standard deviation of the runs that finished.", ""]
    if len(groups) > 1 and scores:
        lines += [_choice(keys, groups, scores[0]), ""]
    for run in (run for runs in groups.values() for run in runs if run.error):
        which = " ".join(f"{key}={run.keys.get(key)}" for key in varied) or run.folder.name
        lines.append(f"- {escaping.as_code(which)} failed: {escaping.in_markdown(run.error)}")
    return "\n".join(lines).rstrip() + "\n"


def _choice(keys: list[str], groups: Groups, score: str) -> str:
    """Never by the test rows, whose scores would then flatter the choice."""
    finished = {values: runs for values, runs in groups.items() if all(run.score for run in runs)}
    is_known = score in (*_HIGHER, *_LOWER)
    measures = {f"mean_agent_val_{score}": f"the agents' mean {score}", f"val_{score}": score}
    for key, words in {**(measures if is_known else {}), "val_loss": "loss"}.items():
        found: dict[Any, list[Any]] = {
            values: [run.summary.get(key) for run in runs] for values, runs in finished.items()
        }
        if found and not any(None in each for each in found.values()):
            choose = max if score in _HIGHER and key != "val_loss" else min
            best = choose(found, key=lambda values: statistics.fmean(found[values]))
            which = " ".join(f"{name}={value}" for name, value in zip(keys, best, strict=True))
            return f"The best on the validation rows, by {words}, is {escaping.as_code(which)}."
    return "To choose among them, give data.val_fraction=0.1: the test rows would flatter a choice."


def _with_unit(score: str) -> str:
    return f"{score} (%)" if score in _SHARES else score


def _spread(runs: list[_Run], key: str, factor: float, form: str) -> str:
    values = [factor * run.summary[key] for run in runs if run.summary.get(key) is not None]
    if not values:
        return "-"
    mean = format(statistics.fmean(values), form)
    is_count = key in ("rounds", "bytes", "epsilon", "simulated_seconds")
    if len(values) == 1 or (is_count and len({format(value, form) for value in values}) == 1):
        return mean
    return f"{mean} ± {np.std(values, ddof=1):{'.2g' if 'g' in form else form}}"


def _curves(varied: list[str], runs: list[_Run], scores: list[str]) -> list[list[Any]]:
    """A row for each evaluation of each run."""
    names = dict.fromkeys(name for score in scores for name in curves.columns(score))
    columns = [name for name in names if any(name in p for run in runs for p in run.curve)]
    rows: list[list[Any]] = [[*varied, *_titles(columns, varied), "folder"]]
    for run in runs:
        keys = list(map(run.keys.get, varied))
        rows += [[*keys, *map(point.get, columns), run.place] for point in run.curve]
    return rows


def _titles(columns: list[str], varied: list[str]) -> list[str]:
    return [f"{key}_taken" if key in varied else key for key in columns]


def _csv(rows: list[list[Any]]) -> str:
    table = io.StringIO()
    csv.writer(table).writerows(map(escaping.as_value, row) for row in rows)
    return table.getvalue()


def _draw(folder: Path, keys: list[str], groups: Groups, score: str) -> None:
    seeds: dict[str, figures.Seeds] = {
        ", ".join(values) or "the mean": [run.curve for run in runs if run.score == score]
        for values, runs in groups.items()
    }
    title = f"the agents' mean {_with_unit(score)}"
    factor = 100 if score in _SHARES else 1
    measure = figures.Measure(f"mean_agent_{score}", title, factor, score in _HIGHER)
    figures.draw(folder, ", ".join(keys), seeds, measure)
