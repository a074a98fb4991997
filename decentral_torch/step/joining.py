"""Unequal numbers of batches, under ``torch.distributed.algorithms.join.Join``.

A process that has run out goes on stepping with no gradient, as DDP's do, and takes the others'
learning rates, since its own scheduler has stopped.
"""

from collections.abc import Callable
from typing import Any

from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from decentral_torch.federation import Federation
from decentral_torch.step.groups import settings_of
from decentral_torch.step.inner import Group


def announce_step(optimizer: Joinable, crew: Federation, groups: list[Group]) -> None:
    """Once the optimizer has been given to a ``Join``, every step begins with this."""
    if work := Join.notify_join_context(optimizer):
        work.wait()
    crew.gather(_settings(groups))


class Shadow(JoinHook):
    """Stands in for each step that other processes still take."""

    def __init__(
        self, crew: Federation, groups: Callable[[], list[Group]], step: Callable[[], None]
    ) -> None:
        self._crew = crew
        self._groups = groups
        self._step = step

    def main_hook(self) -> None:
        self._follow(None)
        self._step()

    def post_hook(self, is_last_joiner: bool) -> None:
        self._follow(_settings(self._groups()) if is_last_joiner else None)

    def _follow(self, mine: list[Any] | None) -> None:
        theirs = next(filter(None, self._crew.gather(mine).values()))
        for group, settings in zip(self._groups(), theirs if mine is None else (), strict=False):
            for key, value in (settings or {}).items():
                group[key] = tuple(value) if isinstance(value, list) else value


def _settings(groups: list[Group]) -> list[Any]:
    return [None if group.get("private") else settings_of(group) for group in groups]
