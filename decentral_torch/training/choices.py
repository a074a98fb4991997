"""Building what a config's choice names with ``_target_``."""

import inspect
from collections.abc import Collection
from functools import cache
from typing import Any

from hydra.utils import instantiate

Config = dict[str, Any]


def factory(choice: Config) -> Any:
    if "_target_" not in choice:
        raise ValueError(f"the config {choice} needs a _target_: the function or class to call")
    return instantiate(choice, _partial_=True, _convert_="all")


def target_of(choice: Config) -> Any:
    """The function or class, without building its arguments."""
    if isinstance(choice.get("_target_"), str):
        return _named(choice["_target_"])
    return factory(choice).func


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


def described(choice: Config, without: Collection[str] = ()) -> str:
    if not choice:
        return "none"
    keys = sorted(choice.keys() - {"_target_", *without})
    arguments = ", ".join(f"{key}={choice[key]}" for key in keys)
    return f"{choice['_target_'].rpartition('.')[2]}({arguments})"
