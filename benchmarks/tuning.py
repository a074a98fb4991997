"""Searches the settings of `configs/tuned/` on seed 0. Name some of its files to search only those.

One setting at a time is halved, doubled or switched, until no such move raises the agents' mean
accuracy on a tenth of Fashion-MNIST's training rows, which is set aside.
Words with `=` are Hydra overrides.
"""

import functools
import sys
from pathlib import Path

from benchmarks import sized
from benchmarks.runs import config_of, final, in_parallel
from benchmarks.timing import header, row

TASK = ("data=fashion_mnist", "partition=sorted", "data.val_fraction=0.1")
NAMES = sorted(path.stem for path in Path(__file__).parent.parent.glob("configs/tuned/*.yaml"))


def neighbours(point):
    for key, value in point.items():
        if key == "optimizer.momentum":  # with which the best rate is lower
            changes = [
                {key: 0.9 - value, "lr": point["lr"] * k ** (1 if value else -1)} for k in (2, 8)
            ]
        else:
            factor = 10 if key == "algorithm.mu" else 2
            changes = [{key: value * factor}, {key: value / factor}]
        yield from (point | {k: float(f"{v:.4g}") for k, v in each.items()} for each in changes)


def search(name, more):
    given = (*TASK, f"tuned={name}", *more)
    config = config_of(*given)
    point = {"lr": config["lr"]}
    point |= {f"algorithm.{k}": v for k, v in config["algorithm"].items() if k != "name"}
    if config["algorithm"]["name"] in ("fedavg", "fedprox", "scaffold"):
        point["optimizer.momentum"] = config["optimizer"]["momentum"] or 0.0

    @functools.cache
    def score(*words):
        return 100 * final(*given, *words).get("mean_agent_val_accuracy", 0)

    def at(point):
        return score(*(f"{key}={value}" for key, value in point.items()))

    # A twentieth of a point is three rows.
    while better := next((each for each in neighbours(point) if at(each) > at(point) + 0.05), None):
        point = better
    return name, point, f"{at(point):.2f}", score.cache_info().currsize


if __name__ == "__main__":
    more = [word for word in sys.argv[1:] if "=" in word]
    names = [word for word in sys.argv[1:] if "=" not in word] or sized(NAMES, ["fedprox_4_local"])
    header("`tuned=`", "the best", "on validation (%)", "runs")
    for found in in_parallel(search, [(name, more) for name in names]):
        row(*found)
