"""Going on without a site that is linked, but does not come to a call.

Its links are cut, so a sum that was under way is judged as after any other fault. When they are
made again it is told to stand aside, and so nobody waits for it until it makes a call.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.federation.sites.network.neighbours import Neighbours

log = logging.getLogger(__name__)


class Deadline:
    """It changes only under the node's lock."""

    def __init__(self, node: Neighbours) -> None:
        self._node = node
        self._epochs: dict[int, int] = {}  # in which each site was last found late
        self.missed_by: set[int] = set()  # in this call

    def enforce(self, sites: Iterable[int], quorum: int, epoch: int, seconds: float) -> None:
        """We have waited that long for some of these sites."""
        node = self._node
        waiting = node.waits.waiting(seconds) | {node.me}
        late = sorted(set(sites) - waiting - self.missed_by)
        if late and len(waiting) >= quorum:
            self.take({"sites": late, "epoch": epoch, "seconds": float(seconds)})

    def take(self, said: dict[str, Any]) -> None:
        """The word goes out ahead of any report, so no report counts on a late site's link."""
        node = self._node
        node.check_sites(said["sites"])
        late = [site for site in said["sites"] if self._epochs.get(site, -1) < said["epoch"]]
        if not late or node.me in late:
            return
        self._epochs |= dict.fromkeys(late, said["epoch"])
        self.missed_by.update(late)
        words = {"sites": late, "epoch": said["epoch"], "seconds": said["seconds"]}
        node.broadcast([frames.encode(Kind.LATE, **words)])
        names = node.described(late)
        log.warning("going on without %s, after the deadline of %g s", names, said["seconds"])
        node.cut_as_late(late)
