"""A rule's step, and its state."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.federation.transport import Traffic
from decentral_torch.gossip.arcs import Arcs
from decentral_torch.step.gossiping import Step
from decentral_torch.step.groups import is_proximal
from decentral_torch.step.own_optimizers import AnyOptimizerStepper
from decentral_torch.step.rules.agents import FlatAgents, Memory
from decentral_torch.step.rules.scheme import RuleScheme


class RuleStepper(AnyOptimizerStepper[None]):
    method: RuleScheme

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_arcs"}

    @cached_property
    def _arcs(self) -> Arcs:
        return Arcs(self.method.links, self.transport, self.method.bits)

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        parts = saved.get("rule") or [Memory([], {}, {}, {})._asdict()]
        tables = [
            {name: torch.cat([part[key][name].cpu() for part in parts]) for name in parts[0][key]}
            for key in Memory._fields[1:]
        ]
        self._memory = Memory(list(parts[0]["trained"]), *tables)
        super().restart(steps, traffic, saved)

    def extras(self) -> dict[str, Any]:
        return super().extras() | {"rule": list(self._by_agent())}

    def _by_agent(self) -> Iterator[dict[str, Any]]:
        """Each one's rows, so that any number of processes can take them up."""
        memory, arcs = self._memory, self._arcs
        for agent in range(len(self.transport.agents)):
            told = slice(*np.searchsorted(arcs.tellers, [agent, agent + 1]))
            heard = slice(*np.searchsorted(arcs.owners, [agent, agent + 1]))
            own = slice(agent, agent + 1)
            yield {
                "trained": memory.trained,
                "state": {k: v[own if self._is_own(v) else heard] for k, v in memory.state.items()},
                "heard": {key: rows[heard] for key, rows in memory.heard.items()},
                "told": {key: rows[told] for key, rows in memory.told.items()},
            }

    def _is_own(self, rows: Tensor) -> bool:
        """Or else it has one for each link. If there are as many of both, each agent has one."""
        return len(rows) == len(self.transport.agents)

    def _settle(self, step: Step) -> None:
        self._count_updates(step)

    def _update(self, step: Step, settled: None, broken: list[int]) -> None:
        if self.layout.sent:
            self._follow_the_rule(step, broken)
        self.transport.end()
        self._step_private(step)

    def _follow_the_rule(self, step: Step, broken: list[int]) -> None:
        rule, arcs = self.method.rule, self._arcs
        place = self.method, self.transport.agents, self.steps
        agents = FlatAgents(step, self.layout, arcs, self._shared, *place)
        if agents.trained != self._memory.trained:
            self._memory = Memory(agents.trained, self._checked(rule.start(agents)), {}, {})
        agents.recall(self._memory)
        if leaving := list(self.method.faults.leaving(self.steps)):
            ends = np.stack([arcs.owners + self.transport.agents.start, arcs.neighbours])
            for link in np.flatnonzero(np.isin(ends, leaving).any(0)).tolist():
                rule.link_lost(agents, link)
        for link in broken:
            agents.forget(link)
            rule.link_lost(agents, link)

        resting = list(self._resting(agents.state, step.asleep))
        x = rule.step(agents)
        state = self._checked(agents.state)
        agents.write(x)
        for name, rows, before in resting:
            if name in state:
                state[name] = state[name].index_put((rows,), before)
        self._memory = self._memory._replace(state=state)
        if not agents.has_descended:
            self._note_what_was_ignored(step)

    def _resting(self, state: dict[str, Tensor], asleep: list[int]) -> Iterator[tuple[Any, ...]]:
        for name, tensor in state.items() if asleep else ():
            links = np.flatnonzero(np.isin(self._arcs.owners, asleep))
            rows = torch.tensor(asleep if self._is_own(tensor) else links, device=tensor.device)
            yield name, rows, tensor[rows]

    def _checked(self, state: Any) -> dict[str, Tensor]:
        name, counts = self.method.name, (len(self.transport.agents), len(self._arcs.owners))
        if not isinstance(state, dict):
            raise TypeError(f"{name}'s state must be a dict of tensors, got {type(state).__name__}")
        for key, value in state.items():
            if not (isinstance(value, Tensor) and value.ndim and len(value) in counts):
                found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(
                    f"{name}'s state {key!r} must be a tensor with a row for each agent "
                    f"({counts[0]}) or for each link ({counts[1]}), got {found}"
                )
        return state

    def _note_what_was_ignored(self, step: Step) -> None:
        method = self.method
        groups = [step.groups[block.group] for block in self.layout.sent]
        fault = f"{method.name} took a step without agents.descend, and only that applies"
        if any(map(is_proximal, groups)):
            raise ValueError(f"{fault} a prox or weight decay; call it, or leave those out")
        if method.kind.is_scaled or any(group["momentum"] for group in groups):
            warnings.warn(f"{fault} {method.kind.name} and its momentum", stacklevel=1)
