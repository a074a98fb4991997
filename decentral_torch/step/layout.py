"""Keeps the param groups, the state and the blocks true to whatever the models now hold."""

import zlib
from collections.abc import MutableMapping
from typing import Any

from torch import Tensor

from decentral_torch.agents.block import ParameterBlock
from decentral_torch.agents.store import AgentStore
from decentral_torch.checks import listing
from decentral_torch.step import groups as grouping
from decentral_torch.step.inner import Group
from decentral_torch.step.state import BlockState, Matrices, State, counters_of

States = MutableMapping[Tensor, State]  # ``optimizer.state``


class Layout:
    def __init__(self, store: AgentStore) -> None:
        self.store = store
        self.key_of: dict[str, Tensor] = {}  # the state is keyed by the first agent's parameters
        self.link_states: dict[str, State] = {}  # by name, with a row for each of our links
        self.label = ""  # equal in processes whose messages fit together
        self._version = -1
        self._blocks: list[BlockState] = []
        self.sent: list[BlockState] = []  # those of them that are not private
        self._made_for: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_version": -1, "_blocks": [], "sent": [], "_made_for": None}

    def forget(self) -> None:
        """The groups or the state were replaced."""
        self._version = -1
        self._made_for = None

    def follow_models(self, groups: list[Group], states: States, trusting: bool = False) -> None:
        self.store.refresh(trusting=trusting)
        if self._version != self.store.version:
            grouping.fill(groups, self.store.columns)
            kept = {name: states.pop(p) for name, p in self.key_of.items() if p in states}
            self.key_of = {name: column[0] for name, column in self.store.columns.items()}
            states.update({self.key_of[n]: kept[n] for n in kept if n in self.key_of})
            self._version = self.store.version

    def blocks(
        self, groups: list[Group], states: States, held: int, width: int
    ) -> list[BlockState]:
        """The state of each block that this step updates, with rows for ``held`` links."""

        def make(block: ParameterBlock, group: int) -> BlockState:
            per_link = [self.link_states.setdefault(name, {}) for name in block.names]
            links = Matrices(block, per_link, held)
            return BlockState(block, group, entries(block.names), links, width)

        def entries(names: list[str]) -> list[State]:
            return [states[self.key_of[name]] for name in names]

        self.follow_models(groups, states, trusting=True)
        if partly := self.store.partly_frozen:
            raise ValueError(
                f"the models differ: only some have {listing(partly)} frozen; "
                "freeze and unfreeze in every agent at the same step"
            )
        active = self.store.active()
        private = [bool(group.get("private")) for group in groups]
        same = self._made_for == (self.store.version, active, private)
        if same and all(b.agents.is_current(entries(b.block.names)) for b in self._blocks):
            return self._blocks
        # Parameters that began training at different steps count differently, so stay apart.
        group_of = {name: i for i, group in enumerate(groups) for name in group["names"]}
        counters = {name: counters_of(states.get(self.key_of[name], {})) for name in active}
        self.store.arrange({n: (group_of[n], *sorted(counters[n].items())) for n in active})
        self._version = self.store.version
        self._made_for = (self.store.version, active, private)
        alive = [b for b in self._blocks if b.block in self.store.blocks]
        kept = {(b.block, b.group): b for b in alive if b.agents.is_current(entries(b.block.names))}
        places = [(b, group_of[b.names[0]]) for b in self.store.blocks if b.names[0] in counters]
        self._blocks = [kept.get((block, group)) or make(block, group) for block, group in places]
        self.sent = [b for b in self._blocks if not private[b.group]]
        sent = [b.block.arrangement for b in self.sent]
        self.label = f"{sum(map(len, sent))} tensors, checksum {zlib.crc32(str(sent).encode()):08x}"
        return self._blocks
