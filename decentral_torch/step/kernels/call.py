"""One slice's job for the kernel, and the memory that the job points to."""

from collections.abc import Sequence
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.wiring import Wiring
from decentral_torch.step.kernels import threads
from decentral_torch.step.kernels.cutting import cut, within
from decentral_torch.step.kernels.job import (
    NOWHERE,
    SCREEN,
    Inner,
    Job,
    Prox,
    Turns,
    Weights,
    place,
    struct,
)
from decentral_torch.step.state import Slice

REALS = {torch.float32: "float32", torch.float64: "float64"}
_TURNS = Struct(f"{len(Turns._fields)}q")


class Tables:
    """A step's links, as the kernel reads them."""

    def __init__(self, wirings: Sequence[Wiring], mixing: Mixing, dtype: torch.dtype) -> None:
        links, weights, starts = zip(*(wiring.table for wiring in wirings), strict=True)
        before = np.cumsum([0, *map(len, weights[:-1])])
        self.links = torch.from_numpy(np.concatenate(links, dtype=np.int64))
        self.starts = torch.from_numpy(np.stack(starts, dtype=np.int64) + before[:, None])
        self.weights = torch.from_numpy(np.concatenate(weights, dtype=REALS[dtype])[None])
        self.omegas = torch.from_numpy(np.array([[1, *mixing.extrapolations()]], REALS[dtype]))


class Shape(NamedTuple):
    """What decides the memory that a job needs."""

    rounds: int  # 0 for a local step
    bits: int
    share: int  # how many links have their flows kept apart, or 1
    wired: bool  # a round's messages part two calls, so vectors are kept for the whole slice
    has_dual: bool
    adaptive: bool
    proximal: bool
    threads: int
    scattered: bool  # the gradients are read where they lie


