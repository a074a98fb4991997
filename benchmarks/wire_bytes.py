"""What a network interface carries, against `traffic.bytes`. Run it with `two_hosts.sh`."""

import os
from datetime import timedelta

import psutil
import torch
import torch.distributed as dist

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, row

SETTINGS = {
    "float32": {},
    "`int8`": {"compression": "int8"},
    "`int4`, Adam, 3 rounds, 30% of steps lost": {
        "compression": "int4",
        "optimizer_class": torch.optim.Adam,
        "rounds": 3,
        "faults": dt.Faults(link_loss=0.3),
    },
}


def carried():
    dist.barrier()
    return psutil.net_io_counters(pernic=True)[os.environ["GLOO_SOCKET_IFNAME"]].bytes_sent


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    leads = dist.get_rank() == 0
    if leads:
        header("setting", "`traffic.bytes`", "on the wire", "ratio")
    for name, settings in SETTINGS.items():
        model = torch.nn.Linear(784, 640)
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.path(2), 0.1, **settings)
        before = carried()
        for _ in range(sized(40, 3)):
            optimizer.step()
        counted, sent = optimizer.traffic.bytes, carried() - before
        if leads:
            row(name, f"{counted:,}", f"{sent:,}", f"{sent / counted:.3f}")
    dist.destroy_process_group()
