"""A sweep's table and figures, from its runs' folders."""

import csv
import io
import json
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from decentral_torch.disk import atomically

_MOST_CURVES = 20
_SHARES = ("accuracy",)  # shown in percent
_HIGHER = ("accuracy", "concordance")
_SCORES = {
    "{}": "{}",
    "mean_agent_{}": "agents' mean",
    "worst_agent_{}": "worst",
    "mean_own_{}": "on their own rows",
    "worst_own_{}": "worst on its own",
}
_OTHERS = ("auc", "loss", "test_loss", "consensus_error", "steps", "rounds", "bytes", "seconds")


class Job(NamedTuple):
    overrides: list[str]
    folder: str
    errors: Sequence[str]  # none, if it finished


class _Run:
    def __init__(self, job: Job) -> None:
        pairs = (each.lstrip("+").partition("=") for each in job.overrides)
        self.keys = {key: value.replace("'", "") for key, _, value in pairs}
        self.folder = Path(job.folder)
        self.error = "; ".join(job.errors)
        path = self.folder / "summary.json"
        has_result = path.is_file() and not self.error  # a preview has none
        self.summary = json.loads(path.read_text(encoding="utf-8")) if has_result else {}
        self.score = self.summary.get("score")
        self.summary["epsilon"] = self.summary.get("privacy", {}).get("epsilon")


Groups = dict[tuple[str, ...], list[_Run]]  # the runs that differ only in their seed


def write(folder: Path, jobs: Sequence[Job]) -> str:
    """It gives the text of ``results.md``."""
    runs = list(map(_Run, jobs))
    given = dict.fromkeys(key for run in runs for key in run.keys)
    varied = [key for key in given if len({run.keys.get(key) for run in runs}) > 1]
    scores = [name for name, _ in Counter(run.score for run in runs if run.score).most_common()]
    columns = [form.format(score) for score in scores for form in _SCORES] + [*_OTHERS, "epsilon"]
    columns = [key for key in columns if any(run.summary.get(key) is not None for run in runs)]
    table = io.StringIO()
    titles = [f"{key}_taken" if key in varied else key for key in columns]
    rows: list[list[Any]] = [[*varied, "status", *titles, "folder", "error"]]
    for run in runs:
        place = run.folder.relative_to(folder) if run.folder.is_relative_to(folder) else run.folder
        figures = ["failed" if run.error else "ok", *map(run.summary.get, columns)]
        rows.append([*map(run.keys.get, varied), *figures, place, run.error])
    csv.writer(table).writerows(rows)
    keys = [key for key in varied if key != "seed"]
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(run.keys.get(key, "") for key in keys)].append(run)
    text = _markdown(keys, groups, scores, columns, varied)
    for name, content in (("results.csv", table.getvalue()), ("results.md", text)):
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
    shown |= {"rounds": ("rounds", 1, ",.0f"), "bytes": ("MB", 1e-6, ",.1f")}
    shown = {key: each for key, each in shown.items() if key in columns}
    rows = [[*keys, "runs", *(title for title, *_ in shown.values())]]
    rows.append(["---"] * len(rows[0]))
    for values, runs in groups.items():
        failed = sum(bool(run.error) for run in runs)
        count = f"{failed} of {len(runs)} failed" if failed else str(len(runs))
        rows.append(
            [*values, count, *(_spread(runs, key, *each[1:]) for key, each in shown.items())]
        )
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows]
    lines += ["", "Each figure is the mean ± the standard deviation of the runs that finished.", ""]
    for run in (run for runs in groups.values() for run in runs if run.error):
        which = " ".join(f"{key}={run.keys.get(key)}" for key in varied) or run.folder.name
        lines.append(f"- `{which}` failed: {run.error}")
    return "\n".join(lines).rstrip() + "\n"


def _with_unit(score: str) -> str:
    return f"{score} (%)" if score in _SHARES else score


