"""Three sites train a large model on sums: the peak memory of each, and the first step's bytes.

It takes the millions of parameters, 20 by default. It needs Linux, for the peak.
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, peak_memory, row

NAMES = ["a", "b", "c"]


def train(sites, layers, width, compression):
    torch.manual_seed(0)
    model = torch.nn.Sequential(*(torch.nn.Linear(width, width) for _ in range(layers)))
    torch.manual_seed(sites.rank)
    optimizer = dt.DecentralizedOptimizer(
        model, dt.Topology.ring(3), 0.01, algorithm="summed", sites=sites, compression=compression
    )
    sent = [0]
    for _ in range(5):
        optimizer.zero_grad()
        x = torch.randn(32, width)
        for layer in model:
            x = x + layer(x).tanh() / layers
        optimizer.backward_and_step(x.square().mean())
        sent.append(optimizer.traffic.bytes)
    return sent[1] / (sent[-1] - sent[-2]), sum(p.nbytes for p in model.parameters())


def site(rosters, name, layers, compression):
    """A small model goes first, so that the peak does not count the libraries that it loads."""
    torch.set_num_threads(1)
    small, large = (
        dt.Sites(roster, name, roster.with_name(f"{name}.key"), wait=60) for roster in rosters
    )
    with small as sites:
        train(sites, 1, 200, compression)
    with large as sites:
        before = psutil.Process().memory_info().rss
        first, size = train(sites, layers, sized(1000, 40), compression)
    return (peak_memory() - before) / size, first


if __name__ == "__main__":
    from benchmarks.large_models import site  # so that the sites can import what they run

    layers = int(sys.argv[1]) if sys.argv[1:] else sized(20, 2)
    header("numbers sent", "each site's peak, in models", "the first step's bytes, in later steps")
    for compression in sized((None, "int16", "int8"), (None,)):
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(3, context) as pool:
            rosters = [dt.Sites.rehearsal(NAMES, tempfile.mkdtemp(dir=folder)) for _ in range(2)]
            running = [pool.submit(site, rosters, name, layers, compression) for name in NAMES]
            peaks, firsts = zip(*(each.result() for each in running), strict=True)
        shown = ", ".join(f"{peak:.1f}" for peak in peaks)
        row(f"`{compression}`" if compression else "float32", shown, f"{max(firsts):.2f}")
