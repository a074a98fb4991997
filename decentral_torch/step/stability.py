"""Refusing, or damping, what would diverge however small the step size is."""

import numpy as np

from decentral_torch.algorithms import Algorithm, M
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.topology.links import Links

_DENSE_UP_TO = 128
_MARGIN = 1.25  # a gain is taken only if this multiple of it is stable too


def check_stable(algorithm: Algorithm, mixing: Mixing) -> None:
    """Refuse polynomials under which disagreement grows however small the step size is."""

    def unstable(m: np.ndarray) -> np.ndarray:
        a = algorithm.A(m)
        c = algorithm.C(m)
        return np.asarray((abs(a) > 1 + 1e-9) | (c > 2 * (1 + a) + 1e-9))

    # The graph's eigenvalues are computed only if some graph could make it fail.
    if unstable(np.linspace(0, 1, 1001)).any():
        m = 1 - mixing.gaps()
        if (bad := m[unstable(m)]).size:
            raise ValueError(
                f"{algorithm} diverges on this graph: it needs |A| <= 1 and C <= 2(1 + A), but at "
                f"M = {bad[0]:.3g}, A = {algorithm.A(bad[0]):.3g} and C = "
                f"{algorithm.C(bad[0]):.3g}; scale them down"
            )


def check_robust(algorithm: Algorithm, compressed: bool, unsteady: bool) -> None:
    """Refuse what is not known to stay exact and stable. ``unsteady`` is for changing links."""
    slope = float(algorithm.C(0))
    one_exchange = algorithm.A == M and algorithm.B in (M, M**0) and slope * (1 - M) == algorithm.C
    if one_exchange and slope <= 1:
        return
    name = algorithm.name.replace("custom", "this algorithm")
    if unsteady:
        raise ValueError(
            f"{name} needs one fixed graph with every link up: on changing links it can stall, "
            "diverge or miss the solution; use nids, tracked, extra, pg_extra, alghunaim or dgd"
        )
    if compressed and algorithm.summary not in ("next", "diging"):
        raise ValueError(
            f"{name} is not known to stay exact and stable with compression; "
            "use nids, tracked, extra, pg_extra, alghunaim, next, diging or dgd"
        )


def cycle_gain(algorithm: Algorithm, links: Links, mixing: Mixing) -> float:
    """How much of each step's disagreement the dual may take in, on a changing graph.

    All of it would overshoot, since a link acts on what built up while it was not in use.
    """
    gain = min(1.0, mixing.rounds / links.period)
    if mixing.is_fixed:
        return gain
    for _ in range(8):
        if all(_settles(algorithm, links, mixing, gain * more) for more in (_MARGIN, 1)):
            return gain
        gain /= 2
    raise ValueError(
        f"{algorithm.name} diverges on this sequence of graphs with rounds={mixing.rounds}; "
        "follow the graphs with the same ones in reverse order, or use their union"
    )


def _settles(algorithm: Algorithm, links: Links, mixing: Mixing, gain: float) -> bool:
    """Whether disagreement dies out at a step size of zero, where the update is linear."""
    n, period = links.agents, links.period
    inside = algorithm.B == M
    gain = gain * float(algorithm.C(0))
    steps = period // np.gcd(period, mixing.rounds)
    rounds = [pace * each for pace, each in zip(mixing.paces, links.laplacians, strict=True)]

    def cycle(state: np.ndarray) -> np.ndarray:
        x, dual = (half - half.mean(0) for half in np.split(state, 2))
        for step in range(steps):
            psi = x = x - dual if inside else x
            for k in range(step * mixing.rounds, (step + 1) * mixing.rounds):
                x = x - rounds[k % period] @ x
            dual = dual + gain * (psi - x)
            x = x if inside else x - dual
        return np.concatenate([x, dual])

    if n <= _DENSE_UP_TO:
        return bool(abs(np.linalg.eigvals(cycle(np.eye(2 * n)))).max() < 1 + 1e-9)
    state = np.concatenate([np.random.default_rng(0).standard_normal(n), np.zeros(n)])
    sizes = []
    for _ in range(max(12, 1000 // (steps * mixing.rounds))):
        state = cycle(state)
        sizes.append(np.linalg.norm(state[:n]))
    third = len(sizes) // 3
    return bool(max(sizes[-third:]) <= max(*sizes[third:-third], 1e-9 * sizes[0], 1e-12))
