"""A model, not a measurement: a step's time on the wire, against ring all-reduce."""

import torch

import decentral_torch as dt
from benchmarks.timing import header, ms, row

SIZE = 100e6  # bytes in the model
NETWORKS = {"10 Gbit/s, 0.05 ms": (10e9 / 8, 0.05e-3), "1 Gbit/s, 20 ms": (1e9 / 8, 20e-3)}
SETTINGS = {
    "ring, 1 round": (dt.Topology.ring, {}),
    "ring, 4 rounds": (dt.Topology.ring, {"rounds": 4}),
    "ring, every 8th step": (dt.Topology.ring, {"local_steps": 8}),
    "exponential, 1 round": (dt.Topology.exponential, {}),
}


def counted(graph, hosts, settings):
    """Rounds in a step, and copies of the model that one host sends, as the optimizer counts."""
    replicas = dt.Replicas(torch.nn.Linear(1, 1, bias=False), hosts)
    optimizer = dt.DecentralizedOptimizer(replicas, graph(hosts), 0.1, **settings)
    for _ in range(8):
        optimizer.step()
    return optimizer.traffic.rounds / 8, optimizer.traffic.bytes / (8 * hosts * 4)


if __name__ == "__main__":
    header("network", "hosts", "all-reduce", *SETTINGS)
    for network, (bandwidth, latency) in NETWORKS.items():
        for hosts in (8, 64, 1024):
            costs = [(2 * (hosts - 1), 2 * (hosts - 1) / hosts)]
            costs += [counted(graph, hosts, settings) for graph, settings in SETTINGS.values()]
            row(network, f"{hosts:,}", *(ms(r * latency + c * SIZE / bandwidth) for r, c in costs))
