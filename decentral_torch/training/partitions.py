"""Which training rows each agent holds. No agent is ever left empty."""

from typing import Any

import numpy as np

from decentral_torch.checks import real
from decentral_torch.tables.splits import rows_by_value
from decentral_torch.training.data.dataset import Dataset


def iid(data: Dataset, agents: int, seed: int) -> list[np.ndarray]:
    return np.array_split(np.random.default_rng(seed).permutation(len(data.y)), agents)


def contiguous(data: Dataset, agents: int) -> list[np.ndarray]:
    return np.array_split(np.arange(len(data.y)), agents)


def by_label(data: Dataset, agents: int) -> list[np.ndarray]:
    return np.array_split(np.argsort(_targets(data), kind="stable"), agents)


def dirichlet(data: Dataset, agents: int, seed: int, alpha: float) -> list[np.ndarray]:
    """Each class is shared out in Dirichlet proportions: the smaller ``alpha``, the less evenly."""
    alpha = real("partition.alpha", alpha, positive=True)
    rng = np.random.default_rng(seed)
    owner = np.empty(len(data.y), dtype=int)
    for rows in rows_by_value(labels_of(data)):
        # In logarithms, since a tiny alpha rounds every share to zero.
        logs = np.log(rng.gamma(alpha + 1, size=agents)) - rng.exponential(size=agents) / alpha
        shares = np.exp(logs - logs.max())
        owner[rows] = rng.choice(agents, len(rows), p=shares / shares.sum())
    # Empty agents each take a row that another can spare, which needs no redrawing.
    empty = np.setdiff1d(np.arange(agents), owner)
    spare = np.concatenate([rows[1:] for rows in rows_by_value(owner)])
    owner[rng.choice(spare, len(empty), replace=False)] = empty
    return rows_by_value(owner)


def by_column(data: Dataset, column: str) -> list[np.ndarray]:
    if data.details.sites is None:
        raise ValueError(
            f"partition=column needs data=table or data.labels, to read {column!r} from"
        )
    return rows_by_value(data.details.sites)


def labels_of(data: Dataset, targets: Any = None) -> np.ndarray:
    """Each training row's class, or the decile of its target; or those of other rows."""
    train = _targets(data)
    y = train if targets is None else _targets(data, targets)
    # Agents that were chosen by their times would bias a survival model.
    if data.details.task == "survival" or not len(train):
        return np.zeros(len(y), int)
    return (
        y.astype(int)
        if data.classes
        else np.searchsorted(np.quantile(train, np.arange(1, 10) / 10), y)
    )


def label_counts(data: Dataset, shards: list[np.ndarray], most: int = 400) -> np.ndarray:
    """Each agent's rows of each label. Beyond ``most`` of either, some share a row or a column."""
    sizes = [len(shards), len(data.classes or range(10))]
    holder = np.repeat(np.arange(sizes[0]), list(map(len, shards)))
    cells = [min(size, most) for size in sizes]
    ranges = [[0, size] for size in sizes]
    return np.histogram2d(holder, labels_of(data)[np.concatenate(shards)], cells, ranges)[0]


def _targets(data: Dataset, y: Any = None) -> np.ndarray:
    """A mask goes by its largest class but the background, and several labels by the first."""
    y = (data.y if y is None else y).numpy()
    if data.details.task == "segmentation":
        return np.where(y[:, 1:].any(1), y[:, 1:].argmax(1) + 1, 0)
    if data.details.task == "multilabel":
        return np.asarray(y.argmax(1))
    return np.asarray(y[:, 0] if y.ndim > 1 else y)
