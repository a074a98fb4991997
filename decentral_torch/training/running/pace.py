"""Telling the simulated clock what a method did, from its counts of steps, rounds and bytes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from decentral_torch.checks import needs_closure
from decentral_torch.training.methods import Method
from decentral_torch.training.setup.problem import Problem


@contextmanager
def ticking(method: Method) -> Iterator[None]:
    """Around one ``advance``."""
    problem, first = method.problem, method.step
    if (clock := problem.clock) is None:
        yield
        return
    rounds_before, bytes_before = method.traffic() or (0, 0)
    yield
    rounds, sent = method.traffic() or (0, 0)
    sent = sum(problem.federation.crew.gather(sent - bytes_before).values())
    rounds -= rounds_before
    rows, at_work = _batch_sizes(problem), method.at_work()
    if not method.is_direct:
        clock.compute(method.step - first, rows, at_work)
    if rounds and method.uses_graph:
        used = _arcs(problem, range(rounds_before, rounds_before + rounds), method.step - 1)
        size = sent / max(1, sum(arcs.shape[1] for arcs in used))
        for arcs in used:
            clock.exchange(arcs, size)
    elif rounds:
        size = sent / max(1, rounds * 2 * (len(problem.names) - 1))
        for index in range(rounds):
            if method.is_direct or (index and needs_closure(problem.settings.optimizer_class)):
                clock.compute(1, rows, at_work)  # each of these sums needs a pass over the rows
            clock.add_up(problem.topology, size)


def _batch_sizes(problem: Problem) -> np.ndarray:
    sizes = np.array(problem.sizes)
    if problem.privacy:
        return sizes * problem.privacy.sample_rate
    if problem.clock and problem.clock.batch_sizes:
        return np.array(problem.clock.batch_sizes)
    is_whole = problem.batch_size is None or problem.chosen.method.is_direct
    return sizes if is_whole else np.full(len(sizes), problem.batch_size)


def _arcs(problem: Problem, rounds: range, step: int) -> list[np.ndarray]:
    """Those that carry a message in each of these rounds."""
    links, faults = problem.topology.links, problem.faults
    up = np.ones(links.count, bool)
    if faults.interrupts:
        up = faults.draw(step, links.agents, links.ends)[1]
    phases = {index % links.period for index in rounds}
    used = {p: links.arcs[:, (links.arc_weights(p) > 0) & up[links.link_of_arc]] for p in phases}
    return [used[index % links.period] for index in rounds]
