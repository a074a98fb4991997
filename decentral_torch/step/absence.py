"""What a step does about agents that are not there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from decentral_torch.step.state import BlockState

ZERO_SUM = ("dual", "moment_correction")
_COUNTS = {"updates": int, "step": int, "momentum_steps": int, "owed": str}  # others are floats


def forget_duals(entries: Sequence[dict[str, torch.Tensor]]) -> None:
    """An agent that leaves takes its dual along, and the rest no longer sum to zero.

    So all start again from zero, which also holds within each part of a graph that split.
    """
    for entry in entries:
        for key in entry.keys() & ZERO_SUM:
            entry[key].zero_()


def forget_link(
    entry: dict[str, torch.Tensor], per_link: dict[str, torch.Tensor], slot: int
) -> None:
    """Both ends of a broken link do this. The rest still cancel, and nobody need agree on when."""
    for rows in per_link.values():
        rows[slot] = 0
    for key in entry.keys() & ZERO_SUM:
        entry[key].copy_(per_link[key].sum(0) if key in per_link else torch.zeros(()))


@contextmanager
def unchanged(blocks: list[BlockState], rows: list[int]) -> Iterator[None]:
    """These agents sleep. Their links are down, so nobody sees what is computed for them."""
    saved = [(m, m[rows]) for block in blocks for m in block.matrices]
    try:
        yield
    finally:
        for matrix, before in saved:
            matrix[rows] = before


def are_counters(given: Any) -> bool:
    """Whether a site that is behind can take these from a neighbour."""
    if not (isinstance(given, dict) and given.keys() <= {*_COUNTS, "peak_step", "momentum_weight"}):
        return False
    typed = all(type(value) is _COUNTS.get(key, float) for key, value in given.items())
    return typed and all(v == "" if k == "owed" else 0 <= v < 1e18 for k, v in given.items())
