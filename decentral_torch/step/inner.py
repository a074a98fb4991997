"""The inner optimizers, as operations on ``[agents, columns]`` slices of stacked state."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from decentral_torch.checks import real

Group = dict[str, Any]
Counters = dict[str, Any]


class Direction(NamedTuple):
    """The inner optimizer's step is ``-lr · vector``."""

    vector: Tensor
    scale: Tensor | None = None  # what an adaptive optimizer divided the gradient by
    shared: Tensor | None = None  # its estimate of the agents' mean second moment


class Sgd:
    adaptive = False
    refused: tuple[str, ...] = ()

    def check(self, group: Group) -> None:
        for key in self.refused:
            if group.get(key):
                raise ValueError(
                    f"{key}=True is not supported: each agent would scale its gradient by its "
                    "own history, which moves the solution on unlike data; leave it off"
                )
        if group.get("differentiable"):
            raise ValueError("differentiable=True is not supported: step() works in place")
        for key, value in self._decays(group).items():
            if real(key, value) >= 1:
                raise ValueError(f"{key} must be below 1, got {value}")

    def _decays(self, group: Group) -> dict[str, Any]:
        return {"momentum": group["momentum"]}

    def tensors(self, group: Group) -> list[str]:
        return ["momentum_buffer"] if group["momentum"] else []

    def advance(self, group: Group, counters: Counters) -> float:
        """Count a step, and return how many times ``lr`` a constant gradient now moves."""
        beta = float(group["momentum"])
        if not beta:
            return 1.0
        fresh = 1 - float(group.get("dampening", 0))
        counters["momentum_steps"] = counters.get("momentum_steps", 0) + 1
        # 1 / (1 - β) for a constant β; under a schedule it lags just as the buffer does.
        weight = beta * counters.get("momentum_weight", fresh / (1 - beta)) + fresh
        counters["momentum_weight"] = weight
        return 1 + beta * weight if group.get("nesterov") else weight

    def direction(
        self, group: Group, counters: Counters, grad: Tensor, state: dict[str, Tensor], agents: int
    ) -> Direction:
        beta = float(group["momentum"])
        if not beta:
            return Direction(grad)
        buffer = state["momentum_buffer"]
        fresh = 1 if counters["momentum_steps"] == 1 else 1 - group.get("dampening", 0)
        torch.add(grad if fresh == 1 else grad * fresh, buffer, alpha=beta, out=buffer)
        return Direction(grad.add(buffer, alpha=beta) if group.get("nesterov") else buffer)


class RmsProp(Sgd):
    adaptive = True
    refused = ("centered",)

    def _decays(self, group: Group) -> dict[str, Any]:
        return {"momentum": group["momentum"], "alpha": group["alpha"]}

    def tensors(self, group: Group) -> list[str]:
        return [*super().tensors(group), "second_moment", "moment_correction"]

    def direction(
        self, group: Group, counters: Counters, grad: Tensor, state: dict[str, Tensor], agents: int
    ) -> Direction:
        shared, root = _second_moment(grad, state, float(group["alpha"]), agents)
        scale = root.add_(group["eps"])
        vector = super().direction(group, counters, grad / scale, state, agents).vector
        return Direction(vector, scale, shared)


class Adam(Sgd):
    adaptive = True
    refused = ("amsgrad",)

    def _decays(self, group: Group) -> dict[str, Any]:
        return {"betas[0]": group["betas"][0], "betas[1]": group["betas"][1]}

    def tensors(self, group: Group) -> list[str]:
        return ["first_moment", "second_moment", "moment_correction"]

    def advance(self, group: Group, counters: Counters) -> float:
        counters["step"] = counters.get("step", 0) + 1
        return 1.0

    def direction(
        self, group: Group, counters: Counters, grad: Tensor, state: dict[str, Tensor], agents: int
    ) -> Direction:
        beta1, beta2 = map(float, group["betas"])
        mean = state["first_moment"].lerp_(grad, 1 - beta1)
        shared, root = _second_moment(grad, state, beta2, agents)
        scale = root.div_(math.sqrt(1 - beta2 ** counters["step"])).add_(group["eps"])
        return Direction((mean / scale).div_(1 - beta1 ** counters["step"]), scale, shared)


def _second_moment(
    grad: Tensor, state: dict[str, Tensor], beta: float, agents: int
) -> tuple[Tensor, Tensor]:
    """This agent's estimate of the mean over agents, and its square root.

    Gossiping the moment itself would leave each agent nearer its own, and the fixed point
    biased. A correction that sums to zero tracks the mean exactly.
    """
    own = state["second_moment"].mul_(beta).addcmul_(grad, grad, value=1 - beta)
    if agents == 1:
        return own, own.sqrt()
    shared = own + state["moment_correction"]
    # The estimate can dip while it settles, but the true mean is at least own / agents.
    return shared, shared.abs().clamp_(min=own / agents).sqrt_()


_RULES = {optim.SGD: Sgd, optim.Adam: Adam, optim.AdamW: Adam, optim.RMSprop: RmsProp}


def rule_for(optimizer_class: Any) -> Sgd:
    """The stacked form of a ``torch.optim`` class."""
    if not isinstance(optimizer_class, type) or optimizer_class not in _RULES:
        raise ValueError(
            f"optimizer_class={getattr(optimizer_class, '__name__', optimizer_class)!r} is not "
            "supported: a step that is not linear in the gradient moves the solution unless the "
            "agents share its scaling; use torch.optim.SGD, Adam, AdamW or RMSprop, or the "
            "algorithm tracked or summed, which take any"
        )
    return _RULES[optimizer_class]()


def defaults_of(optimizer_class: Any, options: dict[str, Any]) -> Group:
    # The class checks its own options. How it would run them is of no concern here.
    options = {k: v for k, v in options.items() if k not in ("foreach", "capturable")}
    # Adding a param group would import torch's compiler, which takes seconds.
    probe = type("Probe", (optimizer_class,), {"add_param_group": lambda self, group: None})
    defaults = dict(probe([torch.zeros(1)], **options).defaults)
    if optimizer_class is torch.optim.AdamW:
        defaults["decoupled_weight_decay"] = True
    return defaults
