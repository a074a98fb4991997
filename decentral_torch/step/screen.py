"""Finding NaN and infinity before they reach a neighbour."""

import math
from collections.abc import Sequence

from torch import Tensor

from decentral_torch.checks import listing


def screen_gradients(grads: Sequence[Tensor], agents: range, overflowed: bool) -> None:
    """Refuse non-finite gradients, or zero them where a GradScaler expects some."""
    rows = sorted({row for grad in grads for row in _non_finite_rows(grad)})
    if overflowed:
        for grad in grads:
            grad[rows or slice(None)] = 0  # clipping may have hidden who overflowed
    elif rows:
        raise FloatingPointError(
            f"the gradient of {_blame(rows, agents)} has a NaN or an infinity, "
            "so this step was not taken; check that data, or lower lr"
        )


def screen_outgoing(agents: range, vector: Tensor) -> None:
    if rows := _non_finite_rows(vector):
        raise FloatingPointError(
            f"the parameters or state of {_blame(rows, agents)} have a NaN or "
            "an infinity; the step stopped part-way, before sending it; lower lr"
        )


def _non_finite_rows(matrix: Tensor) -> list[int]:
    # One sum settles the usual case. It can overflow, so a failure is checked in full.
    if math.isfinite(matrix.sum().item()):
        return []
    return (~matrix.isfinite().all(dim=1)).nonzero().flatten().tolist()


def _blame(rows: Sequence[int], agents: range) -> str:
    return f"agent{'s' * (len(rows) > 1)} {listing(agents[row] for row in rows)}"
