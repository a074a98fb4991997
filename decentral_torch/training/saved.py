"""A run's files: writing them safely, and reading them afterwards."""

import json
import os
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import nn

from decentral_torch.checks import unknown
from decentral_torch.disk import atomically, read_json
from decentral_torch.training.choices import build
from decentral_torch.training.declarations import Model

ENCODING_VERSION = 1
UNRECORDED_CONVENTIONS = 3  # of a model whose arguments have none
_SHIFTS = "site_effects.json"
_SHIFTS_VERSION = 1
_OWN = "private.pt"
_OWN_VERSION = 1


def write_json(path: Path, value: Any) -> None:
    with atomically(path) as file:
        file.write(json.dumps(value, indent=2, ensure_ascii=False).encode() + b"\n")


def write_config(folder: Path, config: dict[str, Any]) -> None:
    with atomically(folder / "config.yaml") as file:
        file.write(yaml.safe_dump(config, allow_unicode=True, sort_keys=False).encode())


def load_model(run: str | os.PathLike[str], agent: str | int | None = None) -> nn.Module:
    """The average model of a finished run, in evaluation mode; or with an agent's private layers.

    It is built by the ``_target_`` in the run's ``config.yaml``, so load only runs that you trust.
    """
    folder = Path(run)
    encoding = encoding_of(folder)
    choice = config_of(folder)["model"]
    offered = {"conventions": UNRECORDED_CONVENTIONS, "is_restored": True}
    model: nn.Module = build(choice, **offered | encoding["model"])
    if "base" in encoding and encoding["base"] != model.base_checksum:
        key = Model.of(choice).base_keys[0]
        raise ValueError(
            f"the weights of {choice.get(key)} are not those that {run} was trained on; put a "
            f"folder with those under model.{key} in its config.yaml"
        )
    state = torch.load(folder / "model.pt", map_location="cpu", weights_only=True)
    if agent is not None and (own := own_layers_of(folder)):
        if str(agent) not in own:
            raise unknown("agent", agent, own)
        state |= own[str(agent)]
    model.load_state_dict(state, assign=True)
    return model.eval()


def base_of(encoding: dict[str, Any]) -> dict[str, str]:
    """The checksums of what a run takes from elsewhere, and does not store."""
    found = {"the pretrained weights": encoding.get("base")}
    found["the tokenizer"] = encoding.get("text", {}).get("tokenizer")
    return {key: value for key, value in found.items() if value}


def beside(source: Path | None, name: str) -> Path | None:
    """That file of the run that ``source`` is, or is a checkpoint of."""
    places = (source, *source.parents[:2]) if source else ()
    return next((place / name for place in places if (place / name).is_file()), None)


def config_of(folder: Path) -> dict[str, Any]:
    path = folder / "config.yaml"
    try:
        return dict(yaml.safe_load(path.read_text(encoding="utf-8")))
    except (yaml.YAMLError, TypeError, ValueError):
        raise ValueError(f"{path} is cut off or damaged; put back a copy of it") from None


def encoding_of(folder: Path) -> dict[str, Any]:
    if not (folder / "model.pt").is_file():
        raise ValueError(f"{folder} has no model.pt; give the folder of a finished run")
    record: dict[str, Any] = read_json(folder / "encoding.json")
    if record["version"] != ENCODING_VERSION:
        raise ValueError(f"{folder} has format {record['version']}; upgrade decentral-torch")
    return record


def write_shifts(folder: Path, shifts: dict[str, list[float]]) -> None:
    """What each site here adds to the model's outputs. It is apart, since it stays at the site."""
    (folder / _SHIFTS).unlink(missing_ok=True)
    if shifts:
        write_json(folder / _SHIFTS, {"version": _SHIFTS_VERSION, "shifts": shifts})


def shifts_of(folder: Path) -> dict[str, list[float]]:
    if not (folder / _SHIFTS).is_file():
        return {}
    record = read_json(folder / _SHIFTS)
    if record["version"] != _SHIFTS_VERSION:
        raise ValueError(f"{folder / _SHIFTS} is of a later release; upgrade decentral-torch")
    return dict(record["shifts"])


def write_own_layers(folder: Path, layers: dict[str, Any]) -> None:
    (folder / _OWN).unlink(missing_ok=True)
    if layers:
        with atomically(folder / _OWN) as file:
            torch.save({"version": _OWN_VERSION, "agents": layers}, file)


def own_layers_of(folder: Path) -> dict[str, Any]:
    if not (folder / _OWN).is_file():
        return {}
    record = torch.load(folder / _OWN, map_location="cpu", weights_only=True)
    if record["version"] != _OWN_VERSION:
        raise ValueError(f"{folder / _OWN} is of a later release; upgrade decentral-torch")
    return dict(record["agents"])
