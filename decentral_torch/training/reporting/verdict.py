"""Whether a run's model is of any use, and what to try if it is not."""

from typing import Any

from decentral_torch.checks import listing
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.findings import Findings

_DIVERGED = 100  # times the loss of answering zero
_MUCH = 0.1  # of a column
_SETTLED = 1e-3  # the steepest slope of the loss, in standardised units


def divergence(run: Evaluation, metrics: dict[str, Any]) -> str:
    """In words; empty unless the loss ended far above where any model can start."""
    idle = run.task.idle_loss(run.tally["train"])
    if metrics["loss"] <= _DIVERGED * idle or not idle or run.method.only_scores:
        return ""
    return (
        f"training diverged: the loss is {metrics['loss']:.3g}, where answering zero has "
        f"{idle:.3g}; {run.method.remedy()}"
    )


def warnings(run: Evaluation, metrics: dict[str, Any], found: Findings) -> list[str]:
    if diverged := divergence(run, metrics):
        return [diverged, *run.method.warnings()]
    said = [
        *run.problem.warnings,
        *run.method.warnings(),
        *found.warnings,
        *run.warnings,
        *_of_gaps(run, found.rows),
    ]
    if (run.held_out or found.is_for_prediction) and _is_no_better(run, metrics):
        said.append(f"the model does no better than the baseline; {_remedy(run, metrics)}")
    if metrics.get("slope", 0) > _SETTLED and len(metrics.get("groups", ())) < 2:
        said.append(
            f"the coefficients have not settled (the loss still has a slope of "
            f"{metrics['slope']:.2g}); raise steps"
        )
    return said


def _is_no_better(run: Evaluation, metrics: dict[str, Any]) -> bool:
    score, baseline = metrics[run.task.score], metrics["baseline"]
    if run.problem.settings.class_weight and metrics.get("balanced_accuracy") is not None:
        score, baseline = metrics["balanced_accuracy"], 1 / len(run.problem.encoding["classes"])
    if score is None or baseline is None:
        return False
    return bool(score <= baseline if run.task.higher_is_better else score >= baseline)


def _remedy(run: Evaluation, metrics: dict[str, Any]) -> str:
    if run.method.only_scores:
        return run.method.remedy()
    if (metrics.get("auc") or 0) >= 0.65:
        return (
            "its AUC shows that it ranks the rows, so use predict(..., probabilities=True) with a "
            "threshold that suits the rarer class"
        )
    if metrics.get("test_loss", 0) > 1.25 * metrics["loss"]:
        simpler = "" if run.problem.settings.model.is_linear else "model=linear, or "
        return f"it fits the training rows far better, so try {simpler}a larger weight_decay"
    if metrics["loss"] > run.task.idle_loss(run.tally["train"]) > 0:
        return f"it is worse than an untrained one, so {run.method.remedy()}"
    other = "model=mlp" if run.problem.settings.model.is_linear else "another lr"
    steps = "" if run.method.is_direct else "more steps or "
    return f"check in the log which columns were used, and try {steps}{other}"


def _of_gaps(run: Evaluation, rows: int) -> list[str]:
    problem, gaps = run.problem, run.problem.gaps
    if gaps.left_out > rows:
        return [
            f"{gaps.left_out:,} incomplete rows were left out, which is most of them; the rest may "
            "be unlike them"
        ]
    much = [f"{name} ({n / rows:.0%})" for name, n in gaps.filled.items() if n > _MUCH * rows]
    if not (much and problem.settings.model.is_linear):
        return []
    return [
        f"many gaps were filled, in {listing(much)}, which can bias every coefficient; "
        "data.gaps=drop uses complete rows"
    ]
