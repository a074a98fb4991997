"""Kill a run at random moments, resume it each time, and compare it with an unbroken one."""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRAIN = [sys.executable, str(Path(__file__).parent.parent / "train.py")]


def survives(root, kills, overrides):
    rng, broken, whole = random.Random(0), root / "broken", root / "whole"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    resume = [*TRAIN, *overrides, f"hydra.run.dir={broken}", f"resume={broken}"]

    def saved(pattern):
        return set(broken.glob(f"checkpoints/{pattern}"))

    for kill in range(kills):
        # Odd kills wait for a save to begin. Even ones come at random after a save has ended.
        pattern, pause = ("*.partial", 0) if kill % 2 else ("*.pt", rng.uniform(0, 0.05))
        before, deadline = saved(pattern), time.monotonic() + 120
        with subprocess.Popen(resume, **quiet) as process:
            try:
                while not saved(pattern) - before:
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError("the run ended or hung before it could be killed")
                time.sleep(pause)
            finally:
                process.kill()
        during = " during a save" * bool(saved("*.partial") - before)
        print(f"kill {kill + 1}{during}: newest is {max(saved('*.pt')).name}", flush=True)
    for command in (resume, [*TRAIN, *overrides, f"hydra.run.dir={whole}"]):
        subprocess.run(command, check=True, timeout=600, **quiet)
    return (broken / "model.pt").read_bytes() == (whole / "model.pt").read_bytes()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--kills", type=int, default=20)
    arguments = parser.parse_args()
    base = ["steps=2000", "checkpoint_every=20", "model.dropout=0.1"]
    with tempfile.TemporaryDirectory() as folder:
        same = survives(Path(folder), arguments.kills, [*base, *arguments.overrides])
    print(f"model.pt is {'bit-identical to' if same else 'DIFFERENT from'} the unbroken run's")
    sys.exit(not same)
