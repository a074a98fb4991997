"""A round of mixing, on a tile. The twins are ``gossip/gossip.py`` and the exchanges.

After round ``k`` the residual is ``r_k = ω (r_{k-1} + flows) + (1 - ω) r_{k-2}``.
"""

from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.step.kernels import blocks
from decentral_torch.step.kernels.job import Job, Lane
from decentral_torch.step.kernels.pointers import Row, Tile, ahead, as_type, at, home, jit, row_of


@jit
def residual(job: Job, lane: Lane, index: int, row: int, tile: Tile) -> Row:
    kept = job.graph.kept
    return at(lane.residuals, (index & 1) * kept + (row if row < kept else 0), tile)


@jit
def plain_round(job: Job, lane: Lane, index: int, agent: int, tile: Tile) -> None:
    """One agent's flows. Differences come before weights, so agents that agree give zero."""
    graph = job.graph
    starts = row_of(graph.starts, index % graph.phases)
    own = _sent(job, lane, index, agent, tile)
    first = starts[agent]
    last = starts[agent + 1]
    summed = graph.share == 1
    blank = summed and index == 0 and first < last
    for row in range(agent * graph.share, 0 if blank else (agent + 1) * graph.share):
        _begin(job, lane, index, row, tile)
    for link in range(first, last, 2 if summed else 1):
        a, weight, b, second = pair(job, lane, index, link, last if summed else link + 1, tile)
        row = agent if summed else row_of(graph.links, link)[2]
        flows = residual(job, lane, index, row, tile)
        if blank and link == first:
            for c in range(tile.width):
                flows[c] = weight * (own[c] - a[c]) + second * (own[c] - b[c])
        else:
            for c in range(tile.width):
                flows[c] = flows[c] + weight * (own[c] - a[c]) + second * (own[c] - b[c])


@jit
def pair(
    job: Job, lane: Lane, index: int, link: int, end: int, tile: Tile
) -> tuple[Row, float, Row, float]:
    """What came over two links, and their weights.

    One that is lost, or is past the ``end``, leads back to the agent, and so adds nothing.
    """
    here, there, _, weight = _link(job, index, link)
    a = _sent(job, lane, index, there if _is_up(job, there) else here, tile)
    _, there, _, second = _link(job, index, min(link + 1, end - 1))
    b = _sent(job, lane, index, there if link + 1 < end and _is_up(job, there) else here, tile)
    return a, weight, b, second


@jit
def quantised_round(job: Job, lane: Lane, index: int, tile: Tile) -> None:
    graph = job.graph
    sent = lane.mixed if index else lane.value.far
    starts = row_of(graph.starts, index % graph.phases)
    for row in range(job.agents * graph.share):
        _begin(job, lane, index, row, tile)
    for link in range(starts[0], starts[job.agents]):
        here, there, slot, weight = _link(job, index, link)
        if there < 0:
            continue
        target = slot if graph.share > 1 else here
        for offset in range(0, tile.width, BLOCK):
            n = min(BLOCK, tile.width - offset)
            reference = ahead(at(lane.reference, slot, tile), offset)
            flows = ahead(residual(job, lane, index, target, tile), offset)
            if there < job.agents:
                a, b = ahead(at(sent, here, tile), offset), ahead(at(sent, there, tile), offset)
                back = ahead(residual(job, lane, index, there, tile), offset)
                _within(a, b, reference, flows, back, weight, n, graph.bits)
            else:
                ours, theirs = at(job.spare, 0, tile), at(job.spare, 1, tile)
                column = tile.start + offset
                letter = there - job.agents
                blocks.unpack(lane.sent, letter, column, job.columns, graph.bits, ours)
                blocks.unpack(lane.inbox, letter, column, job.columns, graph.bits, theirs)
                for c in range(n):
                    flows[c] += weight * _settle(ours[c], theirs[c], reference, c)


@jit
def prepare(job: Job, lane: Lane, index: int, tile: Tile) -> None:
    """Make what round ``index`` sends."""
    graph = job.graph
    sent = lane.mixed if index else lane.value.far
    for agent in range(job.agents if index else 0):
        value = home(job, lane.value, agent, tile)
        mixed = at(lane.mixed, agent, tile)
        last = total(job, lane, index - 1, agent, tile)
        for c in range(tile.width):
            mixed[c] = value[c] - last[c]
    starts = row_of(graph.starts, index % graph.phases)
    for link in range(starts[0], starts[job.agents] if lane.outbox.address else 0):
        here, there, slot, _ = _link(job, index, link)
        for offset in range(0, tile.width if there >= job.agents else 0, BLOCK):
            blocks.pack(
                lane.outbox,
                there - job.agents,
                tile.start + offset,
                job.columns,
                graph.bits,
                ahead(at(sent, here, tile), offset),
                ahead(at(lane.reference, slot, tile), offset),
            )


@jit
def total(job: Job, lane: Lane, index: int, agent: int, tile: Tile) -> Row:
    """An agent's residual, over all its links."""
    if job.graph.share == 1:
        return residual(job, lane, index, agent, tile)
    summed = at(job.spare, 0, tile)
    for c in range(tile.width):
        summed[c] = 0
    for row in range(job.graph.share):
        part = residual(job, lane, index, row, tile)
        for c in range(tile.width):
            summed[c] += part[c]
    return summed


@jit
def _begin(job: Job, lane: Lane, index: int, row: int, tile: Tile) -> None:
    """All of the residual but this round's flows. It takes the place of ``r_{k-2}``."""
    new = residual(job, lane, index, row, tile)
    if index == 0:
        for c in range(tile.width):
            new[c] = 0
        return
    last = residual(job, lane, index - 1, row, tile)
    omega = row_of(job.graph.extrapolations, 0)[index]
    if index == 1:
        for c in range(tile.width):
            new[c] = omega * last[c]
    else:
        for c in range(tile.width):
            new[c] += omega * (last[c] - new[c])


@jit
def _within(
    here: Row, there: Row, reference: Row, flows: Row, back: Row, weight: float, n: int, bits: int
) -> None:
    """A link with both ends in this process, whose message is never packed."""
    ours = as_type(blocks.scale_of(here, reference, n, bits), weight)
    theirs = as_type(blocks.scale_of(there, reference, n, bits), weight)
    for c in range(n):
        a = blocks.rounded(here[c] - reference[c], ours)
        b = blocks.rounded(there[c] - reference[c], theirs)
        flow = weight * _settle(a, b, reference, c)
        flows[c] += flow
        back[c] -= flow


@jit
def _settle(ours: float, theirs: float, reference: Row, c: int) -> float:
    reference[c] += (ours + theirs) * as_type(0.5, ours)
    return ours - theirs


@jit
def _link(job: Job, index: int, link: int) -> tuple[int, int, int, float]:
    graph = job.graph
    row = row_of(graph.links, link)
    omega = row_of(graph.extrapolations, 0)[index]
    return row[0], row[1], row[2], omega * row_of(graph.weights, 0)[link]


@jit
def _sent(job: Job, lane: Lane, index: int, row: int, tile: Tile) -> Row:
    """What an agent sends in a round: one of ours, or else a received row."""
    if row >= job.agents:
        return at(lane.theirs, row - job.agents, tile)
    return at(lane.mixed, row, tile) if index else home(job, lane.value, row, tile)


@jit
def _is_up(job: Job, there: int) -> bool:
    """Where pieces are agents, one that would send a NaN sits out."""
    return there >= 0 and not (job.pieces.homes.address and row_of(job.bad, 0)[there])
