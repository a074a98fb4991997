"""Finding this optimizer's peers in other processes, and checking that they match it."""

from typing import Any

import torch.distributed as dist

from decentral_torch.agents.store import AgentStore
from decentral_torch.agents.structure import describe
from decentral_torch.gossip.peers import Peers, in_group
from decentral_torch.step.inner import Group
from decentral_torch.step.method import Method
from decentral_torch.step.state_dict import pack_group


def meet(
    method: Method,
    store: AgentStore,
    groups: list[Group],
    process_group: Any,
    timeout: float | None,
) -> Peers | None:
    """``None`` where this process holds every agent."""
    held, agents = len(store.models), method.agents
    spread = in_group() and (held != agents or process_group is not None)
    if spread and dist.get_world_size(process_group) != 1:
        peers = Peers(process_group, store.blocks[0].values.device, timeout)
        settings = {**method.settings, **describe(store.models[0])}
        settings["the order of parameters"] = str(list(store.columns))
        for i, group in enumerate(groups):
            settings |= {f"{k} of param group {i}": str(v) for k, v in pack_group(group).items()}
        peers.agree(settings, held, agents)
        return peers
    if held != agents:
        raise ValueError(
            f"got {held} models for a topology of {agents} agents; pass one for each, as in "
            f"Replicas(model, {agents}), or initialise torch.distributed to spread them out"
        )
    return None
