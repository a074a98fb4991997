"""The words that end a run."""

from pathlib import Path
from typing import Any

from decentral_torch.checks import listing
from decentral_torch.training.reporting import commands
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.reporting.findings import Findings

_MOST_SITES = 20


def summary(run: Evaluation, m: dict[str, Any], folder: Path, found: Findings) -> str:
    title = run.method.headline()
    if "site" in m:
        title += f", as the site {m['site']}"
    facts = _scores(run, m) | _training(run, m) | _start(m) | _privacy(run, m)
    files = ["summary.json", *found.files]
    if not run.method.only_scores:
        files.insert(0, "model.pt")
    if not run.method.is_direct:
        files.append("checkpoints")
    facts["files"] = f"{folder} ({', '.join(files)})"
    facts["to look"] = commands.tensorboard(folder)
    width = max(map(len, facts))
    lines = [title, *(f"  {key:<{width}}  {fact}" for key, fact in facts.items())]
    lines += _by_site(run, m) + found.lines
    return "\n".join([*lines, *(f"warning: {w}" for w in m["warnings"])])


def rows_name(run: Evaluation) -> str:
    if run.method.only_scores:
        return "new"
    return "held-out" if run.held_out else "training"


def _scores(run: Evaluation, m: dict[str, Any]) -> dict[str, str]:
    score = run.task.score
    has_private_layers = bool(run.problem.asked_private)

    def shown(prefix: str = "") -> str:
        return run.task.shown(score, m.get(prefix + score))

    name = score if run.method.only_scores else f"{rows_name(run)} {score}"
    if has_private_layers:
        name += ", averaged"
    facts = {name: shown()}
    if not run.method.is_direct:
        facts[name] += f" (worst agent {shown('worst_agent_')})"
    facts |= run.task.facts(m, run.other_scores)
    if run.method.only_scores and "trained on" in facts:
        facts["scored on"] = facts.pop("trained on")
    if "val_loss" in m:
        parts = [f"{score} {shown('val_')}"] if f"val_{score}" in m else []
        facts["validation"] = ", ".join([*parts, f"loss {m['val_loss']:.4g}"])
    if "best_step" in m:
        facts["best model"] = f"that of step {m['best_step']:,}, which is the one kept and scored"
    if has_private_layers:
        facts["the agents' mean"] = shown("mean_agent_")
    is_told_elsewhere = run.method.is_direct or "sites" in m
    if m.get(f"mean_own_{score}") is not None and (has_private_layers or not is_told_elsewhere):
        mean, worst = shown("mean_own_"), shown("worst_own_")
        facts["on their own rows"] = f"{mean} for the agents' mean (worst {worst})"
    if "not_shown" in m:
        facts["not shown"] = "; ".join(m["not_shown"])
    return facts


def _training(run: Evaluation, m: dict[str, Any]) -> dict[str, str]:
    if run.method.only_scores:
        return {"loss": f"{m['loss']:.4g}"}
    facts = {"training loss": f"{m['loss']:.4g}"}
    if (error := m.get("consensus_error")) is not None and not run.method.is_direct:
        facts["consensus error"] = f"{error:.3g}"
    if m["rounds"] is not None:
        facts["traffic"] = f"{m['rounds']:,} rounds, {m['bytes'] / 1e6:,.1f} MB"
    if "simulated_seconds" in m:
        facts["simulated time"] = f"{m['simulated_seconds']:,.2f} s"
    settings = run.problem.settings
    if settings.weight_decay and settings.config["weight_decay"] is None:
        facts["penalty"] = f"weight_decay={settings.weight_decay:.3g}; set 0 for none"
    facts |= run.method.facts()
    if run.problem.site_effects:
        facts["site effects"] = (
            "a site's scores are with its own intercept, the others with a joint one"
        )
    if "distance" in m:
        facts["distance to solution"] = f"{m['distance']:.3g}"
    if "members" in m:
        facts["the model of"] = listing(m["members"], _MOST_SITES)
    if "liars" in m:
        facts["liars"] = f"{listing(m['liars'])}, which the agents' scores leave out"
    if "absent" in m:
        facts["ended without"] = f"{listing(m['absent'])}, which the scores leave out"
    if len(m.get("groups", ())) > 1:
        groups = len(m["groups"])
        facts["split"] = f"into {groups} groups that trained apart; model.pt is their mean"
    return facts


def _start(m: dict[str, Any]) -> dict[str, str]:
    if not (init := m.get("init")):
        return {}
    said = f"{init['run']}, which may have trained on rows that are scored here"
    if init["epsilon"] and "privacy" not in m:
        said += f". It spent epsilon {init['epsilon']:.3g}; the rows of this run have no privacy"
    return {"started from": said}


def _privacy(run: Evaluation, m: dict[str, Any]) -> dict[str, str]:
    if not (spent := m.get("privacy")):
        return {}
    epsilon, delta = (spent.get(f"total_{key}", spent[key]) for key in ("epsilon", "delta"))
    said = f"epsilon {epsilon:.3g} at delta {delta:g}, for each training row"
    if init := m.get("init"):
        if init["epsilon"]:
            said += f", of which {init['epsilon']:.3g} was spent before"
        if not init["all_private"]:
            said += "; but none for the rows of an earlier run without privacy"
    if run.problem.settings.privacy.get("seed") is not None:
        said += ", but none from whoever knows privacy.seed"
    whose = "are of this site's rows alone, and " if run.is_local else ""
    return {"privacy": said, "not covered": f"the scores above, which {whose}have no noise"}


def _by_site(run: Evaluation, m: dict[str, Any]) -> list[str]:
    if not (sites := list(m.get("sites", {}).items())):
        return []
    keys = [run.task.score, "baseline", *run.other_scores]
    keys = [key for key in keys if key not in run.task.minor_scores]
    few = 0 < len(m.get("class_counts", ())) <= 5
    titles = ["AUC" if key == "auc" else key for key in keys]
    table = [["site", "trained on", "scored on", *titles]]
    for site, result in sites[:_MOST_SITES]:
        rows = [f"{result[key]:,}" for key in ("rows", "test_rows")]
        if few and result["class_counts"]:
            counts = (result[key].values() for key in ("class_counts", "test_class_counts"))
            rows = [" + ".join(f"{n:,}" for n in each) for each in counts]
        shown = [
            run.task.shown(keys[0] if key == "baseline" else key, result.get(key)) for key in keys
        ]
        table.append([site, *rows, *shown])
    if run.method.only_scores:
        table = [[name, *rest] for name, _, *rest in table]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ["  ".join(["", name.ljust(first), *map(str.rjust, r, widths)]) for name, *r in table]
    if (rest := len(sites) - _MOST_SITES) > 0:
        lines.append(f"  and {rest:,} more, in summary.json")
    return ["", *lines]
