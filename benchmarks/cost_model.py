"""A model, not a measurement: a step's time on the wire, against ring all-reduce."""

import torch

import decentral_torch as dt
from benchmarks.timing import header, ms, row

HOSTS = 16
SIZE = 10e6  # bytes in the model
NETWORKS = {
    "slow: 50 Mbit/s, 5 ms": (50e6 / 8, 5e-3),
    "distant: 1 Gbit/s, 100 ms": (1e9 / 8, 100e-3),
    "data centre: 10 Gbit/s, 0.05 ms": (10e9 / 8, 0.05e-3),
}
SETTINGS = {
    "ring, 1 round": (dt.Topology.ring, {}),
    "ring, 4 rounds": (dt.Topology.ring, {"rounds": 4}),
    "`slow_link`": (dt.Topology.ring, {"rounds": 7, "compression": "int4"}),
    "`one_peer`, 4 `int4` rounds": (dt.Topology.one_peer, {"rounds": 4, "compression": "int4"}),
    "`distant_link`": (dt.Topology.exponential, {"compression": "int4"}),
}


def counted(graph, hosts, settings):
    """Rounds in a step, and copies of the model that one host sends, as the optimizer counts."""
    replicas = dt.Replicas(torch.nn.Linear(256, 1, bias=False), hosts)
    optimizer = dt.DecentralizedOptimizer(replicas, graph(hosts), 0.1, **settings)
    for _ in range(8):
        optimizer.step()
    return optimizer.traffic.rounds / 8, optimizer.traffic.bytes / (8 * hosts * 256 * 4)


if __name__ == "__main__":
    header("setting", "rounds", "copies sent", *NETWORKS)
    costs = {"all-reduce": (2 * (HOSTS - 1), 2 * (HOSTS - 1) / HOSTS)}
    costs |= {name: counted(graph, HOSTS, settings) for name, (graph, settings) in SETTINGS.items()}
    for name, (rounds, copies) in costs.items():
        times = (ms(rounds * delay + copies * SIZE / rate) for rate, delay in NETWORKS.values())
        row(name, f"{rounds:g}", f"{copies:.2f}", *times)
