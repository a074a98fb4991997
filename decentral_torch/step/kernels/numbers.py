"""A step's settings, as the kernel reads them."""

from typing import NamedTuple

from decentral_torch import prox
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.step.gossip_scheme import GossipScheme
from decentral_torch.step.inner import Adam
from decentral_torch.step.kernels.job import Inner, Prox, Weights
from decentral_torch.step.sizes import StepSizes


class Numbers(NamedTuple):
    inner: Inner
    prox: Prox
    weights: Weights
    has_dual: bool


def of_an_update(method: GossipScheme, sizes: StepSizes) -> Numbers:
    damping = 1 / (1 + method.mixing.shift)
    pull, gain = (damping * sum(p) for p in (method.plan.b, method.plan.c))
    weights = Weights(sizes.dual_weight, pull, sizes.dual_gain * gain, -damping)
    return Numbers(_inner(method, sizes), _prox(sizes), weights, sizes.has_dual)


def of_mixing(mixing: Mixing, has_dual: bool) -> Numbers:
    """NIDS at a step size of zero: ``X = M (X - U)``, and ``U`` takes in the difference."""
    damping = 1 / (1 + mixing.shift)
    weights = Weights(1.0, -damping, damping, 0.0)
    return Numbers(Inner(0.0, 1.0), Prox(False, 0.0, 0.0, False), weights, has_dual)


def _inner(method: GossipScheme, sizes: StepSizes) -> Inner:
    group, counters = sizes.group, sizes.counters
    inner = Inner(sizes.lr, sizes.grad_divisor)
    if isinstance(method.rule, Adam):
        first, decay = map(float, group["betas"])
        lr = sizes.lr / (1 - first ** counters["step"])
        unbias = 1 - decay ** counters["step"]
        inner = inner._replace(lr=lr, mean_first=True, fresh=1 - first, unbias=unbias**-0.5)
    else:
        decay = float(group["alpha"]) if method.rule.adaptive else 0.0
        if beta := float(group["momentum"]):
            is_first = counters["momentum_steps"] <= 1
            fresh = 1.0 if is_first else 1.0 - float(group.get("dampening", 0))
            inner = inner._replace(momentum=beta, fresh=fresh, nesterov=bool(group.get("nesterov")))
    if not method.rule.adaptive:
        return inner
    agents = 1 if sizes.private else method.agents
    return inner._replace(
        adaptive=True,
        moment_decay=decay,
        moment_fresh=1 - decay,
        tracks=float(agents > 1),
        least_share=1 / agents,
        eps=float(group["eps"]),
    )


def _prox(sizes: StepSizes) -> Prox:
    operator = sizes.prox
    terms = {}
    if isinstance(operator, prox.L1):
        terms = {"l1": operator.strength}
    elif isinstance(operator, prox.ElasticNet):
        terms = {"l1": operator.l1, "l2": operator.l2}
    elif isinstance(operator, prox.Box):
        terms = {"low": operator.low, "high": operator.high}
    elif isinstance(operator, prox.NonNegative):
        terms = {"low": 0.0}
    else:
        assert operator is None or not operator.separable
    decoupled = bool(sizes.group.get("decoupled_weight_decay"))
    numbers = {name: float(value) for name, value in terms.items()}
    return Prox(bool(terms or sizes.decay), sizes.gamma, sizes.decay, decoupled, **numbers)
