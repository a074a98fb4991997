"""Kill, freeze or cut off a random site at a random moment, and bring it back.

Four sites on a ring fit a Lasso, on loopback. Each run is compared with an unbroken one.
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks import SMOKE, sized
from benchmarks.timing import header, row
from tests.sites import Group, write_tables

SIZES = {"east": 90, "north": 40, "south": 25, "west": 60}
STEPS = sized(1200, 400)
COMMAND = [
    *("data=table", "data.path=../tables/{site}.csv", "data.target=outcome", "model=linear"),
    *("lr=auto", "prox=l1", "prox.strength=0.05", f"steps={STEPS}", "checkpoint_every=20"),
    *("backend.timeout=1", "backend.wait=60"),
]
KINDS = ["killed, resumed", "killed, started with nothing", "frozen", "cut off"]


def disturb(group, site, kind, rng):
    """The others must notice, and train on, before it is mended."""
    witness = group.roster.names[group.roster.names.index(site) - 1]
    moment = rng.randrange(20, STEPS // 5)
    group.until(lambda: group.step(site) >= moment)
    time.sleep(rng.uniform(0, 0.03))
    process = group.processes[site]
    if kind == "cut off":
        group.cut([site])
    else:
        os.kill(process.pid, signal.SIGSTOP if kind == "frozen" else signal.SIGKILL)
    group.until(lambda: f"lost the link to {site}" in group.output(witness))
    away_until = group.step(witness) + rng.randrange(20, STEPS // 10)
    group.until(lambda: group.step(witness) >= away_until)
    if SMOKE:
        group.slow_down()
    if kind == "cut off":
        group.cut([site], whole=True)
    elif kind == "frozen":
        os.kill(process.pid, signal.SIGCONT)
    elif kind == "killed, resumed":
        group.start(site, "resume=run")
    else:
        shutil.rmtree(group.folder / site / "run")
        group.start(site)
    return moment


def run(site=None, kind=None, rng=None):
    """Every site's coefficients, and about when the failure came."""
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder, "tables"), SIZES)
        with Group(folder, SIZES, *COMMAND, cables=kind == "cut off") as group:
            group.start_all()
            moment = site and disturb(group, site, kind, rng)
            assert group.finish() == [0] * 4, [group.output(name) for name in SIZES]
        models = [torch.load(Path(folder, name, "run/model.pt")) for name in SIZES]
    return torch.stack([torch.cat([t.flatten() for t in m.values()]) for m in models]), moment


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(20, 1))
    rng, worst, runs = random.Random(0), 0.0, parser.parse_args().runs
    unbroken, _ = run()
    header("site", "failure", "after step", "largest error")
    for _ in range(runs):
        site, kind = rng.choice(list(SIZES)), rng.choice(sized(KINDS, ["frozen"]))
        found, moment = run(site, kind, rng)
        worst = max(worst, error := (found - unbroken).abs().max().item())
        row(site, kind, moment, f"{error:.1e}")
    print(f"\nThe largest error at any site, in any run, is {worst:.1e}")
    sys.exit(worst > 1e-6)
