"""What stays fixed for an optimizer's life: the algorithm, the graph and the inner optimizer."""

from typing import Any

from decentral_torch.algorithms import Algorithm
from decentral_torch.checks import whole
from decentral_torch.gossip.mixing import Mixing
from decentral_torch.step.inner import rule_for
from decentral_torch.step.plan import ExchangePlan, check_stable
from decentral_torch.topology import Topology


class Method:
    def __init__(
        self,
        topology: Topology,
        algorithm: Algorithm,
        rounds: int,
        chebyshev: bool,
        local_steps: int,
        optimizer_class: Any,
    ) -> None:
        self.links, self.agents = topology.links, topology.num_agents
        self.local_steps = whole("local_steps", local_steps)
        self.plan = ExchangePlan(algorithm, self.local_steps)
        self.mixing = Mixing(topology, algorithm, rounds, chebyshev)
        check_stable(algorithm, self.mixing)
        self.rule = rule_for(optimizer_class)
        # Equal for optimizers that can take each other's state, or be each other's peers.
        self.settings = {
            "the graph": topology.links.summary,
            "algorithm": algorithm.summary,
            "rounds": str(self.mixing.rounds),
            "chebyshev": str(self.mixing.chebyshev),
            "local_steps": str(self.local_steps),
            "optimizer_class": optimizer_class.__name__,
        }

    def exchanges_after(self, steps: int) -> bool:
        """Whether the step that follows so many gossips."""
        return (steps + 1) % self.local_steps == 0
