"""Building what a config's choice names with ``_target_``."""

import inspect
from functools import cache
from pathlib import Path
from typing import Any

from hydra.utils import instantiate

Config = dict[str, Any]


def factory(choice: Config) -> Any:
    if "_target_" not in choice:
        raise ValueError(f"the config {choice} needs a _target_: the function or class to call")
    return instantiate(choice, _partial_=True, _convert_="all")


def target_of(choice: Config) -> Any:
    """The function or class, without building its arguments."""
    return (
        _named(choice["_target_"])
        if isinstance(choice.get("_target_"), str)
        else factory(choice).func
    )


@cache
def _named(target: str) -> Any:
    return factory({"_target_": target}).func


def accepts(choice: Config, name: str) -> bool:
    return name in inspect.signature(target_of(choice)).parameters


def build(choice: Config, **offered: Any) -> Any:
    """Call a choice's ``_target_`` with its keys, and with what else it asks for by name."""
    function = factory(choice)
    asked = inspect.signature(function.func).parameters
    return function(**{k: v for k, v in offered.items() if k in asked and k not in choice})


def described(choice: Config) -> str:
    """A pretrained model is known by its checksum, wherever it lies."""
    left_out = ("_target_", "name" if is_pretrained(choice) else "")
    keys = ", ".join(f"{key}={choice[key]}" for key in sorted(choice) if key not in left_out)
    return f"{choice['_target_'].rpartition('.')[2]}({keys})" if choice else "none"


def is_pretrained(model: Config) -> bool:
    return model.get("_target_") == "decentral_torch.training.pretrained.Pretrained"


def anchored(config: Config) -> Config:
    """With the folders of a pretrained model in full, so that its run opens from anywhere."""
    found = dict(config)
    for group, key in (("model", "name"), ("data", "tokenizer")):
        is_ours = str(config[group].get("_target_")).startswith("decentral_torch.")
        if is_ours and (given := config[group].get(key)) and Path(str(given)).expanduser().is_dir():
            found[group] = config[group] | {key: str(Path(str(given)).expanduser().resolve())}
    return found
