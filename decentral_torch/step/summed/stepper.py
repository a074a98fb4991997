"""A step on sums. Every agent holds the same shared parameters, and the first's are stepped."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.agents.average import warn_of_a_blend
from decentral_torch.balance import Balance
from decentral_torch.federation.base import Behind, Call, Federation, Unfinished
from decentral_torch.federation.outgoing import Outgoing
from decentral_torch.federation.terms import Counts, Wide
from decentral_torch.federation.transport import Label, Traffic, Transport
from decentral_torch.gossip.presence import Presence
from decentral_torch.sketches import are_all_equal, fingerprint
from decentral_torch.step import groups as grouping
from decentral_torch.step.base import Scales, Stepping
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.noised import Noised
from decentral_torch.step.screen import screen_gradients
from decentral_torch.step.state import BlockState
from decentral_torch.step.summed.inner_optimizer import ByName, InnerOptimizer
from decentral_torch.step.summed.outliers import Outliers
from decentral_torch.step.summed.overlap import Backward, LastCounts, Overlap
from decentral_torch.step.summed.parameter_rows import ParameterRows
from decentral_torch.step.summed.passes import Numbers
from decentral_torch.step.summed.rounding import Grids, Total
from decentral_torch.step.summed.scheme import SummedScheme
from decentral_torch.step.summed.statistics import Statistics

log = logging.getLogger(__name__)

_WEIGHT_UNIT = 2.0**-44  # so that weights add up exactly
_WORTH_OVERLAP = 1 << 20  # parameters
_CHECK_EVERY = 100  # steps between looks at whether all still hold the same bits

GRADIENT = Outgoing(
    "its batch's gradient, loss and BatchNorm statistics",
    details=(
        "in each step. No disclosure rule covers these totals, and they can show rows",
        "for a large model, first the largest entry of each part of its gradient",
        "with `balance`, how long its steps take, which every site sees",
    ),
)
NOISY_GRADIENT = Outgoing(
    "its rows' clipped gradients with noise, and its count of steps spent",
    exact=False,
    details=("in each step",),
)


class _Skip(Exception):
    """All skip the step: a member's GradScaler found an overflow, or no budget is left."""


