"""What gossip and sums have in common, as the optimizer sees them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from decentral_torch.federation.base import Federation
from decentral_torch.federation.transport import Traffic, Transport
from decentral_torch.gossip.presence import Presence
from decentral_torch.memory import keep_freed_memory
from decentral_torch.step.carried import Carried
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.noised import Noised
from decentral_torch.step.state import BlockState
from decentral_torch.topology import Topology


class Scales(NamedTuple):
    grad: float = 1.0  # what a GradScaler multiplied the gradients by
    penalty: float = 1.0  # on G, where the agents that are left weigh less than all did
    overflowed: bool = False  # as the GradScaler found
    noised: Noised | None = None  # under privacy, what writes the gradients
    weight: float | None = None  # of this process's agents in a sum, where they differ


class Scheme(ABC):
    """What stays fixed for an optimizer's life."""

    settings: dict[str, str]  # equal for optimizers that can share a state, or be peers
    balances = False
    searches = False  # a step evaluates the closure itself, as often as it needs

    def __init__(self, topology: Topology, between_sites: bool) -> None:
        self.topology = topology
        self.between_sites = between_sites
        self.links = topology.links
        self.agents = topology.num_agents

    @abstractmethod
    def check(self, group: Group) -> None:
        """Refuse the settings with which it could not reach the optimum."""

    @abstractmethod
    def agent_copies(self, group: Group) -> float:
        """How many times the parameters' size its state takes, for each agent."""

    def link_copies(self) -> int:
        return 0


class Stepping(ABC):
    method: Scheme
    steps: int
    traffic: Traffic
    presence: Presence
    version = 1  # of its state dict
    torn = False
    fused = False  # whether a kernel made all of the last step
    carried: Carried | None = None
    is_watched = False  # whether the loop has asked for ``steps``
    has_rejoined = False

    def __init__(self, layout: Layout, federation: Federation, transport: Transport) -> None:
        self.layout = layout
        self.federation = federation
        self.transport = transport
        keep_freed_memory()

    @property
    def held(self) -> np.ndarray:
        """The links for which it keeps state."""
        return np.zeros(0, int)

    @property
    def left_out(self) -> frozenset[int]:
        """The agents that are no part of the average model."""
        return self.presence.away

    @abstractmethod
    def blocks(self, groups: list[Group], states: States) -> list[BlockState]: ...

    @abstractmethod
    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        """``saved`` has what ``extras`` gave, if anything."""

    @abstractmethod
    def step(self, groups: list[Group], states: States, scales: Scales, closure: Any) -> None:
        """Only a scheme that ``searches`` is given the ``closure``."""

    def backward_and_step(
        self, loss: Tensor, step: Callable[[], Any], groups: list[Group], states: States
    ) -> None:
        """``step`` is the optimizer's."""
        loss.backward()
        step()

    def batch_size(self, usual: int) -> int:
        return usual

    @property
    def warnings(self) -> list[str]:
        return []

    def extras(self) -> dict[str, Any]:
        """For the state dict, beyond ``optimizer.state``."""
        return {}

    def rejoin(self, wait: float | None = None) -> None:
        federation = self.federation
        self.has_rejoined = True
        if federation.lossy:
            self.transport.rejoin(self, wait)
        elif federation.size > 1:
            first = self.common_state() if federation.leads else None
            state = federation.deal(lambda rank: first)
            if not federation.leads:
                self.take_state(state)

    def common_state(self) -> Any:
        """What a member that is behind needs. Private parameters are no part of it."""
        if self.carried:
            self.carried.blocks(self)
        model: dict[str, Any] = {}
        for block in self.layout.sent:
            block.read_parameters()
            model |= {name: rows[0] for name, rows in block.block.split(block.x).items()}
        state = {"steps": self.steps, "label": self.layout.label, "model": model}
        return state | {"carried": self.carried and self.carried.state()}

    def take_state(self, state: Any) -> None:
        if self.carried:
            self.carried.load(state["carried"])  # it may change what trains
            self.carried.blocks(self)
        if state["label"] != self.layout.label:
            raise RuntimeError("the sites disagree on which parameters train")
        for block in self.layout.sent:
            for name, rows in block.block.split(block.x).items():
                rows.copy_(state["model"][name])
            block.write_parameters()
        self.steps = int(state["steps"])

    def arrive(self) -> None:  # noqa: B027
        """The loop has come to a call."""
