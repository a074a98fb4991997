"""Whether a run's model is of any use, and what to try if it is not."""

from typing import Any

from decentral_torch.training.methods.optimizer import Run

_DIVERGED = 100  # times the loss of answering zero
_SETTLED = 1e-3  # the steepest slope of the loss, in standardised units


def divergence(run: Run, metrics: dict[str, Any]) -> str:
    """In words; empty unless the loss ended far above where any model can start."""
    idle = run.evaluation.closing.idle_loss
    if metrics["loss"] <= _DIVERGED * idle or not idle:
        return ""
    return (
        f"training diverged: the loss is {metrics['loss']:.3g}, where answering zero has "
        f"{idle:.3g}; {lower_lr(run)}"
    )


def lower_lr(run: Run) -> str:
    if run.settings.for_table:  # giving lr alone would also change the optimizer
        return f"try optimizer=adam lr={run.choice.lr / 10:.2g}, or lr=auto"
    table = "columns" in run.encoding and run.settings.conventions > 1
    return f"lower lr from {run.choice.lr:.3g}" + ", or leave out lr and optimizer" * table


def warnings(run: Run, metrics: dict[str, Any]) -> list[str]:
    if found := divergence(run, metrics):
        return [found]
    kind, said = run.evaluation.score, []
    score, baseline = metrics.get(kind), metrics["baseline"]
    if score is not None and (score <= baseline if kind == "accuracy" else score >= baseline):
        said.append(f"the model does no better than the baseline; {_remedy(run, metrics)}")
    if metrics.get("slope", 0) > _SETTLED and len(metrics.get("groups", ())) < 2:
        said.append(
            f"the coefficients have not settled (the loss still has a slope of "
            f"{metrics['slope']:.2g}); raise steps"
        )
    return said


def _remedy(run: Run, metrics: dict[str, Any]) -> str:
    if (metrics.get("auc") or 0) >= 0.65:
        return (
            "its AUC shows that it ranks the rows, so use predict(..., probabilities=True) with a "
            "threshold that suits the rarer class"
        )
    if metrics.get("test_loss", 0) > 1.25 * metrics["loss"]:
        simpler = "" if run.settings.linear else "model=linear, or "
        return f"it fits the training rows far better, so try {simpler}a larger weight_decay"
    if metrics["loss"] > run.evaluation.closing.idle_loss:
        return f"it is worse than an untrained one, so {lower_lr(run)}"
    other = "model=mlp" if run.settings.linear else "another lr"
    return f"check in the log which columns were used, and try more steps or {other}"
