"""`experiment=few_exchanges` on Fashion-MNIST sorted by label over 16 agents. Takes overrides."""

import statistics
import sys

from benchmarks import sized
from benchmarks.few_rounds import TASK, ring_bytes
from benchmarks.runs import final, in_parallel, run_of
from benchmarks.timing import header, medians, ms, row

EXPONENTIAL = "topology=exponential"
ROWS = {
    "MLP, ring": (),
    "MLP, `exponential`": (EXPONENTIAL,),
    "MLP, `complete`, `int4`": ("topology=complete", "compression=int4"),
    "MLP, ring, a tenth of the links lost": ("faults.link_loss=0.1",),
    "`cnn`, ring": ("model=cnn",),
    "`cnn`, ring, `rounds=6`": ("model=cnn", "rounds=6"),
    "`cnn`, `exponential`": ("model=cnn", EXPONENTIAL),
}
GIVEN = (*TASK, *sys.argv[1:], *sized([], ["batch_size=4"]))


def times():
    runs = {
        "`summed`": run_of(*GIVEN, "experiment=few_rounds", "steps=9999"),
        "ring": run_of(*GIVEN, "experiment=few_exchanges", "steps=9999"),
        "`exponential`": run_of(*GIVEN, "experiment=few_exchanges", EXPONENTIAL, "steps=9999"),
    }
    found = medians({name: run.advance for name, run in runs.items()})
    header("a step", "time", "against `summed`")
    for name, seconds in found.items():
        row(name, ms(seconds), f"{seconds / found['`summed`']:.2f}")


if __name__ == "__main__":
    times()
    header("setting", "agents' mean (%)", "rounds", "bytes")
    for name in list(ROWS)[: sized(None, 1)]:
        overrides = (*GIVEN, "experiment=few_exchanges", *ROWS[name])
        runs = in_parallel(final, [(*overrides, f"seed={seed}") for seed in range(sized(3, 2))])
        scores = [100 * each["mean_agent_accuracy"] for each in runs]
        ring = ring_bytes(*(word for word in overrides if word.startswith(("model", "data"))))
        spread = f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}"
        row(name, spread, runs[0]["rounds"], f"{runs[0]['bytes'] / ring:.3f}")
