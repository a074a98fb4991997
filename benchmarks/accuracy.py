"""Accuracy against bytes and rounds on Fashion-MNIST sorted by label. Takes Hydra overrides."""

import argparse
import json
import statistics
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import sized
from benchmarks.runs import FIGURES, final, in_parallel, publish
from benchmarks.timing import header, row

TASK = ("data=fashion_mnist", "partition=sorted")
FOUR = ("rounds=4", "chebyshev=true")
SLOW, ONE_PEER = "experiment=slow_link", ("topology=one_peer", "rounds=4", "compression=int4")
# These search for their learning rate.
TUNED = {
    "pooled": ("algorithm=centralized",),
    "`dgd`, 1 round": ("algorithm=dgd",),
    "`dgd`, 4 Chebyshev rounds": ("algorithm=dgd", *FOUR),
    "`nids`, 1 round": (),
    "`nids`, 1 Chebyshev round": ("chebyshev=true",),
    "`nids`, 4 Chebyshev rounds": FOUR,
    "`nids`, 4 Chebyshev rounds every 4th step": (*FOUR, "local_steps=4"),
}
FIRST_LR = {"sgd": 0.05, "adam": 0.02}
# These are given one for each optimizer that they run with.
GIVEN = {
    "`slow_link`": ((SLOW,), {"sgd": 0.1, "adam": 0.02}),
    "`slow_link`, a tenth of the links lost": ((SLOW, "faults.link_loss=0.1"), {"sgd": 0.05}),
    "`one_peer`, 4 `int4` rounds": (ONE_PEER, {"sgd": 0.1}),
    "`distant_link`": (("experiment=distant_link",), {"sgd": 0.05}),
}


def trained(overrides, lr, seed):
    return final(*TASK, *overrides, f"lr={lr}", f"seed={seed}")


def measured(inner, method, more):
    """Three seeds. Without a given lr, halve or double it on seed 0 until both are worse."""
    settings, rates = GIVEN.get(method) or (TUNED[method], None)
    overrides, runs = (f"optimizer={inner}", *settings, *more), {}

    def score(lr):
        if lr not in runs:
            runs[lr] = trained(overrides, lr, 0)
        return runs[lr]["mean_agent_accuracy"]

    lr = (rates or FIRST_LR)[inner]
    while (best := max([lr] if rates else [lr, lr / 2, lr * 2], key=score)) != lr:
        lr = best
    seeds = [runs[lr], trained(overrides, lr, 1), trained(overrides, lr, 2)]
    return {
        "optimizer": inner,
        "method": method,
        "lr": lr,
        "accuracies": [round(100 * each["mean_agent_accuracy"], 2) for each in seeds],
        "gigabytes": round(runs[lr]["bytes"] / 1e9, 2),
        "rounds": runs[lr]["rounds"] / runs[lr]["steps"],
    }


def plot(results):
    figure = Figure((9, 7.5), layout="constrained")
    methods = [*TUNED, *GIVEN]
    costs = {"gigabytes": "GB sent by all agents", "rounds": "rounds in a step"}
    for line, (cost, label) in zip(figure.subplots(2, 2, sharey=True), costs.items(), strict=True):
        for axes, inner in zip(line, FIRST_LR, strict=True):
            for result in (r for r in results if r["optimizer"] == inner):
                name, mean = result["method"], statistics.mean(result["accuracies"])
                if name == "pooled":
                    axes.axhline(mean, color="0.4", linestyle="--", label=name)
                    continue
                shape = "*" if name in GIVEN else "s" if "dgd" in name else "o"
                style = {"ms": 13 if name in GIVEN else 8, "color": f"C{methods.index(name) - 1}"}
                axes.plot(result[cost], mean, shape, label=name.replace("`", ""), **style)
            axes.set(title={"sgd": "Momentum SGD", "adam": "Adam"}[inner], xlabel=label)
            axes.set_xlim(left=0)
            axes.grid(alpha=0.3)
        line[0].set_ylabel("mean test accuracy of the agents (%)")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, fontsize=8, loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--out", type=Path, default=FIGURES)
    parser.add_argument("--only", help="rerun the methods whose names hold this; keep the others")
    arguments = parser.parse_args()
    rows = [(inner, method) for inner in FIRST_LR for method in TUNED]
    rows += [(inner, method) for method, (_, rates) in GIVEN.items() for inner in rates]
    rows = sized(rows, [rows[0], rows[-1]])
    earlier = json.loads((arguments.out / "accuracy.json").read_text()) if arguments.only else []
    found = {(r["optimizer"], r["method"]): r for r in earlier}
    due = [each for each in rows if each not in found or arguments.only in each[1]]
    jobs = [(*each, arguments.overrides) for each in due]
    found.update(zip(due, in_parallel(measured, jobs) if jobs else [], strict=True))
    results = [found[each] for each in rows]
    header("optimizer", "method", "`lr`", "accuracy (%)", "GB sent", "rounds")
    for r in results:
        spread = f"{statistics.mean(r['accuracies']):.1f} ± {statistics.stdev(r['accuracies']):.1f}"
        row(r["optimizer"], r["method"], f"{r['lr']:g}", spread, r["gigabytes"], f"{r['rounds']:g}")
    publish("accuracy", plot(results), results, arguments.out)
