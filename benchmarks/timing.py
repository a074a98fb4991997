"""Interleaved timing, and the table that it is reported in."""

import statistics
import time


def medians(sides, turns=15, seconds=0.12):
    """Each side's median seconds a call. The sides take turns, so drift hits them alike."""
    calls = {}
    for name, side in sides.items():
        side(), side()
        calls[name] = max(1, round(seconds / timed(side)))
    times = {name: [] for name in sides}
    for _ in range(turns):
        for name, side in sides.items():
            times[name] += [timed(side) for _ in range(calls[name])]
    return {name: statistics.median(each) for name, each in times.items()}


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def ms(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.2f} s"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))
