"""Runs one function on several real processes, on loopback and within a time limit."""

import time
from contextlib import contextmanager
from datetime import timedelta

import sites
import torch
import torch.distributed as dist


def _work(function, rank, size, folder):
    torch.set_num_threads(1)
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=60), size, rank)
    try:
        result = function(rank)
    except Exception as error:
        result = f"{type(error).__name__}: {error}"
    torch.save(result, folder / f"{rank}.pt")


@contextmanager
def _started(function, size, folder):
    context = sites.context()
    processes = [
        context.Process(target=_work, args=(function, r, size, folder)) for r in range(size)
    ]
    for process in processes:
        process.start()
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def run(function, size, folder, lost=()):
    """What each rank returned or raised. Ranks in `lost` are not waited for."""
    ranks = [rank for rank in range(size) if rank not in lost]
    deadline = time.monotonic() + 120
    with _started(function, size, folder) as processes:
        for rank in ranks:
            processes[rank].join(max(0, deadline - time.monotonic()))
            assert processes[rank].exitcode == 0
    return [torch.load(folder / f"{rank}.pt") for rank in ranks]
