"""``backward(inputs=)`` and ``autograd.grad``, for parameters that a batched call stood in for.

Its graph ends at one stacked leaf for each name. An edge to every agent's parameter would let
autograd do this itself, but costs more than a small model's whole step.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


def differentiate(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call ``func``, also asking for the leaves that stand for any of its inputs."""
    outputs = args[0]
    inputs = args[1] if func is torch.autograd.grad else kwargs.get("inputs")
    inputs = inputs or ()
    wanted = set(map(id, inputs))
    stood_in = [leaf for leaf in (_leaves(outputs) if wanted else ()) if hasattr(leaf, "delivery")]
    leaves = [leaf for leaf in stood_in if not wanted.isdisjoint(map(id, leaf.delivery.params))]
    if not leaves:
        return func(*args, **kwargs)
    if func is torch.autograd.grad:
        return _grad(outputs, inputs, leaves, kwargs)
    try:
        for leaf in leaves:
            leaf.delivery.only = wanted
        return func(outputs, **{**kwargs, "inputs": (*inputs, *leaves)})
    finally:
        for leaf in leaves:
            leaf.delivery.only = None


def _grad(outputs: Any, inputs: Any, leaves: list[Any], options: dict[str, Any]) -> Any:
    lenient = {**options, "allow_unused": True, "materialize_grads": False}
    found = torch.autograd.grad(outputs, (*inputs, *leaves), **lenient)
    parts: dict[int, list[Tensor]] = {}
    for leaf, stacked in zip(leaves, found[len(inputs) :], strict=True):
        if stacked is not None:
            for param, row in zip(leaf.delivery.params, stacked.unbind(-leaf.ndim), strict=True):
                parts.setdefault(id(param), []).append(row)
    grads = []
    for wanted, grad in zip(inputs, found, strict=False):
        for row in parts.get(id(wanted), ()):
            grad = row.contiguous() if grad is None else grad + row
        if grad is None and options.get("materialize_grads"):
            grad = torch.zeros_like(wanted, requires_grad=bool(options.get("create_graph")))
        if grad is None and not options.get("allow_unused"):
            raise RuntimeError(
                "one of the differentiated tensors was not used in the graph; "
                "set allow_unused=True if that is intended"
            )
        grads.append(grad)
    return tuple(grads)


def _leaves(outputs: Sequence[Any]) -> Iterator[Any]:
    waiting: list[Any] = [out.grad_fn if isinstance(out, Tensor) else out.node for out in outputs]
    seen: set[Any] = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable
