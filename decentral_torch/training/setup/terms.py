"""What the members of a federation must agree on before they begin, and the record of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from decentral_torch.compat import conventions
from decentral_torch.disk import read_json
from decentral_torch.training import saved
from decentral_torch.training.choices import Config
from decentral_torch.training.setup.settings import Settings

_FILE = "agreed.json"
_VERSION = 1
# Each chooses these for itself. The graph is compared by its links, and not by its keys.
_OWN = {
    *("backend", "resume", "device", "eval_every", "checkpoint_every", "topology"),
    *("preview", "usual_steps", "usual_size", "clock", "workers", "evaluate"),
}
# Keys that came after the first records, which count as having had these values.
_LATER = {"task": "decentral_torch.training.tasks.for_data", "data.min_count": "5"}
_LATER |= {f"data.{key}": "None" for key in ("reference", "group", "exposure", "event")}
_LATER |= {"data.predictors": "[]", "data.gaps": "fill", "site_effects": "False", "init": "None"}
_LATER |= {"participation": "1.0", "private": "[]", "faults.liars": "[]", "faults.lie": "sign"}
_LATER |= dict.fromkeys(("class_weight", "early_stop", "validate", "data.val_fraction"), "None")
_LATER |= {"augment": "[]", "data.multilabel": "None", "balance": "False"}
_LATER |= dict.fromkeys(("robust", "data.weights", "data.start"), "None")


def shared(settings: Settings) -> dict[str, str]:
    config, of_source = settings.config, settings.source.own_keys
    if of_source is None:  # we cannot tell what its keys mean
        of_source = tuple(config["data"].keys() - {"_target_"})
    own = _OWN | {f"data.{key}" for key in of_source}
    own |= {f"model.{key}" for key in settings.model.base_keys}
    found = {key: text for key, text in _flat(config, own) if _LATER.get(key) != text}
    if settings.early_stop:  # the sites then meet at each evaluation
        found["eval_every"] = str(settings.eval_every)
    if "init" in found:  # each has its own folder, or none
        found["init"] = "given (a site that lacks the run gives any name)"
    if found.get("privacy.epsilon") == "None":
        found = {key: text for key, text in found.items() if not key.startswith("privacy.")}
    return found


def remembered(source: Path | None) -> dict[str, Any]:
    """With it, a run that is resumed need not wait for a site that is gone to speak again."""
    if (path := saved.beside(source, _FILE)) is None:
        return {}
    record = read_json(path, "delete it, and the other sites will tell this one again")
    if record["version"] != _VERSION:
        raise ValueError(f"{path} is of a later release; upgrade decentral-torch")
    return dict(record["agreed"])


def conventions_of(source: Path | None) -> int:
    """Those of the run that is resumed, which may have stopped before its first checkpoint."""
    if (path := saved.beside(source, "config.yaml")) is None:
        return conventions.CURRENT
    return int(saved.config_of(path.parent).get("conventions") or 1)


def save(agreed: dict[str, Any], folder: Path) -> None:
    if agreed:
        saved.write_json(folder / _FILE, {"version": _VERSION, "agreed": agreed})


def _flat(config: Config, own: set[str], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if prefix + key in own:
            continue
        if isinstance(value, dict):
            yield from _flat(value, own, f"{prefix}{key}.")
        else:
            yield (prefix + key).removesuffix("._target_"), str(value)
