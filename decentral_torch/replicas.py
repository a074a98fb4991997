"""One model for each agent, over stacked storage."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from decentral_torch.agents import copies, sharing, wrappers
from decentral_torch.agents.batching.inputs import Inputs, stack_outputs
from decentral_torch.agents.batching.runner import LOOP, Runner
from decentral_torch.agents.store import store_of
from decentral_torch.agents.structure import as_models, columns_of, describe
from decentral_torch.checks import MAX_AGENTS, real, whole
from decentral_torch.eager import eager

__all__ = ["Replicas"]

_FORMAT = 2  # of a pickle


class Replicas(nn.Module, Sequence[nn.Module]):
    """``count`` copies of ``model``, or a list of models as they are, without copying.

    The copies share large frozen weights until one is written to or unfrozen.

    Each replica is an ordinary module. Calling the whole runs every agent at once. A tensor
    argument is ``[agents, batch, ...]``; a list has one entry an agent, for batches of unequal
    size; anything else goes to every agent.
    """

    def __init__(self, model: nn.Module | Iterable[nn.Module], count: int | None = None) -> None:
        super().__init__()
        if count is not None:
            if not isinstance(model, nn.Module):
                raise TypeError(f"Replicas(model, count) copies one module, got {model!r}")
            count = whole("count", count, high=MAX_AGENTS)
            columns_of([model], first_time=True)
            models = copies.replicate(model, count)
        else:
            models = as_models(model)
            if models[0] is model:
                raise TypeError("say how many copies to make: Replicas(model, count)")
        self._store = store_of(models, borrowed=count is not None)
        self._runner = Runner(self._store)
        for i, replica in enumerate(models):
            self.add_module(str(i), replica)

    @property
    def route(self) -> str | None:
        """How the last call ran the agents: ``"direct"``, ``"vmap"`` or ``"loop"``."""
        return self._runner.taken

    @eager
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The outputs, each ``[agents, batch, ...]``; a list where the inputs were lists."""
        inputs = Inputs(len(self), args, kwargs)
        output = self._runner.forward(inputs)
        if output is not LOOP:
            return pytree.tree_map_only(Tensor, Tensor.contiguous, output)
        outputs = self._runner.loop(self._store.models, inputs)
        return outputs if inputs.ragged else stack_outputs(outputs)

    @eager
    def losses(self, fn: Callable[..., Tensor], x: Any, y: Any, **kwargs: Any) -> Tensor:
        """``fn(replica(x_i, **kwargs_i), y_i)`` for each agent, as ``[agents]``.

        A tuple ``x`` is several positional inputs. Call ``.sum().backward()`` on the result:
        ``.mean()`` would divide every agent's gradient by their number.
        """
        agents = len(self)
        inputs = Inputs(agents, x if isinstance(x, tuple) else (x,), kwargs)
        output = self._runner.forward(inputs)
        if output is LOOP:
            outputs = self._runner.loop(self._store.models, inputs)
            pairs = zip(outputs, Inputs(agents, (y,), {}).each(agents), strict=True)
            losses = torch.stack([fn(out, *target) for out, (target, _) in pairs])
        else:
            # Wrapped, so that a model's list of outputs is not taken for a list of agents.
            wrapped = isinstance(output, list)
            operands = Inputs(agents, ((output,) if wrapped else output, y), {})
            loss = (lambda out, target: fn(out[0], target)) if wrapped else fn
            losses = self._runner.losses(loss, operands)
            if losses is LOOP:
                losses = torch.stack(self._runner.loop([loss] * agents, operands))
        if losses.numel() != agents:
            raise ValueError(f"fn must give one number, but gave shape {list(losses.shape[1:])}")
        return losses if losses.ndim == 1 else losses.reshape(agents)

    @eager
    @torch.no_grad()
    def clip_grad_norm_(self, max_norm: float) -> Tensor:
        """Clip each agent's gradient by its own 2-norm. Returns the norms, ``[agents]``."""
        limit = real("max_norm", max_norm)
        self._store.refresh()
        if not (grads := self._store.gradients()):
            return torch.zeros(len(self))
        wide = [torch.promote_types(grad.dtype, torch.float32) for grad in grads]
        parts = [g.norm(dim=1, dtype=dtype) for g, dtype in zip(grads, wide, strict=True)]
        norms: Tensor = torch.stack(parts).norm(dim=0)
        scales = (limit / (norms + 1e-6)).clamp(max=1).unsqueeze(1)
        for grad in grads:
            grad.mul_(scales)
        return norms

    @eager
    def decay_grad_(self, strength: float) -> None:
        """Add the gradient of ``(strength / 2)·‖x‖²``, as torch's own ``weight_decay`` does."""
        self._store.refresh(trusting=True)
        for block in self._store.blocks:
            if block.trainable:
                block.gradients(attach=True).add_(block.values, alpha=strength)

    def outline(self) -> dict[str, str]:
        """Each parameter's and buffer's type, shape and ties, which all the agents have alike."""
        return describe(self[0])

    @eager
    def zero_grad(self, set_to_none: bool = True) -> None:
        """Zero the stacked gradients in place, whatever ``set_to_none`` says."""
        self._store.zero_grad()

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        wrappers.refuse_opacus(len(self), "opacus.privacy_engine")
        return super().parameters(recurse)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As any module's. Weights that the agents share are written to a file once."""
        state = super().state_dict(*args, **kwargs)
        sharing.save_once(state, kwargs.get("prefix", ""))
        return state

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        assign = metadata.get("assign_to_params_buffers", False)
        sharing.load_once(self._store.models, state, prefix, assign)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        return super()._apply(sharing.once(fn), recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Replicas:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), copies.prepared(self, memo)))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Only the models, so that a pickle names nothing of the library's inside.
        state = {k: v for k, v in super().__getstate__().items() if k not in ("_store", "_runner")}
        return {**state, "_format": _FORMAT, "_models": self._store.models}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format", 1)) > _FORMAT:
            raise ValueError(f"this Replicas has format {version}; upgrade decentral-torch")
        models = state.pop("_stack" if version == 1 else "_models")
        super().__setstate__(state)
        for column in zip(*(model.parameters() for model in models), strict=False):
            sharing.share_equal(column)
        self._store = store_of(models)
        self._runner = Runner(self._store)

    def __len__(self) -> int:
        return len(self._store.models)

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self._store.models)

    @overload
    def __getitem__(self, index: int) -> nn.Module: ...
    @overload
    def __getitem__(self, index: slice) -> list[nn.Module]: ...
    def __getitem__(self, index: int | slice) -> nn.Module | list[nn.Module]:
        return self._store.models[index]

    def __repr__(self) -> str:
        return f"Replicas({len(self)} x {self[0]!r})"
