"""BatchNorm's statistics in a sum. Every agent gets their means."""

import torch
from torch import Tensor

from decentral_torch.agents.store import AgentStore
from decentral_torch.naming import statistics
from decentral_torch.step.summed.passes import Numbers


class Statistics:
    """``means`` are those of the last sum. The buffers may hold an agent's own batch by now."""

    def __init__(self, store: AgentStore) -> None:
        self._store = store
        self.private: set[str] = set()  # parameters' names
        self.means: dict[str, Tensor] = {}

    def numbers(self, weight: float) -> dict[str, Numbers]:
        stacked = self._stacked(whole=False).items()
        return {name: Numbers(rows.flatten(1), weight, is_exact=True) for name, rows in stacked}

    def batches(self) -> dict[str, Tensor]:
        """How many each layer has seen, over our agents."""
        return {name: n.sum().cpu().double() for name, n in self._stacked(whole=True).items()}

    def put_back(self) -> None:
        for name, mean in self.means.items():
            for buffer in (model.get_buffer(name) for model in self._store.models):
                buffer.data.copy_(mean.view_as(buffer))

    def _stacked(self, whole: bool) -> dict[str, Tensor]:
        models = self._store.models
        found = statistics(models[0], self.private)
        names = [name for name, buffer in found.items() if buffer.is_floating_point() != whole]
        return {name: torch.stack([model.get_buffer(name) for model in models]) for name in names}
