"""The one interface between the update and whatever carries its messages."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

Label = dict[str, Any]  # plain data, under names that an error can show


@dataclass
class Traffic:
    """Exchanges so far, and the bytes that this process's agents sent to their neighbours."""

    rounds: int = 0
    bytes: int = 0


class Transport(Protocol):
    agents: range
    """The agents that this process holds."""
    width: int
    """Columns to update and send at a time."""
    window: int
    """How many slices to keep in flight."""

    def begin(self, label: Label, terms: Label) -> None:
        """Start a step. A neighbour's message is used only if its label and terms are ours."""

    def end(self) -> None:
        """The step's exchanges are over."""

    def abandon(self) -> None:
        """The step failed, and its messages will not be collected."""

    def exchange(self, key: Hashable, vectors: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        """Start one round. The result waits, then gives ``Σ_j w_ij (v_i - v_j)`` for each."""

    def anticipate(self, label: Label, key: Hashable, vectors: Sequence[Tensor]) -> None:
        """Hint at how the next exchange under ``key`` will open. A wrong hint costs only time."""