class SummedStepper(Stepping):
    method: SummedScheme
    version = 2
    _rows: ParameterRows
    _checked: str | None  # what was trained when all were last seen to hold the same bits
    _backward: Backward | None = None  # that this step is to make
    _ahead = 0  # the step whose state we hold, while a loop that counts for itself gets there
    _to_load: Any = None  # again when the loop arrives, since it steps its schedulers on the way
    _unsaved: int  # steps to skip after this one, which some member's ledger has been charged

    def __init__(
        self, method: SummedScheme, layout: Layout, federation: Federation, transport: Transport
    ) -> None:
        super().__init__(layout, federation, transport)
        self.method = method
        self.grids = Grids(method.bits, method.agents, method.fuses)
        self.outliers = Outliers()
        self.balance: Balance | None = None
        if method.balances and federation.size > 1:
            in_sums = partial(getattr, federation, "seconds_in_sums")
            self.balance = Balance(federation.size, federation.rank, in_sums)
        self._buffers = Statistics(layout.store)
        self._overlap = Overlap()
        self.restart(0, Traffic(), {})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_rows": ParameterRows([], [], []), "carried": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_buffers" not in state:  # the third release's
            buffers = Statistics(state["layout"].store)
            buffers.means = state.pop("_statistics")
            state |= {"_buffers": buffers, "_overlap": Overlap()}
            state |= {"outliers": Outliers(), "balance": None}
        vars(self).update(state)

    def blocks(self, groups: list[Group], states: States) -> list[BlockState]:
        blocks = self.layout.blocks(groups, states, 0, 1 << 62)
        if blocks is not self._rows.blocks:
            self._rows = ParameterRows(blocks, groups, self.layout.store.columns)
        self._buffers.private = grouping.private_names(groups)
        return blocks

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        self.steps = steps
        self.traffic = traffic
        self._rows = ParameterRows([], [], [])
        self._checked = None
        self._ahead = 0
        self._to_load = None
        own = copy.deepcopy(saved.get("private")) or [{} for _ in self.transport.agents]
        self._private = [InnerOptimizer(self.method.kind, states, is_own=True) for states in own]
        self._adopt(copy.deepcopy(saved.get("common", {})))
        self.layout.forget()
        self.transport.follow(self)

    def extras(self) -> dict[str, Any]:
        return {"common": self._common(), "private": [own.states for own in self._private]}

    def common_state(self) -> Any:
        return super().common_state() | self._common()

    def take_state(self, state: Any) -> None:
        self._finish()
        super().take_state(state)
        self._adopt(state)
        self._buffers.put_back()
        self._checked = self.layout.label
        self._ahead = self.steps
        self._to_load = None if self.has_rejoined else state["carried"]

    def arrive(self) -> None:
        if self._to_load and self.carried and self.steps == self._ahead:
            self.carried.load(self._to_load)
        self._to_load = None

    def step(
        self, groups: list[Group], states: States, scales: Scales, closure: Callable[[], Any] | None
    ) -> None:
        kind = self.method.kind
        if kind.searches and closure is None:
            raise TypeError(f"{kind.name} needs step(closure), which computes and returns the loss")
        if self.steps < self._ahead:
            self.steps += 1
            return
        self.arrive()
        terms = {key: str(value) for key, value in grouping.terms(groups).items()}
        call = self._begin(groups, states, terms | {"penalty_scale": str(scales.penalty)})
        before = self.steps
        try:
            with self._sending(scales):
                self._update(groups, scales, closure, call)
        except Behind as behind:
            if self.is_watched or self.steps < before or scales.noised:
                if behind.args[0]:
                    with self._sending(scales):
                        self._end_theirs()
            else:  # the loop will call as often as if nothing had been missed
                self.steps = before
                self.step(groups, states, scales, closure)
            return
        except Unfinished as error:
            log.warning("step %d is skipped: %s", self.steps + 1, error)
        except _Skip:
            pass
        self.steps += 1 + self._unsaved

    def backward_and_step(
        self, loss: Tensor, step: Callable[[], Any], groups: list[Group], states: States
    ) -> None:
        blocks = self.blocks(groups, states)
        is_large = sum(block.x.numel() for block in blocks) > _WORTH_OVERLAP
        if not (is_large and self.federation.site and blocks == self._rows.shared):
            return super().backward_and_step(loss, step, groups, states)
        self.layout.store.gradients()
        columns = self.layout.store.columns
        params = {n: columns[n][0] for b in blocks for n in b.block.names}
        trained = {name: param for name, param in params.items() if param.requires_grad}
        self._backward = backward = Backward(loss, trained, self._overlap)
        try:
            step()
        finally:
            self._backward = None
            backward.finish()

    def batch_size(self, usual: int) -> int:
        return self.balance.batch_size(usual) if self.balance else usual

    @property
    def warnings(self) -> list[str]:
        return list(self.outliers.warnings.values())

    def sum_gradients(
        self, groups: list[Group], states: States, scales: Scales, loss: Any, call: Call
    ) -> Any:
        """Each shared gradient that some agent has becomes the mean. It gives the mean loss."""
        call = replace(self._begin(groups, states, call.terms), continues=call.continues)
        names = [name for block in self._rows.shared for name in block.block.names]
        columns = self.layout.store.columns
        used = [any(p.grad is not None for p in columns[name]) for name in names]
        used = [] if scales.noised else used
        while True:
            try:
                with self._sending(scales):
                    loss, means, users = self._means(scales, loss, call, used)
            except FloatingPointError:
                self._buffers.put_back()
                raise
            except Unfinished as error:
                if error.is_safe and not scales.noised:
                    continue
                self.steps += 1 + self._unsaved
                raise
            except _Skip:
                means, users = {}, []
            self.steps += 1 + self._unsaved
            unused = {name for name, count in zip(names, users, strict=False) if not count}
            for name in names:
                mean = None if name in unused else means.get(name)
                for agent, param in enumerate(columns[name]):
                    param.grad = None if mean is None else mean.to(param.dtype, copy=agent > 0)
            return loss

    def _begin(self, groups: list[Group], states: States, terms: Label) -> Call:
        for block in self.blocks(groups, states):
            block.read_parameters()
        self._unsaved = 0
        terms = terms | {"the step": str(self.steps + 1), "what is trained": self.layout.label}
        terms["the earlier totals"] = f"checksum {self.grids.checksum():08x}"
        return Call(terms, is_step=True)

    def _sending(self, scales: Scales) -> AbstractContextManager[None]:
        return self.federation.sending(NOISY_GRADIENT if scales.noised else GRADIENT)

    def _update(
        self, groups: list[Group], scales: Scales, closure: Callable[[], Any] | None, call: Call
    ) -> None:
        rows = self._rows
        calls = 0
        before = [block.x[0].clone() for block in rows.shared if closure]

        def gradients() -> tuple[Any, ByName]:
            nonlocal calls
            calls += 1
            loss = None
            if closure:
                if calls > 1:
                    rows.spread()
                if (loss := closure()) is None:
                    raise TypeError("the closure must return the loss that it differentiated")
            return self._means(scales, loss, replace(call, continues=calls > 1), [])[:2]

        try:
            if rows.first:
                self._shared.step(groups, rows.first, scales.penalty, gradients)
            else:
                gradients()  # the others wait for us all the same
        except BaseException:
            if calls > 1:  # a search had moved, and its history with it
                self._shared.forget()
                for block, row in zip(rows.shared, before, strict=True):
                    block.x[0].copy_(row)
                rows.spread()
            raise
        for agent, own in enumerate(self._private if rows.private else ()):
            found = partial(tuple, [None, rows.own_gradients(agent, 1 / scales.grad)])
            own.step(groups, rows.private[agent], scales.penalty, found)
        rows.spread()

    def _means(
        self, scales: Scales, loss: Any, call: Call, used: list[bool]
    ) -> tuple[Any, ByName, list[int]]:
        """The mean loss and gradients, and the totals of ``used``.

        BatchNorm's statistics become their means on the way.
        """
        rows, agents, noised = self._rows, self.transport.agents, scales.noised
        if noised and self.method.agents == 1:
            noised.cover()
        grads = {block: block.block.for_step() for block in rows.blocks}
        if self.method.agents == 1:
            screen_gradients(list(grads.values()), agents, scales.overflowed, [])
            if scales.overflowed:
                raise _Skip
            return loss, rows.own_gradients(0, 1 / scales.grad, shared=True), list(map(int, used))
        units = round((1 if scales.weight is None else scales.weight) / _WEIGHT_UNIT)
        own_weight = units * _WEIGHT_UNIT
        lies = self.method.faults.lies(agents, self.steps) if self.method.faults else None
        carries = bool(self.method.bits) and not noised
        gradients = rows.numbers(own_weight / scales.grad, carries, lies, self._wait_for)
        buffers = {} if noised else self._buffers.numbers(own_weight)
        batches = {} if noised or scales.weight is None else self._buffers.batches()
        losses = [] if loss is None else [torch.as_tensor(loss).detach().cpu().double().sum()]
        scalars = [*losses, *batches.values()]
        is_broken = not all(grads[b].isfinite().all() for b in grads if b not in rows.shared)
        counts = {
            "flags": [len(agents), units * len(agents), scales.overflowed, is_broken],
            "prints": self._fingerprint(call),
            "used": used,
            "budget": [bool(noised.unsaved), noised.is_spent] if noised else [],
            "times": self.balance.told() if self.balance else [],
        }
        weighed = [own_weight * each for each in scalars]
        totals, summed, counted = self._add_up(gradients | buffers, weighed, counts, noised, call)

        members, units, overflowed, broken = counted["flags"]
        weight = units * _WEIGHT_UNIT or 1.0
        if self.balance:
            self.balance.learn(counted["times"], self._backward.seconds if self._backward else 0)
        if noised:
            self._follow_ledgers(noised, counted["budget"], call)
        if overflowed:
            raise _Skip
        is_finite = (
            all(each.is_finite for each in totals) and summed[: len(losses)].isfinite().all()
        )
        if broken or not is_finite:
            screen_gradients(list(grads.values()), agents, False, [])
            raise FloatingPointError(
                "a gradient, loss or BatchNorm statistic in the sum has a NaN or an infinity, so "
                "this step was not taken; check each agent's data, or lower lr"
            )
        means = list(summed / weight)
        loss = means.pop(0) if losses else None
        if not (noised or self.method.searches):
            share = own_weight * len(agents) / weight
            self._look_for_outliers(totals[: len(gradients)], losses, loss, share)
        self.grids.learn(totals)
        found = {each.name: each.values / weight for each in totals[len(gradients) :]}
        self._buffers.means = found | {n: m.round() for n, m in zip(batches, means, strict=True)}
        are_unlike, *prints = counted["prints"]
        if are_unlike or not are_all_equal(len(self.federation.members), *prints):
            self._mend(members, call)
        if noised:
            noised.cover()  # the private layers', if this site was not in the sum
        self._checked = self.layout.label
        self._buffers.put_back()
        named = {each.name: each.values for each in totals}
        return loss, rows.means(named, weight), counted["used"]

    def _add_up(
        self,
        given: dict[str, Numbers],
        scalars: list[Tensor],
        counts: dict[str, Any],
        noised: Noised | None,
        call: Call,
    ) -> tuple[list[Total], Tensor, dict[str, list[int]]]:
        """The totals of each of the three."""
        bounds = {} if noised else self._bounds(given, call)
        if noised:
            terms = [self.grids.noisy_term(numbers, noised) for numbers in given.values()]
        else:
            terms = [self.grids.term(name, each, bounds.get(name)) for name, each in given.items()]
        wide = [Wide(torch.stack(scalars)[None])] if scalars else []
        last = LastCounts([count for some in counts.values() for count in some], self._finish)
        if self._backward:
            self._backward.start()
        main = replace(call, continues=True) if bounds else call
        *sums, counted = self._add([*terms, *wide, last], main)
        totals = list(map(Total.of, given, given.values(), terms, sums))
        parts = counted.split([len(some) for some in counts.values()])
        found = {name: part.tolist() for name, part in zip(counts, parts, strict=True)}
        return totals, sums[-1] if wide else torch.zeros(0, device="cpu"), found

    def _look_for_outliers(
        self, totals: list[Total], own_loss: list[Tensor], loss: Any, share: float
    ) -> None:
        outliers, federation, step = self.outliers, self.federation, self.steps + 1
        peak = max((each.peak for each in totals), default=0.0)
        is_in_it = federation.site in federation.members and 0 < share < 1
        if is_in_it and totals and outliers.is_due(peak, step):
            outliers.compare(((each.numbers, each.values) for each in totals), share, step)
            for own in own_loss:
                outliers.compare_loss(float(own), float(loss), share, step)
        outliers.note(peak, step)

    def _wait_for(self, name: str) -> None:
        if self._backward:
            self._backward.wait_for(name)

    def _finish(self) -> None:
        if self._backward:
            self._backward.finish()

    def _bounds(self, given: dict[str, Numbers], call: Call) -> dict[str, float]:
        """On the totals that have no grid yet, if they are worth a sum of their own."""
        if (survey := self.grids.survey(given)) is None:
            return {}
        names, term = survey
        return dict(zip(names, self._add([term], call)[0].tolist(), strict=True))

    def _follow_ledgers(self, noised: Noised, counts: list[int], call: Call) -> None:
        """Steps that a crash undid are skipped only now, when all hold the newest model."""
        federation = self.federation
        behind, spent = counts
        if behind:
            own = [0] * federation.size
            own[federation.rank] = noised.unsaved
            (unsaved,), _ = federation.add([Counts(own)], replace(call, continues=True))
            self._unsaved = int(unsaved.max())
        if spent == len(federation.members):
            raise _Skip

    def _add(self, terms: list[Any], call: Call) -> list[Tensor]:
        federation = self.federation
        sums, cost = federation.add(terms, call)
        self.traffic.rounds += cost.rounds
        self.traffic.bytes += cost.bytes * self.transport.messages()
        self._note(self.transport.absent())
        return sums

    def _fingerprint(self, call: Call) -> list[int]:
        """Whether our rows differ; and the first one's fingerprint."""
        is_due = self.steps % _CHECK_EVERY == 0 or self._checked != self.layout.label
        if call.continues or not is_due:
            return [0] * 5
        matrices = [block.x for block in self._rows.shared]
        are_unlike = not all(torch.equal(row, x[0]) for x in matrices for row in x[1:])
        return [are_unlike, *fingerprint(*(x[0] for x in matrices))]

    def _mend(self, members: int, call: Call) -> None:
        """They began apart, or unlike machines rounded differently. All take the mean."""
        shared = self._rows.shared
        sums = self._add([Wide(block.x) for block in shared], replace(call, continues=True))
        means = [total.div_(members) for total in sums]
        if self.federation.size > 1:
            warn_of_a_blend(zip((block.x[0] for block in shared), means, strict=True))
        for block, mean in zip(shared, means, strict=True):
            block.x.copy_(mean)
            block.write_parameters()

    def _end_theirs(self) -> None:
        """Our gradient is of an old model, so the step in which they wait ends with no total."""
        try:
            self.federation.add([Counts([0])], Call({}, is_step=True, is_void=True))
        except Behind as behind:
            if behind.args[0]:
                self._end_theirs()
        except Unfinished:
            self.steps += 1

    def _common(self) -> dict[str, Any]:
        found = {
            "inner": self._shared.states,
            "largest": self.outliers.largest,
            **self.grids.state(),
        }
        return {**found, "statistics": self._buffers.means, "away": sorted(self.presence.away)}

    def _adopt(self, common: dict[str, Any]) -> None:
        self._shared = InnerOptimizer(self.method.kind, common.get("inner", {}))
        self.grids.load(common)
        self.outliers.largest = float(common.get("largest", 0.0))
        self._buffers.means = common.get("statistics", {})
        self._note(frozenset(common.get("away", ())))

    def _note(self, away: frozenset[int]) -> None:
        if getattr(self, "presence", None) is None or away != self.presence.away:
            awake = ~np.isin(np.arange(self.method.agents), list(away))
            self.presence = Presence(awake, awake[self.method.links.ends].all(0), away)
