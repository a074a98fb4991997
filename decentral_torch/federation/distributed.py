"""The transport for agents spread over processes: point to point, neighbours only."""

from collections.abc import Sequence

from decentral_torch.federation.agreement import Agreement, digest
from decentral_torch.federation.processes import FIRST_FREE_TAG, Peers
from decentral_torch.federation.transport import Label, Message, Valid, Wait
from decentral_torch.gossip.wiring import process_of
from decentral_torch.topology.links import Links


class Distributed:
    window = 4

    def __init__(self, links: Links, peers: Peers) -> None:
        self.blocks, self.agents = peers.blocks, peers.blocks[peers.rank]
        self._peers, self._tag = peers, 0
        linked = links.weights[self.agents.start : self.agents.stop].indices
        self._neighbours = sorted(set(process_of(linked, self.blocks).tolist()) - {peers.rank})
        self._terms: Label | None = None  # until they are sent
        self._agreement: Agreement | None = None  # until it is confirmed
        self._sent = False

    def width(self, rows: int) -> int:
        return min(1 << 20, max(1 << 12, (1 << 22) // rows))

    def begin(self, label: Label, terms: Label | None) -> None:
        label = {"the optimizer": self._peers.meeting, **label}
        self._tag = FIRST_FREE_TAG + 2 * (digest(label) >> 3)
        self._terms = None if terms is None else label | terms

    def post(
        self,
        sends: Sequence[Message],
        receives: Sequence[Message],
        lane: int = 0,
        valid: Valid = None,
    ) -> Wait:
        self._open()
        posted = self._peers.post(sends, receives, self._tag + lane)

        def wait() -> list[int]:
            self._agree()
            self._peers.wait(posted)
            return []

        return wait

    def end(self) -> None:
        self._open()  # with nothing to send, the neighbours must still have nothing either
        self._agree()
        self._sent = False

    def abandon(self) -> None:
        if self._sent:
            self._peers.give_up()
        self._terms = self._agreement = None

    def _open(self) -> None:
        if self._terms is not None:
            terms, self._terms, self._sent = self._terms, None, True
            self._agreement = Agreement(self._peers, self._neighbours, terms)

    def _agree(self) -> None:
        if self._agreement is not None:
            self._agreement.confirm()
            self._agreement = None
