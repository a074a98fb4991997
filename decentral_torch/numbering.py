"""Numbering labels, such as each row's site."""

import numpy as np


def numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different labels in order, and each one's place among them.

    Sorting a million names is slow, so they are first looked for among those of a sample.
    """
    if labels.dtype.kind == "U" and len(labels):
        names = np.unique(labels[:: 1 + len(labels) // 2000])
        places = np.searchsorted(names, labels).clip(max=len(names) - 1)
        if (names[places] == labels).all():
            return names, places
    return np.unique(labels, return_inverse=True)
