"""``Sites``: this process is one of several sites, which talk over an open network."""

from __future__ import annotations

import json
import logging
import os
import weakref
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from decentral_torch.checks import close, differences, digest, listing, real
from decentral_torch.federation import outgoing, trees
from decentral_torch.federation.base import (
    Call,
    Federation,
    PeerError,
    Said,
    Unfinished,
    allow_sum,
)
from decentral_torch.federation.outgoing import Outgoing
from decentral_torch.federation.policy import Policy
from decentral_torch.federation.sites.membership import blobs
from decentral_torch.federation.sites.network.frames import BadMessage
from decentral_torch.federation.sites.network.waits import HoldUps
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.sites.sums.payloads import Gathering, Sum
from decentral_torch.federation.terms import Term, Wide
from decentral_torch.federation.words import Words
from decentral_torch.topology import Topology

if TYPE_CHECKING:
    from decentral_torch.federation.sites.transport import SiteTransport

log = logging.getLogger(__name__)

_TIMEOUT = 60.0
_START_WAIT = 24 * 3600.0
_TIMEOUTS_ALONE = 10
_NEVER = 1e6  # seconds; gRPC counts milliseconds in 32 bits


class Sites(Federation):
    """Which site this is. Its links are encrypted, and only the roster's neighbours get in.

    Args:
        roster: a YAML file, the same at every site, with each one's address and public key.
        site: this site's name in it.
        key: the secret file that ``decentral-key`` wrote here.
        wait: seconds to wait for the other sites. By default, a day at the start, and ten
            timeouts once this site is cut off from all its neighbours.
        timeout: the seconds of silence after which a link counts as broken; 60, or the optimizer's.
        deadline: on sums, the seconds after which a quorum goes on without a site that is linked
            but stuck. All must give the same. By default they wait for it.
        policy: a YAML file of rules that this site keeps, whatever is asked of it. One beside the
            key, as ``north.policy.yaml`` is beside ``north.key``, always holds too.
        record: a file that gets a line for each thing that this site sends.
        listen: the ``host:port`` to bind, or a port on every interface, where the roster's address
            is mapped to another.
        proxy: ``http://user:password@host:port``, for every call out. Without one, ``https_proxy``
            is tried for a site that cannot be reached directly.
    """

    site: str
    lossy = True
    most_colluders = 31  # past 33 sites, each has 32 partners for its masks

    def __init__(
        self,
        roster: str | os.PathLike[str],
        site: str,
        key: str | os.PathLike[str],
        *,
        wait: float | None = None,
        timeout: float | None = None,
        deadline: float | None = None,
        policy: str | os.PathLike[str] | None = None,
        record: str | os.PathLike[str] | None = None,
        listen: str | int | None = None,
        proxy: str | None = None,
    ) -> None:
        from decentral_torch.federation.sites.network.roster import read_as

        self._wait = None if wait is None else real("wait", wait, positive=True)
        self._timeout = _TIMEOUT if timeout is None else real("timeout", timeout, positive=True)
        self.deadline = None if deadline is None else real("deadline", deadline, positive=True)
        self.site = str(site)
        self._roster, self._key = read_as(roster, self.site, key, listen, proxy)
        super().__init__(list(self._roster), list(self._roster).index(self.site))
        self.policy = Policy.of_site(key, policy)
        self.policy.check(min_sites=self.size)
        self._record = Record(None if record is None else Path(record).expanduser())
        self._links: SiteTransport | None = None
        self._topology: Topology | None = None
        self._first: dict[str, str] = {}  # to be agreed before anything is announced
        self._remembered: Mapping[str, Said] = {}
        self._uses = Counter[str]()  # of each name that a total had as ``once``
        self._was_warned = False
        self._hold_ups = HoldUps()

    @staticmethod
    def names_in(roster: str | os.PathLike[str], site: str) -> list[str]:
        """The roster's, of which ``site`` must be one. It needs no key."""
        from decentral_torch.federation.sites.network.roster import read_with

        return list(read_with(roster, str(site)))

    @staticmethod
    def rehearsal(names: Sequence[str], folder: str | os.PathLike[str]) -> Path:
        """Write throwaway keys as ``NAME.key``, and a roster on loopback, whose path it gives."""
        from decentral_torch.federation.sites import rehearsal

        return rehearsal.write(names, Path(folder))

    @property
    def timeout(self) -> float:
        return self._timeout

    @property
    def crew(self) -> Federation:
        return Federation()

    @property
    def waits(self) -> dict[str, float]:
        node = self._links and self._links.node
        return {node.names[site]: each for site, each in node.calls.waited.items()} if node else {}

    def secret(self, purpose: bytes) -> bytes:
        from decentral_torch.federation.sites import keys

        return keys.derived(self._key, purpose)

    def agents(self, topology: Topology) -> range:
        from decentral_torch.federation.sites.network.roster import in_agent_order

        me = in_agent_order(self._roster, topology.nodes).index(self._roster[self.site])
        return range(me, me + 1)

    def usual_graph(self) -> Topology:
        from decentral_torch.federation.sites.network.roster import working_graph

        return working_graph(self._roster)

    def connect(
        self, topology: Topology | None = None, timeout: float | None = None
    ) -> SiteTransport:
        """Start listening and calling, unless that has begun. The first call that needs it does."""
        self.policy.require_checked()
        return self._connect(topology, timeout)

    def _connect(
        self, topology: Topology | None = None, timeout: float | None = None
    ) -> SiteTransport:
        from decentral_torch.federation.sites import keys
        from decentral_torch.federation.sites.network import roster
        from decentral_torch.federation.sites.node import Node
        from decentral_torch.federation.sites.transport import SiteTransport

        if self._links is None:
            topology = self._topology = topology or self._topology or self.usual_graph()
            entries = roster.in_agent_order(self._roster, topology.nodes)
            me = self.agents(topology).start
            timeout = min(timeout or self._timeout, _NEVER)
            roster.check_graph(entries, topology)
            neighbours = sorted(topology.links.weights[[me]].indices.tolist())
            node = Node(entries, me, neighbours, self._key, timeout)
            self._closer = weakref.finalize(self, node.close)
            lines = {entry.name: keys.line_of(entry.certificate) for entry in entries}
            self._about = {
                "the order of the sites": ", ".join(lines),
                "the checksum of the roster's keys": f"{digest(lines):08x}",
            }
            patience = self._wait or _TIMEOUTS_ALONE * timeout
            self._links = SiteTransport(node, topology.links, patience, self.policy, self._record)
            self._links.start_wait = self._wait or _START_WAIT
        self._links.sequencer.deadline = self.deadline
        return self._links

    def introduce(
        self, settings: Mapping[str, str], topology: Topology | None, remembered: Mapping[str, Said]
    ) -> None:
        """It waits for the first announcement, so that a fault in our own file shows at once."""
        self._topology = topology or self.usual_graph()
        self._remembered = remembered
        self._first = {"the graph": self._topology.links.summary, **settings}

    def agree(self, topic: str, settings: Mapping[str, str]) -> None:
        self.connect()
        self._agree(topic, settings)

    def _agree(self, topic: str, settings: Mapping[str, str]) -> None:
        links = self._connect()
        ours = {**self._about, **settings}

        def conflicts(said: Said) -> list[str]:
            tables = {site: each if isinstance(each, dict) else {} for site, each in said.items()}
            others = sorted(tables, key=lambda site: site == self.site)  # our own, if it was sealed
            found = (differences(ours, tables[s], f"at {self.site}", f"at {s}") for s in others)
            return list(filter(None, found))

        try:
            if found := conflicts(self._pool(topic, outgoing.SETTINGS, ours, True, conflicts)):
                raise ValueError(f"the sites disagree: {found[0][:1000]}")
        except BaseException:
            self.close()
            raise
        links.sequencer.agreed = {"what was agreed at the start": digest(self.agreed)}

    def announce(self, topic: str, words: Said, *, exact: bool = True) -> Said:
        declared = self._declaration(outgoing.UNDECLARED_DATA)
        self.connect()
        return self._pool(topic, declared, words[self.site], exact)

    def share(self, topic: str, tree: Any) -> Any:
        declared = self._declaration(outgoing.UNDECLARED_COPY)
        data = bytes(trees.to_bytes(tree))
        own = None if tree is None else [blobs.name_of(data), len(data)]
        said = self._pool(topic, declared, own, False)
        held = {site: each for site, each in said.items() if each}
        if not held:
            return None
        first, (name, size) = next(iter(held.items()))
        if odd := [
            site
            for site, each in (held | {self.site: own}).items()
            if each not in (None, held[first])
        ]:
            raise ValueError(
                f"{topic} at {listing(odd)} is not that at {first}; a site that moves its own away "
                "gets the others'"
            )
        node = self._connect().node
        self._record("a copy for any site that lacks it", declared, of=topic, bytes=size)
        with node.changed:
            data = data if own else node.blobs.fetch(name, size, self._wait or _START_WAIT)
            node.blobs.put(name, data)
        return tree if own else trees.from_bytes(data)

    def gather(self, value: Any) -> Said:
        declared = self._declaration(outgoing.UNDECLARED_DATA)
        links = self._met()
        payload = Gathering(links.node.names, self.site, value)
        self._record("plain data", declared, to="every site", words=value)
        return payload.read(links.sequencer.call(Call({"the call": "gather"}), payload).data)

    def _total(self, tensors: list[Tensor], call: Call, once: str | None) -> list[Tensor]:
        self._declaration(outgoing.UNDECLARED_TOTAL)  # before waiting for anyone
        if once is not None:
            self._uses[once] += 1
            topic = once if self._uses[once] == 1 else f"{once} (call {self._uses[once]})"
            return self._once(tensors, call, topic)
        terms = [Wide(tensor[None]) for tensor in tensors]
        while True:
            try:
                return self.add(terms, call)[0]
            except Unfinished as error:
                if call.continues or not error.is_safe:
                    raise

    def _add(self, terms: list[Term], call: Call) -> Words:
        links = self._met()
        payload = self._sum(terms, "a step" if call.is_step else call.terms.get("the call"), call)
        outcome = links.sequencer.call(call, payload)
        members = sorted(links.node.names[site] for site in outcome.members)
        if len(members) == 2 and not self._was_warned:
            log.warning("%s and %s alone are in this sum, so each can tell the other's", *members)
            self._was_warned = True
        self.members = members
        self._hold_ups.note(self.waits)
        return payload.read(outcome.data)

    def _once(self, tensors: list[Tensor], call: Call, topic: str) -> list[Tensor]:
        """It is kept as a fact that the first site said."""
        links = self._met()
        terms = [Wide(tensor[None], exact=True) for tensor in tensors]
        node, facts = links.node, links.node.facts
        payload = self._sum(terms, topic, call)
        said = self._remembered.get(topic, {})
        if said.keys() != set(self.names):
            said = {}
        patience = self._wait or _START_WAIT
        if outcome := links.sequencer.once(
            call, payload, lambda: said or topic in facts.sealed, patience
        ):
            words = iter(payload.read(outcome.data))
            sums: list[Any] = [term.read([next(words) for _ in term.words]) for term in terms]
            # As text, since JSON has no infinity.
            said = dict.fromkeys(self.names) | {self.names[0]: json.dumps([*map(_listed, sums)])}
        with node.changed:
            node.broadcast(facts.seal(topic, said) if said else [])
            said = self.agreed[topic] = facts.on(topic)
        self.members = self.names
        try:
            return [
                _like(*pair) for pair in zip(json.loads(said[self.names[0]]), tensors, strict=True)
            ]
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(
                f"{topic} had other shapes when this run began; repeat its first command on the "
                "same data, or start every site anew"
            ) from None

    def _sum(self, terms: Sequence[Term], what: Any, call: Call) -> Sum:
        declared = self._declaration(outgoing.UNDECLARED_TOTAL)
        node = self.connect().node

        def sending(members: list[int]) -> None:
            allow_sum(self.policy, len(members))
            about: dict[str, Any] = {"of": what}
            if call.is_step:
                about["step"] = call.terms.get("the step")
            about["bytes"] = sum(term.size for term in terms)
            about["members"] = [node.names[i] for i in members]
            self._record("masked numbers", declared, **about)

        return Sum(node, node.masks, terms, sending)

    def _declaration(self, undeclared: Outgoing) -> Outgoing:
        """Of what is about to leave, which the policy must allow."""
        given = self._outgoing
        if given and (given.how == "total") == (undeclared.how == "total"):
            self.policy.allow(given)
            return given
        if self.declared:
            self.policy.allow(undeclared)
        return undeclared

    def _met(self) -> SiteTransport:
        """No call comes before all have compared their rosters."""
        if not self.agreed:
            self.agree("the roster", {"the graph": self.connect().graph})
        return self.connect()

    def transport(self, topology: Topology, held: int, timeout: float | None) -> SiteTransport:
        if held != 1:
            raise ValueError(f"a site is one agent, so give it one model; got {held}")
        if "the optimizer" in self.agreed:
            raise ValueError("these sites have an optimizer already; close() them before the next")
        if self._links and self._links.graph != topology.links.summary:
            raise ValueError("these sites are linked in another graph; close() them first")
        if self.deadline and self.quorum == self.size:
            log.warning("a sum needs all %d sites, so the deadline can leave none out", self.size)
        return self.connect(topology, timeout)

    def interrupt(self) -> None:
        if self._links:
            self._links.node.interrupted = True

    def close(self) -> None:
        """Leave, and free the port. It also happens at exit, and at the end of a ``with``."""
        if self._links is not None:
            self._closer()
            self._links = None
            self.agreed = {}
            self._uses.clear()

    def _pool(
        self,
        topic: str,
        declared: Outgoing,
        value: Any,
        exact: bool,
        hopeless: Callable[[Said], object] = lambda _: 0,
    ) -> Said:
        """Every site's ``value``. Once it is ``hopeless``, latecomers get only the timeout."""
        if first := self._first:
            self._first = {}
            self._agree("the settings", first)
        node = self._connect().node
        me = self.site
        value = json.loads(json.dumps(value))
        facts = node.facts
        patience = self._wait or _START_WAIT

        def missing() -> list[int]:
            said = facts.on(topic)
            return [i for i, name in enumerate(node.names) if name not in said]

        with node.changed:
            earlier = self._remembered.get(topic, {})
            self._record("an announcement", declared, to="every site", of=topic, words=value)
            try:
                if earlier.keys() == set(node.names) and (not exact or close(earlier[me], value)):
                    node.broadcast(facts.seal(topic, earlier))
                node.broadcast(facts.say(topic, value))
            except BadMessage as error:
                raise ValueError(f"{topic} cannot be shared: {error}") from None
            if missing() and not self.agreed:
                log.info("Waiting for %s", node.described(missing()))
            node.wait(lambda: not missing() or hopeless(facts.on(topic)), missing, patience)
            if hopeless(facts.on(topic)):
                node.wait(lambda: not missing(), missing, node.timeout)
                return facts.on(topic)
            if missing():
                absent = node.described(missing())
                raise PeerError(f"gave up waiting for {absent} after {patience:,.0f} s")
            said = self.agreed[topic] = facts.on(topic)
            if exact and not close(said[me], value):
                raise ValueError(
                    f"{topic} of {me} changed since this run began; repeat its first command on "
                    "the same data, or start every site anew"
                )
            node.broadcast(facts.seal(topic, said))
        return said

    def __reduce__(self) -> Any:
        raise TypeError("a Sites holds a secret key, so it cannot be pickled or copied")

    def __repr__(self) -> str:
        return f"Sites({self.site!r} of {self.size})"


def _listed(tensor: Tensor) -> list[Any]:
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).flatten().tolist()


def _like(values: list[Any], tensor: Tensor) -> Tensor:
    flat = torch.tensor(values, dtype=tensor.real.dtype, device=tensor.device)
    return flat.view(tensor.dtype).view(tensor.shape)
