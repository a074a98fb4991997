"""The transport for agents that all live in this process."""

from collections.abc import Sequence

from decentral_torch.federation.transport import Label, Message, Valid, Wait

# In entries. A slice's temporaries stay in cache, so a large model is read from memory once.
_SLICE = 1 << 18
_NARROWEST = 64


class Simulated:
    window = 1

    def __init__(self, agents: int) -> None:
        self.agents = range(agents)
        self.blocks = [self.agents]

    def width(self, rows: int) -> int:
        return max(_NARROWEST, _SLICE // rows // 16 * 16)

    def begin(self, label: Label, terms: Label | None) -> None:
        """Nothing can be out of step within one process."""

    def post(
        self,
        sends: Sequence[Message],
        receives: Sequence[Message],
        lane: int = 0,
        valid: Valid = None,
    ) -> Wait:
        return tuple

    def end(self) -> None:
        """There is no wire to wait for."""

    def abandon(self) -> None:
        """Nothing is on its way."""
