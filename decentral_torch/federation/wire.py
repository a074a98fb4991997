"""Messages between the ranks of a ``torch.distributed`` group: waiting, and their loss."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from decentral_torch.checks import plural
from decentral_torch.federation.base import PeerError
from decentral_torch.federation.transport import Messages

_CONTROL, HEADER, FIRST_FREE_TAG = 1, 2, 4  # the first tags everything but a step's messages


class Posted:
    """Messages on their way."""

    def __init__(self) -> None:
        self.works: list[tuple[int, Any]] = []
        self.staged: list[tuple[Tensor, Tensor]] = []  # where each arrives, and where it belongs


class Wire:
    """Ranks are those within the group. Only tensors cross the wire; words go as JSON."""

    def __init__(self, group: Any, device: torch.device, timeout: float | None) -> None:
        self.rank = dist.get_rank(group)
        self.group = group or dist.group.WORLD
        if self.rank < 0:
            raise ValueError("this process is not in process_group; only its members hold agents")
        self.device = wire_device(dist.get_backend_config(group), device)
        self._global = dist.get_process_group_ranks(self.group)
        self.names = [f"rank {rank}" for rank in self._global]
        self.blocks: list[range] = []  # each rank's agents, for errors
        self.timeout = timeout
        self._usable = True

    def __deepcopy__(self, memo: Any) -> Wire:
        return self  # a process group is a connection, and cannot be copied

    def give_up(self) -> None:
        """Messages were left uncollected, and a later step could take them for its own."""
        self._usable = False

    def check_usable(self) -> None:
        if not self._usable:
            raise PeerError(
                "an earlier failure left this process group unusable, whoever is alive; start "
                "every process again from a checkpoint, or load it into an optimizer on a new group"
            )

    def post(self, sends: Messages, receives: Messages, tag: int = _CONTROL) -> Posted:
        """Start them all and wait for none, so that no order of peers can deadlock."""
        self.check_usable()
        posted = Posted()
        calls: list[tuple[Any, int, Tensor]] = []
        for peer, tensor in receives:
            if (landing := self._on_wire(tensor)) is not tensor:
                posted.staged.append((landing, tensor))
            calls.append((dist.irecv, peer, landing))
        calls += [(dist.isend, peer, self._on_wire(tensor)) for peer, tensor in sends]
        if calls and self.device.type != "cpu":
            # NCCL runs ungrouped calls one after another.
            batch = [dist.P2POp(f, t, self._global[p], self.group, tag) for f, p, t in calls]
            posted.works = [(-1, work) for work in dist.batch_isend_irecv(batch)]
            return posted
        for call, peer, tensor in calls:
            with self._naming(peer):
                posted.works.append((peer, call(tensor, self._global[peer], self.group, tag)))
        return posted

    def wait(self, *posted: Posted) -> None:
        for each in posted:
            for peer, work in each.works:
                with self._naming(peer):
                    work.wait(*([timedelta(seconds=self.timeout)] if self.timeout else []))
            for landing, tensor in each.staged:
                tensor.copy_(landing)

    def swap(self, value: Any, to: Sequence[int], back: Sequence[int]) -> list[Any]:
        """Send plain data to some ranks, and give what each of the others sends."""
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        lengths = [(peer, torch.zeros(1, dtype=torch.int64)) for peer in back]
        self.wait(self.post([(peer, torch.tensor([len(text)])) for peer in to], lengths))
        texts = [(peer, text.new_empty(int(length))) for peer, length in lengths]
        self.wait(self.post([(peer, text) for peer in to], texts))
        return [json.loads(each.numpy().tobytes()) for _, each in texts]

    def total(self, tensors: list[Tensor]) -> list[Tensor]:
        sums = [torch.empty_like(tensor) for tensor in tensors]
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
            alike = [i for i, tensor in enumerate(tensors) if tensor.dtype == dtype]
            flat = torch.cat([self._on_wire(tensors[i].detach()).reshape(-1) for i in alike])
            # Kept: if gloo's thread freed it while Python exits, the process would abort.
            posted = self._last_sum = Posted()
            posted.works = [(-1, dist.all_reduce(flat, group=self.group, async_op=True))]
            pieces = zip(flat.split([sums[i].numel() for i in alike]), alike, strict=True)
            posted.staged = [(piece.view(sums[i].shape), sums[i]) for piece, i in pieces]
            self.wait(posted)
        return sums

    def _on_wire(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device)

    @contextmanager
    def _naming(self, peer: int) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        except RuntimeError as error:
            self.give_up()  # after a timeout gloo closes every connection
            who = self.names[peer] if peer >= 0 else "a process"
            if self.blocks and peer >= 0:
                who += f" ({name_agents(self.blocks[peer])})"
            raise PeerError(f"{who} {fault_of(error, time.monotonic() - started)}") from error


def wire_device(backends: str, device: torch.device) -> torch.device:
    """Where a tensor must be to be sent. gloo sends nothing but the CPU's point to point."""
    of = dict(entry.split(":") for entry in backends.split(","))
    if of.get(device.type, "gloo") != "gloo":
        return device
    if of.keys() == {"cuda"} and of["cuda"] != "gloo":
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def fault_of(error: Exception, waited: float) -> str:
    if re.search("tim(ed|ing) out", str(error), re.IGNORECASE):
        return (
            f"did not answer within the timeout ({waited:.0f} s): "
            "it is stopped, slow, waiting for a lost peer, or not making the same calls"
        )
    return "closed its connection: it died, or gave up waiting for this or another process"


def name_agents(block: range) -> str:
    if len(block) > 4:
        return f"agents {block[0]} to {block[-1]}"
    return f"{plural('agent', len(block))} {', '.join(map(str, block))}"
