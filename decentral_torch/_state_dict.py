"""The optimizer's state dict: plain data and ``[agents, *shape]`` tensors, keyed by name."""

import copy
from typing import Any

import numpy as np
from torch import Tensor

from decentral_torch import prox
from decentral_torch._checks import differences
from decentral_torch._groups import Columns
from decentral_torch._inner import Group

VERSION = 1


def pack_group(group: Group) -> dict[str, Any]:
    settings = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in group.items()
        if key not in ("names", "params")
    }
    return {**settings, "prox": prox._describe(group["prox"]), "params": list(group["names"])}


def unpack_groups(saved: list[dict[str, Any]], groups: list[Group]) -> list[Group]:
    names, saved_names = [g["names"] for g in groups], [list(g["params"]) for g in saved]
    if names != saved_names:
        raise ValueError(
            f"the state has the param groups {saved_names}, but this optimizer has {names}; "
            "build it with the same groups"
        )
    return [
        {
            **copy.deepcopy(old),
            "prox": prox._restore(old["prox"], group["prox"]),
            "names": group["names"],
            "params": group["params"],
        }
        for old, group in zip(saved, groups, strict=True)
    ]


def check(saved: dict[str, Any], settings: dict[str, str], agents: range, columns: Columns) -> None:
    version = saved.get("version")
    if version is None:
        raise ValueError(
            "this is not the state dict of a DecentralizedOptimizer: it has no version"
        )
    if version != VERSION:
        raise ValueError(
            f"the state has format {version} and this release reads {VERSION}; "
            "upgrade decentral-torch"
        )
    if found := differences(saved["settings"], settings, "in the state", "here"):
        raise ValueError(f"the state belongs to another optimizer: {found}")
    if range(*saved["agents"]) != agents:
        raise ValueError(
            f"the state holds agents {range(*saved['agents'])}, but this process has {agents}; "
            "load on each process the state that it saved"
        )
    for name, state in saved["state"].items():
        shape = [len(agents), *columns[name][0].shape] if name in columns else None
        for value in state.values():
            if isinstance(value, Tensor) and list(value.shape) != shape:
                raise ValueError(
                    f"the state of {name} has shape {list(value.shape)}, where {shape} is needed"
                )
