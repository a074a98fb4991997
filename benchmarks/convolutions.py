"""The comparison of `benchmarks.accuracy` on the trainer's convolutional network, for one seed."""

import sys

from benchmarks import sized
from benchmarks.accuracy import ONE_PEER, SLOW, trained
from benchmarks.runs import in_parallel
from benchmarks.timing import header, row

ADAM = "optimizer=adam"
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
        (("model=cnn", *METHODS[name][0], *sys.argv[1:]), METHODS[name][1], 0) for name in names
    ]
    header("method", "`lr`", "accuracy (%)", "GB sent")
    for name, result in zip(names, in_parallel(trained, jobs), strict=True):
        accuracy = f"{100 * result['mean_agent_accuracy']:.1f}"
        row(name, METHODS[name][1], accuracy, f"{result['bytes'] / 1e9:.1f}")
