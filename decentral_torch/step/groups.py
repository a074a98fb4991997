"""Param groups, chosen once by parameter name for all agents."""

import difflib
import warnings
from typing import Any

from torch import Tensor, nn

from decentral_torch import prox
from decentral_torch.checks import flag, listing, real
from decentral_torch.naming import matching
from decentral_torch.step import proximal
from decentral_torch.step.inner import Group

Columns = dict[str, list[nn.Parameter]]

_SHARED = ("algorithm", "rounds", "chebyshev", "local_steps", "optimizer_class")
_STEPPING = (
    *("lr", "weight_decay", "momentum", "dampening", "nesterov", "maximize"),
    *("betas", "alpha", "eps", "decoupled_weight_decay"),
)
# What schedulers add, which looks like a slip and is none.
_SCHEDULERS = ("max_momentum", "base_momentum", "weight_decay_scale")
_SYNONYMS = {"learning_rate": "lr", "wd": "weight_decay", "beta1": "betas", "beta2": "betas"}


def check(group: Group, adaptive: bool) -> None:
    real("lr", group["lr"])
    real("weight_decay", group["weight_decay"])
    flag("private", group.get("private", False))
    if group["prox"] is not None:
        proximal.resolve(group["prox"])
        if adaptive and isinstance(group["prox"], prox.GroupLasso | prox.L2Ball):
            raise ValueError(
                f"{group['prox']} needs one step size for a whole group of entries, and an "
                "adaptive optimizer has one for each entry; use SGD, or a separable prox such as L1"
            )


def is_proximal(group: Group) -> bool:
    return group["prox"] is not None or bool(group["weight_decay"])


def settings_of(group: Group) -> dict[str, Any]:
    """The numbers and flags that shape a step, as plain data."""
    return {key: _plain(group[key]) for key in _STEPPING if key in group}


def terms(groups: list[Group]) -> dict[str, Any]:
    """What every process must step with, for the agents to share one solution."""
    return {
        f"{key} of param group {i}": value
        for i, group in enumerate(groups)
        if not group.get("private")
        for key, value in {**settings_of(group), "prox": proximal.describe(group["prox"])}.items()
    }


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if isinstance(value, bool | str | None) else float(value)


def private_names(groups: list[Group]) -> set[str]:
    return {name for group in groups if group.get("private") for name in group["names"]}


def split_off(groups: list[Group], given: Any, defaults: Group, columns: Columns) -> Group:
    """The group that ``given`` asks for. Its parameters must still be in the first group."""
    if not isinstance(given, dict) or "params" not in given:
        raise TypeError(f"a param group is a dict like {{'params': ['*bias']}}, got {given!r}")
    if shared := [key for key in _SHARED if key in given]:
        raise ValueError(f"{shared[0]} applies to the whole optimizer, not to one param group")
    _warn_of_near_misses(given, [*defaults, "private"])
    names = _select(given["params"], columns)
    if taken := [name for name in names if name not in groups[0]["names"]]:
        raise ValueError(f"{listing(taken)} would be in two param groups; choose one")
    return {**defaults, **given, "names": names}


def fill(groups: list[Group], columns: Columns) -> None:
    """List every agent's parameters in each group. The first takes those that no other names."""
    claimed = {name for group in groups[1:] for name in group["names"]}
    groups[0]["names"] = [name for name in columns if name not in claimed]
    for group in groups:
        group["names"] = [name for name in group["names"] if name in columns]
        group["params"] = [param for name in group["names"] for param in columns[name]]


def _warn_of_near_misses(given: dict[Any, Any], known: list[str]) -> None:
    """Other keys are kept in silence, since schedulers and Lightning add their own."""
    for key in given.keys() - {*known, *_SCHEDULERS, "params"}:
        spelled = str(key).strip().lower()
        close = difflib.get_close_matches(_SYNONYMS.get(spelled, spelled), known, 1, 0.8)
        if close:
            warnings.warn(
                f"the param group key {key!r} does nothing; did you mean {close[0]!r}?",
                stacklevel=4,
            )


def _select(wanted: Any, columns: Columns) -> list[str]:
    name_of = {id(param): name for name, column in columns.items() for param in column}
    chosen = set()
    for item in [wanted] if isinstance(wanted, str | Tensor) else wanted:
        if isinstance(item, str):
            chosen.update(matching(item, columns))
        elif id(param := item[1] if isinstance(item, tuple) else item) in name_of:
            chosen.add(name_of[id(param)])
        else:
            raise ValueError(
                "a param group holds something that is no parameter of the agents' models; "
                "give names, patterns such as '*bias', or parameters that every model has"
            )
    return [name for name in columns if name in chosen]
