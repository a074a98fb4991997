"""The kernel. A tile of columns goes through every stage while it is in cache.

    ψ = X - γ ∇f - U;   r = (I - M) ψ;   U = U + c r;   X = prox(ψ + b r)

No column meets another, but for its quantiser's block, and each agent's flows are added in the
links' order. So the result does not depend on how the work is cut, or on which thread takes what.
"""

from decentral_torch.step.kernels import entries, rounds
from decentral_torch.step.kernels.job import SCREEN, Job, Lane
from decentral_torch.step.kernels.pointers import (
    Row,
    Tile,
    ahead,
    ask,
    at,
    grad_at,
    home,
    jit,
    prefetch,
    row_of,
    swap,
)


def work(job: Job) -> None:
    """One thread's part: pieces, until none is left."""
    pieces, call = job.pieces, job.turns.call
    rank, taken = ask(pieces.rank_of) if pieces.rank_of else 0, row_of(pieces.taken, 0)
    thread = rank % pieces.threads
    while swap(ahead(taken, pieces.total + thread), call) == call:
        thread = (thread + 1) % pieces.threads
    for k in range(pieces.total):
        piece = (thread * pieces.total // pieces.threads + k) % pieces.total
        if swap(ahead(taken, piece), call) != call:
            bounds = row_of(pieces.bounds, piece)
            first, last, begin, end, source = bounds[0], bounds[1], bounds[2], bounds[3], bounds[4]
            if job.turns.first == SCREEN:
                _screen(job, Tile(thread, begin, end - begin, first, last, source))
                continue
            for start in range(begin, end, pieces.tile):
                _turns(job, Tile(thread, start, min(pieces.tile, end - start), first, last, source))


@jit
def _screen(job: Job, tile: Tile) -> None:
    bad = False
    for agent in range(tile.first, tile.last):
        grad, quarter = grad_at(job, agent, tile), tile.width // 4
        a, b, d = ahead(grad, quarter), ahead(grad, 2 * quarter), ahead(grad, 3 * quarter)
        for c in range(quarter):  # a core reads several streams faster than one
            bad |= _is_bad((grad[c] + a[c]) + (b[c] + d[c]))
        for c in range(4 * quarter, tile.width):
            bad |= _is_bad(grad[c])
    if bad:
        job.turns.faulty = True  # type: ignore[misc]


@jit
def _turns(job: Job, tile: Tile) -> None:
    graph, lanes = job.graph, (job.psi, job.second)
    for turn in range(job.turns.first, job.turns.last + 1):
        # Where other pieces share these columns they step, so ours must, or the duals drift.
        if turn == 0 and not _open(job, tile) and not job.pieces.homes.address:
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
            for agent in range(tile.first, tile.last):
                if not (job.pieces.homes.address and row_of(job.bad, 0)[agent]):
                    _close(job, agent, tile)


@jit
def _open(job: Job, tile: Tile) -> bool:
    """Make ``ψ``. Gives whether it may be sent."""
    sound, lr, weight = True, job.inner.lr, job.weights.dual
    homes = row_of(job.pieces.homes, 0)
    for agent in range(tile.first, tile.last):
        if job.pieces.homes.address and (homes[agent] >= 0) != job.turns.edges_only:
            continue
        x, psi = at(job.x, agent, tile), home(job, job.psi.value, agent, tile)
        direction, bad = entries.direction(job, agent, tile), False
        dual = at(job.psi.total, agent, tile)
        if job.psi.total.address and _is_in_place(job):
            for c in range(tile.width):
                x[c] = value = x[c] - lr * direction[c] - weight * dual[c]
                bad |= _is_bad(value)
        elif job.psi.total.address:
            for c in range(tile.width):
                psi[c] = value = x[c] - lr * direction[c] - weight * dual[c]
                bad |= _is_bad(value)
        else:
            for c in range(tile.width):
                psi[c] = value = x[c] - lr * direction[c]
                bad |= _is_bad(value)
        second = home(job, job.second.value, agent, tile)
        for c in range(tile.width if job.inner.adaptive else 0):
            bad |= _is_bad(second[c])
        if bad and job.graph.rounds:
            row_of(job.bad, 0)[agent], sound = 1, False
            job.turns.faulty = True  # type: ignore[misc]
    return sound


@jit
def _close(job: Job, agent: int, tile: Tile) -> None:
    x, psi, n = at(job.x, agent, tile), home(job, job.psi.value, agent, tile), tile.width
    pull, gain = job.weights.pull, job.weights.gain
    if not job.graph.rounds:
        for c in range(n):
            x[c] = psi[c]
    elif _has_two_flows(job, agent):
        _close_at_once(job, agent, tile)
    elif job.psi.total.address:
        gap, dual = _gap(job, job.psi, gain, agent, tile), at(job.psi.total, agent, tile)
        if _is_in_place(job):
            for c in range(n):
                x[c], dual[c] = x[c] + pull * gap[c], dual[c] + gain * gap[c]
        else:
            for c in range(n):
                x[c], dual[c] = psi[c] + pull * gap[c], dual[c] + gain * gap[c]
    else:
        gap = _gap(job, job.psi, gain, agent, tile)
        for c in range(n):
            x[c] = psi[c] + pull * gap[c]
    if job.graph.rounds and job.inner.adaptive:
        gap = _gap(job, job.second, job.weights.moment_gain, agent, tile)
        _add(at(job.second.total, agent, tile), job.weights.moment_gain, gap, n)
    if job.prox.on:
        entries.proximal(job, agent, tile)


@jit
def _has_two_flows(job: Job, agent: int) -> bool:
    graph, starts = job.graph, row_of(job.graph.starts, 0)
    simple = graph.rounds == graph.share == 1 and not graph.bits and not _is_in_place(job)
    return simple and job.psi.total.address != 0 and 0 < starts[agent + 1] - starts[agent] <= 2


@jit
def _close_at_once(job: Job, agent: int, tile: Tile) -> None:
    """The same sums in one loop, which is bound by memory, and so also fetches the next tile."""
    starts, n = row_of(job.graph.starts, 0), tile.width
    a, first, b, second = rounds.pair(job, job.psi, 0, starts[agent], starts[agent + 1], tile)
    x, psi = at(job.x, agent, tile), home(job, job.psi.value, agent, tile)
    grad, dual = grad_at(job, agent, tile), at(job.psi.total, agent, tile)
    pull, gain = job.weights.pull, job.weights.gain
    for start in range(0, n - 63, 64):
        for c in range(start, start + 64, 16):
            prefetch(ahead(x, n + c))
            prefetch(ahead(grad, n + c))
        for c in range(start, start + 64):
            gap = first * (psi[c] - a[c]) + second * (psi[c] - b[c])
            x[c], dual[c] = psi[c] + pull * gap, dual[c] + gain * gap
    for c in range(n - n % 64, n):
        gap = first * (psi[c] - a[c]) + second * (psi[c] - b[c])
        x[c], dual[c] = psi[c] + pull * gap, dual[c] + gain * gap


@jit
def _gap(job: Job, lane: Lane, gain: float, agent: int, tile: Tile) -> Row:
    """The last round's residual. Between sites, each link's share of it is booked too."""
    last = job.graph.rounds - 1
    if not job.graph.bits:  # put off until now, so that its row is still in the nearest cache
        rounds.plain_round(job, lane, last, agent, tile)
    for slot in range(job.graph.share if lane.by_link.address else 0):
        flow = rounds.residual(job, lane, last, slot, tile)
        _add(at(lane.by_link, slot, tile), gain, flow, tile.width)
    return rounds.total(job, lane, last, agent, tile)


@jit
def _add(total: Row, gain: float, term: Row, n: int) -> None:
    for c in range(n):
        total[c] += gain * term[c]


@jit
def _is_in_place(job: Job) -> bool:
    """It needs loops of its own: one that is given the same row twice is not vectorised."""
    return job.psi.value.far.address == job.x.address


@jit
def _is_bad(value: float) -> bool:
    return value - value != 0  # a NaN or an infinity
