"""The processes of one run, as the trainer needs them. There may be just one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from decentral_torch.federation.processes import Peers, blocks_of, in_group
from decentral_torch.training.running.endings import BAD_INPUT, explain


class Refusal(Exception):
    """Bad input, which every process knows of."""


class Processes:
    def __init__(self, timeout: float | None = None, device: torch.device | None = None) -> None:
        self.timeout = timeout
        self._peers = Peers(None, device or torch.device("cpu"), timeout) if in_group() else None
        self.rank, self.size = (self._peers.rank, self._peers.size) if self._peers else (0, 1)
        self.leads = self.rank == 0

    def agree(self, settings: dict[str, str], agents: int) -> list[range]:
        """Each process's agents, once all are known to run the same thing."""
        blocks = blocks_of(agents, self.size)
        if self._peers:
            self._peers.agree(settings, len(blocks[self.rank]), agents)
        return blocks

    def gather(self, value: Any) -> list[Any]:
        return self._peers.gather(value) if self._peers else [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Bad input on any process stops them all, with the same message."""
        fault = None
        try:
            yield
        except BAD_INPUT as error:
            fault = error
        messages = self.gather(fault and explain(fault))
        for rank, message in enumerate(messages):
            if message:
                raise Refusal(
                    message if all(messages) or not rank else f"on rank {rank}: {message}"
                ) from fault

    def collect(self, tree: Any) -> list[Any]:
        """Every process's tree of tensors and plain data, on the leader."""
        if not self.leads:
            self._send(0, tree)
            return []
        return [tree, *map(self._receive, range(1, self.size))]

    def deal(self, share_of: Callable[[int], Any]) -> Any:
        """The leader's ``share_of(rank)``, on each process."""
        if not self.leads:
            return self._receive(0)
        for rank in range(1, self.size):
            self._send(rank, share_of(rank))
        return share_of(0)

    def _send(self, rank: int, tree: Any) -> None:
        assert self._peers
        tensors: list[Tensor] = []

        def outline(tensor: Tensor) -> dict[str, Any]:
            tensors.append(tensor)
            return {"_tensor": [str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]}

        self._peers.swap(pytree.tree_map_only(Tensor, outline, tree), [rank], [])
        for tensor in tensors:
            self._peers.wait(self._peers.post([(rank, _raw(tensor))], []))

    def _receive(self, rank: int) -> Any:
        peers = self._peers
        assert peers

        def fill(leaf: Any) -> Any:
            if not is_outline(leaf):
                return leaf
            dtype, shape = leaf["_tensor"]
            tensor = torch.empty(shape, dtype=getattr(torch, dtype))
            peers.wait(peers.post([], [(rank, _raw(tensor))]))
            return tensor

        def is_outline(node: Any) -> bool:
            return isinstance(node, dict) and "_tensor" in node

        return pytree.tree_map(fill, peers.swap(None, [], [rank])[0], is_leaf=is_outline)


def _raw(tensor: Tensor) -> Tensor:
    return tensor.contiguous().view(-1).view(torch.uint8)
