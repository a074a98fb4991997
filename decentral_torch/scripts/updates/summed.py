"""A script's step on sums."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from decentral_torch.checks import needs_closure
from decentral_torch.federation import Unfinished
from decentral_torch.scripts.updates.base import Closure, Parts, Update

log = logging.getLogger(__name__)

_SUMMED, _BROKEN, _LOST = "summed", "broken", "lost"
_MOST_BROKEN = 3  # of a site's own gradients in a row
_MOST_OVERFLOWS = 30  # the same under a GradScaler, which by then has halved any scale away


class SummedUpdate(Update):
    """The gradients become the mean of all sites', and the script's own optimizer steps."""

    shares_moments = True

    def __init__(self, parts: Parts, **place: Any) -> None:
        self._searches = needs_closure(type(parts.schedule.optimizer))
        options = parts.options
        if self._searches and (
            options.privacy or options.compression or options.balance or parts.weights.private
        ):
            raise ValueError(
                f"{type(parts.schedule.optimizer).__name__} searches along one exact loss, so it "
                "takes no privacy, compression, balance or private parameters"
            )
        super().__init__(parts, **place)
        self.watch.on_read = None if self.privacy else self._sum
        self._outcome: str | None = None  # of the sum since the last step
        self._version = 0  # of the gradients after it
        self._broken = 0
        modules = parts.weights.model.modules()
        self._sparse: list[Any] = [m.weight for m in modules if getattr(m, "sparse", False) is True]

    def gradients(self) -> dict[str, Tensor]:
        if self._outcome != _SUMMED or self.watch.is_fresh or self._version != self._versions():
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
        self._outcome = None  # until it is over, the gradients are this site's own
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


class _Abandoned(Exception):
    """A search lost one of its sums."""
