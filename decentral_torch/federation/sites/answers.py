"""The small totals of a run so far, for a site that starts again and asks for them once more."""

from typing import Any

import numpy as np
import torch

from decentral_torch.checks import close
from decentral_torch.federation.sites.network.frames import Position
from decentral_torch.federation.sites.sums.attempts import Outcome
from decentral_torch.federation.transport import Label

_LARGEST = 1 << 14  # bytes
_FIRST, _LATEST = 32, 224  # how many are kept


class Answers:
    def __init__(self) -> None:
        self._kept: dict[Position, tuple[Label, Outcome]] = {}

    def keep(self, at: Position, terms: Label, outcome: Outcome) -> None:
        if len(outcome.data) <= _LARGEST:
            self._kept[at] = terms, outcome._replace(data=bytes(outcome.data))
        if len(self._kept) > _FIRST + _LATEST:
            del self._kept[sorted(self._kept)[_FIRST]]

    def to(self, at: Position, terms: Label) -> Outcome | None:
        theirs, outcome = self._kept.get(at, (None, None))
        return outcome if close(theirs, terms) else None

    def listed(self) -> list[Any]:
        return [
            [list(at), terms, *outcome[:-1], torch.tensor(np.frombuffer(outcome.data, np.uint8))]
            for at, (terms, outcome) in self._kept.items()
        ]

    def take(self, listed: list[Any]) -> None:
        for (steps, count), terms, mark, members, present, fault, data in listed:
            outcome = Outcome(mark, members, present, fault, data.numpy().tobytes())
            self._kept[steps, count] = terms, outcome
