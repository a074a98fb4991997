"""A sum's time and bytes among more and more real sites, each a process on loopback."""

import tempfile
import time

import networkx as nx
import torch

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, ms, row
from decentral_torch.federation.sites.network.session import Session
from tests.sites import PRELOADED, Roster, context

SUMS = sized(30, 2)
GRAPHS = {"ring": dt.Topology.ring, "exponential": dt.Topology.exponential}


def site(roster, name, graph, results):
    """Seconds, seconds of CPU, and bytes sent, for a step of 50,000 `int16` words."""
    torch.set_num_threads(1)
    sent, send = [0], Session.send

    def counting(session, raw):
        sent[0] += len(raw)
        send(session, raw)

    def after(steps):
        for _ in range(steps):
            optimizer.step()
        return torch.tensor([time.monotonic(), time.process_time(), sent[0]], dtype=torch.float64)

    Session.send, model = counting, torch.nn.Linear(1000, 50, bias=False)
    model.weight.data.zero_()
    model.weight.grad = torch.randn(50, 1000)
    with dt.Sites(roster.path, name, roster.key(name), wait=300) as sites:
        settings = {"algorithm": "summed", "compression": "int16", "sites": sites}
        optimizer = dt.DecentralizedOptimizer(model, GRAPHS[graph](sites.size), 0.1, **settings)
        before = after(sized(20, 1))
        results.put([*((after(SUMS) - before) / SUMS).tolist(), len(sites.members)])


def measured(count, graph):
    with tempfile.TemporaryDirectory() as folder:
        roster, results = Roster(folder, [f"site{i:02d}" for i in range(count)]), context().Queue()
        jobs = [(roster, name, graph, results) for name in roster.names]
        processes = [context().Process(target=site, args=job, daemon=True) for job in jobs]
        for process in processes:
            process.start()
        seconds, cpu, sent, members = torch.tensor([results.get(timeout=400) for _ in jobs]).T
        for process in processes:
            process.join(60)
    assert (members == count).all()
    return ms(seconds.max()), ms(cpu.mean()), f"{sent.sum() / 1e6:.2f}", f"{sent.max() / 1e6:.2f}"


if __name__ == "__main__":
    from benchmarks.growth import measured  # so that the sites can import what they run

    PRELOADED.append("benchmarks.preloaded")
    header("sites", "graph", "diameter", "time", "a site's CPU", "MB in all", "most MB from one")
    for count in sized((4, 8, 16, 32, 256), (3,)):
        for graph in sized(GRAPHS, ["ring"]):
            links = nx.from_scipy_sparse_array(GRAPHS[graph](count).links.weights)
            row(count, graph, nx.diameter(links), *measured(count, graph) if count < 256 else "")
