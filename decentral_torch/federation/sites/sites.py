"""``Sites``: this process is one of several sites, which talk over an open network."""

from __future__ import annotations

import os
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from decentral_torch.checks import real, unknown
from decentral_torch.topology import Topology

if TYPE_CHECKING:
    from decentral_torch.federation.sites.assembly import Assembly
    from decentral_torch.federation.sites.node import Node

__all__ = ["Sites"]

_TIMEOUT = 60.0
_START_WAIT = 24 * 3600.0
_TIMEOUTS_ALONE = 10


class Connection(NamedTuple):
    node: Node
    assembly: Assembly
    patience: float  # seconds that a site waits once it is cut off


class Sites:
    """Which site this is. Its links are encrypted, and only the roster's neighbours get in.

    Args:
        roster: a YAML file, the same at every site, with each one's address and public key.
        site: this site's name in it.
        key: the secret file that ``decentral-key`` wrote here.
        wait: seconds to wait for the other sites. By default, a day at the start, and ten of
            the optimizer's timeouts once this site is cut off from all its neighbours.
    """

    def __init__(
        self,
        roster: str | os.PathLike[str],
        site: str,
        key: str | os.PathLike[str],
        *,
        wait: float | None = None,
    ) -> None:
        from decentral_torch.federation.sites import keys
        from decentral_torch.federation.sites import roster as rosters

        if "PRIVATE KEY" in f"{roster}{site}{key}":
            raise ValueError("give the path of the secret key's file, and never its content")
        self._wait = None if wait is None else real("wait", wait, positive=True)
        self._roster, self.site = rosters.read(Path(roster).expanduser()), str(site)
        self.names = list(self._roster)
        if self.site not in self._roster:
            raise unknown("site", site, self.names)
        self._key = keys.read(Path(key).expanduser())
        if self._key.certificate != self._roster[self.site].certificate:
            raise ValueError(
                f"{key} is not the key that the roster has for {site}; "
                f"`decentral-key --show {key}` prints the line that belongs there"
            )
        self._connection: Connection | None = None

    def connect(self, topology: Topology, timeout: float | None) -> Connection:
        """Start listening and calling, unless that has begun. The optimizer does this."""
        from decentral_torch.federation.agreement import digest
        from decentral_torch.federation.sites import keys, roster
        from decentral_torch.federation.sites.assembly import Assembly
        from decentral_torch.federation.sites.node import Node

        if self._connection is None:
            entries = roster.in_agent_order(self._roster, topology.nodes)
            me, timeout = [entry.name for entry in entries].index(self.site), timeout or _TIMEOUT
            neighbours = sorted(topology.links.weights[[me]].indices.tolist())
            node = Node(entries, me, neighbours, self._key, timeout)
            self._closer = weakref.finalize(self, node.close)
            lines = {entry.name: keys.line_of(entry.certificate) for entry in entries}
            self.settings = {
                "the order of the sites": ", ".join(lines),
                "the checksum of the roster's keys": f"{digest(lines):08x}",
            }
            assembly = Assembly(node, self._wait or _START_WAIT)
            self._connection = Connection(node, assembly, self._wait or _TIMEOUTS_ALONE * timeout)
        return self._connection

    def close(self) -> None:
        """Leave, and free the port. It also happens at exit, and at the end of a ``with``."""
        if self._connection is not None:
            self._closer()
            self._connection = None

    def __enter__(self) -> Sites:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a Sites holds a secret key, so it cannot be pickled or copied")

    def __repr__(self) -> str:
        return f"Sites({self.site!r} of {len(self.names)})"
