"""What needs everyone, along the links alone. It covers the sites that can be reached."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from decentral_torch.federation.sites.frames import same_form
from decentral_torch.federation.sites.lockstep import Lockstep


class Collectives:
    """``call`` opens and closes a call of that description."""

    def __init__(
        self, lockstep: Lockstep, call: Callable[[str], AbstractContextManager[None]]
    ) -> None:
        self._links, self._call, self._node = lockstep, call, lockstep.node

    def by_site(self, value: Any) -> dict[str, Any]:
        """Each site's plain data, which must have the form of ours."""
        with self._call("gather"):
            known, _ = self._flood(value)
        return dict(sorted(known.items()))

    def gather(self, value: Any) -> list[Any]:
        return list(self.by_site(value).values())

    def add(self, tensors: list[Tensor]) -> None:
        """Sum each over the sites, in place: up a tree of the links, and back down."""
        parts = [torch.view_as_real(t) if t.is_complex() else t for t in tensors]
        total = torch.cat([part.to("cpu", torch.float64).flatten() for part in parts])
        links, theirs, unbounded = self._links, torch.empty_like(total), ~total.isfinite()

        def heard(peer: int) -> bool:
            return links.receive(peer, theirs, lambda t: (t.isfinite() | unbounded).all())

        with self._call(f"sum of {len(total)} numbers"):
            known, heard_from = self._flood(None)
            # Toward the first site, by the way its word came. That can form no cycle.
            parent = heard_from.get(min(known))
            for peer in self._node.neighbours:
                links.say(peer, parent=peer == parent)
            answers = {peer: links.hear(peer, lambda _: True) for peer in self._node.neighbours}
            children = [peer for peer, said in answers.items() if said and said.get("parent")]
            for _ in filter(heard, children):
                total += theirs
            if parent is not None:
                links.send(parent, total)
                total = theirs if heard(parent) else total
            for child in children:
                links.send(child, total)
        for part, piece in zip(parts, total.split([p.numel() for p in parts]), strict=True):
            part.copy_(piece.view(part.shape))

    def _flood(self, value: Any) -> tuple[dict[str, Any], dict[str, int]]:
        """Every value, and the neighbour that first brought it."""
        links, names = self._links, self._node.names
        known = {names[self._node.me]: value}
        news, heard_from = dict(known), {}
        speaking, done = list(self._node.neighbours), False

        def valid(said: dict[str, Any]) -> bool:
            values = said.get("values")
            fits = isinstance(values, dict) and values.keys() <= set(names)
            return fits and all(same_form(value, each) for each in said["values"].values())

        for turn in range(len(names)):
            if not done:
                done = len(known) == len(names) or turn == len(names) - 1
                for peer in self._node.neighbours:
                    links.say(peer, values=news, done=done)
            news = {}
            for peer in list(speaking):
                said = links.hear(peer, valid) or {"values": {}, "done": True}
                for site in said["values"].keys() - known.keys():
                    known[site] = news[site] = said["values"][site]
                    heard_from[site] = peer
                if said.get("done"):
                    speaking.remove(peer)
        return known, heard_from
