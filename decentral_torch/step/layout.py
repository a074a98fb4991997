"""Keeps the param groups, the state and the blocks true to whatever the models now hold."""

from collections.abc import MutableMapping
from typing import Any

from torch import Tensor

from decentral_torch.agents.store import AgentStore
from decentral_torch.step import groups as grouping
from decentral_torch.step.inner import Group
from decentral_torch.step.state import BlockState, State, counters_of

States = MutableMapping[Tensor, State]  # ``optimizer.state``


class Layout:
    def __init__(self, store: AgentStore) -> None:
        self.store = store
        self.key_of: dict[str, Tensor] = {}  # the state is keyed by the first agent's parameters
        self.label = ""  # equal in processes whose messages fit together
        self._version = -1
        self._blocks: list[BlockState] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_version": -1, "_blocks": []}

    def forget(self) -> None:
        """The groups or the state were replaced."""
        self._version = -1

    def follow_models(self, groups: list[Group], states: States) -> None:
        self.store.refresh()
        if self._version != self.store.version:
            grouping.fill(groups, self.store.columns)
            kept = {name: states.pop(p) for name, p in self.key_of.items() if p in states}
            self.key_of = {name: column[0] for name, column in self.store.columns.items()}
            states.update({self.key_of[n]: kept[n] for n in kept if n in self.key_of})
            self._version, self._blocks = self.store.version, []

    def blocks(self, groups: list[Group], states: States, width: int) -> list[BlockState]:
        """The state of each block that this step updates, in slices of that width."""

        def entries(names: list[str]) -> list[State]:
            return [states[self.key_of[name]] for name in names]

        self.follow_models(groups, states)
        if self._blocks and all(b.is_current(entries(b.block.names)) for b in self._blocks):
            return self._blocks
        # Parameters that began training at different steps count differently, so stay apart.
        owners: dict[str, Any] = {
            name: (i, *sorted(counters_of(states.get(self.key_of[name], {})).items()))
            for i, group in enumerate(groups)
            for name in group["names"]
        }
        self.store.arrange(owners)
        self._version = self.store.version
        self._blocks = [
            BlockState(block, owners[block.names[0]][0], entries(block.names), width)
            for block in self.store.blocks
            if block.trainable
        ]
        self.label = str([(b.block.names, b.x.shape[1]) for b in self._blocks])
        return self._blocks
