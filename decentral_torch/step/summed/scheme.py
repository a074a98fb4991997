"""What stays fixed under sums: the words, and the inner optimizer."""

from typing import Any

from decentral_torch.checks import unknown
from decentral_torch.faults import Faults
from decentral_torch.gossip.presence import FaultSchedule
from decentral_torch.step.base import Scheme
from decentral_torch.step.inner import Group
from decentral_torch.step.summed.inner_optimizer import InnerClass
from decentral_torch.topology import Topology, both_ways

_BITS = {None: None, "int16": 16, "int8": 8}


class SummedScheme(Scheme):
    faults: FaultSchedule | None = None  # where some agents lie

    def __init__(
        self,
        topology: Topology,
        kind: InnerClass,
        compression: Any,
        faults: Faults | None,
        between_sites: bool,
        fused: bool,
    ) -> None:
        super().__init__(both_ways(topology, "a sum"), between_sites)
        if compression not in list(_BITS):
            raise unknown("compression for the algorithm summed", compression, _BITS)
        if compression and kind.searches:
            raise ValueError(f"{kind.name}'s search needs exact gradients; leave compression out")
        self.kind = kind
        self.bits = _BITS[compression]
        self.fuses = fused
        self.searches = kind.searches
        self.settings = {"the graph": self.links.summary, "algorithm": "summed"}
        self.settings |= {"optimizer_class": kind.name}
        self.settings |= {"compression": compression} if compression else {}
        if faults and faults.liars:
            if between_sites:
                raise ValueError("faults are simulated, and sites have real ones; leave faults out")
            self.faults = FaultSchedule(self.links, faults)
            self.settings["faults"] = repr(faults)

    def check(self, group: Group) -> None:
        self.kind.check(group)

    def agent_copies(self, group: Group) -> float:
        """The rounding errors; and in each process one inner state, and the means."""
        moments = 2 if self.kind.is_scaled else int(bool(group["momentum"]))
        if not self.between_sites:
            return bool(self.bits) + (moments + 1) / self.agents
        # The last total, our tally, and two neighbours' parts that have yet to be added to it.
        messages = 4 * (self.bits or 32) / 32
        handed_on = 1 + moments  # to a site that returns
        kept_by_the_allocator = 1
        return bool(self.bits) + moments + 1 + messages + handed_on + kept_by_the_allocator


def refuse_gossips(rounds: Any, chebyshev: Any, local_steps: Any, faults: Any) -> None:
    given = {"rounds": rounds != 1, "chebyshev": chebyshev, "local_steps": local_steps != 1}
    given["faults"] = faults is not None and (not isinstance(faults, Faults) or faults.interrupts)
    if found := [name for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"{found[0]} is a setting of gossip, and summed makes one exact sum in each step; "
            "leave it out, or use nids"
        )
