"""Pictures of the graph and of each agent's labels."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import networkx as nx
import numpy as np

from decentral_torch import Topology
from decentral_torch.training.partitions import labels_of
from decentral_torch.training.setup.problem import Problem

_CELLS = 400  # agents or classes beyond this share a row or a column
_NAMED = 40


def label_counts(problem: Problem) -> np.ndarray:
    labels, agents = labels_of(problem.data), len(problem.shards)
    classes = len(problem.data.classes or range(10))
    holder = np.repeat(np.arange(agents), [len(shard) for shard in problem.shards])
    cells = [min(agents, _CELLS), min(classes, _CELLS)]
    held = labels[np.concatenate(problem.shards)]
    return np.histogram2d(holder, held, cells, [[0, agents], [0, classes]])[0]


def graph_picture(topology: Topology, names: Sequence[str]) -> np.ndarray:
    from matplotlib.collections import LineCollection

    with _axes() as axes:
        axes.set_title(f"{topology!r}"[9:-1])
        links = topology.links.weights.tocoo()
        if len(names) > 150:
            shown = slice(None, None, 1 + links.nnz // 100_000)
            axes.plot(links.col[shown], links.row[shown], ",")
            axes.set(xlabel="agent", ylabel="neighbour", aspect="equal")
            return _pixels(axes)
        layout = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(links), weight=None)
        places = np.array([layout[i] for i in range(len(names))])
        ends = np.stack([places[links.row], places[links.col]], axis=1)
        axes.add_collection(LineCollection(list(ends), colors="0.65", linewidths=1, zorder=1))
        axes.scatter(*places.T, s=300 if len(names) <= _NAMED else 40, c="#a6cee3", zorder=2)
        for name, place in zip(names if len(names) <= _NAMED else (), places, strict=False):
            axes.text(*place, name[:24], ha="center", va="center", fontsize=8)
        axes.margins(0.15)
        axes.set_aspect("equal", "datalim")
        axes.set_axis_off()
        return _pixels(axes)


def labels_picture(
    counts: np.ndarray, names: Sequence[str], classes: Sequence[str] | None
) -> np.ndarray:
    columns = classes or [str(decile) for decile in range(1, 11)]
    with _axes() as axes:
        extent = (-0.5, len(columns) - 0.5, len(names) - 0.5, -0.5)
        image = axes.imshow(counts, cmap="Blues", aspect="auto", extent=extent, vmin=0)
        axes.figure.colorbar(image, label="training rows")
        axes.set(xlabel="class" if classes else "decile of the target", ylabel="agent")
        if len(names) <= _NAMED:
            axes.set_yticks(range(len(names)), [name[:24] for name in names])
        if len(columns) <= _NAMED:
            turn = 90 * (max(map(len, columns)) > 3)
            axes.set_xticks(range(len(columns)), [name[:24] for name in columns], rotation=turn)
        return _pixels(axes)


@contextmanager
def _axes() -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    # Users' names are text: a $ in one starts no formula, and may lack a glyph.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield Figure((6, 5), layout="constrained").add_subplot()


def _pixels(axes: Any) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
