"""The agents' mean model, and their distance from it.

It goes name by name, since processes may lay out their frozen parameters differently.
"""

import copy
import logging
import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from decentral_torch.agents import copies, reparametrised, sharing
from decentral_torch.agents.store import AgentStore
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.naming import STATISTICS, private_buffers
from decentral_torch.sketches import are_far, checksum

log = logging.getLogger(__name__)

_Rows = Tensor | list[Tensor]
# The rows reach a model only through the steps, which have declarations of their own.
_MODEL = Outgoing("its copy of the model, and that copy's distance from the mean", exact=False)
_CHECKSUMS = Outgoing("checksums of what should be equal in all copies", "announcement", False)
SENDS = _CHECKSUMS, _MODEL


class Members(NamedTuple):
    """Who counts."""

    rows: list[int]  # this process's agents that do
    private: Collection[str]  # parameters that are averaged in this process alone
    federation: Federation
    are_alike: bool  # their parameters should be, so a checksum may spare adding them up

    def add(self, sums: dict[str, Tensor]) -> int:
        """Replace each shared sum by its total over the federation, and give the agents in it."""
        shared = {name: each for name, each in sums.items() if name not in self.private}
        count = torch.tensor(float(len(self.rows)), dtype=torch.float64)
        with self.federation.sending(_MODEL):
            count, *totals = self.federation.total([count, *shared.values()])
        sums.update(zip(shared, totals, strict=True))
        return int(count)


@torch.no_grad()
def average_model(store: AgentStore, members: Members) -> nn.Module:
    """The buffers of private layers are private too."""
    first = store.models[members.rows[0] if members.rows else 0]
    rows = {name: store.rows(name) for name in store.columns}
    for name, _ in first.named_buffers():
        rows[name] = [model.get_buffer(name) for model in store.models]
    private = {*members.private, *private_buffers(first, members.private)}
    delicate = reparametrised.delicate_buffers(first)
    equal = _equal(
        rows, {*_likely_equal(store, rows, members), *delicate}, private, members.federation
    )
    reparametrised.refuse_unlike({name: why for name, why in delicate.items() if name not in equal})

    here = members.rows or list(range(len(store.models)))
    counted = {name: here if name in private else members.rows for name in rows}
    sums = {name: _sum(each, counted[name]) for name, each in rows.items() if name not in equal}
    is_settled = members.are_alike and sums.keys() <= private  # so that no quorum is needed
    agents = 0 if is_settled else members._replace(private=private).add(sums)
    if members.are_alike and members.federation.size > 1:
        unlike = (name for name in sums if name in store.columns and name not in private)
        warn_of_a_blend((rows[name][0], sums[name] / agents) for name in unlike)
    model = copy.deepcopy(first, copies.prepared([first], {}))
    targets = dict(model.named_parameters()) | dict(model.named_buffers())
    for name, total in sums.items():
        count = len(here) if name in private else agents
        target = targets[name]
        if target.dtype == torch.bool:
            target.copy_(2 * total > count)
        else:
            target.copy_(total / count if _is_float(target) else total // count)
    reparametrised.recompute(model, set(sums))
    return model


def warn_of_a_blend(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Each pair has one of our parameters, and the members' mean of it."""
    if are_far(pairs):
        log.warning(
            "the members hold different parameters, and so all take their mean, a model that none "
            "of them had; seed or load the model alike everywhere, and choose a best checkpoint by "
            "a joint score. dt.federate does both"
        )


@torch.no_grad()
def consensus_error(store: AgentStore, members: Members) -> float:
    rows = {name: store.rows(name) for name in store.columns if name not in members.private}
    equal = _equal(rows, _likely_equal(store, rows, members), (), members.federation)
    sums = {name: _sum(each, members.rows) for name, each in rows.items() if name not in equal}
    agents = members.add(sums)
    total = torch.zeros(1, dtype=torch.float64)
    for name, mean in sums.items():
        mean /= agents
        for piece in _pieces(rows[name], members.rows):
            total += (piece - mean).square_().sum().cpu()
    agents = members.add(squares := {"": total})
    return math.sqrt(squares[""].item() / agents)


def _likely_equal(store: AgentStore, rows: dict[str, _Rows], members: Members) -> set[str]:
    """Large tensors that training leaves alone, and any parameters that it keeps the same."""
    first = {name: store.columns.get(name, each)[0] for name, each in rows.items()}
    kept = {name for name in rows if name in store.columns or name.endswith(STATISTICS)}
    kept = kept if members.are_alike else set()
    return kept | {name for name, tensor in first.items() if sharing.is_shareable(tensor)}


def _equal(
    rows: dict[str, _Rows], names: set[str], private: Collection[str], federation: Federation
) -> set[str]:
    """Those of the names for which all agents have the same values."""
    here = {name for name in names if sharing.are_equal(list(rows[name]))}
    if federation.size == 1:
        return here
    mine = {name: checksum(rows[name][0]) for name in here if name not in private}
    with federation.sending(_CHECKSUMS):
        said = federation.gather(mine)
    federation.members = list(said)  # whose model it is, if no sum need follow
    reports = said.values()
    return {name for name in here if all(each.get(name) == mine.get(name) for each in reports)}


def _sum(rows: _Rows, chosen: list[int]) -> Tensor:
    total = rows[0].new_zeros(rows[0].shape, dtype=_wide(rows[0]))
    for piece in _pieces(rows, chosen):
        total += piece.sum(0)
    return total


def _pieces(rows: _Rows, chosen: list[int]) -> Iterator[Tensor]:
    """A few agents at a time, in a wide type, so that no wide copy of everything is held."""
    at_once = max(1, (1 << 18) // max(1, rows[0].numel()))
    for start in range(0, len(chosen), at_once):
        some = chosen[start : start + at_once]
        piece = rows[some] if isinstance(rows, Tensor) else torch.stack([rows[i] for i in some])
        yield piece.to(_wide(piece))


def _wide(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float64 if _is_float(tensor) else torch.int64)


def _is_float(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
