"""Kill, freeze or cut off a random site at a random moment, and bring it back.

Four sites on a ring fit a Lasso, on loopback. Each run is compared with an unbroken one.
"""

import argparse
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks import sized
from benchmarks.timing import header, row
from tests.sites import PRELOADED, Group, write_tables

SIZES = {"east": 90, "north": 40, "south": 25, "west": 60}
STEPS = 250
COMMAND = [
    *("data=table", "data.path=../tables/{site}.csv", "data.target=outcome", "model=linear"),
    *("lr=auto", "prox=l1", "prox.strength=0.05", f"steps={STEPS}", "checkpoint_every=10"),
    *("backend.timeout=1", "backend.wait=60", f"eval_every={STEPS}"),
]
KINDS = ["killed, resumed", "killed, started with nothing", "frozen", "cut off"]
MOMENTS = {"set-up": 60, "training": 60, "ending": 45}  # about their messages, or steps


def strike(group, site, kind):
    process = group.processes[site]
    if kind == "cut off":
        group.cut([site]), os.kill(process.pid, signal.SIGCONT)
    else:
        os.kill(process.pid, signal.SIGSTOP if kind == "frozen" else signal.SIGKILL)


def mend(group, site, kind):
    group.slow_down()
    if kind == "cut off":
        group.cut([site], whole=True)
    elif kind == "frozen":
        os.kill(group.processes[site].pid, signal.SIGCONT)
    elif kind == "killed, resumed":
        group.start(site, "resume=run")
    else:
        shutil.rmtree(group.folder / site / "run")
        group.start(site)


def disturb(group, site, kind, phase, moment, rng):
    """In training the others must notice, and train on, before it is mended."""
    witness = group.roster.names[group.roster.names.index(site) - 1]
    if phase == "training":
        group.until(lambda: group.step(site) >= 10 + moment)
        time.sleep(rng.uniform(0, 0.03)), strike(group, site, kind)
        group.until(lambda: f"lost the link to {site}" in group.output(witness))
        away_until = group.step(witness) + rng.randrange(10, 40)
        group.until(lambda: group.step(witness) >= away_until)
    else:
        group.until((group.folder / site / "paused").exists)
        time.sleep(0.05), strike(group, site, kind)
        group.slow_down(), time.sleep(rng.uniform(0, 2.5))
    if phase != "ending" or not kind.startswith("killed"):
        mend(group, site, kind)


def run(algorithm, site=None, kind=None, phase=None, moment=None, rng=None):
    """The coefficients. Sites that exit 0 must hold the same bits, and name the same members."""
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder, "tables"), SIZES)
        command = (*COMMAND, f"algorithm={algorithm}")
        with Group(folder, SIZES, *command, cables=kind == "cut off") as group:
            for name in SIZES:
                is_late = name == site and phase == "ending"  # it may be left with nobody
                pause = (phase, moment) if name == site and phase != "training" else None
                group.start(name, *["backend.wait=8"] * is_late, pause=pause)
            site and disturb(group, site, kind, phase, moment, rng)
            status, logs = (
                dict(zip(SIZES, group.finish(), strict=True)),
                list(map(group.output, SIZES)),
            )
            if phase == "ending" and status[site]:
                assert status.pop(site) == -signal.SIGKILL or "resume=" in group.output(site), logs
            assert not any(status.values()), logs
        runs = [Path(folder, name, "run") for name in status]
        models = [
            torch.cat([t.flatten() for t in torch.load(r / "model.pt").values()]) for r in runs
        ]
        members = [json.loads((each / "summary.json").read_text())["members"] for each in runs]
    assert all(torch.equal(model, models[0]) for model in models), logs
    assert members == members[:1] * len(runs) and set(status) <= set(members[0]), logs
    return models[0], len(members[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(100, 1), help="for each algorithm")
    parser.add_argument("--algorithms", nargs="+", default=sized(["summed", "nids"], ["summed"]))
    PRELOADED.append("benchmarks.preloaded")
    arguments, worst = parser.parse_args(), 0.0
    header("algorithm", "site", "failure", "in", "at", "sites in the model", "largest error")
    for algorithm in arguments.algorithms:
        rng, (unbroken, _) = random.Random(0), run(algorithm)
        for _ in range(arguments.runs):
            site, kind, phase = (rng.choice(list(each)) for each in (SIZES, KINDS, MOMENTS))
            failure = site, kind, phase, rng.randrange(MOMENTS[phase])
            found, members = run(algorithm, *failure, rng)
            worst = max(worst, error := (found - unbroken).abs().max().item())
            row(algorithm, *failure, members, f"{error:.1e}")
    print(f"\nThe largest error at any site, in any run, is {worst:.1e}")
    sys.exit(worst > 1e-6)
