"""All that the kernel is told, as one C struct that its threads share."""

from functools import cache
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from torch import Tensor


class Grid(NamedTuple):
    """Where a matrix lies, in entries of the parameters' type. Its rows are contiguous."""

    address: int
    stride: int
    apart: int  # if not 0 it is scratch: one tile wide, with a copy for each thread
    zero: float  # gives the entries' type


class Bytes(Grid):
    """A matrix of bytes."""


class Whole(Grid):
    """A matrix of 64-bit integers."""


class Doubles(Grid):
    """A matrix of float64."""


def place(tensor: Tensor | None) -> Any:
    """As a ``Grid``. Scratch is ``[threads, rows, columns]``. The caller keeps the tensor alive."""
    if tensor is None:
        return (0, 0, 0, 0)
    strides = tensor.stride()
    return (tensor.data_ptr(), strides[-2], strides[0] if len(strides) == 3 else 0, 0)


NOWHERE = place(None)


class Vector(NamedTuple):
    """A row for each agent. One that only its own piece reads can stay in scratch."""

    far: Grid
    near: Grid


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


class Weights(NamedTuple):
    dual: float  # of U in ψ
    pull: float  # of ψ's residual in Z
    gain: float  # of that residual in U
    moment_gain: float  # of the second moment's residual in its correction


class Lane(NamedTuple):
    """A vector that is mixed: ``ψ``, or the second moment."""

    value: Vector
    mixed: Grid  # what a later round sends
    residuals: Grid  # v - P(W) v after the last two rounds, one above the other
    reference: Grid
    theirs: Grid  # rows from other processes
    outbox: Bytes  # the next round's messages
    sent: Bytes  # the last round's
    inbox: Bytes
    total: Grid  # what takes in the disagreement: the dual, or the moment's correction
    by_link: Grid  # each link's share of that, between sites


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


SCREEN = -1  # a turn that only reads the gradients, and is faulty if one may not be finite


class Turns(NamedTuple):
    """Turn 0 makes ``ψ``. Turn ``k`` takes in round ``k``, and the last also ends the step."""

    first: int
    last: int
    edges_only: bool  # turn 0 is for the agents with a row in ``far``, or else for the others
    call: int  # counts the calls
    faulty: bool


class Pieces(NamedTuple):
    """What a thread takes at a time. It starts with its own, whose memory its cache may hold."""

    bounds: Whole  # [pieces, 5]: ranges of agents and of columns, and the row in ``sources``
    homes: Whole  # [1, agents], where pieces are agents: each one's row in ``far``, or -1
    taken: Whole  # [1, pieces + threads]: the last call that took each piece, and each scratch
    total: int
    threads: int
    rank_of: int  # a C function that gives the caller's number among torch's threads, or 0
    tile: int  # columns that go through all turns together


class Job(NamedTuple):
    turns: Turns
    pieces: Pieces
    agents: int
    columns: int
    x: Grid
    grad: Grid
    # In its place, if given. [parameters, agents]: where column 0 would lie, for each gradient.
    sources: Whole
    buffer: Grid
    moment: Grid
    scale: Vector  # what an adaptive optimizer divided by, where the prox needs it
    spare: Grid  # scratch of three rows
    bad: Bytes  # [1, agents], set for those that would send a NaN or an infinity
    weights: Weights
    inner: Inner
    prox: Prox
    graph: Graph
    psi: Lane
    second: Lane


SUM_TILE = 1024


class Sum(NamedTuple):
    """The job of ``sums.py``."""

    reads: bool  # from the words to one row, or else from the rows to words
    word_size: int
    agents: int
    columns: int
    rows: Grid
    carry: Grid
    sizes: Doubles  # the gain, the step, and the limit
    words: Bytes
    factors: Whole  # of the checksum, within a tile
    tiles: Whole  # for each: whether a thread has it, its checksum, its peak, and its misfits


@cache
def struct(kind: Any, real: str) -> np.dtype:
    """The layout of one of the classes above, with ``real`` for its floats."""
    if kind in (int, bool, float):
        return np.dtype(real if kind is float else "int64")
    real = {Bytes: "uint8", Whole: "int64", Doubles: "float64"}.get(kind, real)
    fields = [(name, struct(each, real)) for name, each in get_type_hints(kind).items()]
    return np.dtype(fields, align=True)
