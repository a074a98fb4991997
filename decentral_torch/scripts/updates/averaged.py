"""A script's local steps and rounds, under FedAvg and FedProx."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.federation import Outgoing, Unfinished
from decentral_torch.scripts.updates.base import Closure, Parts, Update

log = logging.getLogger(__name__)

CHANGE = Outgoing(
    "its model's change in a pass over its rows, with its BatchNorm statistics",
    details=("in each round. No disclosure rule covers these totals, and they can show rows",),
)


class AveragedUpdate(Update):
    """FedAvg (McMahan et al., 2017) and FedProx (Li et al., 2020). A round is a pass over batches.

    Its sum is of each site's way back to the joint model, which is small, and so compresses well.
    """

    def __init__(self, parts: Parts, **place: Any) -> None:
        super().__init__(parts, **place)
        self._joint: dict[str, Tensor] = {}  # as this round began
        self._has_stepped = False
        self._counts: list[int] = []  # the schedulers', at this round's first step

    def end_pass(self) -> None:
        if not self.progress.is_skipping:
            self.progress.earlier_answer("a round")
            self._round()
        self.watch.rest()
        self._has_stepped = False
        self.is_torn = False
        self.parts.updated()

    def before_a_call(self) -> None:
        if self._has_stepped and self.progress.place.passes % 2:
            raise RuntimeError(
                f"under {self.parts.options.algorithm} the sites' passes differ in length, so they "
                "cannot meet inside one; make this call after the loop over run.batches"
            )
        if self._has_stepped:
            self.end_pass()

    def _skip(self) -> None:
        self._has_stepped = True

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        weights, schedule = self.parts.weights, self.parts.schedule
        schedule.search()
        if not self._has_stepped:
            with self.parts.live():
                schedule.catch_up()
        counts = [scheduler.last_epoch for scheduler in schedule.schedulers]
        self._counts = self._counts if self._has_stepped else counts
        schedule.own_schedulers |= {i for i, n in enumerate(counts) if n != self._counts[i]}
        self.local_steps = self.local_steps + 1 if self._has_stepped else 1
        self._has_stepped = True
        self.is_torn = True
        for name in weights.training():
            if name not in self._joint and name not in weights.private:
                self._joint[name] = weights.parameters[name].detach().clone()
        if closure:
            return real(lambda: self._pulled(closure()))
        self._pulled(None)
        return real()

    @torch.no_grad()
    def _pulled(self, loss: Any) -> Any:
        """With FedProx's ``(mu / 2)·‖y - x‖²`` added to the loss, and to its gradient."""
        mu = self.parts.options.mu
        scale = getattr(self.optimizer, "grad_scale", None)  # a fused step unscales for itself
        for name, joint in self._joint.items() if mu else ():
            param = self.parts.weights.parameters[name]
            if param.requires_grad:
                pull = (param - joint).mul_(mu if scale is None else mu * scale)
                param.grad = pull if param.grad is None else pull.add_(param.grad)
                loss = None if loss is None else loss + mu / 2 * (param - joint).square().sum()
        return loss

    @torch.no_grad()
    def _round(self) -> None:
        weights = self.parts.weights
        if not all(each.isfinite().all() for each in weights.changing().values()):
            raise FloatingPointError(
                "this site's model has a NaN or an infinity, so it leaves the others to go on; "
                "check its data, or lower lr"
            )
        grads = {name: param.grad for name, param in weights.parameters.items()}
        training = weights.training()
        weights.train_only([*training, *self._joint])
        for name, param in weights.parameters.items():
            param.grad = self._joint[name] - param if name in self._joint else None
        weights.load(self._joint)
        self._joint = {}
        try:
            with self.parts.live(), self.engine.federation.sending(CHANGE):
                self.engine.sum_gradients(self.weight)
        except (FloatingPointError, Unfinished) as error:
            log.warning("this round is lost: %s", error)
        else:
            for param in weights.parameters.values():
                if param.grad is not None:
                    param.sub_(param.grad)
        weights.train_only(training)
        for name, param in weights.parameters.items():
            param.grad = grads[name]
