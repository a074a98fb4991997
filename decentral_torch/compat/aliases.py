"""Names that earlier releases had, and that users' pickles, configs or programs may use."""

import importlib.util
import pickle
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any


def everyone(optimizer: Any) -> Any:
    """The second release's view of ``optimizer.federation``."""
    others = optimizer.federation

    def add(tensors: list[Any]) -> None:
        for tensor, total in zip(tensors, others.total(tensors), strict=True):
            tensor.copy_(total)

    view = SimpleNamespace(add=add, by_site=others.gather)
    view.gather = lambda value: list(others.gather(value).values())
    return view if others.size > 1 else None


def _refuse(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    raise pickle.UnpicklingError(
        "this optimizer was pickled whole by an earlier release; load it there, and save its "
        "state_dict(), which every release opens"
    )


def _moved(path: str, home: str, *names: str, **renamed: str) -> tuple[str, dict[str, Any]]:
    now = {name: name for name in names} | renamed

    def find(name: str) -> Any:
        if name not in now:
            raise AttributeError(f"module 'decentral_torch.{path}' has no attribute {name!r}")
        return getattr(importlib.import_module(f"decentral_torch.{home}"), now[name])

    return path, {"__getattr__": find}


_RELEASED: list[tuple[str, dict[str, Any]]] = [
    ("_storage", {"stack_of": list}),
    ("batching", {}),
    ("batching.runner", {"Runner": lambda models: None}),
    ("_update", {"__getattr__": _refuse}),
    _moved("theory._certify", "theory", "Certificate"),
    _moved("theory._curvature", "theory", "Curvature"),
    _moved("theory._merit", "theory", "RunningAverage"),
    _moved("sites", "federation", "Sites"),
    _moved("gossip.transport", "federation.transport", "Traffic"),
    ("gossip.sites", {}),
    _moved("gossip.sites.keys", "federation.sites.keys", "create", "main"),  # installed scripts
    _moved("step.method", "step.gossip_scheme", Method="GossipScheme"),
    _moved("step.summed.method", "step.summed.scheme", Summing="SummedScheme"),
    _moved(
        "step.summed.plain",
        "step.summed.inner_optimizer",
        Kind="InnerClass",
        Plain="InnerOptimizer",
    ),
    _moved("step.summed.rows", "step.summed.parameter_rows", Rows="ParameterRows"),
]


def register() -> None:
    for path, names in _RELEASED:
        module = ModuleType(f"decentral_torch.{path}")
        vars(module).update(names)
        sys.modules[module.__name__] = module

    # An installed package has a copy of the configs. A checkout has them at its top.
    package = Path(__file__).parents[1]
    name = "decentral_torch.configs"
    if not (package / "configs/config.yaml").exists():
        spec = importlib.util.spec_from_file_location(name, package.parent / "configs/__init__.py")
        assert spec
        sys.modules[name] = importlib.util.module_from_spec(spec)
