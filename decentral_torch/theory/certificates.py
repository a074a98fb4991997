"""Certificates: the paper's assumptions checked, and what its theorems then promise."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from decentral_torch import algorithms
from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import flag, plural, real
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.step.plan import ExchangePlan
from decentral_torch.theory.spectra import TINY, Spectra
from decentral_torch.topology import Topology, as_topology, both_ways


@dataclass(frozen=True)
class Certificate:
    """What is promised for exact gradients, plain SGD steps and a constant step size.

    Attributes:
        lr: the step size; ``None`` if none was given and the theory allows none.
        rate: ``‖X - X*‖²`` shrinks like ``rate**k``. ``None`` where an assumption fails, and
            without strong convexity, where only ``bound`` applies.
        violations: the assumptions that fail, in words.
        exchanges: exchanges in one step.
        bottleneck: ``"network"`` or ``"conditioning"``, where there is a rate.
    """

    algorithm: str
    rounds: int
    chebyshev: bool
    exchanges: int
    lr: float | None
    rate: float | None = None
    bottleneck: str | None = None
    violations: tuple[str, ...] = ()
    # The bound's weights on distance² and on heterogeneity².
    _weights: tuple[float, float] = field(default=(math.inf, math.inf), repr=False)

    def bound(self, step: int, *, distance: float, heterogeneity: float) -> float:
        """The promise after ``step`` steps, for ``distance = ‖X⁰ - X*‖``.

        ``heterogeneity`` is the norm of the agents' gradients at the solution, less their mean.
        With a rate, this bounds ``‖X - X*‖²``; without, the ``merit`` of the running average.
        """
        if self.violations:
            raise ValueError(f"there is no bound, because {self.violations[0]}")
        start = self._weights[0] * distance**2 + self._weights[1] * heterogeneity**2
        real("step", step, positive=self.rate is None)
        return start / step if self.rate is None else start * self.rate**step

    def __str__(self) -> str:
        gossip = (
            f"{self.rounds} {plural('Chebyshev round' if self.chebyshev else 'round', self.rounds)}"
        )
        size = "" if self.lr is None else f" at step size {self.lr:.4g}"
        lines = [f"{self.algorithm} with {gossip}{size}:"]
        if self.violations:
            lines[0] += " no guarantee, because"
            lines += [f"- {violation}" for violation in self.violations]
        elif self.rate is None:
            lines += [
                "the running average converges as O(1/k): after k steps its merit is at most",
                "({:.4g} distance^2 + {:.4g} heterogeneity^2) / k".format(*self._weights),
            ]
        else:
            steps = max(1, math.ceil(-1 / math.log10(self.rate))) if self.rate else 1
            rate = f"{self.rate:.4f}" if self.rate < 0.999 else f"1 - {1 - self.rate:.3g}"
            lines += [
                f"the squared distance to the solution shrinks at a rate of {rate} a step",
                f"each tenfold gain takes {steps:,} steps and {steps * self.exchanges:,} exchanges",
                "the bottleneck is the network: more rounds or more links would help"
                if self.bottleneck == "network"
                else "the bottleneck is the problem's conditioning",
            ]
        return "\n  ".join(lines)


def certify(
    topology: Topology | nx.Graph,
    *,
    smoothness: float,
    strong_convexity: float,
    algorithm: str | Algorithm = "nids",
    rounds: int = 1,
    chebyshev: bool = False,
    composite: bool = False,
    lr: float | None = None,
    distance: float | None = None,
    heterogeneity: float | None = None,
) -> Certificate:
    """Check the paper's assumptions, and give the step size and the rate.

    ``smoothness`` and ``strong_convexity`` must hold for every agent's own loss. Set
    ``composite`` if there is a prox or weight decay. With ``strong_convexity=0`` the bound is
    O(1/k), and ``distance`` and ``heterogeneity`` (see ``Certificate.bound``), if you know them,
    give the step size that minimises it.
    """
    L, mu = _constants(smoothness, strong_convexity)
    lr = None if lr is None else real("lr", lr, positive=True)
    if (distance is None) != (heterogeneity is None):
        raise ValueError("distance and heterogeneity go together; give both or neither")
    method = algorithms.resolve(algorithm)
    topology = both_ways(as_topology(topology), "the theory")
    mixing = Mixing(topology, method, rounds, chebyshev, most_rounds=math.inf)
    applications = ExchangePlan(method).applications(flag("composite", composite))
    exchanges = mixing.rounds * (1 if method.tracks else applications)

    if method.dual_of is None:
        why = "dgd has no dual variable, so on unlike data it stops short of the solution"
        verdict = _Verdict(lr or 2 / (L + (mu or L)), [why])
    elif not mixing.is_fixed:
        why = (
            "the proof needs one symmetric matrix, and this graph changes from step to step; "
            "whole periods of one_peer, or of a sequence that reads the same backwards, give one"
        )
        verdict = _Verdict(lr or 1 / L, [why])
    elif method.tracks and (why := _beyond_the_theorem(mixing, composite)):
        verdict = _Verdict(lr or 1 / L, [why])
    elif mu > 0:
        verdict = _linear(method, Spectra(method, mixing), L, mu, composite, lr)
    else:
        balance = math.inf
        if distance is not None and real("heterogeneity", heterogeneity) > 0:
            balance = real("distance", distance, positive=True) / float(heterogeneity or 0)
        verdict = _sublinear(method, Spectra(method, mixing), L, composite, lr, balance)
    head = (method.name, mixing.rounds, mixing.chebyshev, exchanges, verdict.lr)
    if verdict.violations:
        return Certificate(*head, violations=tuple(verdict.violations))
    return Certificate(*head, verdict.rate, verdict.bottleneck, (), verdict.weights)


def tune(
    topology: Topology | nx.Graph,
    *,
    smoothness: float,
    strong_convexity: float,
    chebyshev: bool = True,
) -> Certificate:
    """NIDS's certificate with the fewest rounds that reach the centralised rate.

    It holds with a prox too. A changing graph gets whole periods, without Chebyshev.
    """
    L, mu = _constants(smoothness, strong_convexity)
    if mu == 0:
        raise ValueError("tune needs strong_convexity above 0; without it, use certify")
    topology = as_topology(topology)
    chebyshev = chebyshev and topology.period == 1
    rounds = fewest_rounds(topology, "nids", (L, mu), 0.0, chebyshev)
    return certify(topology, smoothness=L, strong_convexity=mu, rounds=rounds, chebyshev=chebyshev)


def fewest_rounds(
    topology: Topology, algorithm: str | Algorithm, constants: Any, least: float, chebyshev: bool
) -> int:
    """The fewest that mix at the centralised rate for ``(L, mu)``, or at ``least`` if slower."""
    L, mu = constants
    target = max(least, ((L - mu) / (L + mu)) ** 2 if mu else 0)
    method = algorithms.resolve(algorithm)
    both_ways(topology, "the theory")
    halved = chebyshev and not method.takes_least_shift and method.dual_of is not None
    floor = 0.5 if halved else 0.0  # M = (I + P) / 2 gets no lower

    def enough(periods: int) -> bool:
        mixing = Mixing(topology, method, periods * topology.period, chebyshev, math.inf)
        if not mixing.is_fixed:
            raise ValueError("the theory does not cover this sequence of graphs; choose the rounds")
        return bool(1 - mixing.gaps().min() <= floor + (1 - floor) * target + TINY)

    most = 1
    while not enough(most):
        most *= 2
    return topology.period * (1 + bisect.bisect_left(range(1, most + 1), True, key=enough))


@dataclass
class _Verdict:
    lr: float | None
    violations: list[str]
    weights: tuple[float, float] = (math.inf, math.inf)
    rate: float | None = None
    bottleneck: str | None = None


def _constants(smoothness: float, strong_convexity: float) -> tuple[float, float]:
    L = real("smoothness", smoothness, positive=True)
    mu = real("strong_convexity", strong_convexity)
    if mu > L:
        raise ValueError(f"strong_convexity={mu} is above smoothness={L}; no function has both")
    return L, mu


def _beyond_the_theorem(mixing: Mixing, composite: bool) -> str:
    """Why it says nothing of ``tracked``, if that is so."""
    if composite:
        return "tracked takes a prox or weight decay after its step, which is not of the ABC form"
    if mixing.gaps().max() > 1 - TINY:
        return (
            "the theorem's step size shrinks with the least eigenvalue of D = M, which is zero "
            "here, as it is after Chebyshev's least shift; plain rounds keep it above zero"
        )
    return ""


def _common(s: Spectra) -> list[str]:
    failed = []
    if not (np.isfinite(s.d).all() and s.d.min() > TINY):
        failed.append("D = A/B must be positive definite, and on this graph it is not")
    if s.c.min() <= 0:
        failed.append("C must vanish only on consensus, and on this graph it does elsewhere too")
    return failed


def _too_long(lr: float, longest: float) -> list[str]:
    if lr > longest * (1 + TINY):
        return [f"the step size {lr:.4g} is above the largest allowed, {longest:.4g}"]
    return []


def _linear(
    method: Algorithm, s: Spectra, L: float, mu: float, composite: bool, lr: float | None
) -> _Verdict:
    if failed := _common(s):
        return _Verdict(lr, failed)
    d = min(1.0, float(s.d.min()))
    best = 2 * d / (L + mu * d)
    lr = lr or best
    failed = _too_long(lr, best)
    if s.d.max() > 1 + TINY:
        failed.append(f"D = A/B must be at most I, but has the eigenvalue {s.d.max():.4g}")
    if composite and method.dual_of == "x":
        failed.append("with a prox, pg_extra has only the O(1/k) bound; set strong_convexity=0")
    stretch = s.over_slack(method.B**2)
    if s.c.max() > 1 + TINY or math.isinf(stretch):
        failed.append(f"C must be below I, but has the eigenvalue {s.c.max():.4g}")
    if failed:
        return _Verdict(lr, failed)

    q_squared = max(0.0, 1 - 2 * lr * L / (L / mu + d))
    descent = q_squared * (stretch if composite else s.over_slack(method.A * method.B))
    network = max(0.0, 1 - float(s.c.min()))
    if descent >= 1:
        name = "B^2" if composite else "AB"
        return _Verdict(lr, [f"q^2 {name} must be below I - C, and on this graph it is not"])
    if network >= 1:
        return _Verdict(lr, ["the network mixes too slowly for float64 to tell; add rounds"])
    # The network also holds back an algorithm whose step size or contraction it spoils.
    unhindered = max(0.0, 1 - 2 * (lr / best) * (2 / (L + mu)) * L / (L / mu + 1))
    rate = max(descent, network)
    hindered = network > descent + TINY or 1 - rate < (1 - unhindered) / 2
    weights = (stretch, stretch * lr**2 / float(s.c.min()))
    return _Verdict(lr, [], weights, rate, "network" if hindered else "conditioning")


def _sublinear(
    method: Algorithm, s: Spectra, L: float, composite: bool, lr: float | None, balance: float
) -> _Verdict:
    if failed := _common(s):
        return _Verdict(lr, failed)
    longest = min(1.0, float(s.d.min())) / L
    d_max = max(1.0, float(s.d.max()))
    network = float(abs(s.b).max() / s.c.min())
    lr = lr or min(longest, balance * math.sqrt(d_max / network) / 2 if network else math.inf)
    failed = _too_long(lr, longest)
    if s.b.min() < -TINY:
        failed.append(f"B must not be negative, but has the eigenvalue {s.b.min():.4g}")
    if (s.a + s.c / 2).max() > 1 + TINY:
        failed.append("A + C/2 must be at most I, and on this graph it is not")
    if composite and method.dual_of != "x":
        failed.append("with a prox and no strong convexity, the paper covers only pg_extra")
    return _Verdict(lr, failed, (d_max / (2 * lr), 2 * lr * network))
