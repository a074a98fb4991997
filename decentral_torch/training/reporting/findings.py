"""What a finished model and its method add to the scores: files, pictures, and a table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch import nn

from decentral_torch.checks import listing
from decentral_torch.disk import atomically
from decentral_torch.fits import Fit
from decentral_torch.training.methods import Method
from decentral_torch.training.reporting import coefficients, pictures

_MOST_TERMS = 60
_OF_A_FIT = ("family", "rows", "events", "sites", "groups", "converged")


@dataclass
class Findings:
    rows: int  # on which the counts of gaps rest
    is_for_prediction: bool = True  # or else for its coefficients, whatever it scores
    metrics: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)  # and what writes each
    pictures: dict[str, np.ndarray] = field(default_factory=dict)  # by TensorBoard's tag
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def of(method: Method, model: nn.Module) -> Findings:
    problem, declared = method.problem, method.settings.model
    found = Findings(len(problem.batches.rows) if problem.federation.site else sum(problem.sizes))
    if method.only_scores:
        return found
    if declared.is_linear:
        found.files["coefficients.csv"] = partial(
            coefficients.write, model=model, encoding=problem.encoding, fit=method.fit
        )
    for name, export in (declared.exports or {}).items():
        found.files[name] = partial(export, model)
    if method.fit:
        _add_regression(found, method, method.fit, model)
    return found


def _add_regression(found: Findings, method: Method, fit: Fit, model: nn.Module) -> None:
    encoding, gaps = method.problem.encoding, method.problem.gaps
    found.rows = fit.rows
    found.is_for_prediction = fit.penalised
    found.warnings += fit.warnings
    found.metrics["fit"] = {
        **{key: getattr(fit, key) for key in _OF_A_FIT},
        "left_out": gaps.left_out,
        "filled": gaps.filled,
        "left_out_by_column": gaps.causes,
    }
    shown = coefficients.as_shown(fit, model, encoding)
    found.lines += ["", shown.table(_MOST_TERMS), *(f"  {note}" for note in _notes(method, fit))]
    outcome = encoding.get("task", {}).get("event") or encoding.get("target", {}).get("name", "y")
    forest = pictures.forest_picture(shown, outcome).astype(np.uint8)
    found.pictures["results/forest"] = forest
    found.files["forest.png"] = partial(_write_picture, forest)


def _notes(method: Method, fit: Fit) -> list[str]:
    problem, gaps = method.problem, method.problem.gaps
    notes = []
    if fit.penalised:
        notes.append("For those, give experiment=inference; or weight_decay=0, and no prox.")
    if references := coefficients.references(problem.encoding):
        notes.append(f"Categories are set against {listing(references, 30)}.")
    if gaps.left_out:
        causes = listing((f"{n:,} with no {name}" for name, n in gaps.causes.items()), 30)
        causes = f" ({causes})" if causes else ""
        notes.append(f"Incomplete rows that were left out: {gaps.left_out:,}{causes}.")
    if withheld := problem.withheld + method.withheld():
        notes.append(f"Rows that were withheld: {withheld:,}.")
    if filled := [f"{count:,} in {name}" for name, count in gaps.filled.items() if count]:
        notes.append(f"Gaps were filled: {listing(filled, 30)}.")
    return notes


def _write_picture(picture: np.ndarray, path: Path) -> None:
    with atomically(path) as file:
        Image.fromarray(picture).save(file, "PNG")
