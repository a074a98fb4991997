"""``Federation``: the interface, as one process fills it."""

from __future__ import annotations

import json
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import differences, digest, explain, listing
from decentral_torch.federation.outgoing import SETTINGS, Outgoing
from decentral_torch.federation.policy import Forbidden, Policy
from decentral_torch.federation.terms import Term, filled
from decentral_torch.federation.transport import Label, Traffic, Transport
from decentral_torch.federation.words import Words
from decentral_torch.topology import Topology

log = logging.getLogger(__name__)

Said = dict[str, Any]  # plain data, by the name of whoever said it


class PeerError(RuntimeError):
    """Another process died, or did not answer in time."""


class CutOff(PeerError):
    """Too few other sites can be reached. This site's state is that of its last whole step."""


class FellBehind(PeerError):
    """The others went on without this site, past a point that its loop cannot skip."""


class TooFew(CutOff, Forbidden):
    """The sites that are left are fewer than this one's policy allows."""


def allow_sum(policy: Policy, members: int) -> None:
    try:
        policy.check(min_sites=members)
    except Forbidden as error:
        raise TooFew(str(error)) from None


def quorum(sites: int, policy: Policy) -> int:
    """For a sum: a majority, and three to hide among."""
    return min(sites, max(3, sites // 2 + 1, policy.min_sites))


class Unfinished(PeerError):
    """A fault broke a sum. All that are left raise this, and may go on with other numbers.

    Unless it ``is_safe``, a total of the same numbers could give away those of a lost member.
    """

    is_safe = False


class Behind(Exception):
    """In place of a step, this member took the state of those who had gone on.

    Its argument says whether they are waiting in a step that its own loop would not come to next.
    """


@dataclass(frozen=True)
class Call:
    terms: Label  # all must give the same
    is_step: bool = False
    continues: bool = False  # it belongs with the last sum, and needs the same members
    is_void: bool = False  # we have no numbers for it, so it is to end without a total


class Refusal(Exception):
    """Bad input, which every process of a crew knows of."""


_ADDED_AS = {torch.bool: torch.int64, torch.float16: torch.float32}


def _in_its_form(total: Tensor, own: Tensor) -> Tensor:
    if own.dtype == torch.float16:
        wide, total = total, total.half()
        if (total.to_dense().isinf() & wide.to_dense().isfinite()).any():
            raise OverflowError(
                f"a total does not fit in {own.dtype}; give the numbers in a wider type"
            )
    return total.to_sparse() if own.is_sparse else total


class Federation:
    """Those who train together: here, one process. All make the same calls, in the same order.

    Attributes:
        names: of all its processes or sites. This one is ``names[rank]``.
        members: the names of those in the last ``total``.
        site: whose rows this process holds; ``None`` if it can read everyone's.
        lossy: whether members may leave and return.
        deadline: the seconds after which a sum goes on without a member that is stuck.
        policy: a site's own rules, which others have none of.
        agreed: what was announced, by topic, where a member that returns will need it.
        declared: what this member has said that it may send, each after its site's name.
        sends: what any member sends, whatever it is used for.
    """

    site: str | None = None
    lossy = False
    deadline: float | None = None
    seconds_in_sums = 0.0
    most_colluders: float = math.inf  # who learn no more from a sum than its total
    declared: tuple[tuple[str | None, Outgoing], ...] = ()
    sends: tuple[Outgoing, ...] = (SETTINGS,)
    _outgoing: Outgoing | None = None  # what is being sent

    def __init__(self, names: Sequence[str] = ("this process",), rank: int = 0) -> None:
        self.names = list(names)
        self.rank = rank
        self.size = len(names)
        self.members = self.names
        self.agreed: dict[str, Said] = {}
        self.policy = Policy()

    @property
    def crew(self) -> Federation:
        """The members that share this one's data and its run's folder. A site is alone in its."""
        return self

    @property
    def leads(self) -> bool:
        """Whether this process writes its crew's files."""
        return self.crew.rank == 0

    @property
    def has_one_owner(self) -> bool:
        """Whether one person holds all the rows, so that totals need no disclosure control.

        A kind of federation that does not say so is taken for separate sites.
        """
        return type(self) is Federation

    @property
    def waits(self) -> dict[str, float]:
        """The seconds that this site has waited so far, by the site that came last to each sum."""
        return {}

    @property
    def quorum(self) -> int:
        """How many members a sum needs."""
        return quorum(self.size, self.policy) if self.lossy else self.size

    def declare(self, *outgoing: Outgoing, site: str | None = None) -> None:
        """Check against the policy, and log, what may be sent. A rehearsal names the ``site``.

        From then on, the policy also judges whatever is sent with no declaration.
        """
        self.policy.allow(*outgoing)
        site = site or self.site
        for each in outgoing:
            if (site, each) not in self.declared:
                self.declared += ((site, each),)
                log.info("%s", each.sentence(site or "This process"))

    @contextmanager
    def sending(self, outgoing: Outgoing) -> Iterator[None]:
        """Says what the calls inside it send. Of two that are nested, the outer one counts."""
        before = self._outgoing
        self._outgoing = before or outgoing
        try:
            yield
        finally:
            self._outgoing = before

    def secret(self, purpose: bytes) -> bytes:
        """32 bytes that no other member knows. A site that returns gets the same ones again."""
        return os.urandom(32)

    def agents(self, topology: Topology) -> range:
        """This member's share of them."""
        return range(topology.num_agents)

    def usual_graph(self) -> Topology:
        """A ring of the members, unless some neighbours in it could not reach each other."""
        return Topology.ring(self.size)

    def introduce(
        self, settings: Mapping[str, str], topology: Topology | None, remembered: Mapping[str, Said]
    ) -> None:
        """Agree on these before anything else is sent. ``remembered`` is an earlier ``agreed``."""
        self.agree("the settings", settings)

    def agree(self, topic: str, settings: Mapping[str, str]) -> None:
        """Raise ``ValueError`` at every member, if any one's differ."""
        (leader, first), *others = self.gather(settings).items()
        for name, theirs in others:
            if found := differences(first, theirs, f"on {leader}", f"on {name}"):
                raise ValueError(f"the processes disagree: {found}")

    def announce(self, topic: str, words: Said, *, exact: bool = True) -> Said:
        """Every site's words, given those of the sites whose rows are here. It waits for all.

        They are said once in a run. A member that returns must say the same, if they are ``exact``.
        """
        words = json.loads(json.dumps(words))
        said = {site: value for each in self.gather(words).values() for site, value in each.items()}
        return dict(sorted((said | words).items()))

    def share(self, topic: str, tree: Any) -> Any:
        """Tensors and plain data of any size, which some hold and the rest give as ``None``.

        It waits for all, and gives ``None`` if nobody holds them. They must tell nothing of this
        run's rows, since a site's policy is checked later.
        """
        return self.deal(lambda rank: tree)

    def gather(self, value: Any) -> Said:
        """The plain data of each member that can be reached now."""
        return {self.names[0]: value}

    def total(
        self, tensors: Any, *, about: str = "", once: str | None = None, same_members: bool = False
    ) -> Any:
        """The sum over ``members`` of a tensor, or of each of a list or dict, in its own type.

        Booleans are counted, as int64. All must give the same ``about``. A total named by ``once``
        waits for everyone, and a member that returns is told it. Calls that repeat a name are told
        apart by their order. With ``same_members``, it raises ``Unfinished`` unless all those of
        the last sum are in it.
        """
        given = [tensors] if isinstance(tensors, Tensor) else tensors
        flat = list(given.values() if isinstance(given, Mapping) else given)
        if odd := [each for each in flat if not isinstance(each, Tensor)]:
            raise TypeError(f"total adds tensors, or a list or dict of them; got {odd[0]!r}")
        names = given if isinstance(given, Mapping) else range(len(flat))
        forms = [f"{n}: {t.dtype}{list(t.shape)}" for n, t in zip(names, flat, strict=True)]
        summary = listing(forms, 3) + f" (checksum {digest(forms):08x})"
        call = Call({"the call": f"a total of {summary}", "about": about}, continues=same_members)
        sent = [each.to(_ADDED_AS.get(each.dtype, each.dtype)) for each in flat]
        sent = [each.to_dense() if self.size > 1 else each for each in sent]
        sums = list(map(_in_its_form, self._total(sent, call, once), flat))
        if isinstance(tensors, Mapping):
            return dict(zip(tensors, sums, strict=True))
        return sums[0] if isinstance(tensors, Tensor) else sums

    def _total(self, tensors: list[Tensor], call: Call, once: str | None) -> list[Tensor]:
        return [tensor.detach() for tensor in tensors]

    def add(self, terms: Sequence[Term], call: Call) -> tuple[list[Tensor], Traffic]:
        """Each one's total, and the sums and the bytes of one message that it took."""
        found: list[Any] = list(terms)
        cost = Traffic()
        while due := {i: term for i, term in enumerate(found) if isinstance(term, Term)}:
            try:
                sums = iter(self._timed_add(list(due.values()), call))
            except Unfinished as error:
                # These numbers have been in a total already, if only in narrower words.
                error.is_safe &= not (cost.rounds or (call.is_step and call.continues))
                raise
            cost.rounds += 1
            for i, term in due.items():
                cost.bytes += term.size
                found[i] = term.read([next(sums) for _ in term.words])
            call = replace(call, continues=True)
        return found, cost

    def _timed_add(self, terms: list[Term], call: Call) -> Words:
        started = time.perf_counter()
        try:
            return self._add(terms, call)
        finally:
            self.seconds_in_sums += time.perf_counter() - started

    def _add(self, terms: list[Term], call: Call) -> Words:
        return list(filled(terms))

    def transport(self, topology: Topology, held: int, timeout: float | None) -> Transport:
        """For one optimizer, which has that many of the agents here."""
        if held != (agents := topology.num_agents):
            raise ValueError(
                f"got {held} models for a topology of {agents} agents; pass one for each, as in "
                f"Replicas(model, {agents}), or initialise torch.distributed to spread them out"
            )
        return Transport([range(agents)], 0)

    def collect(self, tree: Any) -> list[Any]:
        """Each of the crew's tree of tensors and plain data, on its leader."""
        return [tree]

    def deal(self, share_of: Callable[[int], Any]) -> Any:
        """The leader's ``share_of(rank)``, on each of its crew."""
        return share_of(0)

    @contextmanager
    def together(self, *kinds: type[Exception]) -> Iterator[None]:
        """Such an error on any of the crew raises ``Refusal`` on them all."""
        try:
            yield
        except kinds as error:
            raise self._refusal(explain(error)) from error
        self.crew.gather(None)

    def _refusal(self, fault: str) -> Refusal:
        return Refusal(fault)

    def interrupt(self) -> None:
        """Stop waiting for members that are away. A signal handler may call it."""

    def close(self) -> None:
        """Leave. It also happens at the end of a ``with``."""

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