class Call:
    """It can serve step after step, for as long as it ``fits``."""

    def __init__(
        self, kernel: int, part: Slice, shape: Shape, ends: np.ndarray | None, edges: list[int]
    ) -> None:
        """``edges`` are the columns at which the block's parameters end."""
        self._kernel = kernel
        self._x = part.x
        self._shape = shape
        agents, columns = part.x.shape
        self._cut = cut(
            part.x, None if shape.scattered else ends, shape.rounds, shape.bits, shape.threads
        )
        self._calls = 0
        self.keeps_vectors = False  # as wide as the slice
        self._numbers: Any = None
        self._kept = shape.share * (agents if shape.bits or shape.rounds > 1 else 1)
        self._alive: list[Tensor] = []  # the job holds only addresses
        self._tables: Tables | None = None
        self._pointed: dict[tuple[str, str], Tensor | None] = {}
        self.flights: dict[Any, Any] = {}  # the room for its messages
        self._bad = part.x.new_zeros(1, agents, dtype=torch.uint8)
        self.vectors: dict[str, tuple[Tensor, Tensor]] = {}  # for the first round, and the others

        self._job = job = np.zeros((), struct(Job, REALS[part.x.dtype]))
        self._address = job.ctypes.data
        self._turns = job["turns"].reshape(1).view(np.int64).data
        job["agents"] = agents
        job["columns"] = columns
        count, tile, ranges, homes = self._cut
        self._has_edges = homes is not None and homes.max() >= 0
        self._first = part.columns.start or 0
        self._grad = part.grad.data_ptr()
        pieces = within(
            ranges, [edge - self._first for edge in edges] if shape.scattered else [columns]
        )
        taken = np.zeros(len(pieces) + count)
        job["pieces"] = (
            *(self._table(pieces), NOWHERE if homes is None else self._table([homes])),
            *(self._table([taken]), len(pieces), count, threads.rank_function(), tile),
        )
        graph = job["graph"]
        state = part.state
        graph["rounds"] = shape.rounds
        graph["bits"] = shape.bits
        graph["share"] = shape.share
        graph["kept"] = self._kept
        job["x"], job["grad"], job["bad"] = place(part.x), place(part.grad), place(self._bad)
        job["buffer"] = place(state.get("first_moment", state.get("momentum_buffer")))
        job["spare"] = place(self._room(3, False))
        self._lane(part, "psi", f"reference_{part.lane}", "dual" if shape.has_dual else "")
        if shape.adaptive:
            self._lane(part, "second", "moment_reference", "moment_correction")
            job["moment"] = place(state["second_moment"])
            if shape.proximal:
                job["scale"] = tuple(map(place, self._vector()))
        self._addresses = _addresses(part)

    def fits(self, part: Slice, shape: Shape) -> bool:
        return shape == self._shape and _addresses(part) == self._addresses

    def use(self, inner: Inner, prox: Prox, weights: Weights) -> None:
        if (inner, prox, weights) != self._numbers:
            self._numbers = inner, prox, weights
            self._job["inner"], self._job["prox"], self._job["weights"] = self._numbers

    def read_from(self, starts: Tensor) -> None:
        """``starts`` says where the block's column 0 would lie. The caller keeps those alive."""
        self._starts = starts + self._first * self._x.element_size()
        self._job["sources"] = place(self._starts)

    def link(self, tables: Tables, lost: Sequence[int] = ()) -> None:
        """Mix over these links, but for those in the ``lost`` slots."""
        if tables is self._tables and not lost and self._links is tables.links:
            return
        self._tables = tables
        self._links: Tensor = tables.links.clone() if lost else tables.links
        for slot in lost:
            self._links[self._links[:, 2] == slot, 1] = -1
        self.point("graph", links=self._links, starts=tables.starts, weights=tables.weights)
        self.point("graph", extrapolations=tables.omegas)
        self._job["graph"]["phases"] = len(tables.starts)

    def point(self, record: str, **grids: Tensor | None) -> None:
        """Say where some matrices are."""
        for name, tensor in grids.items():
            if self._pointed.get((record, name)) is not tensor:
                self._job[record][name] = place(tensor)
                self._pointed[record, name] = tensor

    def finds_finite(self, part: Slice, starts: Tensor | None) -> bool:
        """Whether it can vouch for the gradients. ``starts`` is for scattered ones."""
        if self._shape.scattered != (starts is not None) or part.grad.data_ptr() != self._grad:
            return False
        if starts is not None:
            self.read_from(starts)
        return self._run(SCREEN, SCREEN)

    def __call__(self, first: int, last: int) -> list[int]:
        """Run those turns. Gives the rows that would have sent a NaN or an infinity."""
        if (not self._has_edges or self._run(0, 0, edges_only=True)) and self._run(first, last):
            return []
        rows = self._bad[0].nonzero().flatten().tolist()
        self._bad.zero_()
        return rows

    def _run(self, first: int, last: int, edges_only: bool = False) -> bool:
        """Gives whether all was finite."""
        self._calls += 1
        _TURNS.pack_into(self._turns, 0, first, last, edges_only, self._calls, False)
        threads.run(self._kernel, self._address, self._cut.threads)
        return not self._turns[-1]

    def _lane(self, part: Slice, name: str, reference: str, total: str) -> None:
        rounds, bits, share, wired, *_ = self._shape
        # An agent that is alone in its process sends its ψ from where X was.
        in_place = wired and len(part.x) == 1 and total == "dual"
        value, near = (part.x, None) if in_place else self._vector()
        self._job[name]["value"] = place(value), place(near)
        mixed = self._room(len(part.x), wired) if rounds > 1 else value
        self.vectors[name] = value, mixed
        self.point(
            name,
            mixed=mixed,
            residuals=self._room(self._kept * (1 + (rounds > 1)), wired and rounds > 1),
            reference=part.per_link(reference) if bits and rounds else None,
            total=part.state[total] if total else None,
            by_link=part.per_link(total) if total and rounds and share > 1 else None,
        )

    def _vector(self) -> tuple[Tensor, Tensor | None]:
        _, _, pieces, homes = self._cut
        if homes is None:
            return self._room(len(self._x), self._shape.wired), None
        most = max(last - first for first, last, _, _ in pieces)
        return self._room(int(homes.max()) + 1, True), self._room(most, False)

    def _table(self, rows: Sequence[Any]) -> Any:
        self._alive.append(torch.from_numpy(np.array(rows, np.int64)))
        return place(self._alive[-1])

    def _room(self, rows: int, whole: bool) -> Tensor:
        size = (rows, self._x.shape[1]) if whole else (self._cut.threads, rows, self._cut.tile)
        self._alive.append(self._x.new_empty(size))
        self.keeps_vectors |= whole
        return self._alive[-1]


def _addresses(part: Slice) -> list[int]:
    """They change if a matrix is added, or is moved to shared memory."""
    tensors = (part.x, part.grad, *part.state.values(), *part.links.by_name.values())
    return list(map(Tensor.data_ptr, tensors))
