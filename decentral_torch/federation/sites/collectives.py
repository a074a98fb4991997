"""What needs everyone, along the links alone. It covers the sites that can be reached."""

from typing import Any

import torch
from torch import Tensor

from decentral_torch.federation.sites.frames import same_form
from decentral_torch.federation.sites.lockstep import Lockstep


def total(links: Lockstep, tensors: list[Tensor]) -> tuple[list[Tensor], list[str]]:
    """The sums, made up a tree of the links and sent back down, and who is in them."""
    sums = [tensor.detach().clone() for tensor in tensors]
    parts = [torch.view_as_real(t) if t.is_complex() else t for t in sums]
    flat = torch.cat([part.to("cpu", torch.float64).flatten() for part in parts])
    neighbours, theirs, unbounded = links.node.neighbours, torch.empty_like(flat), ~flat.isfinite()

    def heard(peer: int) -> bool:
        return links.receive(peer, theirs, lambda t: (t.isfinite() | unbounded).all())

    known, heard_from = flood(links, None)
    # Toward the first site, by the way its word came. That can form no cycle.
    parent = heard_from.get(min(known))
    for peer in neighbours:
        links.say(peer, parent=peer == parent)
    answers = {peer: links.hear(peer, lambda _: True) for peer in neighbours}
    children = [peer for peer, said in answers.items() if said and said.get("parent")]
    for _ in filter(heard, children):
        flat += theirs
    if parent is not None:
        links.send(parent, flat)
        flat = theirs if heard(parent) else flat
    for child in children:
        links.send(child, flat)
    for part, piece in zip(parts, flat.split([p.numel() for p in parts]), strict=True):
        part.copy_(piece.view(part.shape))
    return sums, sorted(known)


def flood(links: Lockstep, value: Any) -> tuple[dict[str, Any], dict[str, int]]:
    """Every site's value, which must have the form of ours, and the neighbour that brought it."""
    names, neighbours = links.node.names, links.node.neighbours
    known = {names[links.node.me]: value}
    news, heard_from = dict(known), {}
    speaking, done = list(neighbours), False

    def valid(said: dict[str, Any]) -> bool:
        values = said.get("values")
        fits = isinstance(values, dict) and values.keys() <= set(names)
        return fits and all(same_form(value, each) for each in said["values"].values())

    for turn in range(len(names)):
        if not done:
            done = len(known) == len(names) or turn == len(names) - 1
            for peer in neighbours:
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
