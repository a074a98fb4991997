"""Each family's formulas. Outputs ``eta`` and targets ``y`` are both ``[rows, outputs]``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Derivatives(NamedTuple):
    """Of each row's negative log likelihood, by its outputs."""

    losses: Tensor
    slopes: Tensor
    curvature: Callable[[int, int], Tensor]


class Family(ABC):
    title: str
    ratio: str | None = None  # what a coefficient's exponential is called
    has_events = True
    wanted: str  # of a target

    @abstractmethod
    def allows(self, y: Tensor) -> Tensor:
        """For each of the targets as they were given."""

    @abstractmethod
    def derivatives(self, eta: Tensor, y: Tensor) -> Derivatives: ...

    @abstractmethod
    def link(self, mean: Tensor) -> Tensor:
        """The output that has this mean. It is infinite for an outcome that never occurs."""

    def level(self, eta: Tensor, y: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
        """A first guess at each site's intercept, given the ``mean`` over a site's rows."""
        return self.link(mean(y)) - mean(eta)

    def best(self, y: Tensor) -> Tensor:
        """Each row's log likelihood where its loss is zero."""
        return torch.zeros_like(y)


class LeastSquares(Family):
    title = "Linear regression"
    has_events = False
    wanted = "a number"

    def allows(self, y: Tensor) -> Tensor:
        return y.isfinite()

    def derivatives(self, eta: Tensor, y: Tensor) -> Derivatives:
        error = eta - y
        return Derivatives(error[:, 0].square() / 2, error, lambda *_: y.new_ones(len(y)))

    def link(self, mean: Tensor) -> Tensor:
        return mean


class Logistic(Family):
    title = "Logistic regression"
    ratio = "odds_ratio"
    wanted = "0 or 1"

    def allows(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)

    def derivatives(self, eta: Tensor, y: Tensor) -> Derivatives:
        sign = 1 - 2 * y
        wrong = (sign * eta).sigmoid()  # the other class's chance, which keeps its digits near 0
        losses = -F.logsigmoid(-sign * eta)
        return Derivatives(losses[:, 0], sign * wrong, lambda *_: (wrong * (1 - wrong))[:, 0])

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit()


class Multinomial(Family):
    """``y`` marks each row's class with a one."""

    title = "Multinomial regression"
    ratio = "odds_ratio"
    wanted = "a class's number, from 0"

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y % 1 == 0)

    def derivatives(self, eta: Tensor, y: Tensor) -> Derivatives:
        logs = eta.T.log_softmax(0).T
        p = logs.exp()
        return Derivatives(
            -(y * logs).sum(1), p - y, lambda j, k: p[:, j] * (int(j == k) - p[:, k])
        )

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()


class Poisson(Family):
    title = "Poisson regression"
    ratio = "rate_ratio"
    wanted = "a whole number from 0"

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y % 1 == 0)

    def derivatives(self, eta: Tensor, y: Tensor) -> Derivatives:
        mean = eta.exp()
        gap = eta - y.log()
        half_deviance = torch.where(y > 0, y * (gap.expm1() - gap), mean)
        return Derivatives(half_deviance[:, 0], mean - y, lambda *_: mean[:, 0])

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def level(self, eta: Tensor, y: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
        return mean(y).log() - mean(eta.exp()).log()

    def best(self, y: Tensor) -> Tensor:
        return y.xlogy(y) - y - (y + 1).lgamma()


class Cox(Poisson):
    """A row's event is a count whose exposure follows from the others' times; see ``cox.py``."""

    title = "Cox regression"
    ratio = "hazard_ratio"
    wanted = "a time from 0"

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & y.isfinite()


FAMILIES: dict[str, Family] = {
    "least_squares": LeastSquares(),
    "logistic": Logistic(),
    "multinomial": Multinomial(),
    "poisson": Poisson(),
    "cox": Cox(),
}
