"""The one interface between the exchanges and whatever carries their messages."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

Label = dict[str, Any]  # plain data, under names that an error can show
Message = tuple[int, Tensor]  # the other process, and what goes to it or where its part goes
Wait = Callable[[], Collection[int]]  # it gives those whose link was lost, where that is survived
Valid = Callable[[Tensor], object] | None  # a test for what comes from outside; by default, finite


@dataclass
class Traffic:
    """Exchanges so far, and the bytes that this process's agents sent to their neighbours."""

    rounds: int = 0
    bytes: int = 0


class Transport(Protocol):
    blocks: list[range]
    """The agents of each process."""
    agents: range
    """Those of this one."""
    window: int
    """How many slices to keep in flight."""

    def width(self, rows: int) -> int:
        """Columns to update and send at a time, where a slice has at most that many rows."""

    def begin(self, label: Label, terms: Label | None) -> None:
        """Start a step. A neighbour's message is used only if its label and terms are ours.

        Without terms, what follows is sent ahead of that step.
        """

    def post(
        self,
        sends: Sequence[Message],
        receives: Sequence[Message],
        lane: int = 0,
        valid: Valid = None,
    ) -> Wait:
        """Start these messages. Within a lane, a neighbour's arrive in the order it sent them."""

    def end(self) -> None:
        """The step's exchanges are over."""

    def abandon(self) -> None:
        """The step failed, and its messages will not be collected."""
