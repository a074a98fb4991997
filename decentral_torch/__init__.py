"""Train PyTorch models across peers with no server."""

from typing import TYPE_CHECKING

from decentral_torch import lazy
from decentral_torch.compat import aliases

if TYPE_CHECKING:
    from decentral_torch import (
        algorithms,
        disclosure,
        federation,
        fits,
        prox,
        rules,
        study,
        tables,
        theory,
    )
    from decentral_torch.algorithms import Algorithm
    from decentral_torch.faults import Faults
    from decentral_torch.federation import PeerError, Sites, local_agents
    from decentral_torch.muon import Muon
    from decentral_torch.optimizer import DecentralizedOptimizer
    from decentral_torch.privacy.privacy import Privacy
    from decentral_torch.replicas import Replicas
    from decentral_torch.rules import Rule
    from decentral_torch.scripts.run import Run, federate
    from decentral_torch.topology import Topology
else:
    _HOMES = dict.fromkeys(("PeerError", "Sites", "local_agents"), "federation")
    _HOMES |= {"Algorithm": "algorithms", "DecentralizedOptimizer": "optimizer"}
    _HOMES |= {"Faults": "faults", "Muon": "muon", "Replicas": "replicas", "Topology": "topology"}
    _HOMES |= {"Privacy": "privacy.privacy", "Rule": "rules"}
    _HOMES |= {"Run": "scripts.run", "federate": "scripts.run"}
    __getattr__ = lazy.names(__name__, _HOMES)

aliases.register()

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "DecentralizedOptimizer",
    "Faults",
    "Muon",
    "PeerError",
    "Privacy",
    "Replicas",
    "Rule",
    "Run",
    "Sites",
    "Topology",
    "algorithms",
    "disclosure",
    "federate",
    "federation",
    "fits",
    "local_agents",
    "prox",
    "rules",
    "study",
    "tables",
    "theory",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
