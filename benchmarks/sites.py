"""Two sites on loopback: memory over a long run, of gossip and of sums."""

import os
import tempfile
from datetime import timedelta

import psutil
import torch
import torch.distributed as dist

import decentral_torch as dt
from benchmarks import sized
from benchmarks.processes import start_two, training, two_sites
from benchmarks.steps import LR, Mlp
from benchmarks.timing import row


def memory(algorithm):
    model, marks = Mlp(64, 32), []
    with two_sites() as sites:
        settings = {"algorithm": algorithm, "compression": "int8", "sites": sites}
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.path(2), LR, **settings)
        step = training(model, optimizer, torch.randn(16, 64), torch.randint(10, (16,)))
        for count in sized((1000, 10_000), (2, 2)):
            for _ in range(count):
                step()
            marks.append(psutil.Process().memory_info().rss)
    if dist.get_rank() == 0:
        before, after = (f"{mark / 1e6:.0f} MB" for mark in marks)
        title = f"a site's memory after 10,000 more steps of `{algorithm}`"
        row(title, after, f"before them {before}", f"{marks[1] / marks[0]:.3f}×")


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    memory("nids"), memory("summed")
    dist.destroy_process_group()


def main():
    with tempfile.TemporaryDirectory() as folder:
        start_two(worker, folder)
