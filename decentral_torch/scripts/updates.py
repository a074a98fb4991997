"""What ``optimizer.step()`` does in a federated script: on sums, under FedAvg, and under gossip."""

from __future__ import annotations

import inspect
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer
from decentral_torch.federation import FellBehind, Outgoing, Unfinished
from decentral_torch.scripts.gradients import GradientWatch
from decentral_torch.scripts.options import Options
from decentral_torch.scripts.progress import Progress
from decentral_torch.scripts.schedule import Schedule
from decentral_torch.scripts.weights import Weights

log = logging.getLogger(__name__)

CHANGE = Outgoing(
    "its model's change, with its BatchNorm statistics and any control variate",
    details=("in each round. No disclosure rule covers these totals, and they can show rows",),
)
_SUMMED, _BROKEN, _LOST = "summed", "broken", "lost"
_MOST_BROKEN = 3  # of a site's own gradients in a row
_MOST_OVERFLOWS = 30  # the same under a GradScaler, which by then has halved any scale away

Closure = Callable[[], Any] | None


@dataclass
class Parts:
    options: Options
    weights: Weights
    schedule: Schedule
    progress: Progress
    live: Callable[[], AbstractContextManager[None]]  # around whatever involves the other sites
    updated: Callable[[], None]  # the joint model has taken a step


class Update:
    """``engine`` is the ``DecentralizedOptimizer`` that makes the sums, or the gossip.

    Attributes:
        weight: of this site's rows, against an average site's.
        is_torn: whether the model is now in no state to resume from.
    """

    holds_equal_models = True
    shares_moments = False
    is_behind = False
    local_steps = 1  # in the last update
    engine: DecentralizedOptimizer
    watch: GradientWatch

    def __init__(self, parts: Parts, **place: Any) -> None:
        self.parts = parts
        self.progress = parts.progress
        self.optimizer = parts.schedule.optimizer
        self.privacy = parts.options.privacy
        self.weight = 1.0
        self.is_torn = False
        model = parts.weights.model
        if isinstance(model, Sequence | nn.ModuleList):  # which would be taken for several agents
            raise TypeError("federate takes one module; put a list's modules in an nn.ModuleDict")
        own = {"compression": parts.options.compression, "privacy": self.privacy, **place}
        self.engine = DecentralizedOptimizer(model, lr=1.0, **own, **self._settings())
        self.watch = GradientWatch(parts.weights.parameters.values())

    @property
    def is_accumulating(self) -> bool:
        """Whether a gradient is waiting for a later batch's."""
        return self.watch.is_fresh

    def step(self, real: Callable[..., Any], closure: Closure) -> Any:
        """``real`` is the optimizer's own."""
        if not self.progress.is_skipping:
            return self._step(real, closure)
        loss = _evaluated(closure)
        self._skip()
        return loss

    def end_pass(self) -> None:
        """The loop over batches has ended."""

    def before_a_call(self) -> None:
        """Or before an epoch."""

    def gradients(self) -> dict[str, Tensor]:
        """Those that are joint already, and have yet to be used."""
        return {}

    def _settings(self) -> dict[str, Any]:
        private = sorted(self.parts.weights.private)
        groups = [{"params": private, "private": True}] if private else []
        return {"algorithm": "summed", "param_groups": groups}

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        raise NotImplementedError

    def _skip(self) -> None:
        self.watch.rest()
        if self.privacy:
            self.privacy.take_draw()
        self.parts.updated()

    def _is_beyond_the_budget(self) -> bool:
        """Steps that a crash undid are not refunded, so the script's last ones are left out."""
        if self.privacy and self.progress.steps < self.privacy.steps <= self.engine.steps:
            log.warning("this step is left out, since its budget went on one that a crash undid")
            return True
        return False


