"""``validate=leave_site_out``: a run without each site in turn, scored on that site's rows."""

import logging
import statistics
from pathlib import Path
from typing import Any

from decentral_torch.checks import unknown
from decentral_torch.disk import read_json
from decentral_torch.federation import Federation
from decentral_torch.training import saved
from decentral_torch.training.choices import Config
from decentral_torch.training.running.endings import BAD_INPUT
from decentral_torch.training.running.folder import claimed
from decentral_torch.training.running.loop import train
from decentral_torch.training.setup.settings import Settings
from decentral_torch.training.setup.split import Split

log = logging.getLogger(__name__)

_WAYS = ("leave_site_out",)


def check(config: Config) -> None:
    if config["validate"] not in _WAYS:
        raise unknown("validate", config["validate"], _WAYS)
    if config["backend"]["name"] == "sites":
        raise ValueError(
            "validate=leave_site_out is for rows that one person holds: between sites, the totals "
            "with and without a site would give away that site's own. Train without it, and have "
            "it run evaluate=RUN"
        )
    if (config.get("privacy") or {}).get("epsilon") is not None:
        raise ValueError("each run of validate=leave_site_out would spend privacy.epsilon anew")


def leave_each_site_out(
    config: Config, folder: Path, choices: dict[str, str], federation: Federation
) -> None:
    if "test_fraction" in config["data"]:  # the site that is left out has the test rows
        config = config | {"data": config["data"] | {"test_fraction": 0}}
    with federation.together(*BAD_INPUT):
        names = _names(config)
    earlier = config["resume"] and Path(str(config["resume"])).expanduser()
    if federation.leads:
        with claimed(folder, config["resume"]):  # it refuses a wrong folder
            saved.write_config(folder, config)
    summaries = {}
    for agent, name in enumerate(names):
        log.info("\nWithout %s, which is %d of %d", name, agent + 1, len(names))
        own = folder / (place := f"without_{agent}")
        resume = (
            str(earlier / place) if earlier and (earlier / place / "config.yaml").exists() else None
        )
        if federation.leads:
            own.mkdir(exist_ok=True)
        train(config | {"resume": resume}, own, choices, federation, without=agent)
        if federation.leads:
            summaries[name] = read_json(own / "summary.json")
    if federation.leads:
        saved.write_json(folder / "summary.json", found := _summary(summaries))
        log.info("%s", _words(found, folder))


def _names(config: Config) -> list[str]:
    settings = Settings(config)
    split = Split(settings, Federation(), None, lambda _: None, None)
    if len(names := split.sites or list(map(str, split.topology.nodes))) < 2:
        raise ValueError("validate=leave_site_out needs the rows of at least two sites")
    return names


def _summary(summaries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    score = next(iter(summaries.values()))["score"]
    sites: dict[str, Any] = {}
    for place, (name, run) in enumerate(summaries.items()):
        own = run.get("sites", {}).get(name, run)
        keys = [key for key in own if own is not run or key in (score, "baseline", "auc")]
        sites[name] = {key: own[key] for key in keys} | {"folder": f"without_{place}"}
    found = {"validate": "leave_site_out", "score": score, "sites": sites}
    scores = [each[score] for each in sites.values() if each[score] is not None]
    return found | {score: statistics.fmean(scores) if scores else None}


def _words(found: dict[str, Any], folder: Path) -> str:
    score = found["score"]
    keys = [
        key
        for key in dict.fromkeys((score, "baseline", "auc"))
        if any(each.get(key) is not None for each in found["sites"].values())
    ]

    def shown(key: str, value: float | None) -> str:
        return (
            "-"
            if value is None
            else format(value, ".1%" if key != "auc" and score == "accuracy" else ".3g")
        )

    table = [["never seen", *("AUC" if key == "auc" else key for key in keys)]]
    table += [
        [name, *(shown(key, each.get(key)) for key in keys)]
        for name, each in found["sites"].items()
    ]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join(["", name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in table
    ]
    title = f"At a site that the model never saw, the mean {score} is {shown(score, found[score])}"
    return "\n".join(
        ["", title, *lines, f"That is summary.json in {folder}, beside each run's folder."]
    )
