"""What stays fixed under gossip: the algorithm, the graph and the inner optimizer."""

from typing import Any

from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import unknown, whole
from decentral_torch.faults import Faults
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.presence import FaultSchedule
from decentral_torch.gossip.quantiser import BITS
from decentral_torch.step import groups
from decentral_torch.step.base import Scheme
from decentral_torch.step.inner import Group, rule_for
from decentral_torch.step.plan import ExchangePlan
from decentral_torch.step.stability import check_robust, check_stable, cycle_gain
from decentral_torch.topology import Topology
from decentral_torch.topology.links import Links


class GossipScheme(Scheme):
    def __init__(
        self,
        topology: Topology,
        algorithm: Algorithm,
        rounds: int,
        chebyshev: bool,
        local_steps: int,
        optimizer_class: Any,
        compression: str | None,
        faults: Faults | None,
        between_sites: bool,
        fused: bool,
    ) -> None:
        super().__init__(topology, between_sites)
        self.local_steps = whole("local_steps", local_steps)
        self.plan = ExchangePlan(algorithm, self.local_steps)
        if compression == "int16":
            raise ValueError("int16 is for the algorithm summed; gossip takes int8 or int4")
        if compression not in (None, *BITS):
            raise unknown("compression", compression, [*BITS, None])
        self.bits = BITS[compression] if compression else None
        self.mixing = Mixing(topology, algorithm, rounds, chebyshev, bits=self.bits)
        self.faults = FaultSchedule(self.links, faults)
        self.is_steady = self.links.period == 1 and not self.faults.any
        if between_sites and self.faults.any:
            raise ValueError("faults are simulated, and sites have real ones; leave faults out")
        if between_sites and algorithm.summary not in ("nids", "dgd"):
            raise ValueError(
                f"{algorithm.name} cannot undo a broken link's share of its dual; between sites "
                "use nids, or dgd as a baseline"
            )
        check_robust(algorithm, bool(self.bits), not self.is_steady)
        if self.links.period == 1:
            check_stable(algorithm, self.mixing)
        # The share of a step's disagreement that the dual takes in.
        self.dual_gain = self.faults.share_up / self.local_steps
        if self.plan.has_dual:
            self.dual_gain *= cycle_gain(algorithm, self.links, self.mixing)
        self.rule = rule_for(optimizer_class)
        self.fuses = fused and self.plan.mixes_once and (bool(self.bits) or not _dense(self.links))
        self.settings = {
            "the graph": topology.links.summary,
            "algorithm": algorithm.summary,
            "rounds": str(self.mixing.rounds),
            "chebyshev": str(self.mixing.chebyshev),
            "local_steps": str(self.local_steps),
            "optimizer_class": optimizer_class.__name__,
            **({"compression": compression} if compression else {}),
            **({"faults": repr(faults)} if self.faults.any else {}),
        }

    def check(self, group: Group) -> None:
        self.rule.check(group)
        groups.check(group, self.rule.adaptive)

    def agent_copies(self, group: Group) -> float:
        return len(self.rule.tensors(group)) + self.plan.has_dual

    def link_copies(self) -> int:
        uses = bool(self.bits) + self.between_sites  # references, and shares of the dual
        return uses and uses * (self.plan.most_vectors() + self.rule.adaptive)

    def exchanges_after(self, steps: int) -> bool:
        """Whether the step that follows so many gossips."""
        return (steps + 1) % self.local_steps == 0


def _dense(links: Links) -> bool:
    """Whether one matrix product mixes faster than a pass for each neighbour."""
    degree = max(phase.nnz for phase in links.phases) / links.agents
    return degree > max(32, links.agents / 4)
