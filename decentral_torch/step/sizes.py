"""The numbers of one block's step, settled once for all its slices."""

from dataclasses import dataclass

import torch
from torch import Tensor

from decentral_torch.prox import Operator
from decentral_torch.step import proximal
from decentral_torch.step.base import Scales
from decentral_torch.step.gossip_scheme import GossipScheme
from decentral_torch.step.groups import is_proximal
from decentral_torch.step.inner import Counters, Group
from decentral_torch.step.state import BlockState


@dataclass(slots=True)
class StepSizes:
    group: Group
    counters: Counters  # with this step counted
    private: bool  # each agent trains these alone
    has_dual: bool
    lr: float
    gamma: float  # the prox's step: how far a constant gradient moves, more than lr with momentum
    decay: float
    grad_divisor: float
    dual_weight: float  # U is proportional to the step size at the solution, so it follows it
    dual_gain: float
    owed: str  # what the last step's deferred dual update is of: "x", "z", or "" for none
    defer: bool
    keeps_z: bool
    prox: Operator | None
    prox_steps: float | Tensor  # for a prox that waits for whole parameters


def settle(
    method: GossipScheme, state: BlockState, group: Group, defer: bool, scales: Scales
) -> StepSizes:
    """Count a step in ``state``, and give it the tensors that the step needs."""
    plan, rule = method.plan, method.rule
    private = bool(group.get("private"))
    defer = defer and not private
    has_dual = plan.has_dual and not private
    keeps_z = defer and plan.before_prox and is_proximal(group)
    names = list(rule.tensors(group))
    if has_dual:
        names.append("dual")
    if keeps_z:
        names.append("z")
    state.require(names)

    counters = dict(state.counters)
    # Keeps apart for good what began training apart, so every process lays it out alike.
    counters["updates"] = counters.get("updates", 0) + 1
    lr, decay = float(group["lr"]), float(group["weight_decay"])
    gamma = lr * rule.advance(group, counters)
    peak = counters["peak_step"] = max(counters.get("peak_step", 0.0), gamma)
    # Scaling the dual up would also magnify the disagreement that it took in at a tiny
    # step size, so it is only ever scaled down, and fed at most ten times as fast.
    dual_weight = gamma / peak if peak else 1.0
    owed = counters.get("owed", "")
    counters["owed"] = ("z" if keeps_z else "x") if defer else ""
    state.count(counters)

    gamma *= scales.penalty
    prox = proximal.resolve(group["prox"])
    per_entry = rule.adaptive and prox is not None and not prox.separable
    return StepSizes(
        group=group,
        counters=counters,
        private=private,
        has_dual=has_dual,
        lr=lr,
        gamma=gamma,
        decay=decay,
        grad_divisor=-scales.grad if group.get("maximize") else scales.grad,
        dual_weight=dual_weight,
        dual_gain=method.dual_gain / max(dual_weight, 0.1),
        owed=owed,
        defer=defer,
        keeps_z=keeps_z,
        prox=prox,
        prox_steps=torch.empty_like(state.x) if per_entry else gamma / (1 + gamma * decay),
    )
