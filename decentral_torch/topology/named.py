"""The named graphs, each on the nodes 0..n-1."""

import math
import random
from collections.abc import Callable

import networkx as nx

from decentral_torch.checks import MAX_AGENTS, MAX_LINKS, real, whole


def size(n: int) -> int:
    return whole("the number of agents", n, high=MAX_AGENTS)


def check_links(count: float) -> None:
    if count > MAX_LINKS:
        raise ValueError(
            f"the graph has about {count:,.0f} links, over the limit of {MAX_LINKS:,}; "
            "use fewer agents or a sparser graph, such as exponential"
        )


def complete(n: int) -> nx.Graph:
    check_links(size(n) * (n - 1) / 2)
    return nx.complete_graph(n)


def lattice(n: int, *, periodic: bool) -> nx.Graph:
    rows = max(r for r in range(1, math.isqrt(size(n)) + 1) if n % r == 0)
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, n // rows, periodic))


def hypercube(n: int) -> nx.Graph:
    if size(n) & (n - 1):
        below = 1 << (int(n).bit_length() - 1)
        raise ValueError(
            f"a hypercube needs a power of two agents, got {n}; "
            f"use {below} or {2 * below}, or the exponential graph"
        )
    graph = nx.empty_graph(n)
    graph.add_edges_from((i, i ^ hop) for i in range(n) for hop in _hops(n))
    return graph


def exponential(n: int) -> nx.Graph:
    return nx.circulant_graph(size(n), _hops(n))


def random_regular(n: int, degree: int | None, seed: int) -> nx.Graph:
    n = size(n)
    degree = min(4, n - 1) if degree is None else whole("degree", degree, 0)
    if degree >= n or n * degree % 2:
        raise ValueError(
            f"no graph gives each of {n} agents {degree} neighbours; "
            "degree must be below the number of agents, and their product even"
        )
    links = n * degree / 2
    return _connected(lambda rng: nx.random_regular_graph(degree, n, rng), n, links, seed, "degree")


def erdos_renyi(n: int, p: float | None, seed: int) -> nx.Graph:
    n = size(n)
    # Twice the threshold at which such graphs become connected.
    chance = min(1.0, 2 * math.log(n + 1) / n) if p is None else real("p", p, high=1)
    links = chance * n * (n - 1) / 2
    return _connected(lambda rng: nx.fast_gnp_random_graph(n, chance, rng), n, links, seed, "p")


def small_world(n: int, degree: int, p: float, seed: int) -> nx.Graph:
    chance = real("p", p, high=1)
    if whole("degree", degree, 2) % 2:
        raise ValueError(f"a small world needs an even degree, got {degree}")
    if degree >= size(n):
        return complete(n)
    links = n * degree / 2
    return _connected(
        lambda rng: nx.watts_strogatz_graph(n, degree, chance, rng), n, links, seed, "degree"
    )


def _hops(n: int) -> list[int]:
    return [1 << k for k in range(int(n - 1).bit_length())]


def _connected(
    draw: Callable[[random.Random], nx.Graph], n: int, links: float, seed: int, remedy: str
) -> nx.Graph:
    check_links(links)
    rng = random.Random(whole("seed", seed, 0))
    # Bounded by work, so that a hopeless large graph is refused as fast as a small one.
    draws = int(min(5000, max(3, 1e6 / (n + links))))
    for _ in range(draws):
        graph = draw(rng)
        if nx.is_connected(graph):
            return graph
    raise ValueError(f"{draws} random graphs of {n} agents were all disconnected; raise {remedy}")
