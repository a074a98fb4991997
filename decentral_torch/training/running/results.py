"""The files that end a run."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from decentral_torch.disk import atomically
from decentral_torch.training import saved
from decentral_torch.training.methods import Method
from decentral_torch.training.reporting import verdict
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.findings import Findings


def _on_the_host(state: dict[str, Any]) -> dict[str, Any]:
    """In place, since a state dict has attributes of its own."""
    state.update({name: each.cpu() for name, each in state.items() if torch.is_tensor(each)})
    return state


def own_layers(method: Method) -> dict[str, Any]:
    """Each agent's private parameters and their layers' buffers, on the crew's leader."""
    problem = method.problem
    own = {}
    if not (layers := {name.rpartition(".")[0] for name in problem.asked_private}):
        return {}
    for agent, replica in zip(problem.agents, method.replicas, strict=True):
        state = replica.state_dict()
        buffers = [name for name, _ in replica.named_buffers() if name.rpartition(".")[0] in layers]
        names = [name for name in (*problem.private, *buffers) if name in state]
        own[problem.names[agent]] = {name: state[name].to("cpu", copy=True) for name in names}
    return {
        name: each for part in problem.federation.crew.collect(own) for name, each in part.items()
    }


def write(
    run: Evaluation, metrics: dict[str, Any], model: nn.Module, found: Findings, folder: Path
) -> None:
    """It first completes ``metrics``."""
    problem = run.problem
    if "confusion" in run.tally:
        metrics["confusion"] = run.tally["confusion"].long().tolist()
    if problem.privacy:
        metrics["privacy"] = problem.privacy.report()
    if problem.earlier:
        metrics |= problem.earlier.report(metrics.get("privacy"))
    metrics |= found.metrics
    metrics["withheld"] = problem.withheld + run.method.withheld()
    metrics["warnings"] = verdict.warnings(run, metrics, found)
    if not run.method.only_scores:
        _write_the_model(run, model, found, folder)
    saved.write_json(folder / "summary.json", metrics)


def _write_the_model(run: Evaluation, model: nn.Module, found: Findings, folder: Path) -> None:
    problem = run.problem
    encoding = {"version": saved.ENCODING_VERSION, **problem.encoding}
    saved.write_json(folder / "encoding.json", encoding)
    with atomically(folder / "model.pt") as file:
        torch.save(_on_the_host(model.state_dict()), file)
    for name, export in found.files.items():
        export(folder / name)
    saved.write_shifts(folder, run.shifts)
