"""Interleaved timing, and the table that it is reported in."""

import re
import statistics
import time
from pathlib import Path

from benchmarks import SMOKE, sized


def medians(sides, turns=15, calls=None, between=lambda: None):
    """Each side's median seconds a call. The sides take turns, so drift hits them alike.

    A turn lasts about a tenth of a second, unless processes must agree on its `calls`.
    """
    counts = {}
    for name, side in sides.items():
        for _ in range(sized(2, 0)):
            side()
        counts[name] = 1 if SMOKE else calls or max(1, round(0.1 / timed(side)))
    times = {name: [] for name in sides}
    for _ in range(sized(turns, 1)):
        for name, side in sides.items():
            between()
            times[name] += [timed(side) for _ in range(counts[name])]
    return {name: statistics.median(each) for name, each in times.items()}


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_memory():
    """This process's, in bytes. It needs Linux."""
    # getrusage would report the parent's peak, which survives exec.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.2f} s"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))
