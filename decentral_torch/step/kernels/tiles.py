"""The kernel. A tile of columns goes through every stage while it is in cache.

    ψ = X - γ ∇f - U;   r = (I - M) ψ;   U = U + c r;   X = prox(ψ + b r)

No column meets another, but for its quantiser's block. So the result does not depend on how the
columns are cut into tiles, or on which thread takes which.
"""

from decentral_torch.step.kernels import entries, rounds
from decentral_torch.step.kernels.job import Job, Lane
from decentral_torch.step.kernels.pointers import Row, Tile, at, claim, jit, row_of


def work(job: Job) -> None:
    """One thread's part: pieces, until none is left."""
    thread = claim(job.threads_seen, 1)
    first = claim(job.columns_taken, job.piece)
    while first < job.columns:
        last = min(first + job.piece, job.columns)
        for start in range(first, last, job.tile):
            _turns(job, Tile(thread, start, min(job.tile, last - start)))
        first = claim(job.columns_taken, job.piece)


@jit
def _turns(job: Job, tile: Tile) -> None:
    graph, lanes = job.graph, (job.psi, job.second)
    for turn in range(job.first_turn, job.last_turn + 1):
        if turn == 0 and not _open(job, tile):
            return
        for lane in range(1 + job.inner.adaptive):
            if turn and graph.bits:
                rounds.quantised_round(job, lanes[lane], turn - 1, tile)
            elif 0 < turn < graph.rounds:
                for agent in range(job.agents):
                    rounds.plain_round(job, lanes[lane], turn - 1, agent, tile)
            if turn < graph.rounds:
                rounds.prepare(job, lanes[lane], turn, tile)
        if turn == graph.rounds:
            for agent in range(job.agents):
                _close(job, agent, tile)


@jit
def _open(job: Job, tile: Tile) -> bool:
    """Make ``ψ``. Gives whether it may be sent."""
    sound, lr, weight = True, job.inner.lr, job.dual_weight
    for agent in range(job.agents):
        x, psi = at(job.x, agent, tile), at(job.psi.value, agent, tile)
        direction = entries.direction(job, agent, tile)
        if job.psi.total.address:
            dual = at(job.psi.total, agent, tile)
            for c in range(tile.width):
                psi[c] = x[c] - lr * direction[c] - weight * dual[c]
        else:
            for c in range(tile.width):
                psi[c] = x[c] - lr * direction[c]
        second = job.inner.adaptive and _has_nan(at(job.second.value, agent, tile), tile.width)
        if job.graph.rounds and (second or _has_nan(psi, tile.width)):
            row_of(job.bad, 0)[agent], sound = 1, False
            claim(job.faults, 1)
    return sound


@jit
def _close(job: Job, agent: int, tile: Tile) -> None:
    x, psi = at(job.x, agent, tile), at(job.psi.value, agent, tile)
    if job.graph.rounds:
        if job.inner.adaptive:
            _take_in(job, job.second, agent, tile)
        gap, pull = _take_in(job, job.psi, agent, tile), job.graph.pull
        for c in range(tile.width):
            x[c] = psi[c] + pull * gap[c]
    else:
        for c in range(tile.width):
            x[c] = psi[c]
    if job.prox.on:
        entries.proximal(job, agent, tile)


@jit
def _take_in(job: Job, lane: Lane, agent: int, tile: Tile) -> Row:
    """Add the last round's residual to what must sum to zero, and give it."""
    last, gain = job.graph.rounds - 1, lane.gain
    if not job.graph.bits:  # put off until now, so that its row is still in the nearest cache
        rounds.plain_round(job, lane, last, agent, tile)
    gap = rounds.total(job, lane, last, agent, tile)
    if lane.total.address:
        _add(at(lane.total, agent, tile), gain, gap, tile.width)
    for slot in range(job.graph.share if lane.by_link.address else 0):
        flow = rounds.residual(job, lane, last, slot, tile)
        _add(at(lane.by_link, slot, tile), gain, flow, tile.width)
    return gap


@jit
def _add(total: Row, gain: float, term: Row, n: int) -> None:
    for c in range(n):
        total[c] += gain * term[c]


@jit
def _has_nan(row: Row, n: int) -> bool:
    """Or an infinity."""
    found = False
    for c in range(n):
        found |= row[c] - row[c] != 0
    return found
