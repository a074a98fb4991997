"""Waiting until every site has spoken on a topic."""

import json
import logging
from collections.abc import Callable
from typing import Any

from decentral_torch.checks import close, differences
from decentral_torch.federation.agreement import digest
from decentral_torch.federation.processes import PeerError
from decentral_torch.federation.sites.frames import BadMessage
from decentral_torch.federation.sites.node import Node

log = logging.getLogger(__name__)

Said = dict[str, Any]  # by site


class Assembly:
    def __init__(self, node: Node, patience: float) -> None:
        self._node, self._patience = node, patience
        self.agreed: dict[str, Said] = {}
        self.remembered: dict[str, Said] = {}  # from an earlier start of this run

    @property
    def mark(self) -> int:
        """Equal at sites that heard the same."""
        return digest(self.agreed)

    def pool(
        self, topic: str, value: Any, hopeless: Callable[[Said], object] = lambda _: 0
    ) -> Said:
        """Every site's ``value``. Once it is ``hopeless``, latecomers get only the timeout."""
        node, value = self._node, json.loads(json.dumps(value))
        facts, me = node.facts, node.names[node.me]

        def missing() -> list[int]:
            said = facts.on(topic)
            return [i for i, name in enumerate(node.names) if name not in said]

        with node.changed:
            earlier = self.remembered.get(topic, {})
            try:
                if earlier.keys() == set(node.names) and close(earlier[me], value):
                    node.broadcast(facts.seal(topic, earlier))
                node.broadcast(facts.say(topic, value))
            except BadMessage as error:
                raise ValueError(f"{topic} cannot be shared: {error}") from None
            if missing() and not self.agreed:
                log.info("Waiting for %s", node.described(missing()))
            node.wait(lambda: not missing() or hopeless(facts.on(topic)), missing, self._patience)
            if hopeless(facts.on(topic)):
                node.wait(lambda: not missing(), missing, node.timeout)
                return facts.on(topic)
            if missing():
                raise PeerError(
                    f"gave up waiting for {node.described(missing())} after {self._patience:,.0f} s"
                )
            said = self.agreed[topic] = facts.on(topic)
            if not close(said[me], value):
                raise ValueError(
                    f"{topic} of {me} changed since this run began; repeat its first command on "
                    "the same data, or start every site anew"
                )
            node.broadcast(facts.seal(topic, said))
        return said

    def agree(self, topic: str, settings: dict[str, str]) -> None:
        """Raises at every site if any differs."""
        me = self._node.names[self._node.me]

        def conflicts(said: Said) -> list[str]:
            tables = {site: each if isinstance(each, dict) else {} for site, each in said.items()}
            others = sorted(tables, key=lambda site: site == me)  # our own, if it was sealed
            found = (differences(settings, tables[s], f"at {me}", f"at {s}") for s in others)
            return list(filter(None, found))

        if found := conflicts(self.pool(topic, settings, conflicts)):
            raise ValueError(f"the sites disagree: {found[0][:1000]}")
