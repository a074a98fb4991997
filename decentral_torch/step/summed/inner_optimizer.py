"""A plain ``torch.optim`` optimizer on one row of the agents' parameters, and the prox after it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, optim

from decentral_torch import prox
from decentral_torch.checks import needs_closure
from decentral_torch.muon import Muon, StackedMuon
from decentral_torch.step import groups as grouping
from decentral_torch.step import proximal
from decentral_torch.step.inner import Group, Sgd

ByName = dict[str, Any]

_OURS = ("params", "names", "prox", "private", "weight_decay")
# Their step for each entry is known, and a penalty's prox must use the same.
_SCALED = (optim.Adam, optim.AdamW, optim.RMSprop)
_ENTRYWISE = (
    *(optim.SGD, *_SCALED, optim.Adagrad, optim.Adadelta, optim.Adamax),
    *(optim.NAdam, optim.RAdam, optim.Rprop, optim.ASGD),
)
# For each class that has one, the class that steps ``[agents, ...]`` tensors as it would each row.
STACKED: dict[type, Any] = {Muon: StackedMuon, **{cls: cls for cls in _ENTRYWISE}}


class InnerClass:
    """The class, and the options that it was given."""

    def __init__(self, optimizer_class: Any, lr: float, options: dict[str, Any]) -> None:
        if not (isinstance(optimizer_class, type) and issubclass(optimizer_class, optim.Optimizer)):
            raise TypeError(f"optimizer_class must be a torch.optim class, got {optimizer_class!r}")
        if optimizer_class is optim.SparseAdam or options.get("differentiable"):
            raise ValueError("a step is dense and outside autograd; use Adam, not differentiable")
        self.cls = optimizer_class
        self.options = {**options, "lr": float(lr) or 1.0}
        self.name = optimizer_class.__name__
        self.defaults = dict(optimizer_class([torch.zeros(1, 1)], **self.options).defaults)
        self.searches = needs_closure(optimizer_class)
        self.is_scaled = optimizer_class is not optim.SGD

    def check(self, group: Group) -> None:
        grouping.check(group, self.is_scaled)
        if self.searches and (group["prox"] is not None or group.get("private")):
            raise ValueError(
                f"{self.name} searches along one smooth loss, so it takes no prox and no private "
                "parameters; use SGD or Adam for those"
            )
        if group["prox"] is None or isinstance(group["prox"], prox.Box | prox.NonNegative):
            return
        if self.cls not in (optim.SGD, *_SCALED):
            raise ValueError(
                f"a prox needs to know how far a gradient moves each entry, which {self.name} "
                "does not say; use SGD, Adam, AdamW or RMSprop, or else Box or weight_decay"
            )
        if self.cls not in (optim.Adam, optim.AdamW):
            Sgd().check(group)


class InnerOptimizer:
    """``states`` are by name, and so outlast a change in what trains."""

    _optimizer: optim.Optimizer
    _names: list[str]
    _stacked = _is_own = False

    def __init__(
        self, kind: InnerClass, states: ByName, *, stacked: bool = False, is_own: bool = False
    ) -> None:
        """If ``stacked``, the tensors have a row for each agent, and the class is in STACKED.

        If it ``is_own`` to one agent, the param groups are shared with other agents' optimizers.
        So whatever it writes to them is kept in ``states`` instead.
        """
        self._kind = kind
        self._stacked = stacked
        self._is_own = is_own
        self.states = states
        self._made_for: Any = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_kind", "_stacked", "_is_own", "states")}
        return kept | {"_made_for": None}

    def step(
        self, groups: list[Group], rows: dict[int, ByName], penalty: float, grads: Callable[[], Any]
    ) -> None:
        """``rows`` has each group's tensors. ``grads`` gives the loss, and their gradients."""
        inner = self._inner(groups, rows)
        kind = self._kind
        pairs = [(groups[i], theirs) for i, theirs in zip(rows, inner.param_groups, strict=True)]
        decays = "weight_decay" in kind.defaults
        for i, (ours, theirs) in zip(rows, pairs, strict=True):
            theirs |= _theirs(ours) | self.states.pop(f"param group {i}", {})
            theirs |= {"weight_decay": ours["weight_decay"] * penalty} if decays else {}

        @torch.no_grad()
        def closure() -> Any:
            loss, found = grads()
            for i, tensors in rows.items():
                decay = 0 if decays else groups[i]["weight_decay"] * penalty
                sign = -1 if groups[i].get("maximize") else 1
                for name, x in tensors.items():
                    x.grad = found[name].add(x, alpha=sign * decay) if decay else found[name]
                    loss = loss + decay / 2 * x.square().sum() if decay and kind.searches else loss
            return loss

        if kind.searches:
            inner.step(closure)
        else:
            closure()
            inner.step()
        for (ours, theirs), (i, tensors) in zip(pairs, rows.items(), strict=True):
            # Some keep their state there.
            written = {
                k: v for k, v in _theirs(theirs).items() if k not in ours or v is not ours[k]
            }
            if not self._is_own:
                ours |= written
            elif written := {key: v for key, v in written.items() if key != "lr"}:
                self.states[f"param group {i}"] = written
            self.states |= {name: inner.state[x] for name, x in tensors.items() if x in inner.state}
            if operator := proximal.resolve(ours["prox"]):
                sizes = [self._size(ours, self.states.get(name, {}), penalty) for name in tensors]
                operator.apply_(self._by_agent(tensors.values()), self._by_agent(sizes))
            for x in tensors.values():
                x.grad = None

    def forget(self) -> None:
        self.states = {}
        self._made_for = None

    def _by_agent(self, values: Iterable[Any]) -> list[Any]:
        return [v[None] if isinstance(v, Tensor) and not self._stacked else v for v in values]

    def _inner(self, groups: list[Group], rows: dict[int, ByName]) -> optim.Optimizer:
        if self._made_for is rows:
            return self._optimizer
        names = [name for tensors in rows.values() for name in tensors]
        if self._kind.searches and self._made_for and names != self._names:
            self.forget()  # its history is of another vector
        given = [{**_theirs(groups[i]), "params": list(each.values())} for i, each in rows.items()]
        cls = STACKED[self._kind.cls] if self._stacked else self._kind.cls
        inner: optim.Optimizer = cls(given, **self._kind.options)
        if known := {i: self.states[name] for i, name in enumerate(names) if name in self.states}:
            fresh = inner.state_dict()
            inner.load_state_dict({**fresh, "state": fresh["state"] | known})
        self._optimizer = inner
        self._names = names
        self._made_for = rows
        return inner

    def _size(self, group: Group, state: ByName, penalty: float) -> float | Tensor:
        """How far a constant gradient moves each entry."""
        size = float(group["lr"]) * penalty
        cls = self._kind.cls
        if cls in (optim.SGD, optim.RMSprop):
            size *= Sgd().advance(group, {})
        if cls is optim.RMSprop:
            centre = state["grad_avg"].square() if group["centered"] else 0
            return size / (state["square_avg"] - centre).clamp_(min=0).sqrt_().add_(group["eps"])
        if cls in _SCALED:
            squares = state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"]
            warmed = 1 - float(group["betas"][1]) ** float(state["step"])
            return size / (squares / warmed).sqrt_().add_(group["eps"])
        return size


def _theirs(group: Group) -> Group:
    return {key: value for key, value in group.items() if key not in _OURS}
