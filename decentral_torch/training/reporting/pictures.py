"""Pictures of the graph, of each agent's labels, and of the model's answers."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from decentral_torch import Topology, drawing
from decentral_torch.fits import Fit

_NAMED = 40
_WIDE, _CARD = (6.0, 5.0), (3.4, 2.8)  # inches; TensorBoard shrinks what is larger than a card


def graph_picture(topology: Topology, names: Sequence[str]) -> np.ndarray:
    from matplotlib.collections import LineCollection

    with drawing.axes(_WIDE) as axes:
        axes.set_title(f"{topology!r}"[9:-1])
        links = topology.links.weights.tocoo()
        if len(names) > 150:
            shown = slice(None, None, 1 + links.nnz // 100_000)
            axes.plot(links.col[shown], links.row[shown], ",")
            axes.set(xlabel="agent", ylabel="neighbour", aspect="equal")
            return drawing.pixels(axes)
        layout = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(links), weight=None)
        places = np.array([layout[i] for i in range(len(names))])
        ends = np.stack([places[links.row], places[links.col]], axis=1)
        axes.add_collection(LineCollection(list(ends), colors="0.65", linewidths=1, zorder=1))
        if topology.is_directed:
            heads, tails = places[topology.links.arcs]
            arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004}
            axes.quiver(*tails.T, *(0.65 * (heads - tails)).T, color="0.5", headwidth=5, **arrows)
        axes.scatter(*places.T, s=300 if len(names) <= _NAMED else 40, c="#a6cee3", zorder=2)
        for name, place in zip(names if len(names) <= _NAMED else (), places, strict=False):
            axes.text(*place, name[:24], ha="center", va="center", fontsize=8)
        axes.margins(0.15)
        axes.set_aspect("equal", "datalim")
        axes.set_axis_off()
        return drawing.pixels(axes)


def labels_picture(
    counts: np.ndarray, names: Sequence[str], classes: Sequence[str] | None
) -> np.ndarray:
    columns = classes or [str(decile) for decile in range(1, 11)]
    with drawing.axes(_WIDE) as axes:
        extent = (-0.5, len(columns) - 0.5, len(names) - 0.5, -0.5)
        image = axes.imshow(counts, cmap="Blues", aspect="auto", extent=extent, vmin=0)
        axes.figure.colorbar(image, label="training rows")
        axes.set(xlabel="class" if classes else "decile of the target", ylabel="agent")
        if len(names) <= _NAMED:
            axes.set_yticks(range(len(names)), [name[:24] for name in names])
        if len(columns) <= _NAMED:
            turn = 90 if max(map(len, columns)) > 3 else 0
            axes.set_xticks(range(len(columns)), [name[:24] for name in columns], rotation=turn)
        return drawing.pixels(axes)


def roc_picture(ranks: np.ndarray, metrics: dict[str, Any], title: str) -> np.ndarray:
    from_the_top = np.pad(ranks[:, ::-1], ((0, 0), (1, 0))).cumsum(1)
    with drawing.axes(_CARD) as axes:
        axes.plot([0, 1], [0, 1], ":", c="0.5", label="chance")
        axes.plot(*from_the_top / from_the_top[:, -1:], label=f"AUC {metrics['auc']:.3f}")
        axes.plot(1 - metrics["specificity"], metrics["sensitivity"], "o", label="p = 0.5")
        axes.set(xlabel="1 - specificity", ylabel="sensitivity", aspect="equal", title=title)
        axes.legend(loc="lower right")
        return drawing.pixels(axes)


def calibration_picture(curve: dict[str, list[float]], title: str) -> np.ndarray:
    """With Wilson's 95% interval for each bin."""
    predicted, observed, rows = (np.array(curve[key]) for key in ("predicted", "observed", "rows"))
    pull = 1.96**2 / rows
    middle = (observed + pull / 2) / (1 + pull)
    half = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4) / (1 + pull)
    with drawing.axes(_CARD) as axes:
        axes.plot([0, 1], [0, 1], ":", c="0.5")
        axes.vlines(predicted, middle - half, middle + half, alpha=0.4)
        axes.plot(predicted, observed, "o-", ms=4)
        axes.set(xlabel="predicted chance", ylabel="observed share", aspect="equal", title=title)
        return drawing.pixels(axes)


def masks_picture(
    images: Sequence[np.ndarray], masks: Sequence[np.ndarray], classes: Sequence[str]
) -> np.ndarray:
    """Images run from 0 to 1, with channels last. Each has a true and a predicted mask."""
    import matplotlib
    from matplotlib.patches import Patch

    usual: Any = matplotlib.colormaps["tab10" if len(classes) <= 10 else "tab20"]
    # Grey would not show on a grey image.
    palette = matplotlib.colors.ListedColormap([rgb for rgb in usual.colors if np.ptp(rgb)])
    with drawing.axes((1.3 * len(images) + 2, 4.2)) as first:
        figure = first.figure
        first.remove()
        grid = figure.subplots(
            3, len(images), squeeze=False, subplot_kw={"xticks": [], "yticks": []}
        )
        for column, image, pair in zip(grid.T, images, masks, strict=True):
            for axes in column:
                axes.imshow(image.squeeze(), cmap="gray", vmin=0, vmax=1)
            for axes, mask in zip(column[1:], pair, strict=True):
                colours = palette((mask - 1) % palette.N)
                colours[..., 3] = 0.7 * (mask > 0)
                axes.imshow(colours, interpolation="nearest")
        for axes, title in zip(grid[:, 0], ("image", "true", "predicted"), strict=True):
            axes.set_ylabel(title)
        shown = [int(each) for each in np.unique(np.concatenate(masks, None)) if each > 0][:16]
        keys = [Patch(color=palette((i - 1) % palette.N), label=classes[i][:16]) for i in shown]
        if keys:
            figure.legend(handles=keys, loc="outside right center", frameon=False)
        return drawing.pixels(grid[0, 0])


def confusion_picture(counts: np.ndarray, classes: Sequence[str], title: str) -> np.ndarray:
    names = [name[:24] for name in classes]
    places = range(len(classes))
    longest = max(map(len, names))
    with drawing.axes(_CARD if len(names) <= 6 and longest <= 16 else _WIDE) as axes:
        image = axes.imshow(counts, cmap="Blues", vmin=0)
        axes.set_xticks(places, names, rotation=90 if len(names) * longest > 28 else 0)
        axes.set_yticks(places, names)
        axes.set(xlabel="predicted", ylabel="true", title=title)
        if len(names) > 12:
            axes.figure.colorbar(image, label="rows")
        for (true, said), count in np.ndenumerate(counts) if len(names) <= 12 else ():
            colour = "white" if 2 * count > counts.max() else "black"
            axes.text(said, true, f"{count:,}", ha="center", va="center", color=colour)
        return drawing.pixels(axes)


def truth_picture(truth: np.ndarray, predicted: np.ndarray, name: str, title: str) -> np.ndarray:
    shown = slice(None, None, 1 + len(truth) // 5000)
    with drawing.axes(_CARD) as axes:
        axes.scatter(truth[shown], predicted[shown], s=12, alpha=0.5, linewidths=0)
        axes.axline((truth.mean(), truth.mean()), slope=1, c="0.5", ls=":")
        axes.set(xlabel=f"true {name[:40]}", ylabel="predicted", title=title)
        return drawing.pixels(axes)


def forest_picture(fit: Fit, outcome: str) -> np.ndarray:
    """Of the first terms."""
    return drawing.forest(drawing.estimates_of(fit)[:_NAMED], fit.ratio, outcome, fit.title)