def _spread(runs: list[_Run], key: str, factor: float, form: str) -> str:
    values = [factor * run.summary[key] for run in runs if run.summary.get(key) is not None]
    if not values:
        return "-"
    mean = format(statistics.fmean(values), form)
    is_count = key in ("rounds", "bytes", "epsilon")
    if len(values) == 1 or (is_count and len({format(value, form) for value in values}) == 1):
        return mean
    return f"{mean} ± {np.std(values, ddof=1):{'.2g' if 'g' in form else form}}"


def _draw(folder: Path, keys: list[str], groups: Groups, score: str) -> None:
    curves = {}
    factor = 100 if score in _SHARES else 1
    for values, runs in groups.items():
        found = [each for run in runs if run.score == score and (each := _curve(run))]
        if found and (steps := sorted(set.intersection(*map(set, found)))):
            points = np.array([[each[step] for step in steps] for each in found])
            curves[", ".join(values) or "the mean"] = points * [factor, 1, 1]
    ends = {label: points[:, -1, 0].mean() for label, points in curves.items()}
    best = sorted(ends, key=ends.__getitem__, reverse=score in _HIGHER)[:_MOST_CURVES]
    for axis, cost in enumerate(("rounds", "bytes"), 1):
        figure = Figure((9, 5), layout="constrained")
        axes = figure.subplots()
        for i, label in enumerate(best):
            x = curves[label][..., axis].mean(0)
            y = curves[label][..., 0]
            style: dict[str, Any] = {"color": f"C{i}"}
            style["label"] = f"{label}: {ends[label]:.3g}".replace("$", r"\$")
            if not x.any():  # it sends nothing
                axes.axhline(ends[label], linestyle=":" if i < 10 else "-.", **style)
                continue
            x, y = x[x > 0], y[:, x > 0]
            # One that ends where a later one does is wider, so that it shows from under it.
            last = curves[label][:, -1].mean(0)
            over = sum(np.allclose(curves[each][:, -1].mean(0), last) for each in best[i + 1 :])
            style |= {"linewidth": 1.2 + 2 * min(over, 3), "markersize": 6 + 3 * min(over, 3)}
            axes.plot(x, y.mean(0), "o-" if i < 10 else "s--", markevery=[-1], **style)
            axes.fill_between(x, y.min(0), y.max(0), color=f"C{i}", alpha=0.12, linewidth=0)
            axes.set_xscale("log")
            axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), minor_formatter="")
            axes.xaxis.set_major_formatter(ticker.EngFormatter("B" if cost == "bytes" else ""))
        # Many curves can be told apart only near their ends. The legend has those that are cut off.
        if len(best) > 8 and (gap := ends[best[len(best) // 2]] - ends[best[0]]):
            axes.set_ylim(*sorted(ends[best[0]] + k * gap for k in (-0.4, 4.5)))
        axes.set(xlabel="bytes sent by all agents" if cost == "bytes" else cost)
        axes.set(ylabel=f"the agents' mean {_with_unit(score)}")
        axes.grid(alpha=0.3)
        title = ", ".join(keys)
        if len(best) < len(curves):
            title += f"\n(the best {len(best)})"
        handles = axes.get_legend_handles_labels()
        figure.legend(*handles, title=title, fontsize=8, loc="outside right upper")
        with atomically(folder / f"results_{cost}.png") as file:
            figure.savefig(file, format="png", dpi=110)


def _curve(run: _Run) -> dict[int, list[float]]:
    """The score, the rounds and the bytes at each step that was scored."""
    log = EventAccumulator(str(run.folder), size_guidance={"scalars": 0}).Reload()
    tags = f"{run.score}/mean_agent", "traffic/rounds", "traffic/bytes"
    if not set(tags) <= set(log.Tags()["scalars"]):
        return {}
    series = [{event.step: event.value for event in log.Scalars(tag)} for tag in tags]
    return {step: [each[step] for each in series] for step in series[0]}
