"""A step on sums. Every agent holds the same shared parameters, and the first's are stepped."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.agents.constants import statistics
from decentral_torch.checks import digest
from decentral_torch.federation.base import Behind, Call, Federation, Unfinished
from decentral_torch.federation.outgoing import Outgoing
from decentral_torch.federation.terms import Counts, Wide
from decentral_torch.federation.transport import Traffic, Transport
from decentral_torch.gossip.presence import Presence
from decentral_torch.sketches import checksum
from decentral_torch.step import groups as grouping
from decentral_torch.step.base import Scales, Stepping
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout, States
from decentral_torch.step.noised import Noised
from decentral_torch.step.screen import screen_gradients
from decentral_torch.step.state import BlockState
from decentral_torch.step.summed.inner_optimizer import ByName, InnerOptimizer
from decentral_torch.step.summed.parameter_rows import ParameterRows
from decentral_torch.step.summed.passes import Numbers
from decentral_torch.step.summed.rounding import Grids
from decentral_torch.step.summed.scheme import SummedScheme

log = logging.getLogger(__name__)

_CHECK_EVERY = 100  # steps between looks at whether all still hold the same bits

GRADIENT = Outgoing(
    "its batch's gradient, loss and BatchNorm statistics",
    details=("in each step. No disclosure rule covers these totals, and they can show rows",),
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
    _statistics: dict[str, Tensor]
    _unsaved: int  # steps to skip after this one, which some member's ledger has been charged

    def __init__(
        self, method: SummedScheme, layout: Layout, federation: Federation, transport: Transport
    ) -> None:
        super().__init__(layout, federation, transport)
        self.method = method
        self.grids = Grids(method.bits, method.agents, method.fuses)
        self.restart(0, Traffic(), {})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_rows": ParameterRows([], [])}

    def blocks(self, groups: list[Group], states: States) -> list[BlockState]:
        blocks = self.layout.blocks(groups, states, 0, 1 << 62)
        if blocks is not self._rows.blocks:
            self._rows = ParameterRows(blocks, groups)
        self._private_names = grouping.private_names(groups)
        return blocks

    def restart(self, steps: int, traffic: Traffic, saved: dict[str, Any]) -> None:
        self.steps = steps
        self.traffic = traffic
        self._rows = ParameterRows([], [])
        self._checked = None
        own = copy.deepcopy(saved.get("private")) or [{} for _ in self.transport.agents]
        self._private = [InnerOptimizer(self.method.kind, states) for states in own]
        self._adopt(copy.deepcopy(saved.get("common", {})))
        self.layout.forget()
        self.transport.follow(self)

    def extras(self) -> dict[str, Any]:
        return {"common": self._common(), "private": [own.states for own in self._private]}

    def common_state(self) -> Any:
        model = [block.x[0] for block in self._rows.shared]
        return {"steps": self.steps, "label": self.layout.label, "model": model, **self._common()}

    def take_state(self, state: Any) -> None:
        if state["label"] != self.layout.label:
            raise RuntimeError("the sites disagree on which parameters train")
        for block, row in zip(self._rows.shared, state["model"], strict=True):
            block.x.copy_(row)
            block.write_parameters()
        self._adopt(state)
        self._set_statistics()
        self.steps = int(state["steps"])
        self._checked = self.layout.label

    def step(
        self, groups: list[Group], states: States, scales: Scales, closure: Callable[[], Any] | None
    ) -> None:
        blocks = self.blocks(groups, states)
        kind = self.method.kind
        if kind.searches and closure is None:
            raise TypeError(f"{kind.name} needs step(closure), which computes and returns the loss")
        for block in blocks:
            block.read_parameters()
        terms = {key: str(value) for key, value in grouping.terms(groups).items()}
        terms |= {"the step": str(self.steps + 1), "what is trained": self.layout.label}
        terms["penalty_scale"] = str(scales.penalty)
        terms["the earlier totals"] = f"checksum {digest(sorted(self.grids.scales.items())):08x}"
        self._unsaved = 0
        try:
            with self.federation.sending(NOISY_GRADIENT if scales.noised else GRADIENT):
                self._update(groups, scales, closure, Call(terms, is_step=True))
        except Behind as behind:
            if behind.args[0]:
                with self.federation.sending(NOISY_GRADIENT if scales.noised else GRADIENT):
                    self._end_theirs()
            return
        except Unfinished as error:
            log.warning("step %d is skipped: %s", self.steps + 1, error)
        except _Skip:
            pass
        self.steps += 1 + self._unsaved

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
            return self._means(scales, loss, replace(call, continues=calls > 1))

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

    def _means(self, scales: Scales, loss: Any, call: Call) -> tuple[Any, ByName]:
        """The mean loss and gradients. BatchNorm's statistics become their means on the way."""
        rows, agents, noised = self._rows, self.transport.agents, scales.noised
        if noised and self.method.agents == 1:
            noised.cover()
        grads = {block: block.block.for_step() for block in rows.blocks}
        if self.method.agents == 1:
            screen_gradients(list(grads.values()), agents, scales.overflowed, [])
            if scales.overflowed:
                raise _Skip
            return loss, rows.own_gradients(0, 1 / scales.grad, shared=True)
        given = rows.numbers(1 / scales.grad, carries=bool(self.method.bits) and not noised)
        for name, buffers in (columns := {} if noised else self._buffers()).items():
            given[name] = Numbers(torch.stack(buffers).flatten(1), is_exact=True)
        terms = [
            self.grids.noisy_term(numbers, noised) if noised else self.grids.term(name, numbers)
            for name, numbers in given.items()
        ]
        losses = [] if loss is None else [torch.as_tensor(loss).detach().cpu().double().sum()]
        is_broken = not all(grads[b].isfinite().all() for b in grads if b not in rows.shared)
        budget = [bool(noised.unsaved), noised.is_spent] if noised else []
        flags = [len(agents), scales.overflowed, is_broken, *self._fingerprint(call), *budget]
        counts = Counts(flags)

        counted, *sums = self._add([counts, *terms, *(Wide(each[None]) for each in losses)], call)
        members, overflowed, is_broken, *prints = counted[: len(flags) - len(budget)].tolist()
        if noised:
            behind, spent = counted[-2:].tolist()
            self._follow_ledgers(noised, behind, spent, call)
        if overflowed:
            raise _Skip
        totals = list(zip(given, given.values(), terms, sums, strict=False))
        if is_broken or (losses and not math.isfinite(sums[-1])) or not self.grids.learn(totals):
            screen_gradients(list(grads.values()), agents, False, [])
            raise FloatingPointError(
                "a gradient, loss or BatchNorm statistic in the sum has a NaN or an infinity, so "
                "this step was not taken; check each agent's data, or lower lr"
            )
        if _are_unlike(len(self.federation.members), *prints):
            self._mend(members, call)
        if noised:
            noised.cover()  # the private layers', if this site was not in the sum
        self._checked = self.layout.label
        named = dict(zip(given, sums, strict=False))
        self._statistics = {name: named[name] / members for name in columns}
        self._set_statistics()
        return sums[-1] / members if losses else None, rows.means(named, members)

    def _follow_ledgers(self, noised: Noised, behind: int, spent: int, call: Call) -> None:
        """Steps that a crash undid are skipped only now, when all hold the newest model."""
        federation = self.federation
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
        """Whether our rows differ; and our checksum's halves, each with its square."""
        is_due = self.steps % _CHECK_EVERY == 0 or self._checked != self.layout.label
        if call.continues or not is_due:
            return [0] * 5
        matrices = [block.x for block in self._rows.shared]
        value = int(checksum(*(x[0] for x in matrices))[-8:], 16)
        are_unlike = not all(torch.equal(row, x[0]) for x in matrices for row in x[1:])
        return [are_unlike, *(half**power for half in divmod(value, 1 << 16) for power in (1, 2))]

    def _mend(self, members: int, call: Call) -> None:
        """They began apart, or unlike machines rounded differently. All take the mean."""
        shared = self._rows.shared
        sums = self._add([Wide(block.x) for block in shared], replace(call, continues=True))
        for block, total in zip(shared, sums, strict=True):
            block.x.copy_(total.div_(members))

    def _end_theirs(self) -> None:
        """Our gradient is of an old model, so the step in which they wait ends with no total."""
        try:
            self.federation.add([Counts([0])], Call({}, is_step=True, is_void=True))
        except Behind as behind:
            if behind.args[0]:
                self._end_theirs()
        except Unfinished:
            self.steps += 1

    def _buffers(self) -> dict[str, list[Tensor]]:
        models = self.layout.store.models
        found = statistics(models[0], self._private_names)
        names = [name for name, buffer in found.items() if buffer.is_floating_point()]
        return {name: [model.get_buffer(name) for model in models] for name in names}

    def _set_statistics(self) -> None:
        for name, buffers in self._buffers().items() if self._statistics else ():
            for buffer in buffers:
                buffer.data.copy_(self._statistics[name].view_as(buffer))

    def _common(self) -> dict[str, Any]:
        """The statistics are the last means: the buffers may hold this site's own batch by now."""
        found = {"inner": self._shared.states, "scales": dict(self.grids.scales)}
        return {**found, "statistics": self._statistics, "away": sorted(self.presence.away)}

    def _adopt(self, common: dict[str, Any]) -> None:
        self._shared = InnerOptimizer(self.method.kind, common.get("inner", {}))
        self.grids.scales = {name: float(v) for name, v in common.get("scales", {}).items()}
        self._statistics = common.get("statistics", {})
        self._note(frozenset(common.get("away", ())))

    def _note(self, away: frozenset[int]) -> None:
        if getattr(self, "presence", None) is None or away != self.presence.away:
            awake = ~np.isin(np.arange(self.method.agents), list(away))
            self.presence = Presence(awake, awake[self.method.links.ends].all(0), away)


def _are_unlike(members: int, within: int, *sums: int) -> bool:
    """Numbers are all equal only if their variance is zero."""
    return bool(within) or any(members * sums[i + 1] != sums[i] ** 2 for i in (0, 2))
