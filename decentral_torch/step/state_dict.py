"""The optimizer's state dict: plain data and ``[agents, *shape]`` tensors, keyed by name."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import differences
from decentral_torch.federation.transport import Traffic
from decentral_torch.step import proximal
from decentral_torch.step.base import Stepping
from decentral_torch.step.groups import Columns
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import States


def pack(stepper: Stepping, groups: list[Group], states: States) -> dict[str, Any]:
    stepper.layout.follow_models(groups, states)
    agents, key_of = stepper.transport.agents, stepper.layout.key_of
    links = {name: dict(entry) for name, entry in stepper.layout.link_states.items() if entry}
    links = {name: entry for name, entry in links.items() if name in key_of}
    held = torch.from_numpy(stepper.held)
    return {
        "version": stepper.version,
        "state": {name: dict(states[key]) for name, key in key_of.items() if key in states},
        "param_groups": [pack_group(group) for group in groups],
        "settings": dict(stepper.method.settings),
        "agents": [agents.start, agents.stop],
        "steps": stepper.steps,
        "traffic": dataclasses.asdict(stepper.traffic),
        **({"links": {"held": held, "state": links}} if links else {}),
        **stepper.extras(),
    }


def load(
    saved: dict[str, Any], stepper: Stepping, groups: list[Group], states: States
) -> tuple[list[Group], States]:
    """Put the stepper back, and give the optimizer's new groups and state."""
    layout = stepper.layout
    layout.follow_models(groups, states)
    _check(saved, stepper)
    links = saved.get("links", {}).get("state", {})
    _check_shapes(links, len(stepper.held), layout.store.columns)
    groups = _unpack_groups(saved["param_groups"], groups)
    entries = copy.deepcopy(saved["state"])
    layout.link_states = copy.deepcopy(links)
    stepper.restart(saved["steps"], Traffic(**saved["traffic"]), saved)
    return groups, {layout.key_of[name]: entry for name, entry in entries.items()}


def pack_group(group: Group) -> dict[str, Any]:
    settings = {key: value for key, value in group.items() if key not in ("names", "params")}
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    return {**settings, "prox": proximal.describe(group["prox"]), "params": list(group["names"])}


def _unpack_groups(saved: list[dict[str, Any]], groups: list[Group]) -> list[Group]:
    names = [g["names"] for g in groups]
    saved_names = [list(g["params"]) for g in saved]
    if names != saved_names:
        raise ValueError(
            f"the state has the param groups {saved_names}, but this optimizer has {names}; "
            "build it with the same groups"
        )
    for i, (old, group) in enumerate(zip(saved, groups, strict=True)):
        if bool(old.get("private")) != bool(group.get("private")):
            raise ValueError(
                f"param group {i} is private {'in the state' if old.get('private') else 'here'}, "
                "and shared in the other; build the optimizer with the same groups"
            )
    return [
        {**copy.deepcopy(old), "names": group["names"], "params": group["params"]}
        | {"prox": proximal.restore(old["prox"], group["prox"])}
        for old, group in zip(saved, groups, strict=True)
    ]


def _check(saved: dict[str, Any], stepper: Stepping) -> None:
    version = saved.get("version")
    agents = stepper.transport.agents
    if version is None:
        raise ValueError(
            "this is not the state dict of a DecentralizedOptimizer: it has no version"
        )
    settings = saved.get("settings", stepper.method.settings)
    if found := differences(settings, stepper.method.settings, "in the state", "here"):
        raise ValueError(f"the state belongs to another optimizer: {found}")
    if version != stepper.version:
        raise ValueError(
            f"the state has format {version} and this release reads {stepper.version}; "
            "upgrade decentral-torch"
        )
    if range(*saved["agents"]) != agents:
        raise ValueError(
            f"the state holds agents {range(*saved['agents'])}, but this process has {agents}; "
            "load on each process the state that it saved"
        )
    _check_shapes(saved["state"], len(agents), stepper.layout.store.columns)


def _check_shapes(states: dict[str, Any], rows: int, columns: Columns) -> None:
    for name, state in states.items():
        shape = [rows, *columns[name][0].shape] if name in columns else None
        for value in state.values():
            if isinstance(value, Tensor) and list(value.shape) != shape:
                raise ValueError(
                    f"the state of {name} has shape {list(value.shape)}, where {shape} is needed"
                )
