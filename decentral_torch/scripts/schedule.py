"""The script's own optimizer, its schedulers, and whatever else it carries."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.optim.lr_scheduler import LRScheduler

from decentral_torch import carrying
from decentral_torch.checks import listing
from decentral_torch.scripts.weights import Weights

# How a machine runs a step, and what schedulers keep in a group, which need not be compared.
_OWN = ("params", "param_names", "foreach", "fused", "capturable", "differentiable", "initial_lr")


class Schedule:
    """Schedulers and a ``GradScaler`` are found, so that none is lost by being forgotten."""

    def __init__(
        self, optimizer: torch.optim.Optimizer, weights: Weights, carry: list[Any], is_private: bool
    ) -> None:
        self.optimizer = optimizer
        self.things = [thing for thing in carry if not isinstance(thing, LRScheduler)]
        self.schedulers: list[Any] = [thing for thing in carry if isinstance(thing, LRScheduler)]
        self.scalers: list[GradScaler] = []
        self.own_schedulers: set[int] = set()  # under FedAvg, those that count a site's own batches
        self.pass_length = 1
        self._owed: dict[int, float] = {}  # passes by which each of those is behind
        self._weights = weights
        self._is_private = is_private
        self._has_searched = False
        self._name_of = {id(param): name for name, param in weights.parameters.items()}
        self._names: list[list[str]] = []
        self.names()
        for thing in carry:
            carrying.state_of(thing)  # so that one that cannot travel is refused at once

    def names(self) -> list[list[str]]:
        """Of each group's parameters."""
        groups = self.optimizer.param_groups
        if [len(group["params"]) for group in groups] != list(map(len, self._names)):
            params = [param for group in groups for param in group["params"]]
            if odd := [list(param.shape) for param in params if id(param) not in self._name_of]:
                raise ValueError(
                    f"the optimizer has parameters that the model lacks, of shape {listing(odd)}; "
                    "give federate one module that holds them all, such as an nn.ModuleDict"
                )
            self._names = [[self._name_of[id(p)] for p in group["params"]] for group in groups]
        return self._names

    def terms(self) -> dict[str, str]:
        """What all must step with, to stay equal."""
        private = self._weights.private
        is_adamw = isinstance(self.optimizer, torch.optim.AdamW)
        is_adam = is_adamw or isinstance(self.optimizer, torch.optim.Adam)
        implied = {"decoupled_weight_decay": is_adamw} if is_adam else {}  # torch 2.6 lacks it
        groups = zip(self.optimizer.param_groups, self.names(), strict=True)
        return {
            f"{key} of param group {i}": str(value.tolist() if isinstance(value, Tensor) else value)
            for i, (group, names) in enumerate(groups)
            if not (private and private.issuperset(names))
            for key, value in (implied | group).items()
            if key not in _OWN and isinstance(value, int | float | str | tuple | Tensor)
        }

    def search(self) -> None:
        """Once the script has made everything."""
        if self._has_searched:
            return
        self._has_searched = True
        alive = carrying.instances(LRScheduler, GradScaler)
        self.scalers = [
            each for each in alive if isinstance(each, GradScaler) and each.is_enabled()
        ]
        if len(self.scalers) == 1 and not any(self.scalers[0] is each for each in self.things):
            self.things.append(self.scalers[0])
        for found in carrying.schedulers_of(self.optimizer, self._is_private, alive):
            if found not in self.schedulers:
                self.schedulers.append(found)

    def state(self) -> dict[str, Any]:
        """A copy, small enough to take at every step."""
        self.search()
        groups = self.optimizer.param_groups
        return {
            "names": self.names(),
            "groups": [
                carrying.encoded({k: g[k] for k in g if k not in _OWN[:-1]}) for g in groups
            ],
            "things": [carrying.state_of(thing) for thing in self.things],
            "schedulers": [carrying.state_of(each) for each in self.schedulers],
            "passes": [[i, self._passes(i)] for i in sorted(self.own_schedulers)],
        }

    def load(self, state: dict[str, Any]) -> None:
        self.search()
        ours, theirs = (
            len(self.things + self.schedulers),
            len(state["things"] + state["schedulers"]),
        )
        if ours != theirs or len(self.things) != len(state["things"]):
            raise RuntimeError(
                f"the run that this script resumes has {theirs} schedulers and carried things, and "
                f"the script {ours}; make them all before the loop, and alike at every site"
            )
        optimizer = self.optimizer
        for names in state["names"][len(optimizer.param_groups) :]:
            optimizer.add_param_group({"params": [self._weights.parameters[n] for n in names]})
        self._owed = {i: passes for i, passes in state["passes"]}  # noqa: C416
        self.own_schedulers = set(self._owed)
        for group, settings in zip(optimizer.param_groups, state["groups"], strict=False):
            if not self._owed:
                group.update({k: v for k, v in carrying.decoded(settings).items() if k != "params"})
        for thing, each in zip(self.things, state["things"], strict=True):
            carrying.load(thing, each)
        for i, each in enumerate(state["schedulers"]):
            if i not in self._owed:
                carrying.load(self.schedulers[i], each)

    def catch_up(self) -> None:
        """Step each scheduler that counts this site's own batches past the passes that are done."""
        while self._owed:
            i, passes = self._owed.popitem()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of steps with no step of the optimizer's
                while self.schedulers[i].last_epoch < round(passes * self.pass_length):
                    self.schedulers[i].step()

    def moments(self) -> dict[str, Any]:
        """The optimizer's state for each parameter."""
        states = self.optimizer.state.items()
        return {
            self._name_of[id(p)]: carrying.encoded(s) for p, s in states if id(p) in self._name_of
        }

    def load_moments(self, moments: dict[str, Any]) -> None:
        names = (name for group in self.names() for name in group)
        states = {i: carrying.decoded(moments[n]) for i, n in enumerate(names) if n in moments}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": states})

    def _passes(self, i: int) -> float:
        return self._owed.get(i, self.schedulers[i].last_epoch / self.pass_length)
