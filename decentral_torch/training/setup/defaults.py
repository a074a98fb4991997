"""How a table is trained when neither ``lr`` nor ``optimizer`` is given.

Its columns may be skewed, rare or nearly alike, and no one step size suits them all. Adam finds
each its own, and cannot run away. All of this follows from the graph and the size of the
table. ``python -m benchmarks.tables`` measures it.

Under privacy, any data has a recipe. Its steps are few and large, so a long memory does harm.
"""

import math

from decentral_torch import Topology
from decentral_torch.training.declarations import Model, Recipe

LINEAR = Recipe(0.3, (0.97, 0.999), "full", "float64")
NETWORK = Recipe(0.01, (0.9, 0.999), 64, "float32")
PRIVATE = Recipe(0.01, (0.5, 0.999), "full", "float32")
PRIVATE_LINEAR = Recipe(0.02, (0.5, 0.999), "full", "float32")
PRIVATE_MUON_LR = 0.03  # a point better on images, and no better on tables

_RIPPLE = 0.01  # what a step leaves of the agents' disagreement
_DEEP_RIPPLE = 0.04
_SHALLOW_RIPPLE = 0.3
_MOST_ROUNDS = 64


def recipe(model: Model, is_private: bool) -> Recipe:
    if is_private:
        return model.private_recipe or (PRIVATE_LINEAR if model.is_linear else PRIVATE)
    return model.recipe or (LINEAR if model.is_linear else NETWORK)


def rounds_for(topology: Topology, chebyshev: bool, ripple: float = _RIPPLE) -> int:
    if topology.period > 1:
        return min(topology.period, _MOST_ROUNDS)
    low, high = topology.links.eigenvalues[[0, -1]]
    if high - low < 1e-9 and chebyshev:
        return 1
    if chebyshev:
        rounds = math.acosh(1 / ripple) / (2 * math.atanh(math.sqrt(low / high)))
    else:
        rounds = math.log(ripple) / math.log1p(-low / 2)
    return min(math.ceil(rounds - 1e-6), _MOST_ROUNDS)


def rounds_to_track(topology: Topology, chebyshev: bool, model: Model) -> int:
    """On a ring of 16, that is 6 Chebyshev rounds for a shallow model, and 10 for another."""
    if not (model.is_shallow or model.is_linear):
        return rounds_for(topology, chebyshev, _DEEP_RIPPLE)
    if not chebyshev:
        return rounds_for(topology, chebyshev, _SHALLOW_RIPPLE)
    low, high = topology.links.eigenvalues[[0, -1]]
    return min(max(1, math.ceil(1.4 * (math.sqrt(high / low) - 1))), _MOST_ROUNDS)


def plain_sgd_lr(lr: float, features: int, steps: int, model: Model) -> float:
    """In place of ``lr`` with a momentum of 0.9, which goes ten times as far.

    Plain steps of that length overshoot on wide rows, whose loss curves more. So do many
    local ``steps`` with one correction.
    """
    caution = math.sqrt(steps) if model.is_shallow or model.is_linear else steps**2
    return max(lr, 10 * lr * min(1.0, math.sqrt(100 / features)) / caution)


def eps(linear: bool, rows: int) -> float:
    """Near the fit it steadies Adam's steps, but it must not drown a rare value's gradient."""
    return min(0.1, 10 / rows) if linear else 1e-8


def weight_decay(linear: bool, classifies: bool, rows: int, features: int) -> float:
    if linear:  # those of scikit-learn's LogisticRegression and LinearRegression
        return 1 / rows if classifies else 0.0
    # A network can learn a few hundred rows by heart, and the more easily the wider they are.
    return min(0.12, (10 if classifies else 30) * features / rows**1.5)
