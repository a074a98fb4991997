"""Building what a config's choice names with ``_target_``."""

import inspect
from typing import Any

from hydra.utils import instantiate

Config = dict[str, Any]


def factory(choice: Config) -> Any:
    if "_target_" not in choice:
        raise ValueError(f"the config {choice} needs a _target_: the function or class to call")
    return instantiate(choice, _partial_=True, _convert_="all")


def accepts(choice: Config, name: str) -> bool:
    return name in inspect.signature(factory(choice).func).parameters


def build(choice: Config, **offered: Any) -> Any:
    """Call a choice's ``_target_`` with its keys, and with what else it asks for by name."""
    function = factory(choice)
    asked = inspect.signature(function.func).parameters
    return function(**{k: v for k, v in offered.items() if k in asked and k not in choice})


def described(choice: Config) -> str:
    keys = ", ".join(f"{key}={choice[key]}" for key in sorted(choice) if key != "_target_")
    return f"{choice['_target_'].rpartition('.')[2]}({keys})" if choice else "none"
