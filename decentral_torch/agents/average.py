"""The agents' mean model, and their distance from it."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from decentral_torch.agents.store import AgentStore
from decentral_torch.gossip.peers import Peers


@torch.no_grad()
def average_model(store: AgentStore, agents: int, peers: Peers | None) -> nn.Module:
    model = copy.deepcopy(store.models[0])
    for block, mean in zip(store.blocks, _means(store, agents, peers), strict=True):
        for name, value in block.split(mean.unsqueeze(0)).items():
            model.get_parameter(name).copy_(value[0])

    buffers = dict(model.named_buffers())
    sums = {name: _column(store, name).sum(0) for name in buffers}
    if peers and sums:
        peers.add(list(sums.values()))
    for name, buffer in buffers.items():
        if buffer.dtype == torch.bool:
            buffer.copy_(2 * sums[name] > agents)
        else:
            buffer.copy_(sums[name] / agents if _is_float(buffer) else sums[name] // agents)
    return model


@torch.no_grad()
def consensus_error(store: AgentStore, agents: int, peers: Peers | None) -> float:
    means = _means(store, agents, peers)
    total = means[0].new_zeros(1)
    for block, mean in zip(store.blocks, means, strict=True):
        for piece, centre in zip(
            _pieces(block.values), mean.split(_width(block.values)), strict=True
        ):
            total += (piece - centre).square_().sum().to(total.device)
    if peers:
        peers.add([total])
    return math.sqrt(total.item() / agents)


def _means(store: AgentStore, agents: int, peers: Peers | None) -> list[Tensor]:
    sums = [torch.cat([piece.sum(0) for piece in _pieces(b.values)]) for b in store.blocks]
    if peers:
        peers.add(sums)
    return [total.div_(agents) for total in sums]


def _pieces(matrix: Tensor) -> Iterator[Tensor]:
    """In float64, without ever holding a float64 copy of everything."""
    return (piece.double() for piece in matrix.split(_width(matrix), dim=1))


def _width(matrix: Tensor) -> int:
    return max(64, (1 << 18) // len(matrix))


def _column(store: AgentStore, name: str) -> Tensor:
    column = torch.stack([model.get_buffer(name) for model in store.models])
    return column.to(
        torch.promote_types(column.dtype, torch.float64 if _is_float(column) else torch.int64)
    )


def _is_float(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
