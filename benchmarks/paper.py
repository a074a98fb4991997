"""The paper's three figures and its table, through the trainer's `experiment=` overlays."""

import argparse
import math
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

import decentral_torch as dt
from benchmarks import sized
from benchmarks.runs import FIGURES, in_parallel, publish, run_of
from benchmarks.timing import header, row


def rows_of(run):
    return torch.stack([replica.weight.detach()[0] for replica in run.replicas])


def distances(*overrides, lr=None):
    """‖X - X*‖ after each step, until it is 1e-8."""
    run = run_of("steps=30000", *overrides)
    run.choice.lr = lr or run.choice.lr
    pooled = math.sqrt(50 / len(run.replicas))  # one pooled model stands for all 50 agents
    errors = []
    while run.step < run.settings.steps and (not errors or errors[-1] > 1e-8):
        run.advance()
        errors.append(pooled * (rows_of(run) - run.solution.x).norm().item())
    return errors


def iterations(*overrides):
    return len(distances(*overrides))


def pooled_distances(*overrides):
    """Proximal gradient on the pooled data, at NIDS's step size."""
    return distances(*overrides, "algorithm=centralized", lr=run_of(*overrides).choice.lr)


def kappa_of(run):
    return run.choice.curvature.smoothness / run.choice.curvature.strong_convexity


def ranking(out):
    base, names = "experiment=paper_ranking", ["nids", "next", "extra", "diging"]
    curves = dict(
        zip(names, in_parallel(distances, [(base, f"algorithm={n}") for n in names]), strict=True)
    )
    curves["centralized"] = pooled_distances(base)
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="iterations", ylabel="distance to the solution", yscale="log")
    for name, errors in curves.items():
        axes.plot(errors, "k:" if name == "centralized" else "-", label=name)
    axes.legend()
    counts = {name: len(errors) for name, errors in curves.items()}
    header("", *counts)
    row("iterations to 1e-8", *(f"{count:,}" for count in counts.values()))
    publish("ranking", figure, {"kappa": kappa_of(run_of(base)), "iterations": counts}, out)


def rounds(out):
    figure, results = Figure((6.5, 4), layout="constrained"), []
    axes = figure.add_subplot(
        xlabel="rounds", ylabel="iterations to 1e-8", xscale="log", yscale="log"
    )
    header("κ", "centralised", "1 round", "`tune`, plain", "`tune`, Chebyshev")
    for colour, correlation in zip(("C0", "C1", "C2"), (0, 0.5, 0.8), strict=True):
        base = ("experiment=paper_rounds", f"data.correlation={correlation}")
        result = {"kappa": kappa_of(run_of(*base)), "centralized": len(pooled_distances(*base))}
        for kind, style in (("plain", "-"), ("chebyshev", "--")):
            setting = (*base, f"chebyshev={kind == 'chebyshev'}")
            tuned = run_of(*setting).choice.rounds
            tried = sorted({1, *sized([2, 3, 4, 6, 8, 12, 16, 24, 32], []), tuned})
            counts = dict(
                zip(
                    tried,
                    in_parallel(iterations, [(*setting, f"rounds={k}") for k in tried]),
                    strict=True,
                )
            )
            result[kind] = {"tuned": tuned, "iterations": counts}
            label = f"κ = {result['kappa']:.0f}, {kind}"
            axes.plot(tried, list(counts.values()), style, color=colour, label=label)
            axes.plot(tuned, counts[tuned], "D", color=colour)
        axes.axhline(result["centralized"], color=colour, linestyle=":", linewidth=1)
        picks = [result[kind] for kind in ("plain", "chebyshev")]
        at_tuned = [f"{p['iterations'][p['tuned']]} at {p['tuned']} rounds" for p in picks]
        row(
            f"{result['kappa']:.0f}",
            result["centralized"],
            f"{picks[0]['iterations'][1]:,}",
            *at_tuned,
        )
        results.append(result)
    axes.legend(fontsize=8, ncols=2)
    publish("rounds", figure, results, out)


