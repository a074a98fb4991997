"""What ``optimizer.step()`` does in a federated script: on sums, under FedAvg, and under gossip."""

from typing import Any

from decentral_torch.scripts.updates.averaged import CHANGE, AveragedUpdate
from decentral_torch.scripts.updates.base import Parts, Update
from decentral_torch.scripts.updates.gossip import GossipUpdate
from decentral_torch.scripts.updates.summed import SummedUpdate

__all__ = ["CHANGE", "Parts", "Update", "update_for"]


def update_for(parts: Parts, **place: Any) -> Update:
    options = parts.options
    if options.averages:
        return AveragedUpdate(parts, **place)
    return SummedUpdate(parts, **place) if options.is_on_sums else GossipUpdate(parts, **place)
