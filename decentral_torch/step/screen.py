"""Finding NaN and infinity before they reach a neighbour."""

import math
from collections.abc import Sequence

from torch import Tensor

from decentral_torch.checks import listing, plural


def screen_gradients(
    grads: Sequence[Tensor], agents: range, overflowed: bool, asleep: list[int]
) -> None:
    """Refuse non-finite gradients, or zero them where a GradScaler expects some."""
    rows = _non_finite_rows(grads)
    if unused := sorted(set(rows) & set(asleep)):
        for grad in grads:
            grad[unused] = 0
        rows = rows if overflowed else [row for row in rows if row not in unused]
    if overflowed:
        for grad in grads:
            grad[rows or slice(None)] = 0  # clipping may have hidden who overflowed
    elif rows:
        raise FloatingPointError(
            f"the gradient of {_blame(rows, agents)} has a NaN or an infinity, "
            "so this step was not taken; check that data, or lower lr"
        )


def screen_outgoing(agents: range, *vectors: Tensor) -> None:
    refuse_outgoing(agents, _non_finite_rows(vectors))


def refuse_outgoing(agents: range, rows: list[int]) -> None:
    if rows:
        raise FloatingPointError(
            f"the parameters or state of {_blame(rows, agents)} have a NaN or "
            "an infinity; the step stopped part-way, before sending it; lower lr"
        )


def is_queued(tensor: Tensor) -> bool:
    """Whether reading a number stalls its device, so that a step should read only a few."""
    return not tensor.is_cpu


def are_finite(tensors: Sequence[Tensor]) -> bool:
    """By one sum, which settles the usual case. It can overflow, so a failure proves nothing."""
    total = tensors[0].sum()
    for tensor in tensors[1:]:
        total = total + tensor.sum().to(total.device)
    return math.isfinite(total.item())


def _non_finite_rows(matrices: Sequence[Tensor]) -> list[int]:
    if not matrices or are_finite(matrices):
        return []
    rows = ((~matrix.isfinite().all(dim=1)).nonzero().flatten().tolist() for matrix in matrices)
    return sorted({row for each in rows for row in each})


def _blame(rows: Sequence[int], agents: range) -> str:
    return f"{plural('agent', len(rows))} {listing(agents[row] for row in rows)}"
