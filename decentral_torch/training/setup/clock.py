"""A simulated clock: when each agent would be done, given what computing and sending cost.

An agent waits only for the messages that it needs. Its links share its bandwidth.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from decentral_torch import Topology
from decentral_torch.balance import balanced_rows
from decentral_torch.checks import real, unknown, whole
from decentral_torch.training.setup.settings import Settings, number_of

_SLOW = 'clock.slow is a list such as "[[3,10]]", with an agent and how many times slower it is'


class Costs(NamedTuple):
    compute: float  # seconds for a step
    per_row: float
    latency: float  # seconds, one way
    bandwidth: float  # bits a second
    slow: dict[int, float]


class Clock:
    def __init__(self, costs: Costs, agents: int) -> None:
        self.costs = costs
        self.times = np.zeros(agents)
        self._factors = np.array([costs.slow.get(agent, 1.0) for agent in range(agents)])
        self.batch_sizes: list[int] = []  # where they differ
        self._tree: dict[int, list[int]] = {}  # each agent's children, from the middle outwards

    @classmethod
    def of(cls, settings: Settings, names: Sequence[str]) -> Clock | None:
        keys = settings.config.get("clock") or {}
        if not isinstance(keys, dict):
            raise TypeError(f"clock has keys, such as clock.latency=0.025; got {keys!r}")
        if strange := [key for key in keys if key not in Costs._fields]:
            raise unknown("key in clock", strange[0], Costs._fields)
        if not (given := {key: value for key, value in keys.items() if value is not None}):
            return None
        compute, per_row, latency = (real(f"clock.{k}", given.get(k, 0)) for k in Costs._fields[:3])
        bandwidth = given.get("bandwidth", math.inf)
        if bandwidth != math.inf:
            bandwidth = real("clock.bandwidth", bandwidth, positive=True)
        slow = _slow(given.get("slow", []), names)
        if slow and not (compute or per_row):
            raise ValueError("clock.slow multiplies the time to compute, so give clock.compute too")
        return cls(Costs(compute, per_row, latency, bandwidth, slow), len(names))

    @property
    def seconds(self) -> float:
        return float(self.times.max())

    def pooled(self) -> Clock:
        """For one usual agent that has all the rows."""
        return Clock(self.costs._replace(slow={}), 1)

    def balance(self, usual: int) -> list[int]:
        """From now on, each agent's batch is sized to take as long as the fastest one's."""
        costs = self.costs
        whole = costs.compute + costs.per_row * usual
        for_rows = whole * self._factors.min() / self._factors - costs.compute
        shares = for_rows / (costs.per_row * usual) if costs.per_row else np.ones(len(for_rows))
        self.batch_sizes = [balanced_rows(share, usual) for share in shares]
        return self.batch_sizes

    def compute(self, steps: float, rows: np.ndarray, at_work: np.ndarray | None) -> None:
        """``rows`` are in each agent's batch."""
        seconds = steps * (self.costs.compute + self.costs.per_row * rows) * self._factors
        self.times += seconds if at_work is None else seconds * at_work

    def exchange(self, arcs: np.ndarray, size: float) -> None:
        """A round of gossip: ``size`` bytes go over each arc, ``[receiver, sender]``."""
        receivers, senders = arcs
        self.times += np.bincount(senders, minlength=len(self.times)) * self._to_send(size)
        np.maximum.at(self.times, receivers, self.times[senders] + self.costs.latency)

    def add_up(self, topology: Topology, size: float) -> None:
        """A sum, as sites make it over a tree. An agent sends a neighbour its part once it has
        heard from all its other neighbours, and has word that this one has come to the sum."""
        tree = self._tree = self._tree or _tree(topology)
        latency, sending, ready = self.costs.latency, self._to_send(size), self.times.tolist()
        up: dict[int, float] = {}  # when each one's part reaches its parent
        for parent in reversed(tree):
            for child in tree[parent]:
                start = max(ready[child], ready[parent] + latency, *(up[c] for c in tree[child]))
                up[child] = start + sending + latency
        down = {next(iter(tree)): 0.0}  # when each one has all that lies beyond its parent
        for parent, children in tree.items():
            heard = sorted([0.0, down[parent], ready[parent], *(up[child] for child in children)])
            self.times[parent] = heard[-1]
            # The last to be heard is sent the others' parts, which cross with its own.
            last = [child for child in children if up[child] == heard[-1] > heard[-2]]
            for child in children:
                start = max(heard[-2] if child in last else heard[-1], ready[child] + latency)
                messages = 1 if child in last else len(children) - len(last)
                down[child] = start + messages * sending + latency

    def _to_send(self, size: float) -> float:
        return 8 * size / self.costs.bandwidth


def _tree(topology: Topology) -> dict[int, list[int]]:
    graph = nx.from_scipy_sparse_array(topology.links.weights)
    tree = nx.bfs_tree(graph, min(nx.center(graph, usebounds=len(graph) > 1)))
    return {agent: list(tree[agent]) for agent in tree}


def _slow(given: Any, names: Sequence[str]) -> dict[int, float]:
    pairs = list(given.items()) if isinstance(given, dict) else given
    if not isinstance(pairs, list) or not all(_is_a_pair(pair) for pair in pairs):
        raise ValueError(f"{_SLOW}; got {given!r}")
    found = {}
    for name, factor in pairs:
        agent = whole("an agent in clock.slow", number_of(name, names, "clock.slow"), 0)
        if agent >= len(names):
            raise ValueError(f"clock.slow names agent {agent}, but the last is {len(names) - 1}")
        found[agent] = real("a factor in clock.slow", factor, positive=True)
    return found


def _is_a_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2
