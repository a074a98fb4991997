"""What each site says once, before training, and passes on to all the others.

A topic is sealed when every site has spoken. From then on it never changes, so a site that
returns learns from any neighbour what was agreed.
"""

import time
from collections.abc import Sequence
from typing import Any

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Kind

_MOST_TOPICS = 10_000
_MOST_BYTES = 1 << 29


class Announcements:
    def __init__(self, names: Sequence[str], me: str) -> None:
        self._names = set(names)
        self._me = me
        self._topics: dict[str, dict[str, list[Any]]] = {}  # for each site, when and what
        self.sealed: set[str] = set()
        self._sizes: dict[str, int] = {}

    def on(self, topic: str) -> dict[str, Any]:
        """What each site has said, in the order of their names."""
        return {site: said[1] for site, said in sorted(self._topics.get(topic, {}).items())}

    def say(self, topic: str, value: Any) -> list[bytes]:
        """The messages to pass on. Until the seal, a site's later word replaces its earlier."""
        before = self._topics.get(topic, {}).get(self._me, [0.0])[0]
        said = [max(time.time(), before + 1), value]
        return self.take({"name": topic, "facts": {self._me: said}, "sealed": False})

    def seal(self, topic: str, values: dict[str, Any]) -> list[bytes]:
        facts = {site: [0.0, value] for site, value in values.items()}
        return self.take({"name": topic, "facts": facts, "sealed": True})

    def take(self, body: dict[str, Any]) -> list[bytes]:
        topic, facts, sealed = body["name"], body["facts"], body["sealed"]
        if not sealed:  # rosters that differ are named by what the sites in both say
            ours = {name.casefold(): name for name in self._names}
            facts = {ours[s.casefold()]: f for s, f in facts.items() if s.casefold() in ours}
        whole = not sealed or facts.keys() == self._names
        timed = all(type(f) is list and len(f) == 2 and type(f[0]) is float for f in facts.values())
        if not (whole and timed):
            raise BadMessage("misshapen facts, or facts of sites that our roster lacks")
        if topic in self.sealed:
            return []
        known = self._topics.get(topic, {})
        news = {s: f for s, f in facts.items() if sealed or s not in known or f[0] > known[s][0]}
        try:
            size = len(frames.encode(Kind.FACTS, name=topic, facts=known | news, sealed=False))
        except ValueError as error:
            raise BadMessage(f"too many facts: {error}") from None
        if len(self._sizes) >= _MOST_TOPICS or size + sum(self._sizes.values()) > _MOST_BYTES:
            raise BadMessage("too many facts to keep; close the sites, and open them anew")
        self._sizes[topic] = size
        self._topics[topic] = known | news
        self.sealed |= {topic} if sealed else set()
        return [frames.encode(Kind.FACTS, name=topic, facts=news, sealed=sealed)] if news else []

    def everything(self) -> list[bytes]:
        return [
            frames.encode(Kind.FACTS, name=topic, facts=facts, sealed=topic in self.sealed)
            for topic, facts in self._topics.items()
        ]
