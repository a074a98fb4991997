"""What stays fixed under gossip: the algorithm, the graph and the inner optimizer."""

from typing import Any, NamedTuple

from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import unknown, whole
from decentral_torch.faults import Faults
from decentral_torch.federation.transport import PARAMETERS
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.gossip.presence import FaultSchedule
from decentral_torch.gossip.quantiser import BITS
from decentral_torch.step import groups
from decentral_torch.step.base import Scheme
from decentral_torch.step.inner import Group, rule_for
from decentral_torch.step.plan import ExchangePlan
from decentral_torch.step.stability import check_robust, check_stable, cycle_gain
from decentral_torch.topology import Topology, both_ways
from decentral_torch.topology.links import Links


class Exchanging(NamedTuple):
    """The optimizer's arguments that say how neighbours talk."""

    topology: Topology
    rounds: int
    chebyshev: bool
    local_steps: int
    compression: str | None
    faults: Faults | None
    between_sites: bool
    fused: bool


class NeighbourScheme(Scheme):
    """For any method in which agents exchange with their neighbours."""

    sends = PARAMETERS

    def __init__(self, how: Exchanging, mixes_as: Algorithm, name: str, inner: Any) -> None:
        super().__init__(how.topology, how.between_sites)
        compression = how.compression
        self.local_steps = whole("local_steps", how.local_steps)
        if compression == "int16":
            raise ValueError("int16 is for the algorithm summed; gossip takes int8 or int4")
        if compression not in (None, *BITS):
            raise unknown("compression", compression, [*BITS, None])
        self.bits = BITS[compression] if compression else None
        self.mixing = Mixing(how.topology, mixes_as, how.rounds, how.chebyshev, bits=self.bits)
        self.faults = FaultSchedule(self.links, how.faults)
        if how.between_sites and self.faults.any:
            raise ValueError("faults are simulated, and sites have real ones; leave faults out")
        suits_the_kernel = bool(self.bits) or not _dense(self.links)
        self.fuses = how.fused and suits_the_kernel and not self.faults.liars
        self.settings = {
            "the graph": self.links.summary,
            "algorithm": name,
            "rounds": str(self.mixing.rounds),
            "chebyshev": str(self.mixing.chebyshev),
            "local_steps": str(self.local_steps),
            "optimizer_class": inner.__name__,
            **({"compression": compression} if compression else {}),
            **({"faults": repr(how.faults)} if self.faults.any else {}),
        }

    def exchanges_after(self, steps: int) -> bool:
        """Whether the step that follows so many gossips."""
        return (steps + 1) % self.local_steps == 0


class GossipScheme(NeighbourScheme):
    """For the ABC update."""

    def __init__(self, how: Exchanging, algorithm: Algorithm, optimizer_class: Any) -> None:
        both_ways(how.topology, algorithm.name.replace("custom", "this algorithm"))
        self.rule = rule_for(optimizer_class)
        super().__init__(how, algorithm, algorithm.summary, optimizer_class)
        self.plan = ExchangePlan(algorithm, self.local_steps)
        self.is_steady = self.links.period == 1 and not self.faults.any
        if how.between_sites and algorithm.summary not in ("nids", "dgd"):
            raise ValueError(
                f"{algorithm.name} cannot undo a broken link's share of its dual; between sites "
                "use nids or tracked, or dgd as a baseline"
            )
        check_robust(algorithm, bool(self.bits), self.links.period > 1 or self.faults.interrupts)
        if self.links.period == 1:
            check_stable(algorithm, self.mixing)
        # The share of a step's disagreement that the dual takes in.
        self.dual_gain = self.faults.share_up / self.local_steps
        if self.plan.has_dual:
            self.dual_gain *= cycle_gain(algorithm, self.links, self.mixing)
        self.fuses &= self.plan.mixes_once

    def check(self, group: Group) -> None:
        self.rule.check(group)
        groups.check(group, self.rule.adaptive)

    def agent_copies(self, group: Group) -> float:
        return len(self.rule.tensors(group)) + self.plan.has_dual

    def link_copies(self) -> int:
        uses = bool(self.bits) + self.between_sites  # references, and shares of the dual
        return uses and uses * (self.plan.most_vectors() + self.rule.adaptive)


def _dense(links: Links) -> bool:
    """Whether one matrix product mixes faster than a pass for each neighbour."""
    degree = max(phase.nnz for phase in links.phases) / links.agents
    return degree > max(32, links.agents / 4)
