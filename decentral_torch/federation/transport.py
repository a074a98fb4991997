"""What carries gossip's messages. Within one process there are none."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from decentral_torch.federation.outgoing import Outgoing

PARAMETERS = Outgoing("its parameters", "gossip", exact=False, details=("in each step",))
TRACKER = Outgoing(
    "its parameters, and its gradient plus a correction",
    "gossip",
    exact=False,
    details=("in each step. The first correction is zero, and a gradient can show rows",),
)
RULE_MESSAGES = Outgoing(
    "whatever its rule makes of its parameters and its gradient",
    "gossip",
    exact=False,
    details=("in each step",),
)
OWN_MODEL = Outgoing(
    "its model, when one of them has fallen behind",
    "gossip",
    exact=False,
    details=("with what the loop carries",),
)
COMMON_STATE = Outgoing(
    "the joint model and the optimizer's state, to a site that has fallen behind",
    "hand-over",
    exact=False,
    details=("with its schedulers, what the loop carries, and the totals that the site missed",),
)

Label = dict[str, Any]  # plain data, under names that an error can show
Messages = Sequence[tuple[int, Tensor]]  # the other process, and what goes to it or comes from it
Wait = Callable[[], Collection[int]]  # it gives those whose link was lost, where that is survived
Valid = Callable[[Tensor], object] | None  # a test for what comes from outside; by default, finite


@dataclass
class Traffic:
    """Exchanges so far, and the bytes that this process's agents sent to their neighbours."""

    rounds: int = 0
    bytes: int = 0


class Standing(NamedTuple):
    """Where a member is, and all that a neighbour that fell behind may take from it."""

    steps: int = 0
    label: str = ""  # what it trains
    counters: Sequence[Any] = ()
    model: Sequence[Tensor] = ()


class Follower(Protocol):
    """An optimizer whose state any member can hand on to another."""

    steps: int

    def common_state(self) -> Any: ...

    def take_state(self, state: Any) -> None: ...

    def arrive(self) -> None:
        """Its loop has come to a call."""


class Transport:
    window = 1  # how many slices to keep in flight
    wire: Any = None  # over torch.distributed, where messages can also be sent ahead

    def __init__(self, blocks: list[range], rank: int) -> None:
        """``blocks`` has the agents of each process."""
        self.blocks = blocks
        self.agents = blocks[rank]

    def width(self, rows: int) -> int:
        """Columns to update and send at a time, where a slice has at most that many rows."""
        return max(64, (1 << 18) // rows // 16 * 16)  # so that its temporaries stay in cache

    def restart(self, standing: Callable[[], Standing], sends: Outgoing) -> None:
        """The optimizer is new, or has loaded a state. ``sends`` describes its steps' messages."""

    def follow(self, optimizer: Follower) -> None:
        """The same, for one that trains on sums."""

    def rejoin(self, optimizer: Follower, wait: float | None) -> None:
        """All take the state of whoever is furthest on."""

    def is_asked_to_rejoin(self) -> bool:
        """Before a step of gossip: whether our only neighbours are waiting in ``rejoin``."""
        return False

    def messages(self) -> int:
        """How many our agents sent in the last sum: one each way on each link of a tree."""
        return 2 * (len(self.agents) - (0 in self.agents))

    def absent(self) -> frozenset[int]:
        """The agents that the last sum lacked."""
        return frozenset()

    def catch_up(self, exchanging: bool, valid: Callable[[Any], bool]) -> Standing | None:
        """Before a step: where to go instead of taking it. ``valid`` tests a block's counters."""
        return None

    def begin(self, label: Label, terms: Label | None) -> None:
        """Start a step. A neighbour's message is used only if its label and terms are ours.

        Without terms, what follows is sent ahead of that step.
        """

    def broken(self) -> list[int]:
        """Which of our links, counted in order, have broken since the last call."""
        return []

    def carries(self, peer: int) -> bool:
        return True

    def post(self, sends: Messages, receives: Messages, lane: int = 0, valid: Valid = None) -> Wait:
        """Start these messages. Within a lane, a neighbour's arrive in the order it sent them."""
        return tuple

    def end(self) -> None:
        """The step's exchanges are over."""

    def abandon(self) -> None:
        """The step failed, and its messages will not be collected."""

    def reach(self) -> tuple[np.ndarray, list[bool]] | None:
        """Which agents the last step reached, and which of our links it used, if any can fail."""
        return None
