"""Train PyTorch models across peers with no server."""

from decentral_torch import algorithms, aliases, prox, theory
from decentral_torch.algorithms import Algorithm
from decentral_torch.faults import Faults
from decentral_torch.gossip.peers import PeerError, local_agents
from decentral_torch.optimizer import DecentralizedOptimizer
from decentral_torch.replicas import Replicas
from decentral_torch.sites import Sites
from decentral_torch.topology import Topology

aliases.register()

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "DecentralizedOptimizer",
    "Faults",
    "PeerError",
    "Replicas",
    "Sites",
    "Topology",
    "algorithms",
    "local_agents",
    "prox",
    "theory",
]
