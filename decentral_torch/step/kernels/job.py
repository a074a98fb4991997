"""All that the kernel is told, as one C struct that its threads share."""

from functools import cache
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from torch import Tensor


class Grid(NamedTuple):
    """Where a matrix lies, in entries of the parameters' type. Its rows are contiguous."""

    address: int = 0
    stride: int = 0
    apart: int = 0  # if not 0 it is scratch: one tile wide, with a copy for each thread
    zero: float = 0.0  # gives the entries' type


class Bytes(Grid):
    """A matrix of bytes."""


class Whole(Grid):
    """A matrix of 64-bit integers."""


def place(tensor: Tensor | None) -> Any:
    """As a ``Grid``. Scratch is ``[threads, rows, columns]``. The caller keeps the tensor alive."""
    if tensor is None:
        return (0, 0, 0, 0)
    strides = tensor.stride()
    return (tensor.data_ptr(), strides[-2], strides[0] * (len(strides) == 3), 0)


NOWHERE = place(None)


class Counter(NamedTuple):
    """What several threads add to."""

    value: int = 0


class Inner(NamedTuple):
    """The inner optimizer. A decay of 0 turns its part off."""

    lr: float
    grad_divisor: float
    momentum: float = 0.0
    fresh: float = 1.0  # the gradient's weight in the buffer
    nesterov: bool = False
    adaptive: bool = False
    mean_first: bool = False  # Adam averages and then scales; RMSprop does the reverse
    moment_decay: float = 0.0
    moment_fresh: float = 0.0
    tracks: float = 0.0  # 1 where the second moment is that of all agents
    least_share: float = 1.0
    unbias: float = 1.0
    eps: float = 0.0


class Prox(NamedTuple):
    """Weight decay, then ``l1·‖x‖₁ + (l2/2)·‖x‖²``, then a box."""

    on: bool
    gamma: float
    decay: float
    decoupled: bool
    l1: float = 0.0
    l2: float = 0.0
    low: float = -np.inf
    high: float = np.inf


class Lane(NamedTuple):
    """A vector that is mixed: ``ψ``, or the second moment."""

    value: Grid
    mixed: Grid  # what a later round sends
    residuals: Grid  # v - P(W) v after the last two rounds, one above the other
    reference: Grid
    theirs: Grid  # rows from other processes
    outbox: Bytes  # the next round's messages
    sent: Bytes  # the last round's
    inbox: Bytes
    total: Grid  # what takes in the disagreement: the dual, or the moment's correction
    by_link: Grid  # each link's share of that, between sites
    gain: float


class Graph(NamedTuple):
    """Each phase's links, one after another. ``Wiring.table`` says what a row holds."""

    links: Whole
    starts: Whole  # [phases, agents + 1]
    weights: Grid  # [1, links]
    extrapolations: Grid  # [1, rounds]
    phases: int
    rounds: int
    bits: int
    share: int  # rows of residuals for each agent: 1, or between sites one for each link
    kept: int  # rows of residuals in a round; an agent that is finished hands its rows on
    pull: float  # of ψ's residual on Z


class Job(NamedTuple):
    """Turn 0 makes ``ψ``. Turn ``k`` takes in round ``k``, and the last also ends the step."""

    first_turn: int
    last_turn: int
    threads_seen: Counter
    columns_taken: Counter
    faults: Counter
    agents: int
    columns: int
    tile: int  # columns that go through all turns together
    piece: int  # columns that a thread takes at a time
    x: Grid
    grad: Grid
    buffer: Grid
    moment: Grid
    scale: Grid  # what an adaptive optimizer divided by, where the prox needs it
    spare: Grid  # scratch of three rows
    bad: Bytes  # [1, agents], set for those that would send a NaN or an infinity
    dual_weight: float
    inner: Inner
    prox: Prox
    graph: Graph
    psi: Lane
    second: Lane


@cache
def struct(kind: Any, real: str) -> np.dtype:
    """The layout of one of the classes above, with ``real`` for its floats."""
    if kind in (int, bool, float):
        return np.dtype(real if kind is float else "int64")
    real = {Bytes: "uint8", Whole: "int64"}.get(kind, real)
    fields = [(name, struct(each, real)) for name, each in get_type_hints(kind).items()]
    return np.dtype(fields, align=True)
