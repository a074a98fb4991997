"""``algorithm=auto``: gossip or sums."""

import logging

from decentral_torch import Faults, Topology
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)


def choose(settings: Settings, topology: Topology, faults: Faults, are_sites: bool) -> str | None:
    """Its name; ``None`` where the config has a ``_target_``."""
    name, why = choice(settings, topology, faults, are_sites)
    if why:
        log.info("algorithm=auto chose %s, as %s", name, why)
    return name


def choice(
    settings: Settings, topology: Topology, faults: Faults, are_sites: bool
) -> tuple[str | None, str]:
    """With the reason, if there was a choice."""
    config = settings.config
    if (name := config["algorithm"].get("name")) != "auto":
        return None if "_target_" in config["algorithm"] else str(name), ""
    of_gossip = {
        "rounds": config["rounds"] is not None,
        "chebyshev": config["chebyshev"] is not None,
        "local_steps": settings.local_steps > 1,
        "lr=auto": settings.lr is None,
        "compression=int4": settings.compression == "int4",
        "faults": faults.any,
        "a changing graph": topology.period > 1,
    }
    if found := next(filter(of_gossip.get, of_gossip), None):
        name, why = "nids", f"{found} is for gossip"
        why += "; so neighbours see each site's steps" * are_sites
        why += "; so each agent adds all the noise" * bool(settings.privacy)
    elif are_sites:
        name, why = "summed", "sites then see only the totals of their steps"
    elif settings.privacy:
        name, why = "summed", "the agents can then share the noise"
    elif not settings.can_gossip:
        name, why = "summed", "gossip cannot take this optimizer or compression"
    else:
        name, why = "nids", "the agents are not separate sites"
    return name, why
