"""What the O(1/k) bounds speak of: the running average, and its merit."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.agents.store import store_of
from decentral_torch.agents.structure import as_models


class RunningAverage:
    """Each agent's mean over the steps so far. Call ``update()`` after every step."""

    def __init__(self, models: nn.Module | Iterable[nn.Module]) -> None:
        self._store = store_of(as_models(models))
        self._mean: Tensor | None = None
        self._count = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_stack" in state:  # the first release's name, which now unpickles as the models
            self._store = store_of(vars(self).pop("_stack"))

    def update(self) -> Tensor:
        """The new average, ``[agents, parameters]`` in float64, in ``parameters()`` order."""
        self._store.refresh()
        found = map(self._store.rows, self._store.columns)
        rows = [each if isinstance(each, Tensor) else torch.stack(each) for each in found]
        current = torch.cat([row.reshape(len(row), -1) for row in rows], dim=1).double()
        self._count += 1
        self._mean = current if self._mean is None else self._mean.lerp(current, 1 / self._count)
        return self._mean


def merit(
    X: Tensor, solution: Tensor, objective: Callable[[Tensor], Tensor], heterogeneity: float
) -> float:
    """``max(‖X - mean(X)‖·heterogeneity, |objective(X) - objective(X*)|)``.

    ``X`` is ``[agents, parameters]``, and ``objective(X)`` is ``Σ_i f_i(x_i)``, plus
    ``Σ_i G(x_i)`` if there is a prox. ``heterogeneity`` is as in ``Certificate.bound``.
    """
    if X.ndim != 2 or solution.shape != X.shape[1:]:
        raise ValueError(
            f"X must be [agents, parameters] and solution [parameters], got {list(X.shape)} "
            f"and {list(solution.shape)}"
        )
    gap = abs(float(objective(X) - objective(solution.expand_as(X))))
    return max(float((X - X.mean(0)).norm()) * heterogeneity, gap)
