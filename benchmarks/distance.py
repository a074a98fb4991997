"""Time to the same accuracy, for four sites whose round trips take 50 ms. Takes Hydra overrides.

Simulations find each setting's fewest steps. The quickest of each kind then run between sites.
"""

import json
import sys
import tempfile
from itertools import product
from pathlib import Path

from benchmarks import SMOKE, sized
from benchmarks.runs import final, in_parallel
from benchmarks.timing import header, row
from tests.sites import Group

TARGET, DELAY = sized(0.88, 0), 0.025
TASK = ("data=fashion_mnist", "partition=sorted", "agents=4", "schedule=trapezoid", "warmup=5")
STEPS = sized([35, 50, 70, 100, 140, 200, 280, 400, 560, 800, 1120], [2])
GOSSIP = ("algorithm=nids", "chebyshev=true", "compression=int8")
KINDS = {
    "sums": [(("experiment=few_rounds",), (0.02, 0.04))],
    "tracked": [
        (("experiment=few_exchanges", f"rounds={rounds}"), (0.02, 0.04)) for rounds in (1, 2)
    ],
    "nids": [
        ((*GOSSIP, "optimizer=adam"), (0.005, 0.01, 0.02)),
        ((*GOSSIP, "optimizer=sgd"), (0.1, 0.2)),
        (("algorithm=dgd", "optimizer=adam", "compression=int8"), (0.005, 0.01)),
    ],
}


def fewest_steps(overrides, most):
    """Downwards, since a setting is of use only if it beats the best so far."""
    found = None
    for steps in (each for each in reversed(STEPS) if each < most):
        if final(*overrides, f"steps={steps}")["accuracy"] < TARGET:
            break
        found = steps
    return found


def best(kind, graph, batch):
    found, steps = None, sized(141, 3) if kind != "nids" else STEPS[-1] + 1
    for settings, rates in KINDS[kind][: sized(None, 1)]:
        for lr in rates:
            overrides = (*TASK, *settings, f"lr={lr}", f"topology={graph}", f"batch_size={batch}")
            if fewer := fewest_steps((*overrides, *sys.argv[1:]), steps):
                found, steps = (*overrides, f"steps={fewer}"), fewer
    return found


def between_sites(overrides):
    command = (
        *overrides,
        *(w.replace("=", f"={Path.cwd()}/") if "path=" in w else w for w in sys.argv[1:]),
    )
    with tempfile.TemporaryDirectory() as folder:
        with Group(folder, "abcd", *command, "eval_every=9999", cables=True, delay=DELAY) as group:
            group.start_all()
            assert group.finish(seconds=900) == [0] * 4, group.output("a")
        return json.loads(Path(folder, "a/run/summary.json").read_text())


if __name__ == "__main__":
    jobs = list(product(KINDS, sized(("ring", "complete"), ["ring"]), sized((480, 1920), [4])))
    header("kind", "setting", "accuracy (%)", "rounds", "seconds")
    for (kind, *rest), found in list(zip(jobs, in_parallel(best, jobs), strict=True)):
        if not found:
            row(kind, *rest, "never reaches it", "")
        elif not SMOKE or kind == "sums":
            ended = between_sites(found)
            figures = f"{100 * ended['accuracy']:.1f}", ended["rounds"], f"{ended['seconds']:.1f}"
            row(kind, " ".join(found[len(TASK) :]), *figures)