def logistic_run(scale, count):
    """The merits of the last iterate and of the running average, every 50 steps."""
    steps = sized(30_000, 50)
    base = ("experiment=paper_logistic", f"data.scale={scale}", f"rounds={count}", f"steps={steps}")
    run = run_of(*base)
    x, y = run.batches.at(0)

    def objective(X):
        return F.binary_cross_entropy_with_logits((x @ X.unsqueeze(2))[..., 0], y, reduction="sum")

    def pooled(point):
        return objective(point.expand(50, -1))

    solution = torch.zeros(34, dtype=torch.float64)
    for _ in range(40):  # Newton; one feature is always zero, so the Hessian is singular
        hessian = torch.func.jacrev(torch.func.grad(pooled))(solution)
        solution -= torch.linalg.pinv(hessian, rtol=1e-15, hermitian=True) @ torch.func.grad(
            pooled
        )(solution)
    start = solution.expand(50, -1)
    known = {
        "distance": start.norm().item(),
        "heterogeneity": torch.func.grad(objective)(start).norm().item(),
    }
    certificate = dt.theory.certify(
        run.topology,
        smoothness=run.choice.curvature.smoothness,
        strong_convexity=0,
        rounds=count,
        **known,
    )
    run.choice.lr = certificate.lr
    average, trace = dt.theory.RunningAverage(run.replicas), []
    while run.step < steps:
        run.advance()
        mean = average.update()
        if run.step % 50 == 0:
            merits = [
                dt.theory.merit(X, solution, objective, known["heterogeneity"])
                for X in (rows_of(run), mean)
            ]
            trace.append([run.step, *merits, certificate.bound(run.step, **known)])
    return trace


def logistic(out):
    jobs = [(1, 1), (1, 2), (1, 4), (1, 8), (1, 16), (0.5, 1), (0.1, 1), (0.1, 4)]
    figure, results = Figure((6.5, 4), layout="constrained"), []
    axes = figure.add_subplot(xlabel="iterations", ylabel="merit", xscale="log", yscale="log")
    header(
        "feature scale",
        "rounds",
        "last iterate: steps to 1e-4",
        "running average's final merit",
        "its bound",
    )
    for (scale, count), trace in zip(
        jobs, in_parallel(logistic_run, sized(jobs, jobs[:1])), strict=False
    ):
        steps, last, mean, bound = zip(*trace, strict=True)
        reached = next(
            (step for step, merit in zip(steps, last, strict=True) if merit <= 1e-4), None
        )
        row(
            scale,
            count,
            f"{reached:,}" if reached else "not reached",
            f"{mean[-1]:.3g}",
            f"{bound[-1]:.3g}",
        )
        results.append(
            {
                "scale": scale,
                "rounds": count,
                "steps": reached,
                "average": mean[-1],
                "bound": bound[-1],
            }
        )
        if scale == 1 and count in (1, 16):
            for merits, style, name in (
                (last, "-", "last iterate"),
                (mean, "--", "running average"),
                (bound, ":", "bound"),
            ):
                axes.plot(
                    steps, merits, style, color=f"C{int(count > 1)}", label=f"{name}, K = {count}"
                )
    axes.legend(fontsize=8)
    publish("logistic", figure, results, out)


def table(out):
    run = run_of("experiment=paper_ranking")
    known = run.choice.curvature._asdict()
    L, mu = run.choice.curvature
    print(f"L = {L:.0f}, mu = {mu:.0f}, gap = {run.topology.spectral_gap:.3f}\n")
    header("algorithm", "exchanges", "step size × L", "rate", "rate with a prox")
    for name in ("nids", "next", "extra", "diging", "jakovetic", "mansoori", "alghunaim"):
        smooth, composite = (
            dt.theory.certify(run.topology, algorithm=name, composite=c, **known)
            for c in (False, True)
        )
        rates = [f"{c.rate:.4f}" if c.rate else "no guarantee" for c in (smooth, composite)]
        row(f"`{name}`", smooth.exchanges, f"{smooth.lr * L:.3f}", *rates)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ranking, rounds, logistic, table)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--out", type=Path, default=FIGURES)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    parts[arguments.part](arguments.out)
