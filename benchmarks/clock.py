"""The simulated clock against four real sites, whose links are delayed or thin.

Each time is a long run's less a short one's, so that the start and the ending cancel. A step's
compute time is taken from the same sites over links that cost nothing.
"""

import json
import tempfile
from pathlib import Path

from benchmarks import sized
from benchmarks.runs import run_of
from benchmarks.timing import header, ms, row
from decentral_torch.training.running.pace import ticking
from tests.sites import Group

SHORT, LONG = sized((4, 64), (1, 2))
TASK = ("agents=4", "model.hidden=[512]", "eval_every=9999")
METHODS = {
    "`nids`, ring": ("algorithm=nids",),
    "`tracked`, ring, 3 `int8` rounds": ("experiment=few_exchanges", "batch_size=32", "rounds=3"),
    "`summed`, ring": ("algorithm=summed",),
    "`summed`, star": ("algorithm=summed", "topology=star"),
    "`fedavg`, ring, 2 local steps": ("algorithm=fedavg", "local_steps=2"),
}
LINKS = {"25 ms": (0.025, None), "100 ms": (0.1, None), "25 ms, 20 Mbit/s": (0.025, 20e6)}


def real(overrides, latency=0, bandwidth=None):
    links = {"cables": True, "delay": latency, "rate": bandwidth and bandwidth / 8}
    with tempfile.TemporaryDirectory() as folder:
        with Group(folder, "abcd", *overrides, **links) as group:
            group.start_all()
            assert group.finish(seconds=900) == [0] * 4, group.output("a")
        return json.loads(Path(folder, "a/run/summary.json").read_text())["seconds"]


def simulated(overrides, compute, latency, bandwidth):
    costs = {"compute": compute, "latency": latency, "bandwidth": bandwidth or "null"}
    run = run_of(*overrides, *(f"clock.{key}={value}" for key, value in costs.items()))
    while not run.is_done():
        with ticking(run):
            run.advance()
    return run.problem.clock.seconds


def step_time(measure, overrides, *costs):
    short, long = (measure((*overrides, *TASK, f"steps={n}"), *costs) for n in (SHORT, LONG))
    return max(long - short, 1e-3) / (LONG - SHORT)


if __name__ == "__main__":
    header("method", "links", "a real step", "the clock's", "ratio")
    for name, overrides in list(METHODS.items())[: sized(None, 1)]:
        run_of(*overrides, *TASK).advance()  # so that no site has to compile a kernel
        compute = step_time(real, overrides)
        for words, links in list(LINKS.items())[sized(0, -1) :]:
            found = step_time(real, overrides, *links)
            said = step_time(simulated, overrides, compute, *links)
            row(name, words, ms(found), ms(said), f"{said / found:.2f}")
