"""`experiment=few_rounds` on Fashion-MNIST sorted by label over 16 agents. Takes overrides."""

import statistics
import sys

from benchmarks import sized
from benchmarks.runs import final, in_parallel, run_of
from benchmarks.timing import header, row

TASK = ("data=fashion_mnist", "partition=sorted")
POOLED = ("algorithm=centralized",)
ROWS = {
    "MLP, `int16`": (),
    "MLP, `int8`": ("compression=int8",),
    "MLP, float32": ("compression=null",),
    "MLP, pooled": POOLED,
    "MLP, `int16`, Adam": ("optimizer=adam",),
    "`cnn`, `int16`": ("model=cnn",),
    "`cnn`, pooled": ("model=cnn", *POOLED),
}


def measured(overrides, seed):
    return final(*TASK, "experiment=few_rounds", *overrides, f"seed={seed}")


def ring_bytes(*overrides):
    """Those of 1,500 float32 rounds."""
    (run := run_of(*TASK, *overrides)).advance()
    return 1500 * run.traffic()[1]


if __name__ == "__main__":
    header("setting", "accuracy (%)", "most sums", "bytes")
    for name in sized(list(ROWS), list(ROWS)[::3][:2]):
        overrides = (*ROWS[name], *sys.argv[1:], *sized([], ["batch_size=4"]))
        runs = in_parallel(measured, [(overrides, seed) for seed in range(sized(3, 2))])
        scores = [100 * each["accuracy"] for each in runs]
        ring = ring_bytes(*(word for word in overrides if word.startswith(("model", "data"))))
        sums, sent = (max(each[key] for each in runs) for key in ("rounds", "bytes"))
        spread = f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}"
        row(name, spread, sums, f"{sent / ring:.4f}")
