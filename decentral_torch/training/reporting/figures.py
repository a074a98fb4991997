"""A sweep's figures: a score, or the distance to the solution, against each cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from decentral_torch.disk import atomically
from decentral_torch.training.reporting.curves import Point

_MOST_CURVES = 20
# Each one's word in a file's name, its axis's title, and its unit.
_COSTS = {
    "rounds": ("rounds", "rounds", ""),
    "bytes": ("bytes", "bytes sent by all agents", "B"),
    "simulated_seconds": ("seconds", "simulated time", "s"),
    "steps": ("steps", "steps", ""),
}

Seeds = Sequence[Sequence[Point]]  # the curves of the runs that differ only in their seed


class Measure(NamedTuple):
    """What a figure has on its upright axis."""

    key: str
    title: str
    factor: float = 1.0
    higher_is_better: bool = False
    is_logarithmic: bool = False


def draw(folder: Path, legend: str, groups: dict[str, Seeds], score: Measure) -> None:
    distance = Measure("distance", "distance to the solution", is_logarithmic=True)
    for prefix, measure in (("results", score), ("distance", distance)):
        for cost, (word, _, _) in _COSTS.items():
            found = {label: _points(seeds, cost, measure) for label, seeds in groups.items()}
            curves = {label: points for label, points in found.items() if points.size}
            is_wanted = curves and (cost != "steps" or measure is distance)
            figure = _figure(curves, legend, cost, measure) if is_wanted else None
            for kind in ("png", "pdf"):
                path = folder / f"{prefix}_{word}.{kind}"
                if figure is None:
                    path.unlink(missing_ok=True)  # an earlier sweep's
                    continue
                # Publishers refuse the Type 3 fonts that a PDF would otherwise have.
                with atomically(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
                    figure.savefig(file, format=kind, dpi=110)


def _points(seeds: Seeds, cost: str, measure: Measure) -> np.ndarray:
    """``[seeds, steps, 2]``, at the steps that all of them have."""
    found = [
        {
            p["steps"]: [p[cost], measure.factor * p[measure.key]]
            for p in curve
            if {cost, measure.key} <= p.keys()
        }
        for curve in seeds
    ]
    found = [each for each in found if each]
    steps = sorted(set.intersection(*map(set, found))) if found else []
    return np.array([[each[step] for step in steps] for each in found], float)


def _figure(curves: dict[str, np.ndarray], legend: str, cost: str, measure: Measure) -> Figure:
    ends = {label: points[:, -1, 1].mean() for label, points in curves.items()}
    best = sorted(ends, key=ends.__getitem__, reverse=measure.higher_is_better)[:_MOST_CURVES]
    colours = [label for label in curves if label in best]  # the same in every figure
    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots()
    for place, label in enumerate(best):
        i = colours.index(label)
        x, y = curves[label][..., 0].mean(0), curves[label][..., 1]
        style: dict[str, Any] = {"color": f"C{i}"}
        # A label that began with an underscore would be left out.
        style["label"] = f" {label}: {ends[label]:.3g}".replace("$", r"\$")
        if not x.any():  # it sends nothing
            axes.axhline(ends[label], linestyle=":" if i < 10 else "-.", **style)
            continue
        x, y = x[x > 0], y[:, x > 0]
        # One that ends where a later one does is wider, so that it shows from under it.
        last = curves[label][:, -1].mean(0)
        later = (curves[each][:, -1].mean(0) for each in best[place + 1 :])
        over = min(3, sum(np.allclose(end, last, atol=0) for end in later))
        style |= {"linewidth": 1.2 + 2 * over, "markersize": 6 + 3 * over}
        axes.plot(x, y.mean(0), "o-" if i < 10 else "s--", markevery=[-1], **style)
        axes.fill_between(x, y.min(0), y.max(0), color=f"C{i}", alpha=0.12, linewidth=0)
    _scale(axes, cost, measure, np.concatenate([curves[each][0, :, 0] for each in best]))
    # Many curves can be told apart only near their ends. The legend has those that are cut off.
    gap = ends[best[len(best) // 2]] - ends[best[0]]
    if len(best) > 12 and gap and not measure.is_logarithmic:
        axes.set_ylim(*sorted(ends[best[0]] + k * gap for k in (-0.4, 4.5)))
    if len(best) < len(curves):
        legend += f"\n(the best {len(best)})"
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, title=legend, fontsize=8, loc="outside right upper")
    return figure


def _scale(axes: Axes, cost: str, measure: Measure, costs: np.ndarray) -> None:
    _, title, unit = _COSTS[cost]
    costs = costs[costs > 0]
    if measure.is_logarithmic:  # over a plain axis, a linear rate is a straight line
        axes.set_yscale("log")
    if costs.size and (not measure.is_logarithmic or costs.max() > 200 * costs.min()):
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), minor_formatter="")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(unit))
    axes.set(xlabel=title, ylabel=measure.title)
    axes.grid(alpha=0.3)
