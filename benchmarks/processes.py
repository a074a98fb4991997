"""Two processes with one agent each, against DDP and decent-dp.

`python -m benchmarks` starts them on loopback. Run this module under torchrun for a real link.
"""

import copy
import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.steps import LR, flat
from benchmarks.timing import medians, ms, row
from decentral_torch.federation.sites import keys


def task():
    """The same model in both processes, and a batch for each."""
    torch.manual_seed(0)
    wide = sized(1024, 16)
    model = nn.Sequential(
        nn.Linear(784, wide), nn.ReLU(), nn.Linear(wide, wide), nn.ReLU(), nn.Linear(wide, 10)
    )
    torch.manual_seed(1 + dist.get_rank())
    return model, torch.randn(64, 784), torch.randint(10, (64,))


def training(module, optimizer, x, y):
    def step():
        optimizer.zero_grad()
        F.cross_entropy(module(x), y).backward()
        optimizer.step()

    return step


def two_sites():
    """This process as one of two sites, on the interface that gloo uses."""
    folder, name = Path(tempfile.mkdtemp()), f"site{dist.get_rank()}"
    host = psutil.net_if_addrs()[os.environ["GLOO_SOCKET_IFNAME"]][0].address
    with socket.create_server((host, 0)) as probe:
        entry = {"address": f"{host}:{probe.getsockname()[1]}", "key": keys.create(folder / "key")}
    dist.all_gather_object(entries := [None, None], {name: entry})
    (folder / "roster").write_text(json.dumps(entries[0] | entries[1]))
    sites = dt.Sites(folder / "roster", name, folder / "key", wait=60)
    shutil.rmtree(folder)
    return sites


def compare(turns, link="loopback"):
    rank, (model, x, y) = dist.get_rank(), task()

    def gossip(overlap=True, **settings):
        module = copy.deepcopy(model)
        # A group each, so that one side's early messages never queue behind another's.
        optimizer = dt.DecentralizedOptimizer(
            module, dt.Topology.path(2), LR, process_group=dist.new_group(), **settings
        )
        if not overlap:
            optimizer._stepper.network.anticipate = lambda *_: None
        return module, training(module, optimizer, x, y)

    def apart(overlap=False, **settings):
        module, pair = copy.deepcopy(model), dt.Topology.path(2)
        optimizer = dt.DecentralizedOptimizer(module, pair, LR, sites=two_sites(), **settings)

        def overlapped():
            optimizer.zero_grad()
            optimizer.backward_and_step(F.cross_entropy(module(x), y))

        return module, overlapped if overlap else training(module, optimizer, x, y)

    def plain(module):
        return module, training(module, torch.optim.SGD(module.parameters(), LR), x, y)

    vector, inbox = flat([model])[0], flat([model])[0]

    def wire():
        for work in [dist.irecv(inbox, 1 - rank), dist.isend(vector, 1 - rank)]:
            work.wait()

    sides = {
        "nids": gossip(),
        "int8": gossip(compression="int8"),
        "sites": apart(compression="int8"),
        "masked": apart(algorithm="summed", compression="int16"),
        "overlapped": apart(True, algorithm="summed", compression="int16"),
        "extra": gossip(algorithm="extra"),
        "extra, no overlap": gossip(algorithm="extra", overlap=False),
        "DDP": plain(nn.parallel.DistributedDataParallel(copy.deepcopy(model))),
        "compute": plain(copy.deepcopy(model)),
    }
    if importlib.util.find_spec("decent_dp"):
        from decent_dp.ddp import DecentralizedDataParallel

        peer = DecentralizedDataParallel(
            copy.deepcopy(model), lambda named: torch.optim.SGD([p for _, p in named], LR)
        )
        sides["decent-dp"] = peer, lambda: F.cross_entropy(peer(x), y).backward()

    # The algorithms differ, but from a common start each moves the mean as DDP does.
    means = {}
    for name, (module, step) in sides.items():
        for _ in range(2):
            step()
        means[name] = flat([module]) / 2
        dist.all_reduce(means[name])
    moved = (means["DDP"] - vector).norm()
    for name, mean in means.items():
        assert (mean - means["DDP"]).norm() < 0.25 * moved, f"{name} computes something else"
    assert torch.equal(means["extra"], means["extra, no overlap"])

    steps = {name: step for name, (_, step) in sides.items()}
    t = medians({**steps, "wire": wire}, turns, calls=6, between=dist.barrier)
    if rank == 0:
        title = f"2 processes ({link}), MLP 784-1024-1024-10, batch 64"
        for name in ("DDP", "decent-dp"):
            if name in t:
                row(
                    title,
                    ms(t["nids"]),
                    f"`{name}` {ms(t[name])}",
                    f"{t['nids'] / t[name]:.2f}× its time",
                )
            else:
                row(title, ms(t["nids"]), f"`{name}` is missing", "")
        floor = f"compute {ms(t['compute'])} + wire {ms(t['wire'])}"
        row(
            title, ms(t["nids"]), floor, f"{t['nids'] / (t['compute'] + t['wire']):.2f}× their time"
        )
        others = {"int8": "`int8`", "sites": "`int8`, between sites"}
        others |= {"masked": "masked `int16` sums", "overlapped": "those and `backward_and_step`"}
        for name, what in others.items():
            ratio = f"{t[name] / t['DDP']:.2f}× its time"
            row(f"the same with {what}", ms(t[name]), f"`DDP` {ms(t['DDP'])}", ratio)
        serial = t["extra, no overlap"]
        row(
            "the same with `extra`",
            ms(t["extra"]),
            f"without overlap {ms(serial)}",
            f"{t['extra'] / serial:.2f}× its time",
        )
    dist.barrier()


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    compare(turns=20)
    dist.destroy_process_group()


def start_two(function, *args):
    torch.multiprocessing.spawn(function, args, nprocs=2)


def main():
    with tempfile.TemporaryDirectory() as folder:
        start_two(worker, folder)


def over_a_link():
    if SMOKE or not shutil.which("ip") or os.geteuid():
        row("2 processes (2gbit)", "not run", "it needs root, and iproute2", "")
        return
    script, path = Path(__file__).with_name("two_hosts.sh"), Path(sys.executable).parent
    env = {**os.environ, "PATH": f"{path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([script, "-m", __name__], env=env, check=True, stdout=subprocess.PIPE)
    print(*(line for line in done.stdout.decode().splitlines() if line[:1] == "|"), sep="\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    compare(turns=6, link=os.environ.get("RATE", "2gbit"))
    dist.destroy_process_group()
