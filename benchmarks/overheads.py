"""How cost grows with the agents, what memory a step takes, and what the trainer adds."""

import contextlib
import io
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.runs import run_of
from benchmarks.steps import Mlp, ours
from benchmarks.timing import medians, ms, peak_memory, row, timed
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.report import Report
from decentral_torch.training.running import loop


def apart(function, *args):
    """In a new process, whose peak memory is this function's alone."""
    if SMOKE:
        return function(*args)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def resident():
    return psutil.Process().memory_info().rss


def ring(agents):
    x, y = torch.randn(agents, 16, 64), torch.randint(10, (agents, 16))
    step, _ = ours(Mlp(64, 32), dt.Topology.ring(agents), x, y)
    step()
    return step


def footprint(agents):
    ring(4)
    before, started = resident(), time.perf_counter()
    step = ring(agents)
    setup = time.perf_counter() - started
    step(), step()
    return setup, peak_memory() - before


def scale():
    sizes = sized((1000, 10_000), (10, 100))
    runs = [[apart(footprint, agents) for agents in sizes] for _ in range(3)]
    (setup, memory), (big_setup, big_memory) = torch.tensor(runs).median(0).values.tolist()
    t = medians({agents: ring(agents) for agents in sizes})
    for what, big, small, show in (
        ("set-up", big_setup, setup, ms),
        ("a whole step", t[sizes[1]], t[sizes[0]], ms),
        ("memory", big_memory, memory, lambda size: f"{size / 1e6:.0f} MB"),
    ):
        row(
            f"ring of 10,000: {what}",
            show(big),
            f"ring of 1,000: {show(small)}",
            f"{big / max(small, 1e-9):.1f}×",
        )


def large_peak():
    ring(4)
    before = resident()
    width = sized(1650, 10)
    model = torch.nn.Sequential(*(torch.nn.Linear(width, width) for _ in range(4)))
    step, replicas = ours(
        model, dt.Topology.ring(8), torch.randn(8, 8, width), torch.randint(10, (8, 8))
    )
    del model
    for _ in range(3):
        step()
    return peak_memory() - before, sum(param.nbytes for param in replicas.parameters())


def long_run():
    step, marks = ring(64), []
    for _ in range(2):
        for _ in range(sized(10_000 if marks else 500, 1)):
            step()
        marks.append(resident())
    return marks


def memory():
    used, size = apart(large_peak)
    row(
        "peak memory, 8 agents of 11M parameters",
        f"{used / 1e6:.0f} MB",
        f"parameters {size / 1e6:.0f} MB",
        f"{used / size:.2f}×",
    )
    before, after = apart(long_run)
    row(
        "memory after 10,000 more steps",
        f"{after / 1e6:.0f} MB",
        f"before them {before / 1e6:.0f} MB",
        f"{after / before:.3f}×",
    )


def trainer():
    """The default run's loop, with its batches, evaluations, logs and checkpoints, and without."""
    full, bare, pictures = [], [], []
    for _ in range(sized(7, 1)):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            run, started = Evaluation(run_of()), time.perf_counter()
            report = Report(run, Path(folder), {})
            pictures.append(time.perf_counter() - started)
            started = time.perf_counter()
            loop.run_steps(run, {}, Path(folder), report, loop.Stop(run.problem.federation))
            run(final=True)
            report.close()
            full.append(time.perf_counter() - started)
        run = run_of()
        batch = run.batches.at(0)
        run.batches.at = lambda step, batch=batch: batch
        bare.append(sum(timed(run.advance) for _ in range(run.settings.steps)))
    full, bare, pictures = map(statistics.median, (full, bare, pictures))
    row(
        "the default run's loop", ms(full), f"its steps alone {ms(bare)}", f"+{full / bare - 1:.0%}"
    )
    row(
        "its two pictures, once",
        ms(pictures),
        f"its steps alone {ms(bare)}",
        f"+{pictures / bare:.0%}",
    )


FIRST_STEP = """
import time, torch, decentral_torch as dt
optimizer = dt.DecentralizedOptimizer(dt.Replicas(torch.nn.Linear(4, 4), 4), dt.Topology.ring(4), 1)
started = time.perf_counter()
optimizer.step()
print(time.perf_counter() - started)
"""


def start():
    def seconds(*words):
        command = [sys.executable, Path(__file__).parent.parent / "train.py", *words]
        return timed(lambda: subprocess.run(command, capture_output=True))

    def first_step(**more):
        command = [sys.executable, "-c", FIRST_STEP]
        return float(subprocess.check_output(command, env=os.environ | more))

    for word in ("--help", "topology=rign"):
        row(
            f"`train.py {word}`",
            ms(statistics.median(seconds(word) for _ in range(sized(7, 1)))),
            "",
            "",
        )
    if not SMOKE:
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (first_step(NUMBA_CACHE_DIR=cache) for _ in range(4))
        row("a process's first step", ms(statistics.median(warm)), f"compiling {ms(cold)}", "")
