"""One slice's job for the kernel, and the memory that the job points to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch import prox
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.gossip.wiring import Wiring
from decentral_torch.step.inner import Adam
from decentral_torch.step.kernels import threads
from decentral_torch.step.kernels.job import (
    NOWHERE,
    Counter,
    Graph,
    Inner,
    Job,
    Lane,
    Prox,
    place,
    struct,
)
from decentral_torch.step.method import Method
from decentral_torch.step.sizes import StepSizes
from decentral_torch.step.state import Slice

REALS = {torch.float32: "float32", torch.float64: "float64"}
TILE_BYTES = 1 << 16  # of one matrix, so that a few of them stay in a core's cache
NARROWEST = 1024
WORTH_A_THREAD = 1 << 15  # entries

_NO_LANE = Lane._make([*[NOWHERE] * (len(Lane._fields) - 1), 0.0])


class Tables:
    """A step's links, as the kernel reads them."""

    def __init__(self, wirings: Sequence[Wiring], mixing: Mixing, dtype: torch.dtype) -> None:
        links, weights, starts = zip(*(wiring.table for wiring in wirings), strict=True)
        before = np.cumsum([0, *map(len, weights[:-1])])
        self.links = torch.from_numpy(np.concatenate(links, dtype=np.int64))
        self.starts = torch.from_numpy(np.stack(starts, dtype=np.int64) + before[:, None])
        self.weights = torch.from_numpy(np.concatenate(weights, dtype=REALS[dtype])[None])
        self.omegas = torch.from_numpy(np.array([[1, *mixing.extrapolations()]], REALS[dtype]))
        self.places = [place(t) for t in (self.links, self.starts, self.weights, self.omegas)]


