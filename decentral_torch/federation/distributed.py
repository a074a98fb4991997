"""The transport for agents spread over processes: point to point, neighbours only.

A short header travels just ahead of a step's first message, and so adds no round trip. It shows
whether the neighbours are taking the same step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from decentral_torch.checks import differences, digest
from decentral_torch.federation.transport import Label, Messages, Transport, Valid, Wait
from decentral_torch.federation.wire import FIRST_FREE_TAG, HEADER, Wire
from decentral_torch.topology.links import Links

_MARK = 0x6474_0002  # "dt", and the version of the messages


class Distributed(Transport):
    window = 4

    def __init__(self, links: Links, wire: Wire, token: str) -> None:
        """``token`` tells this optimizer's messages from another's."""
        super().__init__(wire.blocks, wire.rank)
        self.wire = wire
        self._token = token
        self._tag = 0
        linked = links.weights[self.agents.start : self.agents.stop].indices
        holders = np.searchsorted([block.stop for block in self.blocks], linked, "right")
        self._neighbours = sorted(set(holders.tolist()) - {wire.rank})
        self._terms: Label | None = None  # until they are sent
        self._confirm: Callable[[], None] | None = None  # until it has been called
        self._sent = False

    def width(self, rows: int) -> int:
        return min(1 << 20, max(1 << 12, (1 << 22) // rows))

    def catch_up(self, exchanging: bool, valid: Callable[[Any], bool]) -> None:
        self.wire.check_usable()

    def begin(self, label: Label, terms: Label | None) -> None:
        label = {"the optimizer": self._token, **label}
        self._tag = FIRST_FREE_TAG + 2 * (digest(label) >> 3)
        self._terms = None if terms is None else label | terms

    def post(self, sends: Messages, receives: Messages, lane: int = 0, valid: Valid = None) -> Wait:
        self._open()
        posted = self.wire.post(sends, receives, self._tag + lane)

        def wait() -> list[int]:
            self._agree()
            self.wire.wait(posted)
            return []

        return wait

    def end(self) -> None:
        self._open()  # with nothing to send, the neighbours must still have nothing either
        self._agree()
        self._sent = False

    def abandon(self) -> None:
        if self._sent:
            self.wire.give_up()
        self._terms = self._confirm = None

    def _open(self) -> None:
        if (terms := self._terms) is None:
            return
        wire = self.wire
        header = [_MARK, digest(terms)]
        self._terms = None
        self._sent = True
        ours = torch.tensor(header)
        theirs = [(peer, torch.empty_like(ours)) for peer in self._neighbours]
        posted = wire.post([(peer, ours) for peer in self._neighbours], theirs, HEADER)

        def confirm() -> None:
            wire.wait(posted)
            _compare(wire, terms, {p: h[0] for p, t in theirs if (h := t.tolist()) != header})

        self._confirm = confirm

    def _agree(self) -> None:
        if self._confirm is not None:
            self._confirm()
            self._confirm = None


def _compare(wire: Wire, terms: Label, marks: dict[int, int]) -> None:
    """With the neighbours whose header differs. It may be by last bits, as in machines' cosines."""
    for peer, mark in marks.items():
        if mark != _MARK:  # NCCL ignores tags
            raise ValueError(f"{wire.names[peer]} is not taking a step, or has another release")
    answers = wire.swap(terms, list(marks), list(marks)) if marks else []
    for peer, theirs in zip(marks, answers, strict=True):
        places = f"on {wire.names[wire.rank]}", f"on {wire.names[peer]}"
        if found := differences(theirs | terms, terms | theirs, *places):
            raise ValueError(
                f"the processes disagree: {found}. The agents would settle on a wrong solution, so "
                "make every change on all processes alike, and give a scheduler such as "
                "ReduceLROnPlateau the loss of all of them"
            )
