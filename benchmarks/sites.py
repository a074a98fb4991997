"""Two sites on loopback: a step against DDP's, and memory over a long run."""

import copy
import os
import tempfile
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
from torch import nn

import decentral_torch as dt
from benchmarks import sized
from benchmarks.processes import start_two, task, training
from benchmarks.steps import LR, Mlp, flat
from benchmarks.timing import medians, ms, row
from tests.sites import Roster

NAMES = ("north", "south")


def at_site(folder, model, **settings):
    name = NAMES[dist.get_rank()]
    sites = dt.Sites(folder / "roster.yaml", name, folder / f"{name}.key", wait=60)
    optimizer = dt.DecentralizedOptimizer(model, dt.Topology.path(2), LR, sites=sites, **settings)
    return sites, optimizer


def speed(folder):
    model, x, y = task()
    start, ddp = flat([model]), nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    sites, optimizer = at_site(folder, model, compression="int8")
    with sites:
        steps = {
            "sites": training(model, optimizer, x, y),
            "DDP": training(ddp, torch.optim.SGD(ddp.parameters(), LR), x, y),
        }
        for step in steps.values():
            step()
        moved = (flat([ddp]) - start).norm()
        assert (flat([optimizer.average_model()]) - flat([ddp])).norm() < 0.01 * moved
        t = medians(steps, 20, calls=6, between=dist.barrier)
    if dist.get_rank() == 0:
        ratio = f"{t['sites'] / t['DDP']:.2f}× its time"
        row("2 sites, the same MLP, `int8`", ms(t["sites"]), f"`DDP` {ms(t['DDP'])}", ratio)


def memory(folder):
    model, marks = Mlp(64, 32), []
    sites, optimizer = at_site(folder, model, compression="int8")
    step = training(model, optimizer, torch.randn(16, 64), torch.randint(10, (16,)))
    with sites:
        for count in sized((1000, 10_000), (2, 2)):
            for _ in range(count):
                step()
            marks.append(psutil.Process().memory_info().rss)
    if dist.get_rank() == 0:
        before, after = (f"{mark / 1e6:.0f} MB" for mark in marks)
        title = "a site's memory after 10,000 more steps"
        row(title, after, f"before them {before}", f"{marks[1] / marks[0]:.3f}×")


def worker(rank, folder, parts):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    for part in parts:
        part(Path(folder))
        dist.barrier()
    dist.destroy_process_group()


def main(parts=(speed, memory)):
    with tempfile.TemporaryDirectory() as folder:
        Roster(folder, NAMES)
        start_two(worker, folder, parts)
