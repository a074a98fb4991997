"""The words that end a run."""

from pathlib import Path
from typing import Any

from decentral_torch.checks import listing
from decentral_torch.fits import Fit
from decentral_torch.training.reporting import coefficients, commands
from decentral_torch.training.reporting.evaluation import Evaluation

_MOST_SITES, _MOST_TERMS = 20, 60
_FORMS = {
    "auc": ".3f",
    "concordance": ".3f",
    "accuracy": ".1%",
    "sensitivity": ".1%",
    "specificity": ".1%",
}


def summary(run: Evaluation, m: dict[str, Any], folder: Path, fit: Fit | None) -> str:
    title = f"Trained {run.problem.topology.num_agents} agents for {m['steps']:,} steps"
    title = f"Fitted by Newton's method in {m['rounds']:,} sums" if fit else title
    title += f", as the site {m['site']}" if "site" in m else ""
    facts = _scores(run, m) | _training(run, m) | _start(m) | _privacy(run, m)
    files = "model.pt, summary.json, " + "coefficients.csv, " * run.problem.settings.linear
    files += "adapter, " * run.problem.settings.is_pretrained
    files += "forest.png" if fit else "checkpoints"
    facts |= {"files": f"{folder} ({files})", "to look": commands.tensorboard(folder)}
    width = max(map(len, facts))
    lines = [title, *(f"  {key:<{width}}  {fact}" for key, fact in facts.items())]
    lines += _by_site(run, m) + (_table(run, fit) if fit else [])
    return "\n".join([*lines, *(f"warning: {w}" for w in m["warnings"])])


def _table(run: Evaluation, fit: Fit) -> list[str]:
    gaps, notes = run.problem.gaps, []
    if references := coefficients.references(run.problem.encoding):
        notes += [f"Categories are set against {listing(references, 30)}."]
    if fit.penalised:
        notes += ["For those, give experiment=inference; or weight_decay=0, and no prox."]
        notes.reverse()
    if gaps.left_out:
        causes = listing((f"{n:,} with no {name}" for name, n in gaps.causes.items()), 30)
        causes = f" ({causes})" if causes else ""
        notes += [f"Incomplete rows that were left out: {gaps.left_out:,}{causes}."]
    if withheld := run.problem.withheld + fit.withheld:
        notes += [f"Rows that were withheld: {withheld:,}."]
    if filled := [f"{count:,} in {name}" for name, count in gaps.filled.items() if count]:
        notes += [f"Gaps were filled: {listing(filled, 30)}."]
    return ["", fit.table(_MOST_TERMS), *(f"  {note}" for note in notes)]


def rows_name(run: Evaluation) -> str:
    return "held-out" if run.held_out else "training"


def _scores(run: Evaluation, m: dict[str, Any]) -> dict[str, str]:
    score, counts = run.task.score, m.get("class_counts")
    worst = f" (worst agent {_shown(score, m.get(f'worst_agent_{score}'))})"
    guess = f"always answering {max(counts, key=counts.get)!r}" if counts else run.task.guess
    facts = {
        f"{rows_name(run)} {score}": _shown(score, m.get(score)) + worst * (not run.method.fit),
        "baseline": f"{_shown(score, m['baseline'])}, by {guess}",
    }
    if run.problem.asked_private:
        facts = {
            f"{key}, averaged" if rows_name(run) in key else key: v for key, v in facts.items()
        }
        facts["the agents' mean"] = _shown(score, m.get(f"mean_agent_{score}"))
    own = m.get(f"mean_own_{score}")
    if own is not None and (run.problem.asked_private or not (run.method.fit or "sites" in m)):
        worst = _shown(score, m[f"worst_own_{score}"])
        facts["on their own rows"] = f"{_shown(score, own)} for the agents' mean (worst {worst})"
    if counts and "auc" in m:
        negative, positive = counts
        facts["AUC"] = _shown("auc", m["auc"])
        for key, name in (("sensitivity", positive), ("specificity", negative)):
            if "test_class_counts" in m:
                rows = m["test_class_counts"][name]
                facts[key] = f"{_shown(key, m[key])} of the {rows:,} rows that are {name!r}"
    if counts:
        facts["trained on"] = listing((f"{n:,} of {name!r}" for name, n in counts.items()), 10)
    if "not_shown" in m:
        facts["not shown"] = "; ".join(m["not_shown"])
    return facts


def _training(run: Evaluation, m: dict[str, Any]) -> dict[str, str]:
    facts = {"training loss": f"{m['loss']:.4g}"}
    if (error := m.get("consensus_error")) is not None:
        facts["consensus error"] = f"{error:.3g}"
    facts["traffic"] = f"{m['rounds']:,} rounds, {m['bytes'] / 1e6:,.1f} MB"
    if run.method.is_direct:
        del facts["consensus error"]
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
        said += f", of which {init['epsilon']:.3g} was spent before" * bool(init["epsilon"])
        said += "; but none for the rows of an earlier run without privacy" * (
            not init["all_private"]
        )
    if run.problem.settings.privacy.get("seed") is not None:
        said += ", but none from whoever knows privacy.seed"
    whose = "are of this site's rows alone, and " * run.is_local
    return {"privacy": said, "not covered": f"the scores above, which {whose}have no noise"}


def _by_site(run: Evaluation, m: dict[str, Any]) -> list[str]:
    if not (sites := list(m.get("sites", {}).items())):
        return []
    keys = [run.task.score, "baseline", *["auc", "sensitivity", "specificity"] * ("auc" in m)]
    few = 0 < len(m.get("class_counts", ())) <= 5
    titles = ["AUC" if key == "auc" else key for key in keys]
    table = [["site", "trained on", "scored on", *titles]]
    for site, result in sites[:_MOST_SITES]:
        rows = [f"{result[key]:,}" for key in ("rows", "test_rows")]
        if few and result["class_counts"]:
            counts = (result[key].values() for key in ("class_counts", "test_class_counts"))
            rows = [" + ".join(f"{n:,}" for n in each) for each in counts]
        shown = [_shown(keys[0] if key == "baseline" else key, result[key]) for key in keys]
        table.append([site, *rows, *shown])
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ["  ".join(["", name.ljust(first), *map(str.rjust, r, widths)]) for name, *r in table]
    rest = len(sites) - _MOST_SITES
    more = [f"  and {rest:,} more, in summary.json"] * (rest > 0)
    return ["", *lines, *more]


def _shown(key: str, value: float | None) -> str:
    return "-" if value is None else format(value, _FORMS.get(key, ".4g"))
