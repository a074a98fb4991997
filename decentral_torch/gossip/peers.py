"""The other processes of a ``torch.distributed`` group: messages, waiting, and their loss."""

from __future__ import annotations

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import accumulate, pairwise
from typing import Any

import networkx as nx
import torch
import torch.distributed as dist
from torch import Tensor

from decentral_torch.checks import differences
from decentral_torch.topology import Topology, as_topology

_CONTROL = 1  # the tag of everything but gossip

Message = tuple[int, Tensor]
Posted = list[tuple[int, Any]]


class PeerError(RuntimeError):
    """Another process died, or did not answer in time."""


def local_agents(topology: Topology | nx.Graph, process_group: Any = None) -> range:
    """This process's agents: a contiguous block in rank order, or all with no group."""
    count = as_topology(topology).num_agents
    if not in_group():
        return range(count)
    return blocks_of(count, dist.get_world_size(process_group))[_rank(process_group)]


def blocks_of(agents: int, processes: int) -> list[range]:
    if processes > agents:
        raise ValueError(f"{processes} processes are too many for {agents} agents; use fewer")
    each, extra = divmod(agents, processes)
    return _blocks([each + (rank < extra) for rank in range(processes)])


def in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


class Peers:
    """Ranks are those within the group. Only tensors cross the wire; words go as JSON."""

    def __init__(self, group: Any, device: torch.device, timeout: float | None) -> None:
        self.rank, self.size = _rank(group), dist.get_world_size(group)
        self.device = device
        self.blocks: list[range] = []
        self._group, self._timeout = group, timeout
        self._global = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._others = [rank for rank in range(self.size) if rank != self.rank]

    def __deepcopy__(self, memo: Any) -> Peers:
        return self  # a process group is a connection, and cannot be copied

    def agree(self, settings: Mapping[str, str], held: int, agents: int) -> None:
        """Learn who holds which agents. A mismatch raises on every process."""
        reports = self.gather({"settings": settings, "held": held})
        first = reports[0]["settings"]
        for rank, report in zip(self._global, reports, strict=True):
            places = f"on rank {self._global[0]}", f"on rank {rank}"
            if found := differences(first, report["settings"], *places):
                raise ValueError(f"the processes disagree: {found}")
        counts = [report["held"] for report in reports]
        if sum(counts) != agents:
            raise ValueError(
                f"the processes hold {counts} models, {sum(counts)} in all, but the topology has "
                f"{agents} agents; give each len(local_agents(topology)) models"
            )
        self.blocks = _blocks(counts)

    def post(
        self, sends: Sequence[Message], receives: Sequence[Message], tag: int = _CONTROL
    ) -> Posted:
        """Start them all and wait for none, so that no order of peers can deadlock."""
        calls = [(dist.irecv, *each) for each in receives] + [(dist.isend, *each) for each in sends]
        if calls and self.device.type != "cpu":
            # NCCL runs ungrouped calls one after another.
            batch = [dist.P2POp(f, t, self._global[p], self._group, tag) for f, p, t in calls]
            return [(calls[0][1], work) for work in dist.batch_isend_irecv(batch)]
        posted: Posted = []
        for call, peer, tensor in calls:
            with self._naming(peer):
                posted.append((peer, call(tensor, self._global[peer], self._group, tag)))
        return posted

    def wait(self, posted: Posted) -> None:
        for peer, work in posted:
            with self._naming(peer):
                work.wait(*([timedelta(seconds=self._timeout)] if self._timeout else []))

    def gather(self, value: Any) -> list[Any]:
        """Every process's ``value``, in rank order."""
        mine = _encode(value).to(self.device)
        length = torch.tensor([len(mine)], device=self.device)
        lengths = self._swap(length, [1] * self.size)
        return [_decode(text) for text in self._swap(mine, [int(n) for n in lengths])]

    def tell(self, peer: int, value: Any) -> None:
        text = _encode(value).to(self.device)
        length = torch.tensor([len(text)], device=self.device)
        self.wait(self.post([(peer, length), (peer, text)], []))

    def hear(self, peer: int) -> Any:
        length = torch.zeros(1, dtype=torch.int64, device=self.device)
        self.wait(self.post([], [(peer, length)]))
        text = torch.empty(int(length), dtype=torch.uint8, device=self.device)
        self.wait(self.post([], [(peer, text)]))
        return _decode(text)

    def add(self, tensors: Sequence[Tensor]) -> None:
        """Sum each tensor over the processes, in place."""
        # A collective cannot tell who is missing, so call the roll first.
        self._swap(torch.zeros(1, device=self.device), [1] * self.size)
        for tensor in tensors:
            self.wait([(-1, dist.all_reduce(tensor, group=self._group, async_op=True))])

    def _swap(self, mine: Tensor, lengths: list[int]) -> list[Tensor]:
        theirs = [(peer, mine.new_empty(lengths[peer])) for peer in self._others]
        self.wait(self.post([(peer, mine) for peer in self._others], theirs))
        tensors = [tensor for _, tensor in theirs]
        tensors.insert(self.rank, mine)
        return tensors

    @contextmanager
    def _naming(self, peer: int) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        except RuntimeError as error:
            who = f"rank {self._global[peer]}" if peer >= 0 else "a process"
            if self.blocks and peer >= 0:
                who += f" ({name_agents(self.blocks[peer])})"
            if "timed out" in str(error).lower():
                fault = (
                    f"did not answer within the timeout ({time.monotonic() - started:.0f} s): "
                    "it is stopped, slow, waiting for a lost peer, or not making the same calls"
                )
            else:
                fault = "closed its connection: it died, or lost a peer of its own"
            raise PeerError(f"{who} {fault}") from error


def name_agents(block: range) -> str:
    if len(block) > 4:
        return f"agents {block[0]} to {block[-1]}"
    return f"agent{'s' * (len(block) > 1)} {', '.join(map(str, block))}"


def _rank(group: Any) -> int:
    rank = dist.get_rank(group)
    if rank < 0:
        raise ValueError("this process is not in process_group; only its members hold agents")
    return rank


def _blocks(counts: list[int]) -> list[range]:
    return [range(*ends) for ends in pairwise([0, *accumulate(counts)])]


def _encode(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def _decode(text: Tensor) -> Any:
    return json.loads(text.cpu().numpy().tobytes())
