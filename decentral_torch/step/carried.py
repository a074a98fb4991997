"""What a site that has fallen behind needs beside the model, for its loop to go on."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch

from decentral_torch import carrying
from decentral_torch.step.inner import Group

_NOT_SETTINGS = ("params", "names", "prox")


class Carried:
    """The shared groups' settings, the optimizer's schedulers, and the things in ``carry=``."""

    def __init__(self, optimizer: torch.optim.Optimizer, things: Sequence[Any]) -> None:
        self._optimizer: Any = weakref.ref(optimizer)  # the links end with their last user
        self.things = things
        self.has_schedule = True  # unless the loop sets the groups from an optimizer of its own

    def blocks(self, stepper: Any) -> None:
        """Bring its blocks up to date, outside a step."""
        optimizer = self._optimizer()
        stepper.blocks(optimizer.param_groups, optimizer.state)

    def state(self) -> dict[str, Any]:
        groups = [{k: v for k, v in g.items() if k not in _NOT_SETTINGS} for g in self._groups()]
        return {
            "things": [carrying.state_of(thing) for thing in self.things],
            "groups": carrying.encoded(groups),
            "schedulers": [[type(s).__name__, carrying.state_of(s)] for s in self._schedulers()],
        }

    def load(self, state: dict[str, Any]) -> None:
        if len(state["things"]) != len(self.things):
            raise RuntimeError(f"it carries {len(state['things'])} things, not {len(self.things)}")
        for thing, theirs in zip(self.things, state["things"], strict=True):
            carrying.load(thing, theirs)
        for group, settings in zip(self._groups(), carrying.decoded(state["groups"]), strict=False):
            group.update({k: v for k, v in settings.items() if k not in _NOT_SETTINGS})
        for scheduler, (kind, theirs) in zip(self._schedulers(), state["schedulers"], strict=False):
            if type(scheduler).__name__ == kind:
                carrying.load(scheduler, theirs)

    def _groups(self) -> list[Group]:
        groups = self._optimizer().param_groups if self.has_schedule else []
        return [group for group in groups if not group.get("private")]

    def _schedulers(self) -> list[Any]:
        if not self.has_schedule:
            return []
        optimizer = self._optimizer()
        return carrying.schedulers_of(optimizer, bool(optimizer.privacy))