class Call:
    """With ``wired``, a round's messages part two calls, so vectors are kept for the whole slice.

    ``share`` is how many links have their flows kept apart, or 1.
    """

    def __init__(
        self,
        kernel: Any,
        method: Method,
        sizes: StepSizes,
        part: Slice,
        tables: Tables | None,
        wired: bool,
        share: int,
    ) -> None:
        self._kernel, self._part, self._wired, self._share = kernel, part, wired, share
        self._rounds, self._bits = method.mixing.rounds if tables else 0, method.bits or 0
        agents, columns = part.x.shape
        effort = agents * columns * max(1, self._rounds)
        self._threads = max(1, min(torch.get_num_threads(), effort // WORTH_A_THREAD))
        self._tile, piece = _cut(agents, columns, part.x.element_size(), self._threads, self._bits)
        self._kept = share * (agents if self._bits or self._rounds > 1 else 1)
        self._tables = tables
        self._alive: list[Tensor] = []  # the job holds only addresses
        self._bad = part.x.new_zeros(1, agents, dtype=torch.uint8)
        self.vectors: dict[str, tuple[Tensor, Tensor]] = {}  # for the first round, and the others

        inner = _inner(method, sizes)
        proximal, state, damping = _prox(sizes), part.state, 1 / (1 + method.mixing.shift)
        gain = sizes.dual_gain * sum(method.plan.c) * damping
        psi = self._lane("psi", "reference_0", "dual" * sizes.has_dual, gain)
        second = _NO_LANE
        if inner.adaptive:
            second = self._lane("second", "moment_reference", "moment_correction", -damping)
        job = Job(
            first_turn=0,
            last_turn=self._rounds,
            threads_seen=Counter(),
            columns_taken=Counter(),
            faults=Counter(),
            agents=agents,
            columns=columns,
            tile=self._tile,
            piece=piece,
            x=place(part.x),
            grad=place(part.grad),
            buffer=place(state.get("first_moment" if inner.mean_first else "momentum_buffer")),
            moment=place(state.get("second_moment")),
            scale=place(self._room(agents, wired) if inner.adaptive and proximal.on else None),
            spare=place(self._room(3, False)),
            bad=place(self._bad),
            dual_weight=sizes.dual_weight,
            inner=inner,
            prox=proximal,
            graph=Graph._make(
                [
                    *(tables.places if tables else [NOWHERE] * 4),
                    len(tables.starts) if tables else 0,
                    *(self._rounds, self._bits, share, self._kept, method.plan.b[0] * damping),
                ]
            ),
            psi=psi,
            second=second,
        )
        self._job = np.array(job, struct(Job, REALS[part.x.dtype]))

    def point(self, lane: str, **grids: Tensor | None) -> None:
        """Say where a round's messages are. The caller keeps them alive."""
        for name, tensor in grids.items():
            self._job[lane][name] = place(tensor)

    def lose(self, slots: Sequence[int]) -> None:
        """The next turn takes in nothing over these links."""
        assert self._tables is not None
        self._links = links = self._tables.links.clone() if slots else self._tables.links
        for slot in slots:
            links[links[:, 2] == slot, 1] = -1
        self._job["graph"]["links"] = place(links)

    def __call__(self, turn: int | None = None) -> list[int]:
        """Run one turn, or all. Gives the rows that would have sent a NaN or an infinity."""
        job = self._job
        if turn is not None:
            job["first_turn"] = job["last_turn"] = turn
            job["threads_seen"] = job["columns_taken"] = 0
        threads.run(self._kernel.address, job.ctypes.data, self._threads)
        return self._bad[0].nonzero().flatten().tolist() if job["faults"]["value"] else []

    def _lane(self, name: str, reference: str, total: str, gain: float) -> Lane:
        part, rounds = self._part, self._rounds
        value = self._room(len(part.x), self._wired)
        mixed = self._room(len(part.x), self._wired) if rounds > 1 else value
        residuals = self._room(self._kept * (1 + (rounds > 1)), self._wired and rounds > 1)
        self.vectors[name] = value, mixed
        return Lane(
            value=place(value),
            mixed=place(mixed),
            residuals=place(residuals),
            reference=place(part.per_link(reference) if self._bits and rounds else None),
            theirs=NOWHERE,
            outbox=NOWHERE,
            sent=NOWHERE,
            inbox=NOWHERE,
            total=place(part.state[total] if total else None),
            by_link=place(part.per_link(total) if total and rounds and self._share > 1 else None),
            gain=gain,
        )

    def _room(self, rows: int, whole: bool) -> Tensor:
        x = self._part.x
        room = x.new_empty((rows, x.shape[1]) if whole else (self._threads, rows, self._tile))
        self._alive.append(room)
        return room


def _cut(agents: int, columns: int, size: int, threads: int, bits: int) -> tuple[int, int]:
    """Columns in a tile, and in a piece. Threads get equal numbers of pieces."""
    unit = BLOCK if bits else 16
    widest = max(TILE_BYTES // (agents * size), BLOCK if bits else NARROWEST // size)
    pieces = threads * max(1, min(8, columns // (4 * threads * widest)))
    piece = -(-columns // (pieces * unit)) * unit
    tile = -(-piece // -(-piece // widest) // unit) * unit
    return max(tile, unit), piece


def _inner(method: Method, sizes: StepSizes) -> Inner:
    group, counters = sizes.group, sizes.counters
    inner = Inner(sizes.lr, sizes.grad_divisor)
    if isinstance(method.rule, Adam):
        first, decay = map(float, group["betas"])
        lr, unbias = sizes.lr / (1 - first ** counters["step"]), 1 - decay ** counters["step"]
        inner = inner._replace(lr=lr, mean_first=True, fresh=1 - first, unbias=unbias**-0.5)
    else:
        decay = float(group["alpha"]) if method.rule.adaptive else 0.0
        if beta := float(group["momentum"]):
            fresh = 1.0 - float(group.get("dampening", 0)) * (counters["momentum_steps"] > 1)
            inner = inner._replace(momentum=beta, fresh=fresh, nesterov=bool(group.get("nesterov")))
    if not method.rule.adaptive:
        return inner
    agents = 1 if sizes.private else method.agents
    return inner._replace(
        adaptive=True,
        moment_decay=decay,
        moment_fresh=1 - decay,
        tracks=float(agents > 1),
        least_share=1 / agents,
        eps=float(group["eps"]),
    )


def _prox(sizes: StepSizes) -> Prox:
    operator, terms = sizes.prox, {}
    if isinstance(operator, prox.L1):
        terms = {"l1": operator.strength}
    elif isinstance(operator, prox.ElasticNet):
        terms = {"l1": operator.l1, "l2": operator.l2}
    elif isinstance(operator, prox.Box):
        terms = {"low": operator.low, "high": operator.high}
    elif isinstance(operator, prox.NonNegative):
        terms = {"low": 0.0}
    else:
        assert operator is None or not operator.separable
    decoupled = bool(sizes.group.get("decoupled_weight_decay"))
    numbers = {name: float(value) for name, value in terms.items()}
    return Prox(bool(terms or sizes.decay), sizes.gamma, sizes.decay, decoupled, **numbers)
