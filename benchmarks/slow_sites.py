"""Four sites on loopback train on Fashion-MNIST sorted by label, and one is ten times slower.

They share this machine's cores, so each sleeps for what a row would cost on a machine of its own.
The slow one sleeps ten times as long, and nine times its real work too.
"""

import copy
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise

import torch

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.runs import config_of
from benchmarks.timing import header, row
from decentral_torch.training import methods
from decentral_torch.training.running import checkpoints
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

NAMES = ["a", "b", "c", "d"]
TASK = ("partition=sorted", "experiment=few_rounds", f"batch_size={sized(1920, 8)}")
PER_ROW = 1e-4  # seconds
GOAL = 0.88


def site(roster, name, factor, steps, *overrides):
    """Each step's time and its model's test accuracy, and this site's last batch size."""
    torch.set_num_threads(1)
    own = "backend=sites", f"backend.roster={roster}", f"backend.site={name}"
    config = config_of(*TASK, *own, *overrides, "data=digits" if SMOKE else "data=fashion_mnist")
    with dt.Sites(roster, name, roster.with_name(f"{name}.key"), wait=120) as sites:
        run = methods.for_problem(Problem(Settings(config), sites))
        checkpoints.restore(run, None)
        batch_at, rows, worked = run.batches.at, [], [0.0]

        def slowly(step):
            x, y = batch_at(step)
            rows.append(x.shape[1])
            time.sleep(factor * PER_ROW * rows[-1] + (factor - 1) * worked[-1])
            return x, y

        run.batches.at = slowly
        sites.total(torch.zeros(1))
        started, models = time.perf_counter(), []
        while run.step < steps and not run.is_done():
            before = time.thread_time()
            run.advance()
            worked.append(time.thread_time() - before)
            models.append((time.perf_counter() - started, copy.deepcopy(run.replicas[0])))
    x, y = run.problem.data.x_test, run.problem.data.y_test
    with torch.no_grad():
        curve = [(at, float((model(x).argmax(1) == y).float().mean())) for at, model in models]
    return curve, rows[-1]


def trained(pool, factor, steps, *overrides):
    with tempfile.TemporaryDirectory() as folder:
        roster = dt.Sites.rehearsal(NAMES, folder)
        factors = dict.fromkeys(NAMES, 1) | {"d": factor}
        running = [pool.submit(site, roster, *each, steps, *overrides) for each in factors.items()]
        return [each.result() for each in running][-1]


def time_to_the_goal(curve):
    return next((at for at, accuracy in curve if accuracy >= GOAL), float("inf"))


if __name__ == "__main__":
    from benchmarks.slow_sites import trained  # so that the sites can import what they run

    header("seed", "sites", "seconds to 88%", "against equal sites", "accuracy (%)", "d's batch")
    with ProcessPoolExecutor(4, multiprocessing.get_context("spawn")) as pool:
        for seed in range(sized(3, 1)):
            equal = trained(pool, 1, 100, f"seed={seed}")
            balanced = trained(pool, 10, 100, f"seed={seed}", "balance=true")
            for title, (curve, rows) in {"equal": equal, "d slow, `balance`": balanced}.items():
                seconds = time_to_the_goal(curve)
                ratio = f"{seconds / time_to_the_goal(equal[0]):.2f}"
                row(seed, title, f"{seconds:.1f}", ratio, f"{100 * curve[-1][1]:.2f}", rows)
        times = [[at for at, _ in each[0]] for each in (trained(pool, 10, 8), equal)]
    slow, usual = (statistics.median(b - a for a, b in pairwise(t)) for t in times)
    print(f"\nWithout balance, a step takes {slow / usual:.1f} times as long as among equal sites")
