"""Who else there is, and the only ways to reach them.

Nothing leaves a process but through a ``Federation``'s ``agree``, ``announce``, ``share``,
``gather``, ``total`` and ``add``, the ``Transport`` that it lends to an optimizer, and its crew's
``collect`` and ``deal``. Whoever calls one of them declares what it sends, as an ``Outgoing``.
"""

from decentral_torch.federation.base import (
    CutOff,
    Federation,
    FellBehind,
    PeerError,
    Refusal,
    Unfinished,
)
from decentral_torch.federation.outgoing import Outgoing
from decentral_torch.federation.policy import Forbidden, Policy
from decentral_torch.federation.processes import Processes, local_agents
from decentral_torch.federation.sites.sites import Sites

__all__ = [
    "CutOff",
    "Federation",
    "FellBehind",
    "Forbidden",
    "Outgoing",
    "PeerError",
    "Policy",
    "Processes",
    "Refusal",
    "Sites",
    "Unfinished",
    "local_agents",
]
