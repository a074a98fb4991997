"""Which kind of step an ``algorithm`` names."""

from typing import Any

from decentral_torch import algorithms, rules
from decentral_torch.step.base import Scheme
from decentral_torch.step.gossip_scheme import Exchanging, GossipScheme
from decentral_torch.step.inner import defaults_of
from decentral_torch.step.rules.scheme import RuleScheme
from decentral_torch.step.rules.stepper import RuleStepper
from decentral_torch.step.stepper import Stepper
from decentral_torch.step.summed.inner_optimizer import InnerClass
from decentral_torch.step.summed.scheme import SummedScheme, refuse_gossips
from decentral_torch.step.summed.stepper import SummedStepper
from decentral_torch.step.tracked import TrackedScheme, TrackedStepper

STEPPERS: dict[type[Scheme], Any] = {
    GossipScheme: Stepper,
    TrackedScheme: TrackedStepper,
    RuleScheme: RuleStepper,
    SummedScheme: SummedStepper,
}


def scheme_for(
    algorithm: Any, how: Exchanging, optimizer_class: Any, lr: float, options: dict[str, Any]
) -> tuple[Scheme, dict[str, Any]]:
    """With the inner optimizer's defaults."""
    rule = rules.resolve(algorithm)
    if rule is None and algorithm != "summed":
        algorithm = algorithms.resolve(algorithm)
        if not algorithm.tracks:
            abc = GossipScheme(how, algorithm, optimizer_class)
            return abc, defaults_of(optimizer_class, options)
    kind = InnerClass(optimizer_class, lr, options)
    scheme: Scheme
    if rule is not None:
        scheme = RuleScheme(how, rule, kind)
    elif algorithm == "summed":
        refuse_gossips(how.rounds, how.chebyshev, how.local_steps, how.faults)
        place = how.faults, how.between_sites, how.fused
        scheme = SummedScheme(how.topology, kind, how.compression, *place)
    else:
        scheme = TrackedScheme(how, algorithm, kind)
    return scheme, dict(kind.defaults)
