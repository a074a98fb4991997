"""How much each agent's loss weighs, so that every group reaches its own rows' pooled optimum."""

from collections.abc import Collection

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from decentral_torch import Topology
from decentral_torch.naming import statistics


def shared_statistics(model: nn.Module, private: Collection[str]) -> list[Tensor]:
    """BatchNorm's means and variances."""
    return [each for each in statistics(model, private).values() if each.is_floating_point()]


@torch.no_grad()
def weigh_statistics(own: list[Tensor], joint: list[Tensor], weight: float) -> None:
    """A sum takes their plain mean, so an agent scales its move from the ``joint`` ones."""
    for ours, before in zip(own, joint, strict=True):
        ours.sub_(before).mul_(weight).add_(before)


def groups_without(topology: Topology, away: Collection[int]) -> list[np.ndarray]:
    """The agents that can still reach each other."""
    present = np.setdiff1d(np.arange(topology.num_agents), list(away))
    count, group = sparse.csgraph.connected_components(topology.links.weights[present][:, present])
    return [present[group == each] for each in range(count)]


def reweighted(weights: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The weights for these groups, and the factor on the penalty that goes with them.

    A group's mean weight must stand to the penalty as everyone's did. No weight grows, since
    that would lengthen an agent's step.
    """
    means = [float(weights[group].mean()) for group in groups] or [1.0]
    whole = float(weights.mean())
    weights = weights.copy()
    for group, mean in zip(groups, means, strict=False):
        weights[group] *= min(means) / mean
    return weights, min(means) / whole
