"""What a rule is handed: the shared parameters as one matrix, its exchanges, and its optimizer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.gossip.arcs import Arcs, Delivery
from decentral_torch.rules import Agents
from decentral_torch.step.gossiping import Step
from decentral_torch.step.layout import Layout
from decentral_torch.step.own_optimizers import OwnOptimizers
from decentral_torch.step.rules.scheme import RuleScheme
from decentral_torch.step.screen import screen_outgoing
from decentral_torch.step.state import BlockState


class Memory(NamedTuple):
    """What lasts from step to step."""

    trained: list[str]  # the parameters that ``x`` was made of
    state: dict[str, Tensor]
    # Under compression, each arc's estimate of each vector of a step.
    heard: dict[str, Tensor]
    told: dict[str, Tensor]


class FlatAgents(Agents):
    """The entries go by the parameters' names, so they do not depend on the blocks."""

    def __init__(
        self,
        step: Step,
        layout: Layout,
        arcs: Arcs,
        optimizers: OwnOptimizers,
        method: RuleScheme,
        agents: range,
        steps: int,
    ) -> None:
        self._step = step
        self._blocks = blocks = layout.sent
        self._arcs = arcs
        self._optimizers = optimizers
        self._method = method
        self._agents = agents
        self._lies = method.faults.lies(agents, steps)
        self._vectors = 0  # that were sent in this step
        self._exchanges = 0
        self._memory = Memory([], {}, {}, {})
        self.has_descended = False
        shared = {name for block in blocks for name in block.block.names}
        self.trained = [name for name in layout.store.columns if name in shared]
        self._parameters = self._views({block: block.x for block in blocks})
        self.x = self._flat(self._parameters)
        gradients = self._views({block: block.block.grads for block in blocks})
        self.gradient = self._flat(gradients).to(self.x.dtype).div_(step.scales.grad)
        self.state = {}
        self.steps = steps
        self.rounds = method.mixing.rounds
        self.owners = torch.from_numpy(arcs.owners).to(self.x.device)
        self.weights = self.x.new_zeros(len(self.owners), 1)
        rates = {n: float(step.groups[b.group]["lr"]) for b in blocks for n in b.block.names}
        self.lr = rates[self.trained[0]]
        if len(set(rates.values())) > 1:
            pairs = zip(self.trained, self._parameters, strict=True)
            self.lr = torch.cat([self.x.new_full([p[0].numel()], rates[n]) for n, p in pairs])

    def recall(self, memory: Memory) -> None:
        for table in memory[1:]:
            table.update({key: rows.to(self.x.device) for key, rows in table.items()})
        self._memory = memory
        self.state = memory.state

    def forget(self, link: int) -> None:
        for rows in (*self._memory.heard.values(), *self._memory.told.values()):
            rows[link] = 0

    def write(self, x: Any) -> None:
        self._spread(x, self._parameters, f"what {self._method.name}.step returns")

    def descend(self, x: Tensor, gradient: Tensor) -> Tensor:
        matrices = {block: torch.empty_like(block.x) for block in self._blocks}
        self._spread(x, self._parameters, "descend's x")
        self._spread(gradient, self._views(matrices), "descend's gradient")
        self._optimizers.step(self._step, matrices)
        self.has_descended = True
        return self._flat(self._parameters)

    def mix(self, *tensors: Tensor) -> Any:
        mixing = self._method.mixing
        values, keys = list(tensors), self._keys(tensors)
        earlier = values
        for index, weight in enumerate([1.0, *mixing.extrapolations()]):
            phase, deliveries = self._round(values, keys, index)
            fresh = [
                value + self._net_inflow(value, delivery).mul_(mixing.paces[phase])
                for value, delivery in zip(values, deliveries, strict=True)
            ]
            if weight != 1:
                fresh = [old.lerp(new, weight) for old, new in zip(earlier, fresh, strict=True)]
            earlier, values = values, fresh
        return values[0] if len(values) == 1 else tuple(values)

    def exchange(self, *tensors: Tensor) -> Any:
        _, deliveries = self._round(tensors, self._keys(tensors), self._exchanges)
        self._exchanges += 1
        weights = np.min([delivery.weights_in for delivery in deliveries], axis=0)
        self.weights = _column(weights, self.x)
        found = []
        for tensor, delivery in zip(tensors, deliveries, strict=True):
            # As the neighbour heard it, so that the two ends' differences cancel exactly.
            own = tensor[self.owners] if self._method.links.directed else delivery.told
            found.append((delivery.heard - own).mul_(self.weights > 0))
        return found[0] if len(found) == 1 else tuple(found)

    def _keys(self, tensors: Sequence[Any]) -> list[int]:
        for tensor in tensors or [None]:
            is_real = isinstance(tensor, Tensor) and tensor.dtype in (torch.float32, torch.float64)
            if not (is_real and tensor.ndim == 2 and len(tensor) == len(self.x)):
                raise ValueError(
                    f"a message is a float32 or float64 tensor of shape [{len(self.x)}, entries], "
                    f"with a row for each agent; got {_described(tensor)}"
                )
        self._vectors += len(tensors)
        return list(range(self._vectors - len(tensors), self._vectors))

    def _round(
        self, vectors: Sequence[Tensor], keys: list[int], index: int
    ) -> tuple[int, list[Delivery]]:
        method, step, lies = self._method, self._step, self._lies
        phase = (self.steps // method.local_steps * self.rounds + index) % method.links.period
        up = step.presence.up & step.exchanges
        screen_outgoing(self._agents, *vectors)
        flights = [
            self._arcs.start(
                lies.told(vector, key) if lies else vector, phase, up, self._estimates(key, vector)
            )
            for key, vector in zip(keys, vectors, strict=True)
        ]
        deliveries = [finish() for finish in flights]
        step.sent.rounds += step.exchanges
        step.sent.bytes += sum(delivery.bytes for delivery in deliveries)
        if lies:  # a liar compares what it hears with the truth
            lying = _column(np.isin(self._arcs.tellers, lies.rows), self.x).bool()
            deliveries = [
                each._replace(told=torch.where(lying, vector[self._arcs.tellers], each.told))
                for each, vector in zip(deliveries, vectors, strict=True)
            ]
        return phase, deliveries

    def _estimates(self, key: int, vector: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self._method.bits:
            return None
        name, memory = f"vector {key} of width {vector.shape[1]}", self._memory
        if name not in memory.heard:
            memory.heard[name] = vector.new_zeros(len(self._arcs.owners), vector.shape[1])
            memory.told[name] = vector.new_zeros(len(self._arcs.tellers), vector.shape[1])
        return memory.heard[name], memory.told[name]

    def _net_inflow(self, value: Tensor, delivery: Delivery) -> Tensor:
        """It sums to zero over the agents."""
        weights = _column(delivery.weights_in, value)
        if not self._method.links.directed:
            return self.total((delivery.heard - delivery.told).mul_(weights))
        tellers = torch.from_numpy(self._arcs.tellers).to(value.device)
        outflows = delivery.told * _column(delivery.weights_out, value)
        return self.total(delivery.heard * weights).index_add_(0, tellers, outflows, alpha=-1)

    def _views(self, matrices: dict[BlockState, Tensor]) -> list[Tensor]:
        named = {n: v for b, matrix in matrices.items() for n, v in b.block.split(matrix).items()}
        return [named[name] for name in self.trained]

    def _flat(self, views: list[Tensor]) -> Tensor:
        return torch.cat([view.reshape(len(view), -1) for view in views], dim=1)

    def _spread(self, flat: Any, views: list[Tensor], what: str) -> None:
        if not (isinstance(flat, Tensor) and flat.shape == self.x.shape):
            raise ValueError(
                f"{what} must be like agents.x, of shape {list(self.x.shape)}; "
                f"got {_described(flat)}"
            )
        pieces = flat.split([view[0].numel() for view in views], dim=1)
        for view, piece in zip(views, pieces, strict=True):
            view.copy_(piece.reshape(view.shape))


def _column(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like)[:, None]


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {list(value.shape)}"
    return type(value).__name__
