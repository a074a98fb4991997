"""A view: who is there, the tree that joins them, and what becomes of a sum that a fault broke.

All of it follows from the reports of one roll call, so every member reaches the same.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx

from decentral_torch.federation.sites.masks import fingerprint

Report = dict[str, Any]  # as in frames.py


class Verdict(NamedTuple):
    """On a broken sum that may not simply be made again: two totals give away their difference."""

    at: list[int]
    members: list[int]  # whose numbers were in it
    view: str | None  # in which it broke; None if they are all still here, and can begin anew
    # To finish it, each holder adds what these lost neighbours had sent, and those
    # whose words are in none of that add their own. None if it cannot be finished.
    pieces: dict[int, list[int]] | None
    covered: set[int]
    stayed: set[int]
    is_safe: bool  # only the one lost site can know its total, so a second tells nobody more


class View:
    def __init__(self, reports: Mapping[int, Report], me: int) -> None:
        """A link counts if both its ends report it."""
        graph: Any = nx.empty_graph(sorted(reports))
        ends = ((site, peer) for site in sorted(reports) for peer in reports[site]["links"])
        graph.add_edges_from((a, b) for a, b in ends if b in reports and a in reports[b]["links"])
        self.sites: list[int] = sorted(nx.node_connected_component(graph, me))
        self._reports = [reports[site] for site in self.sites]
        self.id = fingerprint(self._reports)
        self.epoch = reports[me]["epoch"]
        self.keys = {report["site"]: report["key"] for report in self._reports}
        self.stints: list[str] = [report["stint"] for report in self._reports]
        self.front: list[int] = max(report["mark"] for report in self._reports)
        graph.remove_nodes_from(reports.keys() - set(self.sites))
        self._tree = nx.Graph(nx.bfs_tree(graph, min(nx.center(graph))))
        self.branches: list[int] = sorted(self._tree[me])
        self._me = me

    def beyond(self, peer: int) -> list[int]:
        """Those whose words that neighbour's carry."""
        cut = nx.restricted_view(self._tree, [self._me], [])
        return sorted(nx.node_connected_component(cut, peer))

    @cached_property
    def verdict(self) -> Verdict | None:
        tried = {r["site"]: r["tried"] for r in self._reports if r["tried"]}
        tried = {site: each for site, each in tried.items() if each["mark"] == self.front}
        if not (begun := [each for each in tried.values() if each["is_begun"]]):
            return None
        last = max(begun, key=lambda each: (each["at"], each["epoch"]))
        stints = dict(zip(last["sites"], last["stints"], strict=False))
        if all(stints.get(site) in self.stints for site in last["members"]):
            return Verdict(last["at"], last["members"], None, {}, set(), set(), False)
        same = last["view"], last["at"]
        tried = {site: each for site, each in tried.items() if (each["view"], each["at"]) == same}
        stayed = {r["site"] for r in self._reports if last["view"] in r["views"]}
        lost = set(last["sites"]) - stayed
        heard = [(s, *each) for s in tried for each in tried[s]["heard"] if each[0] in lost]
        # Whether those who stayed, even together, know nothing of its total.
        is_hidden = bool(lost.difference(*(sites for _, _, sites, _ in heard))) and last["is_first"]
        is_hidden &= not any(r["has_glimpsed"] for r in self._reports if r["mark"] == self.front)
        if is_hidden and not all(site in tried and tried[site]["sent"] for site in stayed):
            return None  # each side lacks words that the other never sent
        pieces: dict[int, list[int]] = {}
        covered: set[int] = set()
        for holder, peer, sites, is_whole in sorted(heard, key=lambda each: -len(each[2])):
            if is_whole and covered.isdisjoint(sites):
                pieces.setdefault(holder, []).append(peer)
                covered.update(sites)
        found = pieces if lost <= covered else None
        about = last["at"], last["members"], last["view"]
        return Verdict(*about, found, covered, stayed, is_hidden and len(lost) == 1)
