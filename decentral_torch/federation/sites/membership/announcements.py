"""What each site says once, before training, and passes on to all the others.

A topic is sealed when every site has spoken. From then on it never changes, so a site that
returns learns from any neighbour what was agreed. A site signs its words, and whoever seals a
topic signs all of it.
"""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import BadMessage, Kind
from decentral_torch.federation.sites.signatures import Signatures

_MOST_TOPICS = 10_000
_MOST_BYTES = 1 << 29

Facts = dict[str, list[Any]]  # for each site: when, what, and its signature


class Announcements:
    def __init__(self, names: Sequence[str], me: str, signatures: Signatures) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._me = me
        self._signatures = signatures
        self._topics: dict[str, Facts] = {}
        self.sealed: dict[str, list[str]] = {}  # by whom, and that site's signature
        self._sizes: dict[str, int] = {}

    def on(self, topic: str) -> dict[str, Any]:
        """What each site has said, in the order of their names."""
        return {site: said[1] for site, said in sorted(self._topics.get(topic, {}).items())}

    def say(self, topic: str, value: Any) -> list[bytes]:
        """The messages to pass on. Until the seal, a site's later word replaces its earlier."""
        if topic in self.sealed:
            return []
        before = self._topics.get(topic, {}).get(self._me, [0.0])[0]
        said = [max(time.time(), before + 1), value]
        return self._keep(topic, {self._me: [*said, self._sign(_word(topic, said))]}, [])

    def seal(self, topic: str, values: dict[str, Any]) -> list[bytes]:
        if topic in self.sealed:
            return []
        facts = {site: [0.0, value, ""] for site, value in values.items()}
        return self._keep(topic, facts, [self._me, self._sign(_seal(topic, facts))])

    def take(self, body: dict[str, Any], forged: Callable[[int], None]) -> list[bytes]:
        """``forged`` is told of each site whose signature does not fit. Its words are ignored."""
        topic, facts, seal = body["name"], body["facts"], body["seal"]
        if not seal:  # rosters that differ are named by what the sites in both say
            ours = {name.casefold(): name for name in self._places}
            facts = {ours[s.casefold()]: f for s, f in facts.items() if s.casefold() in ours}
        is_whole = len(seal) == 2 and seal[0] in facts and facts.keys() == self._places.keys()
        if (seal and not is_whole) or not all(map(_is_a_fact, facts.values())):
            raise BadMessage("misshapen facts, or facts of sites that our roster lacks")
        if topic in self.sealed:
            return []

        def is_signed(site: str, claim: list[Any], signature: str) -> bool:
            if not (fits := self._signatures.is_signed(self._places[site], claim, signature)):
                forged(self._places[site])
            return fits

        if seal:
            fits = is_signed(seal[0], _seal(topic, facts), seal[1])
            return self._keep(topic, facts, seal) if fits else []
        known = self._topics.get(topic, {})
        news = {s: f for s, f in facts.items() if s not in known or f[0] > known[s][0]}
        news = {s: f for s, f in news.items() if is_signed(s, _word(topic, f[:2]), f[2])}
        return self._keep(topic, news, []) if news else []

    def everything(self) -> list[bytes]:
        return [
            frames.encode(Kind.FACTS, name=topic, facts=facts, seal=self.sealed.get(topic, []))
            for topic, facts in self._topics.items()
        ]

    def _sign(self, claim: list[Any]) -> str:
        return self._signatures.sign(json.loads(json.dumps(claim)))  # as the others will read it

    def _keep(self, topic: str, news: Facts, seal: list[str]) -> list[bytes]:
        facts = news if seal else self._topics.get(topic, {}) | news
        try:
            size = len(frames.encode(Kind.FACTS, name=topic, facts=facts, seal=seal))
        except ValueError as error:
            raise BadMessage(f"too many facts: {error}") from None
        if len(self._sizes) >= _MOST_TOPICS or size + sum(self._sizes.values()) > _MOST_BYTES:
            raise BadMessage("too many facts to keep; close the sites, and open them anew")
        self._sizes[topic] = size
        self._topics[topic] = facts
        self.sealed |= {topic: seal} if seal else {}
        return [frames.encode(Kind.FACTS, name=topic, facts=news, seal=seal)]


def _is_a_fact(said: Any) -> bool:
    is_three = type(said) is list and len(said) == 3
    return is_three and type(said[0]) is float and type(said[2]) is str


def _word(topic: str, said: list[Any]) -> list[Any]:
    return ["decentral-torch announcement", topic, *said]


def _seal(topic: str, facts: Facts) -> list[Any]:
    return ["decentral-torch seal", topic, facts]
