"""Runs code written for one agent on stacked tensors, for the operators that have a rule.

``vmap`` handles far more, but its set-up costs as much as a small model's whole step, and its
layouts are slow. Here a linear layer is one ``baddbmm``, and a convolution one grouped one.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from types import FunctionType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from decentral_torch.agents import sharing
from decentral_torch.agents.batching import channels, channelwise, convolutions, rules
from decentral_torch.agents.batching.inputs import Inputs
from decentral_torch.agents.batching.refusals import Unsupported
from decentral_torch.randomness import Dice

_TABLE = [*rules.TABLE, *convolutions.TABLE, *channelwise.TABLE]
_RULES = {func: rule for rule, funcs in _TABLE for func in funcs}
_PLAIN = frozenset((bool, int, float, str, type(None)))
_RELUS = (F.relu, torch.relu, Tensor.relu)
_RANDOM = frozenset(func for func in _RULES if "dropout" in func.__name__)

# Gives what stands for a parameter or a buffer of the first agent, and whether it is a copy.
Lookup = Callable[[Tensor], tuple[Tensor, bool] | None]


def run(fn: Callable[..., Any], inputs: Inputs, dice: Dice, lookup: Lookup = lambda _: None) -> Any:
    mode = Direct(lookup, inputs.tensors, dice)
    if type(fn) is FunctionType and fn in _RULES:  # one of torch's losses, which would only ask us
        output = mode.__torch_function__(fn, (), inputs.args, inputs.kwargs)
    else:
        with mode:
            output = fn(*inputs.args, **inputs.kwargs)
    if mode.refused:
        raise Unsupported
    if isinstance(output, Tensor):
        return channels.forget(mode.stacked(output))
    if not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(output)):
        raise Unsupported
    return pytree.tree_map(lambda leaf: channels.forget(mode.stacked(leaf)), output)


class _Relu:
    def __init__(self, source: Tensor) -> None:
        self.source = source
        self.is_done = False

    @cached_property
    def value(self) -> Tensor:
        self.is_done = True
        return _RULES[torch.relu](torch.relu, self.source)


class Direct(TorchFunctionMode):
    """Within it, each tensor stands for one agent's and carries all agents in dimension 0.

    An operator without a rule, or a tensor of unknown origin, raises ``Unsupported``.
    """

    def __init__(self, lookup: Lookup, inputs: Iterable[Tensor], dice: Dice) -> None:
        super().__init__()
        self._lookup = lookup
        self._dice = dice
        self._fixed = list(inputs)  # what may not be written to
        self._made = {id(tensor): weakref.ref(tensor) for tensor in self._fixed}
        self._relus: list[weakref.ref[_Relu]] = []
        self._found: dict[int, Tensor] = {}
        self._grad_mode = torch.is_grad_enabled()
        self.refused = False  # in case the user's code catches the exception

    def stacked(self, value: Any) -> Any:
        if (made := self._made.get(id(value))) and made() is value:
            return value
        if not isinstance(value, Tensor):
            if isinstance(value, (list, tuple)) and any(isinstance(v, Tensor) for v in value):
                return list(map(self.stacked, value))
            return value
        if relu := vars(value).get("_put_off"):
            return relu.value
        if id(value) not in self._found:
            if (found := self._lookup(value)) is None:
                self.refused = True
                raise Unsupported
            self._found[id(value)], is_copy = found
            if not is_copy:
                self._fixed.append(found[0])
        return self._found[id(value)]

    def _put_off(self, source: Tensor) -> Tensor:
        """A token for a ReLU, which is computed when something other than a pool asks for it."""
        token = source.new_empty(0)
        relu = vars(token)["_put_off"] = _Relu(source)
        self._relus.append(weakref.ref(relu))
        return token

    def _before_writing(self, tensor: Tensor) -> None:
        if sharing.address(tensor) in map(sharing.address, self._fixed):
            raise Unsupported  # a slower route may yet need it as it was
        while self._relus:
            if relu := self._relus.pop()():
                _ = relu.value

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        rule = _RULES.get(func)
        try:
            # A change of grad mode betrays a custom Function, whose backward we would not see.
            if rule is None or torch.is_grad_enabled() != self._grad_mode:
                raise Unsupported
            # The two commute, and after the pool there are fewer entries.
            relu = vars(args[0]).get("_put_off") if func is F.max_pool2d and args else None
            relu = None if relu is None or relu.is_done else relu
            operands = list(map(self.stacked, (relu.source, *args[1:]) if relu else args))
            options = kwargs or {}
            if not _PLAIN.issuperset(map(type, options.values())):
                options = {key: self.stacked(value) for key, value in options.items()}
            if func in rules.IN_PLACE or options.get("inplace"):
                self._before_writing(operands[0])
            elif func in _RELUS and channels.behind(operands[0]) is not None:
                return self._put_off(operands[0])
            elif func in channelwise.NORMS:
                for statistic in channelwise.written(func, *operands, **options):
                    self._before_writing(statistic)
            if func in _RANDOM:
                self._dice.remember()
            result = rule(func, *operands, **options)
            result = _Relu(result).value if relu else result
        except Exception:
            self.refused = True
            raise
        if not isinstance(result, Tensor):
            return result
        if func in rules.MAY_COPY:  # so a write to one may not reach the other as it should
            self._fixed += [operands[0], result]
        if operands and result is operands[0]:
            return args[0]  # which may be a buffer, to be assigned to itself
        self._made[id(result)] = weakref.ref(result)
        return result
