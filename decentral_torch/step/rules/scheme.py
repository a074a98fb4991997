"""What stays fixed under a rule."""

from decentral_torch import algorithms
from decentral_torch.checks import unknown
from decentral_torch.federation.transport import RULE_MESSAGES
from decentral_torch.rules import Rule
from decentral_torch.step.gossip_scheme import Exchanging
from decentral_torch.step.inner import Group
from decentral_torch.step.own_optimizers import AnyOptimizerScheme
from decentral_torch.step.summed.inner_optimizer import InnerClass
from decentral_torch.topology import both_ways

_REFUSABLE = ("prox", "chebyshev")


class RuleScheme(AnyOptimizerScheme):
    sends = RULE_MESSAGES

    def __init__(self, how: Exchanging, rule: Rule, kind: InnerClass) -> None:
        self.rule = rule
        self.name = name = type(rule).__name__
        if strange := [each for each in rule.refuses if each not in _REFUSABLE]:
            raise unknown(f"word in {name}.refuses", strange[0], _REFUSABLE)
        if " at 0x" in repr(rule):
            raise ValueError(
                f"{rule} would differ in each process, and a checkpoint could not be resumed; give "
                f"{name} a __repr__ that has only its settings"
            )
        if how.between_sites:
            both_ways(how.topology, "training between sites")
            if type(rule).link_lost is Rule.link_lost:
                raise ValueError(
                    f"{name} does not say what a lost link means, and between sites links break; "
                    "give it a link_lost, or run it in a simulation or over torch.distributed"
                )
        if not rule.directed:
            both_ways(how.topology, name)
        if how.chebyshev and "chebyshev" in rule.refuses:
            raise ValueError(f"{name} cannot take chebyshev; turn it off")
        super().__init__(how, algorithms.resolve("dgd"), repr(rule), kind)

    def check(self, group: Group) -> None:
        if group["prox"] is not None and "prox" in self.rule.refuses and not group.get("private"):
            raise ValueError(f"{self.name} cannot take a prox; use weight_decay, or nids")
        super().check(group)

    def agent_copies(self, group: Group) -> float:
        return 6  # a guess, since a rule's state and temporaries are its own affair

    def link_copies(self) -> int:
        """Each of a link's two arcs holds what was told and heard, and as much on its way."""
        return (4 if self.links.directed else 8) * (2 if self.bits else 1)
