"""Checking at every step that neighbouring processes are taking the same step.

A short header travels just ahead of the step's first message, so it adds no round trip.
"""

import json
import zlib
from collections.abc import Sequence

import torch

from decentral_torch.checks import differences
from decentral_torch.federation.processes import HEADER, Peers
from decentral_torch.federation.transport import Label

_MARK = 0x6474_0001  # "dt", and the version of the messages


class Agreement:
    def __init__(self, peers: Peers, neighbours: Sequence[int], terms: Label) -> None:
        self._peers, self._terms = peers, terms
        self._header = [_MARK, digest(terms)]
        ours = torch.tensor(self._header)
        self._theirs = [(peer, torch.empty_like(ours)) for peer in neighbours]
        self._posted = peers.post([(peer, ours) for peer in neighbours], self._theirs, HEADER)

    def confirm(self) -> None:
        peers = self._peers
        peers.wait(self._posted)
        headers = {peer: header.tolist() for peer, header in self._theirs}
        for peer, header in headers.items():
            if header[0] != _MARK:  # NCCL ignores tags
                raise ValueError(f"{peers.name(peer)} is not taking a step, or has another release")
        if not (unlike := [peer for peer, header in headers.items() if header != self._header]):
            return
        for peer, theirs in zip(unlike, peers.swap(self._terms, unlike, unlike), strict=True):
            if found := disagreement(self._terms, theirs, peers.name(peers.rank), peers.name(peer)):
                raise ValueError(found)


def digest(terms: Label) -> int:
    return zlib.crc32(json.dumps(terms).encode())


def disagreement(ours: Label, theirs: Label, here: str, there: str) -> str:
    """In words; empty if they agree on what both name."""
    found = differences(
        {k: ours[k] for k in ours if k in theirs},
        {k: theirs[k] for k in theirs if k in ours},
        f"on {here}",
        f"on {there}",
    )
    return found and (
        f"the processes disagree: {found}. The agents would settle on a wrong solution, so make "
        "every change on all processes alike, and give a scheduler such as ReduceLROnPlateau the "
        "loss of all of them"
    )
