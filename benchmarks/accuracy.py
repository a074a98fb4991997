"""Accuracy against bytes on Fashion-MNIST sorted by label. Takes Hydra overrides."""

import argparse
import statistics
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import sized
from benchmarks.runs import FIGURES, in_parallel, publish, run_of
from benchmarks.timing import header, row

ONE = ("rounds=1", "chebyshev=false")
GOSSIP = {
    "pooled": ("algorithm=centralized",),
    "`dgd`, 1 round": ("algorithm=dgd", *ONE),
    "`dgd`, 4 Chebyshev rounds": ("algorithm=dgd",),
    "`nids`, 1 round": ONE,
    "`nids`, 1 Chebyshev round": ("rounds=1",),
    "`nids`, 4 Chebyshev rounds": (),
    "`nids`, 4 Chebyshev rounds every 4th step": ("local_steps=4",),
}
FIRST_LR = {"sgd": 0.05, "adam": 0.02}


def final(overrides, lr, seed):
    run = run_of("experiment=fashion_sorted", *overrides, f"lr={lr}", f"seed={seed}")
    try:
        while run.step < run.settings.steps:
            run.advance()
    except FloatingPointError:
        return {"mean_agent_accuracy": 0.0, "bytes": 0}
    return run.evaluation(run.replicas, run.optimizer, run.step, final=True)[0]


def tuned(inner, method, more):
    """Halve or double lr on seed 0 until both neighbours are worse; then run three seeds."""
    overrides, runs = (f"optimizer={inner}", *GOSSIP[method], *more), {}

    def score(lr):
        if lr not in runs:
            runs[lr] = final(overrides, lr, 0)
        return runs[lr]["mean_agent_accuracy"]

    lr = FIRST_LR[inner]
    while (best := max(lr, lr / 2, lr * 2, key=score)) != lr:
        lr = best
    seeds = [runs[lr], final(overrides, lr, 1), final(overrides, lr, 2)]
    return {
        "optimizer": inner,
        "method": method,
        "lr": lr,
        "accuracies": [round(100 * each["mean_agent_accuracy"], 2) for each in seeds],
        "gigabytes": round(runs[lr]["bytes"] / 1e9, 1),
    }


def plot(results):
    figure = Figure((9, 4), layout="constrained")
    for axes, inner in zip(figure.subplots(1, 2, sharey=True), FIRST_LR, strict=True):
        for result in (r for r in results if r["optimizer"] == inner):
            name, mean = result["method"].replace("`", ""), statistics.mean(result["accuracies"])
            if name == "pooled":
                axes.axhline(mean, color="0.4", linestyle="--", label=name)
            else:
                axes.plot(
                    result["gigabytes"], mean, "s" if "dgd" in name else "o", ms=8, label=name
                )
        axes.set(
            title={"sgd": "Momentum SGD", "adam": "Adam"}[inner], xlabel="GB sent by all agents"
        )
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("mean test accuracy of the agents (%)")
    figure.axes[0].legend(fontsize=8, loc="lower right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--out", type=Path, default=FIGURES)
    arguments = parser.parse_args()
    jobs = [
        (inner, method, arguments.overrides)
        for inner in FIRST_LR
        for method in sized(GOSSIP, [*GOSSIP][:2])
    ]
    results = in_parallel(tuned, jobs)
    header("optimizer", "method", "best `lr`", "accuracy (%)", "GB sent")
    for r in results:
        spread = f"{statistics.mean(r['accuracies']):.1f} ± {statistics.stdev(r['accuracies']):.1f}"
        row(r["optimizer"], r["method"], f"{r['lr']:g}", spread, r["gigabytes"])
    publish("accuracy", plot(results), results, arguments.out)
