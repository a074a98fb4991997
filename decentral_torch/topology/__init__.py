"""Who talks to whom, and with what weight."""

from decentral_torch.topology.topology import Topology, as_topology, both_ways

__all__ = ["Topology", "as_topology", "both_ways"]
