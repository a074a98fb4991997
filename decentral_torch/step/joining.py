"""Unequal numbers of batches, under ``torch.distributed.algorithms.join.Join``.

A process that has run out goes on stepping with no gradient, as DDP's do, and takes the others'
learning rates, since its own scheduler has stopped.
"""

from collections.abc import Callable

from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from decentral_torch.gossip.peers import Peers
from decentral_torch.step.groups import settings_of
from decentral_torch.step.inner import Group


def announce_step(optimizer: Joinable, peers: Peers, groups: list[Group]) -> None:
    """Once the optimizer has been given to a ``Join``, every step begins with this."""
    if work := Join.notify_join_context(optimizer):
        work.wait()
    peers.gather([None if group.get("private") else settings_of(group) for group in groups])


class Shadow(JoinHook):
    """Stands in for each step that other processes still take."""

    def __init__(
        self, peers: Peers, groups: Callable[[], list[Group]], step: Callable[[], None]
    ) -> None:
        self._peers, self._groups, self._step = peers, groups, step

    def main_hook(self) -> None:
        theirs = next(filter(None, self._peers.gather(None)))
        for group, settings in zip(self._groups(), theirs, strict=True):
            for key, value in (settings or {}).items():
                group[key] = tuple(value) if isinstance(value, list) else value
        self._step()
