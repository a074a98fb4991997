"""A package's names, imported on first use, so that ``--help`` need not wait for torch."""

import importlib.util
import sys
from collections.abc import Callable
from typing import Any


def names(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """A module's ``__getattr__``. ``homes`` has the module of each name; others are submodules."""

    def find(name: str) -> Any:
        if name in homes:
            value = getattr(importlib.import_module(f"decentral_torch.{homes[name]}"), name)
            setattr(sys.modules[package], name, value)
            return value
        nested = "__path__" in vars(sys.modules[package]) and name.isidentifier() and name[0] != "_"
        if nested and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
