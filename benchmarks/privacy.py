"""Accuracy under privacy, on Fashion-MNIST sorted by label over 16 agents. Takes overrides.

It draws the MLP against ε. With --table it scores each model at ε = 3 instead.
"""

import argparse
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks import sized
from benchmarks.private_steps import opacus_step
from benchmarks.runs import FIGURES, final, in_parallel, publish, run_of
from benchmarks.timing import header, row
from decentral_torch.training.reporting.evaluation import Evaluation

TASK = ("data=fashion_mnist", "partition=sorted")
CURVES = {
    "shared noise": (),
    "each site's own noise": ("privacy.colluders=15",),
    "Opacus on the pooled rows": ("algorithm=centralized",),
}


def with_opacus(*overrides):
    """The same model, optimizer, schedule, sampling rate and noise multiplier."""
    run = run_of(*overrides)
    settings, privacy, model = run.settings, run.problem.privacy, run.problem.model
    x, y = run.batches.x, run.batches.y
    optimizer = settings.optimizer_class(model.parameters(), settings.lr, **settings.options)
    expected = round(privacy.sample_rate * len(y))
    step = opacus_step(model, optimizer, "ghost", privacy.noise_multiplier, expected)
    for i in range(settings.steps):
        optimizer.param_groups[0]["lr"] = settings.lr * settings.lr_factor(i)
        rows = torch.rand(len(y)) < privacy.sample_rate
        step(x[rows], y[rows], 2048)
    run.replicas[0].load_state_dict(model.state_dict())
    return Evaluation(run)(final=True)[0]


def accuracy(overrides, seed):
    train = with_opacus if "algorithm=centralized" in overrides else final
    return 100 * train(*TASK, *overrides, f"seed={seed}")["accuracy"]


def scores(*overrides):
    return in_parallel(accuracy, [(overrides, seed) for seed in range(sized(3, 2))])


def spread(found):
    return f"{statistics.mean(found):.2f} ± {statistics.stdev(found):.2f}"


def curves(overrides, folder):
    epsilons, numbers = sized((0.3, 1, 3, 8), (3,)), {}
    axes = (figure := Figure((6, 4), layout="constrained")).subplots()
    header("noise", *(f"ε = {each}" for each in epsilons))
    for (name, keys), style in zip(CURVES.items(), ("o-", "s-", "k:"), strict=True):
        found = [scores(f"privacy.epsilon={each}", *keys, *overrides) for each in epsilons]
        row(name, *map(spread, found))
        means = [round(statistics.mean(each), 2) for each in found]
        numbers[name] = dict(zip(epsilons, means, strict=True))
        axes.errorbar(epsilons, means, list(map(statistics.stdev, found)), fmt=style, label=name)
    axes.set(xscale="log", xlabel="ε, at δ = 1e-5", ylabel="held-out accuracy (%)")
    axes.set_xticks(epsilons, list(map(str, epsilons)))
    axes.set_title("MLP 784-64-10, Fashion-MNIST by label, 16 sites")
    axes.minorticks_off(), axes.grid(alpha=0.3), axes.legend()
    publish("privacy", figure, numbers, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--table", action="store_true")
    parser.add_argument("--out", type=Path, default=FIGURES)
    options = parser.parse_args()
    overrides = [*options.overrides, *sized([], ["batch_size=2"])]
    if options.table:
        header("model", "accuracy (%)")
        for model in ("mlp", "tanh_cnn", "scattering"):
            row(f"`{model}`", spread(scores("privacy.epsilon=3", f"model={model}", *overrides)))
    else:
        curves(overrides, options.out)
