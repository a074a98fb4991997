"""Many rows' gradients in one pass. Under ``vmap`` each is a batch of one, so none sees another.

Every parameter has a stand-in with a copy for each row, whose gradient is right for any use.
The layers in ``layers.py`` bypass it, and never form those copies.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from decentral_torch.agents.batching.refusals import Unsupported
from decentral_torch.agents.batching.vmapped import Screen, replaced
from decentral_torch.privacy import layers, parts
from decentral_torch.privacy.parts import Dense, Part

Loss = Callable[[Sequence[Tensor]], Tensor]  # of one row's tensors
functorch = torch._C._functorch
_is_batched = functorch.is_batchedtensor


class Branches(Exception):
    """The rows answer an ``if`` differently. Its argument says how, and each side can go alone."""


def gradients(
    model: nn.Module, loss: Loss, rows: Sequence[Tensor], channels_last: bool
) -> tuple[Tensor, dict[str, Part], int]:
    """The rows' losses, their gradients, and about how many numbers one row took."""
    params = {name: param for name, param in model.named_parameters() if param.requires_grad}
    plain = {name: param.detach().requires_grad_() for name, param in params.items()}
    copies = {name: each.expand(len(rows[0]), *each.shape) for name, each in plain.items()}
    fixed = [*model.parameters(), *model.buffers()]
    taps = _Taps(fixed, plain, len(rows[0]), channels_last)

    def one(stand_ins: dict[str, Tensor], row: Sequence[Tensor]) -> Tensor:
        for name, each in stand_ins.items():
            vars(each)["_is_param"] = True
            taps.names[id(each)] = name
        taps.stand_in = each
        with replaced(model, {id(params[name]): each for name, each in stand_ins.items()}), taps:
            return loss(row)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        losses = torch.vmap(one, randomness="different")(copies, rows)
    if taps.refused or any(x._version != version for x, version in taps.inputs):
        raise Unsupported
    # A parameter that the model holds under no name too is reached without its stand-in.
    wanted: Any = [*params.values(), *copies.values(), *(edge for edge, _ in taps.found)]
    grads: Sequence[Any] = [None] * len(wanted)
    if losses.requires_grad:
        grads = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
    if any(grad is not None for grad in grads[: len(params)]):
        raise Unsupported
    makers = [*([(name, Dense)] for name in copies), *(each for _, each in taps.found)]
    uses = defaultdict(list)
    with torch.no_grad():
        for grad, named in zip(grads[len(params) :], makers, strict=True):
            for name, make in named if grad is not None else ():
                uses[name].append(make(grad))
        found = {name: parts.merged(each) for name, each in uses.items()}
    held = [*rows, *(part.values for part in found.values())]
    return losses.detach(), found, taps.size + sum(each[0].numel() for each in held)


class _Taps(Screen):
    convolves = True
    stand_in: Tensor  # any one

    def __init__(
        self, fixed: list[Tensor], plain: dict[str, Tensor], rows: int, channels_last: bool
    ) -> None:
        super().__init__(fixed, fixed[0].device.type)
        self._plain = plain
        self._rows = rows
        self._rules = layers.rules(channels_last)
        self.names: dict[int, str] = {}
        self.found: list[tuple[Any, list[tuple[str, Any]]]] = []  # an output, and its parts
        self.inputs: list[tuple[Tensor, int]] = []
        self.size = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        try:
            result = self._special(func, args, kwargs or {})
        except Exception:
            self.refused = True
            raise
        if is_plain := result is None:
            result = super().__torch_function__(func, types, args, kwargs)
        if isinstance(result, Tensor) and _is_batched(result):
            is_free = is_plain and functorch.get_unwrapped(result)._is_view()
            self.size += 0 if is_free else result.numel()
        return result

    def _special(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if func is Tensor.__bool__ and _is_batched(args[0]):
            return self._answer(args[0])
        if func in layers.REWRITTEN:
            return layers.REWRITTEN[func](*args, **kwargs)
        if func not in self._rules or len(args) < 2 or torch.is_autocast_enabled(self._device):
            return None
        if func is F.embedding and (kwargs["max_norm"] is not None or kwargs["scale_grad_by_freq"]):
            raise Unsupported
        given = [args[1], args[2] if len(args) > 2 else kwargs.get("bias")]
        names = [self.names.get(id(each)) for each in given]
        computed = (
            e is not None and _is_batched(e) for e, n in zip(given, names, strict=True) if not n
        )
        if any(computed) or args[1].ndim < 2:
            return None

        def plain(each: Any) -> Any:
            return self._plain.get(self.names.get(id(each), ""), each)

        x = self._all_rows(args[0])
        rest = {key: plain(value) for key, value in kwargs.items()}
        result, out, makers = self._rules[func](x, *map(plain, args[1:]), **rest)
        named = [(name, make) for name, make in zip(names, makers, strict=False) if name]
        if named and out.requires_grad:
            self.found.append((get_gradient_edge(out), named))
            self.inputs.append((x, x._version))
        return functorch._add_batch_dim(result, 0, functorch.current_level())

    def _answer(self, flag: Tensor) -> bool:
        answers = self._all_rows(flag).bool().view(self._rows)
        if answers.any() != answers.all():
            raise Branches(answers)
        return bool(answers[0])

    def _all_rows(self, x: Tensor) -> Tensor:
        level = functorch.maybe_get_level(self.stand_in)
        if functorch.current_level() != level:  # the model has a vmap or a grad of its own
            raise Unsupported
        return functorch._remove_batch_dim(x, level, self._rows, 0)
