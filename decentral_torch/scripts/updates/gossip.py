"""A script's step under gossip."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from decentral_torch import DecentralizedOptimizer
from decentral_torch.federation import FellBehind
from decentral_torch.scripts.updates.base import Closure, Parts, Update, evaluated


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
        options = self.parts.options
        found = {"algorithm": options.algorithm, "optimizer_class": kind, "param_groups": groups}
        found |= options.mixing
        return found | self._arguments() if options.keeps_the_optimizer else found

    def _arguments(self) -> dict[str, Any]:
        """Those of the script's optimizer, since a class may read some only when it is built."""
        theirs, ours = (
            inspect.signature(cls).parameters
            for cls in (type(self.optimizer), DecentralizedOptimizer)
        )
        return {k: v for k, v in self.optimizer.defaults.items() if k in theirs and k not in ours}

    def _copy_settings(self) -> None:
        theirs = self.optimizer.param_groups
        if len(theirs) != self._sources[-1] + 1:
            raise RuntimeError("under gossip, give the optimizer all its groups before federate")
        idle, *ours = self.engine.param_groups
        idle["lr"] = 0.0
        for group, i in zip(ours, self._sources, strict=False):
            group.update({k: v for k, v in theirs[i].items() if k in self.engine.defaults})

    def _step(self, real: Callable[..., Any], closure: Closure) -> Any:
        loss = evaluated(closure)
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
