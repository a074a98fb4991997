"""``Processes``: the federation of a ``torch.distributed`` group, on a network that is trusted."""

import secrets
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any

import networkx as nx
import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from decentral_torch.federation import trees, words
from decentral_torch.federation.base import Call, Federation, Refusal, Said
from decentral_torch.federation.distributed import Distributed
from decentral_torch.federation.terms import Term, filled
from decentral_torch.federation.transport import Transport
from decentral_torch.federation.wire import Wire
from decentral_torch.topology import Topology, as_topology


def local_agents(topology: Topology | nx.Graph, process_group: Any = None) -> range:
    """This process's agents: a contiguous block in rank order, or all with no group."""
    federation = Processes(process_group) if _in_group() else Federation()
    return federation.agents(as_topology(topology))


def usual(spread: bool, group: Any, device: torch.device) -> Federation:
    """For an optimizer that was given none. It is ``spread`` if it lacks some of the agents."""
    several = _in_group() and (spread or group is not None) and dist.get_world_size(group) != 1
    return Processes(group, device) if several else Federation()


class Processes(Federation):
    """``group`` is the default one unless given, and so is its ``timeout``, in seconds."""

    def __init__(
        self, group: Any = None, device: torch.device | None = None, timeout: float | None = None
    ) -> None:
        self.wire = Wire(group, device or torch.device("cpu"), timeout)
        super().__init__(self.wire.names, self.wire.rank)

    @property
    def has_one_owner(self) -> bool:
        return True

    def agents(self, topology: Topology) -> range:
        each, extra = divmod(agents := topology.num_agents, self.size)
        if not each:
            raise ValueError(f"{self.size} processes are too many for {agents} agents; use fewer")
        return _blocks(each + (rank < extra) for rank in range(self.size))[self.rank]

    def gather(self, value: Any, fault: str = "") -> Said:
        # A process that failed early meets the others in whichever call they have reached.
        others = [rank for rank in range(self.size) if rank != self.rank]
        said = self.wire.swap([fault, value], others, others)
        said.insert(self.rank, [fault, value])
        faults, values = zip(*said, strict=True)
        for rank, text in enumerate(faults):
            if text:
                raise Refusal(text if all(faults) or not rank else f"on rank {rank}: {text}")
        return dict(zip(self.names, values, strict=True))

    def _refusal(self, fault: str) -> Refusal:
        self.gather(None, fault)
        return Refusal(fault)

    def _total(self, tensors: list[Tensor], call: Call, once: str | None) -> list[Tensor]:
        self.agree("the call", call.terms)  # a collective cannot tell who is missing
        return self.wire.total(tensors)

    def _add(self, terms: list[Term], call: Call) -> words.Words:
        """Up two binary trees, across between their roots, and down. Collectives lack int16."""
        self.agree("the call", call.terms)
        rank = self.rank
        wire = self.wire
        own = list(filled(terms))
        children = [peer for peer in (2 * rank + 2, 2 * rank + 3) if peer < self.size]
        above = [peer for peer in [rank // 2 - 1 if rank > 1 else 1 - rank] if peer < self.size]

        def swap(part: words.Words, to: list[int], back: list[int]) -> list[np.ndarray]:
            data = np.frombuffer(bytearray(words.packed(part) if to else 0), np.uint8)
            theirs = [(peer, torch.empty(words.size(own), dtype=torch.uint8)) for peer in back]
            wire.wait(wire.post([(peer, torch.from_numpy(data)) for peer in to], theirs))
            return [each.numpy() for _, each in theirs]

        total = words.added(own, [(1, data) for data in swap(own, [], children)])
        for data in swap(total, above, above):
            total = words.unpacked(data, own) if rank > 1 else words.added(total, [(1, data)])
        swap(total, children, [])
        return total

    def transport(self, topology: Topology, held: int, timeout: float | None) -> Transport:
        self.wire.timeout = timeout or self.wire.timeout
        self.agree("the graph", {"the graph": topology.links.summary})
        counts, tokens = zip(*self.gather([held, secrets.token_hex(4)]).values(), strict=True)
        if sum(counts) != topology.num_agents:
            raise ValueError(
                f"the processes hold {list(counts)} models, {sum(counts)} in all, but the topology "
                f"has {topology.num_agents} agents; give each len(local_agents(topology)) models"
            )
        self.wire.blocks = _blocks(counts)
        return Distributed(topology.links, self.wire, tokens[0])

    def collect(self, tree: Any) -> list[Any]:
        if not self.leads:
            self._send(0, tree)
            return []
        return [tree, *map(self._receive, range(1, self.size))]

    def deal(self, share_of: Callable[[int], Any]) -> Any:
        if not self.leads:
            return self._receive(0)
        for rank in range(1, self.size):
            self._send(rank, share_of(rank))
        return share_of(0)

    def _send(self, rank: int, tree: Any) -> None:
        outline, tensors = trees.outlined(tree)
        self.wire.swap(outline, [rank], [])
        for tensor in tensors:
            self.wire.wait(self.wire.post([(rank, tensor)], []))

    def _receive(self, rank: int) -> Any:
        def read(size: int) -> Tensor:
            data = torch.empty(size, dtype=torch.uint8)
            self.wire.wait(self.wire.post([], [(rank, data)]))
            return data

        return trees.filled(self.wire.swap(None, [], [rank])[0], read)


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def _blocks(counts: Iterable[int]) -> list[range]:
    return [range(*ends) for ends in pairwise([0, *accumulate(counts)])]