class SummedUpdate(Update):
    """The gradients become the mean of all sites', and the script's own optimizer steps."""

    shares_moments = True

    def __init__(self, parts: Parts, **place: Any) -> None:
        closure = inspect.signature(type(parts.schedule.optimizer).step).parameters.get("closure")
        self._searches = closure is not None and closure.default is closure.empty  # as LBFGS does
        options = parts.options
        if self._searches and (options.privacy or options.compression or parts.weights.private):
            raise ValueError(
                f"{type(parts.schedule.optimizer).__name__} searches along one exact loss, so it "
                "takes no privacy, compression or private parameters"
            )
        super().__init__(parts, **place)
        self.watch.on_read = None if self.privacy else self._sum
        self._outcome: str | None = None  # of the sum since the last step
        self._version = 0  # of the gradients after it
        self._broken = 0
        modules = parts.weights.model.modules()
        self._sparse: list[Any] = [m.weight for m in modules if getattr(m, "sparse", False) is True]

    def gradients(self) -> dict[str, Tensor]:
        if self._outcome != _SUMMED or self.watch.is_fresh:
            return {}
        params = self.parts.weights.shared(self.parts.weights.parameters)
        return {name: p.grad.to_dense() for name, p in params.items() if p.grad is not None}

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        if self._is_beyond_the_budget():
            self._skip()
            return None
        if self._searches and closure:
            result = self._search(real, closure)
        elif closure:
            result = real(lambda: self._prepare(closure()))
        else:
            self._prepare()
            result = real()
        if self.privacy:
            self.parts.weights.model.zero_grad()
        self._outcome = None
        self.is_torn = False
        self.parts.updated()
        return result

    def _skip(self) -> None:
        self._outcome = None
        super()._skip()

    def _prepare(self, loss: Any = None) -> Any:
        if self.watch.is_fresh or not self._outcome:
            self._sum()
        elif self._outcome == _SUMMED and self._version != self._versions():
            self._sum()  # a clip over private gradients too scales each site's differently
        if self._outcome != _SUMMED:
            self.parts.weights.model.zero_grad()
        self.is_torn = True
        return loss

    def _search(self, real: Callable[..., Any], closure: Callable[[], Any]) -> Any:
        """If one of its sums fails, the model goes back, and the search's history is lost."""
        before = self.parts.weights.copy()
        losses: list[Any] = []

        def evaluate() -> Any:
            self.watch.on_read = lambda: self._sum(None, bool(losses))
            loss = closure()
            self.is_torn = True
            losses.append(self._sum(loss, bool(losses)))
            if self._outcome != _SUMMED:
                raise _Abandoned
            return losses[-1]

        try:
            return real(evaluate)
        except _Abandoned:
            self.parts.weights.load(before)
            self.optimizer.state.clear()
            return None

    def _sum(self, loss: Any = None, same_members: bool = False) -> Any:
        self.watch.rest()
        progress = self.progress
        outcome = _LOST if progress.is_skipping else progress.earlier_sum()
        if outcome is None:
            outcome, loss = self._sum_now(loss, same_members)
            progress.keep_sum(outcome, outcome == _BROKEN)
        self._outcome = outcome
        if outcome != _SUMMED:
            # As in a pooled batch, one NaN spoils all. Every site's GradScaler then backs off.
            for param in self.parts.weights.parameters.values():
                if param.grad is not None:
                    param.grad = torch.full_like(param, math.nan if outcome == _BROKEN else 0)
        for param in self._sparse:
            if param.grad is not None and not param.grad.is_sparse:
                param.grad = param.grad.to_sparse(1)
        self._version = self._versions()
        return loss

    def _sum_now(self, loss: Any, same_members: bool) -> tuple[str, Any]:
        place = self.progress.place
        terms = self.parts.schedule.terms()
        terms["the batch"] = f"{place.batch + 1} of epoch {place.epoch}"
        if self._broken:
            self._refuse_a_broken_site()
        try:
            with self.parts.live():
                own = {"loss": loss, "terms": terms, "same_members": same_members}
                loss = self.engine.sum_gradients(self.weight, **own)
        except FloatingPointError:
            self._broken = self._broken + 1 if self._is_broken() else 0
            if not self.parts.schedule.scalers:
                whose = "this site's" if self._broken else "another site's"
                log.warning("all skip this step, since %s gradient has a NaN or an infinity", whose)
            return _BROKEN, None
        except Unfinished as error:
            log.warning("all skip this step: %s", error)
            return _LOST, None
        self._broken = 0
        return _SUMMED, loss

    def _refuse_a_broken_site(self) -> None:
        most = _MOST_OVERFLOWS if self.parts.schedule.scalers else _MOST_BROKEN
        if self._broken + 1 >= most and self._is_broken():
            raise FloatingPointError(
                f"this site's last {most} gradients had a NaN or an infinity, so it leaves the "
                "others to go on; check its data, or lower lr"
            )

    def _is_broken(self) -> bool:
        grads = (param.grad for param in self.parts.weights.parameters.values())
        return not all(grad.to_dense().isfinite().all() for grad in grads if grad is not None)

    def _versions(self) -> int:
        """It changes with any edit of the gradients, if some are private."""
        weights = self.parts.weights
        grads = (param.grad for param in weights.parameters.values()) if weights.private else ()
        return sum(grad._version for grad in grads if grad is not None)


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


