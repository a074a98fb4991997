"""Stacked tensors that stand for the agents' parameters in a batched call.

They must behave as the parameters would: pass on their gradients, and notice their edits.
"""

from functools import cache
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.agents import edits, sharing
from decentral_torch.agents.batching.likeness import own_hook
from decentral_torch.agents.block import ParameterBlock, have_hooks, is_wide, outside_autograd
from decentral_torch.agents.store import AgentStore
from decentral_torch.eager import eager

_version = attrgetter("_version")


class StandIns:
    """For one version of a store."""

    def __init__(self, store: AgentStore) -> None:
        self._columns = dict(store.columns)
        self._loose = store.loose
        self._versions = dict.fromkeys(self._columns, -1)
        self._untracked = [param for block in store.blocks for param in block.params]
        self.stacked = {n: _stand_in(n, b, self._columns[n]) for n, b in store.block_of.items()}
        self.name_of = {id(column[0]): name for name, column in self._columns.items()}
        self._shared: dict[str, Tensor] = {}
        # For each block: its updates so far, and the spell of rest in which it was last read.
        self._seen = dict.fromkeys(store.blocks, (-1, 0))

    def shared(self) -> dict[str, Tensor] | None:
        """The one copy of each loose parameter; ``None`` if some agent has its own."""
        for name in self._loose:
            if not sharing.are_one(column := self._columns[name]):
                return None
            if name not in self._shared or not sharing.are_one([self._shared[name], column[0]]):
                with outside_autograd():
                    self._shared[name] = sharing.lend(column[0])
        return self._shared

    def track(self) -> None:
        edits.track(self._untracked)
        self._untracked = []

    @eager
    def pass_on_edits(self, *_: Any) -> None:
        """Make autograd refuse a graph that saved a parameter which was changed in place since."""
        names = [*self._loose]
        for block, (updates, rest) in self._seen.items():
            self._seen[block] = now = block.updates, block.rest()
            if now[0] != updates:
                torch.autograd.graph.increment_version([self.stacked[n] for n in block.names])
            if not now[1] or now[1] != rest:
                names += block.names
        with edits.unnoticed():
            for name in names:
                if (version := sum(map(_version, self._columns[name]))) != self._versions[name]:
                    self._versions[name] = version
                    if (tensor := self.stacked.get(name, self._shared.get(name))) is not None:
                        torch.autograd.graph.increment_version(tensor)


class Delivery:
    """Moves a stacked gradient into the parameters' ``.grad``."""

    def __init__(self, name: str, block: ParameterBlock, params: list[nn.Parameter]) -> None:
        self.name = name
        self.block = block
        self.params = params
        self.is_wide = block.names == [name] and is_wide(params[0])
        self.only: set[int] | None = None  # the ids of a backward pass's ``inputs``

    @eager
    def __call__(self, leaf: Tensor) -> None:
        grad = leaf.grad
        leaf.grad = None
        if grad is None:
            return
        if self.only is None and not grad.requires_grad and self.block.receive(self.name, grad):
            return
        pairs = [
            (param, row)
            for param, row in zip(self.params, grad.unbind(), strict=True)
            if param.requires_grad and (self.only is None or id(param) in self.only)
        ]
        if pairs:
            params, rows = zip(*pairs, strict=True)
            torch.autograd.backward(params, rows, create_graph=grad.requires_grad)
        edits.note()


def relying_on(weight: Tensor | None, output: Tensor) -> Tensor:
    """For an output made from a copy of ``weight``: refuse a stale graph, as if it were saved."""
    if weight is None or (node := node_of(output)) is None:
        return output
    version = weight._version

    def check(*_: Any) -> None:
        if weight._version != version:
            raise RuntimeError(
                "one of the variables needed for gradient computation has been modified by an "
                f"inplace operation: a weight of shape {list(weight.shape[1:])}"
            )

    own_hook(node.register_hook, check)  # after the node, whose pre-hook may pass edits on
    return output


def is_plain_backward() -> bool:
    """Whether the pass under way names no inputs, and makes no graph."""
    return torch.autograd._is_checkpoint_valid() and not torch.is_grad_enabled()


def node_of(output: Tensor) -> Any:
    """A view's own node is lost if the caller writes to it."""
    return (output if output._base is None else output._base).grad_fn


def part_of(stacked: Tensor, index: tuple[Any, ...]) -> Tensor:
    """``stacked[index]``. Its gradient goes straight to its place, without being padded out."""
    source = vars(stacked).get("source")
    if source is None or not (stacked.requires_grad and torch.is_grad_enabled()):
        return stacked[index]
    delivery, path = source
    part = _Part.apply(stacked, index, delivery, (*path, index))
    vars(part)["source"] = delivery, (*path, index)
    return part


class _Part(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stacked: Tensor, index: Any, delivery: Delivery, path: Any) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.shape = stacked.shape
        ctx.index = index
        ctx.delivery = delivery
        ctx.path = path
        return stacked[index]

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        delivery = ctx.delivery
        plain = is_plain_backward()
        if grad is None or (plain and delivery.block.receive(delivery.name, grad, ctx.path)):
            return None, None, None, None
        padded = grad.new_zeros(ctx.shape)
        padded[ctx.index] = grad
        return padded, None, None, None


class _Reach(torch.autograd.Function):
    """Real edges to the parameters, for when nothing else would tell us that they are asked for."""

    @staticmethod
    def forward(ctx: Any, leaf: Tensor, *params: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.params = params
        return leaf.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        # That is, unless inputs were named. A hook would be called with None.
        if grad is None or (torch.autograd._is_checkpoint_valid() and not have_hooks(ctx.params)):
            return grad, *[None] * len(ctx.params)
        return None, *grad.unbind()


def _stand_in(name: str, block: ParameterBlock, params: list[nn.Parameter]) -> Tensor:
    with outside_autograd():
        # Not detach(), which would give all of a block's names one version.
        leaf: Any = block.views[name].data
        if not leaf.requires_grad_(params[0].requires_grad).requires_grad:
            return leaf
        delivery = Delivery(name, block, params)
        leaf.register_post_accumulate_grad_hook(delivery)
        if edits.trackable(params) and announces_inputs():
            leaf.delivery = delivery
            leaf.source = (delivery, ())
            return leaf
    with torch.inference_mode(False), torch.enable_grad():
        reaching = _Reach.apply(leaf, *params)
    reaching.source = delivery, ()
    return reaching


@cache
def announces_inputs() -> bool:
    """Whether ``backward`` lets a tensor among its ``inputs`` take over. Older torch does not."""
    return "handle_torch_function" in torch.autograd.backward.__code__.co_names
