"""The ABC update, written once.

    Z = A X - γ B ∇f - Y;   Y = Y + C Z;   X = prox(Z)

The polynomials commute, so with ``Y = B U`` and ``A = B D``:

    ψ = D X - γ ∇f - U;   Z = B ψ;   U = U + C ψ
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from decentral_torch.gossip.gossip import Gossip, Rounds
from decentral_torch.step.gossip_scheme import GossipScheme
from decentral_torch.step.inner import Direction
from decentral_torch.step.plan import ExchangePlan
from decentral_torch.step.sizes import StepSizes
from decentral_torch.step.state import Slice


def update_slice(
    method: GossipScheme, sizes: StepSizes, part: Slice, gossip: Gossip | None
) -> Rounds[None]:
    """One slice's step, with a separable prox. Without ``gossip`` it is a local step."""
    grad = part.grad if part.grad.dtype == part.x.dtype else part.grad.to(part.x.dtype)
    if sizes.grad_divisor != 1:
        grad = grad / sizes.grad_divisor
    agents = 1 if sizes.private else method.agents
    direction = method.rule.direction(sizes.group, sizes.counters, grad, part.state, agents)
    if gossip is None:
        local_update(sizes, part, direction.vector)
    else:
        if direction.shared is not None:
            gossip.carry(direction.shared, part.state["moment_correction"])
        yield from abc_update(method.plan, sizes, part, direction.vector, gossip)
        if gossip.flows:
            _book_links(method.plan, sizes, part, gossip.flows)
    if sizes.keeps_z:
        part.state["z"].copy_(part.x)
    if sizes.decay or sizes.prox is not None:
        proximal_step(sizes, part, direction)


def abc_update(
    plan: ExchangePlan, sizes: StepSizes, part: Slice, direction: Tensor, gossip: Gossip
) -> Rounds[None]:
    """Overwrites ``X`` with ``Z``, and advances the dual."""
    x, gain = part.x, sizes.dual_gain
    dual = part.state.get("dual", x)  # never read where there is no dual
    known = [x, part.state["z"]] if sizes.owed == "z" else [x]
    early = yield from gossip.series(known, plan.early(bool(sizes.owed) or sizes.defer))
    if sizes.owed:
        _add(dual, plan.c, early[-1], gain)

    # In place if X is one piece of memory; a slice of it is gathered, for the cache's sake.
    psi = torch.add(x, direction, alpha=-sizes.lr, out=x if x.is_contiguous() else None)
    _add(psi, plan.d, early[0])
    if plan.has_dual and plan.inside:
        psi.sub_(dual, alpha=sizes.dual_weight)

    if plan.from_psi:
        (late,) = yield from gossip.series([psi], max(len(plan.b), len(plan.c)))
        _add(dual, plan.c, late, gain)
        torch.add(psi, late[0], alpha=plan.b[0], out=x)
        _add(x, plan.b[1:], late[1:])
        return

    if plan.rest:
        psi = yield from gossip.combine([(plan.b_powers, psi), (plan.rest, early[0][0])])
    x.copy_(psi if plan.inside else psi.sub_(dual, alpha=sizes.dual_weight))
    if not sizes.defer:
        (late,) = yield from gossip.series([x], len(plan.c))
        _add(dual, plan.c, late, gain)


def local_update(sizes: StepSizes, part: Slice, direction: Tensor) -> None:
    """A step between exchanges. Subtracting the dual keeps the solution a fixed point."""
    part.x.sub_(direction, alpha=sizes.lr)
    if sizes.has_dual:
        part.x.sub_(part.state["dual"], alpha=sizes.dual_weight)


def proximal_step(sizes: StepSizes, part: Slice, direction: Direction) -> None:
    # An adaptive step has its own size for each entry, and the prox must use the same.
    size = sizes.gamma if direction.scale is None else sizes.gamma / direction.scale
    if sizes.decay:
        decoupled = sizes.group.get("decoupled_weight_decay")
        shrink = 1 + (sizes.gamma if decoupled else size) * sizes.decay
        part.x.div_(shrink)
        size = size / shrink
    if sizes.prox is not None and sizes.prox.separable:
        sizes.prox.apply_([part.x], [size])
    elif isinstance(sizes.prox_steps, Tensor):
        sizes.prox_steps[:, part.columns] = size


def _book_links(plan: ExchangePlan, sizes: StepSizes, part: Slice, flows: Sequence[Tensor]) -> None:
    """Keep each link's share of what must sum to zero, to take it back if that link breaks."""
    if plan.has_dual:
        _add(part.per_link("dual"), plan.c, flows, sizes.dual_gain)
    if len(flows) > 1:
        part.per_link("moment_correction").sub_(flows[-1])


def _add(
    total: Tensor, weights: Sequence[float], series: Sequence[Tensor], gain: float = 1
) -> None:
    for weight, term in zip(weights, series, strict=False):
        if weight:
            total.add_(term, alpha=gain * weight)