class GossipUpdate(Update):
    """The engine takes the step, with the settings that the script's optimizer has at the time."""

    holds_equal_models = False

    def __init__(self, parts: Parts, **place: Any) -> None:
        super().__init__(parts, **place)
        # Asks GradScaler to call step() after an overflow too, or the neighbours would hang.
        self.optimizer._step_supports_amp_scaling = True  # type: ignore[attr-defined]
        self._copy_settings()

    @property
    def is_behind(self) -> bool:  # type: ignore[override]
        """The engine has skipped to a neighbour's step, and the script has yet to get there."""
        return not self.privacy and self.engine.steps > self.progress.steps

    def before_a_call(self) -> None:
        if self.is_behind and not self.progress.is_skipping:
            with self.parts.live():
                raise FellBehind("the neighbours made this call while this site was cut off")

    def _settings(self) -> dict[str, Any]:
        private = self.parts.weights.private
        groups: list[dict[str, Any]] = []
        self._sources = []  # the script's group for each of the engine's, past the first
        for i, names in enumerate(self.parts.schedule.names()):
            for is_private in (False, True):
                if chosen := [name for name in names if (name in private) == is_private]:
                    parameters = [self.parts.weights.parameters[name] for name in chosen]
                    groups.append({"params": parameters, "private": is_private})
                    self._sources.append(i)
        if idle := private.difference(*self.parts.schedule.names()):
            groups.append({"params": sorted(idle), "private": True, "lr": 0.0})
        kind = type(self.optimizer)
        algorithm = self.parts.options.algorithm
        return {"algorithm": algorithm, "optimizer_class": kind, "param_groups": groups}

    def _copy_settings(self) -> None:
        theirs = self.optimizer.param_groups
        if len(theirs) != self._sources[-1] + 1:
            raise RuntimeError("under gossip, give the optimizer all its groups before federate")
        idle, *ours = self.engine.param_groups
        idle["lr"] = 0.0
        for group, i in zip(ours, self._sources, strict=False):
            group.update({k: v for k, v in theirs[i].items() if k in self.engine.defaults})

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        loss = _evaluated(closure)
        if self.is_behind or self._is_beyond_the_budget():
            self._skip()
            return loss
        self.progress.earlier_answer("a step")
        self._copy_settings()
        self.watch.rest()
        for param in self.parts.weights.parameters.values() if self.weight != 1 else ():
            if param.grad is not None:
                param.grad.mul_(self.weight)
        scaling = {
            k: v for k, v in vars(self.optimizer).items() if k in ("grad_scale", "found_inf")
        }
        vars(self.engine).update({"grad_scale": None, "found_inf": False} | scaling)
        before = self.engine.steps
        self.is_torn = True
        with self.parts.live():
            self.engine.step()
        self.is_torn = False
        if self.privacy and self.engine.steps > before + 1:
            with self.parts.live():
                raise FellBehind("the neighbours went on while this site was cut off")
        self.parts.updated()
        return loss


class _Abandoned(Exception):
    """A search lost one of its sums."""


def update_for(parts: Parts, **place: Any) -> Update:
    options = parts.options
    if options.averages:
        return AveragedUpdate(parts, **place)
    return SummedUpdate(parts, **place) if options.is_on_sums else GossipUpdate(parts, **place)


def _evaluated(closure: Closure) -> Any:
    with torch.enable_grad():
        return closure() if closure else None
