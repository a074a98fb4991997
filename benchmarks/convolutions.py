"""Some of `configs/tuned/` on the trainer's convolutional network, untuned, for one seed."""

import sys

from benchmarks import sized
from benchmarks.runs import final, in_parallel
from benchmarks.timing import header, row
from benchmarks.tuning import TASK

ADAM, SLOW, ONE_PEER = "optimizer=adam", "experiment=slow_link", ("tuned=nids_one_peer",)
METHODS = {
    "pooled": (("algorithm=centralized",), 0.05),
    "`slow_link`": ((SLOW,), 0.05),
    "`one_peer`, 4 `int4` rounds": (ONE_PEER, 0.05),
    "`slow_link`, a tenth of the links lost": ((SLOW, "faults.link_loss=0.1"), 0.05),
    "`slow_link` with `dgd`": ((SLOW, "algorithm=dgd"), 0.05),
    "pooled, Adam": (("algorithm=centralized", ADAM), 0.01),
    "`slow_link`, Adam": ((SLOW, ADAM), 0.01),
}

if __name__ == "__main__":
    names = sized([*METHODS], [*METHODS][:2])
    jobs = [
        (*TASK, "model=cnn", *METHODS[n][0], f"lr={METHODS[n][1]}", *sys.argv[1:]) for n in names
    ]
    header("method", "`lr`", "accuracy (%)", "GB sent")
    for name, result in zip(names, in_parallel(final, jobs), strict=True):
        accuracy = f"{100 * result['mean_agent_accuracy']:.1f}"
        row(name, METHODS[name][1], accuracy, f"{result['bytes'] / 1e9:.1f}")
