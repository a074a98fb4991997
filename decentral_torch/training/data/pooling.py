"""Sites' counts and moments, added up under masks. Only the names of what is counted are told."""

import copy
import math
from collections import Counter
from typing import Any

import torch
from torch.utils import _pytree as pytree

from decentral_torch.federation import Federation
from decentral_torch.training.data.totals import Moments, checked


def shared(federation: Federation, topic: str, own: dict[str, Any], masked: bool) -> dict[str, Any]:
    """Each site's tree of plain data, as ``announce`` gives it.

    If ``masked``, each number of a ``Counter`` or of ``Moments`` is everyone's total at the first
    site that has it, and zero at the rest.
    """
    if not masked:
        return federation.announce(topic, own)
    blank = pytree.tree_map(_blank, own, is_leaf=_is_private)
    said = federation.announce(f"{topic}: what is counted", blank)
    federation = federation if federation.site else Federation()  # a rehearsal has all the sites
    leaves = pytree.tree_flatten_with_path(next(iter(own.values())), is_leaf=_is_private)[0]
    counted = [path for path, leaf in leaves if isinstance(leaf, Counter)]
    summed = [path for path, leaf in leaves if isinstance(leaf, Moments)]

    def at(path: Any, trees: dict[str, Any]) -> list[Any]:
        return [pytree.key_get(tree, path) for tree in trees.values()]

    with checked(federation):
        names = [(path, name) for path in counted for name in sorted(set().union(*at(path, said)))]
    counts = [sum(each[name] for each in at(path, own)) for path, name in names]
    parts = [[each for each in at(path, own) if each.rows] for path in summed]
    counts += [sum(each.rows for each in part) for part in parts]
    sums = [_sum([each.total for each in part]) for part in parts]
    given = [torch.tensor(counts, dtype=torch.int64), torch.tensor(sums, dtype=torch.float64)]
    counts, sums = (each.tolist() for each in federation.total(given, once=topic))

    # Squares about zero would lose a column's digits to its offset, so they wait for the mean.
    rows = counts[len(names) :]
    means = [total / max(1, count) for total, count in zip(sums, rows, strict=True)]
    squares = [_squares(*pair) for pair in zip(parts, means, strict=True)]
    about_means = torch.tensor(squares, dtype=torch.float64)
    squares = federation.total(about_means, once=f"{topic}: the squares").tolist()
    if not all(map(math.isfinite, sums + squares)):
        raise ValueError("the sites' numbers together are too large to scale")

    said = copy.deepcopy(dict(sorted(said.items())))  # the federation keeps what was said
    with checked(federation):
        for (path, name), count in zip(names, counts, strict=False):
            next(each for each in at(path, said) if name in each)[name] = count
        for path, *found in zip(summed, rows, sums, squares, strict=True):
            at(path, said)[0][:] = found
    return said


def _is_private(node: Any) -> bool:
    return isinstance(node, Counter | Moments)


def _blank(leaf: Any) -> Any:
    if isinstance(leaf, Counter):
        return dict.fromkeys(sorted(leaf), 0)
    return [0, 0.0, 0.0] if isinstance(leaf, Moments) else leaf


def _squares(parts: list[Moments], mean: float) -> float:
    gaps = [(each, each.total / each.rows - mean) for each in parts]
    return _sum([each.squares + each.rows * gap * gap for each, gap in gaps])


def _sum(values: list[float]) -> float:
    """Rounded once, as a sum between sites is."""
    return math.fsum(values) if math.isfinite(sum(values)) else math.inf
