"""What steps cost in ε, by Opacus's accountants."""

import logging
import math
import warnings
from functools import lru_cache
from typing import Any

_LEAST_NOISE = 0.04
_MOST_NOISE = 1e4
_ORDERS = [1.01, 1.03, 1.1, 1.2, 1.35, 1.5, 1.75, 2.5, *range(2, 33), 48, 64, 128, 256, 512, 1024]
_LEAST_FOR_PRV = 0.4  # below it that accountant takes seconds, or overflows


def _accountants() -> tuple[Any, Any]:
    # Importing Opacus configures the root logger, unless that has a handler.
    logging.root.addHandler(guard := logging.NullHandler())
    try:
        from opacus.accountants import PRVAccountant, RDPAccountant
    finally:
        logging.root.removeHandler(guard)
    return RDPAccountant(), PRVAccountant()


@lru_cache(256)
def epsilon_of(noise: float, rate: float, steps: int, delta: float) -> float:
    """An upper bound, for so many steps of the sampled Gaussian mechanism."""
    if not steps:
        return 0.0
    renyi, tight = _accountants()
    renyi.history = tight.history = [(noise, rate, steps)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the range of orders, and of log(0) at a rate of 1
        loose = float(renyi.get_epsilon(delta, alphas=_ORDERS))
        if noise < _LEAST_FOR_PRV or loose > 100:
            return loose
        try:
            exact = float(tight.get_epsilon(delta, eps_error=max(1e-3, loose / 400)))
            return min(loose, max(0.0, exact))
        except (RuntimeError, ValueError):  # a delta too small for its floats
            return loose


@lru_cache(256)
def noise_for(epsilon: float, rate: float, steps: int, delta: float) -> float:
    """The least multiplier that spends no more, to a part in a thousand."""
    from scipy.optimize import brentq

    def excess(log_noise: float) -> float:
        return math.log(max(1e-9, epsilon_of(math.exp(log_noise), rate, steps, delta)) / epsilon)

    # From the middle outward, since the accountants take seconds at the ends.
    near = 0.0
    stride = math.copysign(1, excess(0.0))
    while _LEAST_NOISE < math.exp(far := near + stride) < _MOST_NOISE and excess(far) * stride > 0:
        near = far
    if math.exp(far) >= _MOST_NOISE:
        raise ValueError(f"no noise reaches epsilon={epsilon:g} in {steps:,} steps; raise epsilon")
    noise = math.exp(brentq(excess, near, far, xtol=3e-4) if math.exp(far) > _LEAST_NOISE else near)
    while epsilon_of(noise := float(f"{noise:.4g}"), rate, steps, delta) > epsilon:
        noise *= 1.001
    return noise
