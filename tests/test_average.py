"""The average model of layers whose weights are computed."""

import copy

import pytest
import torch
from problems import close
from torch import nn
from torch.nn.utils import parametrizations, prune

import decentral_torch as dt

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
RING = dt.Topology.ring(4)
WRAPPERS = {
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "pruned_twice": lambda layer: prune.ln_structured(WRAPPERS["pruned"](layer), "weight", 1, 2, 0),
    "weight_norm": parametrizations.weight_norm,
    "old_weight_norm": nn.utils.weight_norm,
    "spectral_norm": parametrizations.spectral_norm,
    "old_spectral_norm": nn.utils.spectral_norm,
    "orthogonal": parametrizations.orthogonal,
}


def trained(wrapper):
    replicas = dt.Replicas(WRAPPERS[wrapper](nn.Linear(4, 3).double()), 4)
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.05)
    x, y = torch.randn(4, 8, 4).double(), torch.randn(4, 8, 3).double()
    for step in range(150):
        optimizer.zero_grad()
        optimizer.param_groups[0]["lr"] = 0.05 * (step < 20)
        replicas.losses(nn.functional.mse_loss, x, y).sum().backward()
        optimizer.step()
    return replicas, optimizer, x[0]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_agents_that_agree_average_to_themselves(wrapper):
    replicas, optimizer, x = trained(wrapper)
    average, twin = optimizer.average_model().eval(), copy.deepcopy(replicas).eval()
    close(twin[2](x), replicas.eval()[2](x))
    close(average.weight, replicas[2].weight, 1e-6)
    close(average(x), replicas[2](x), 1e-6)


@pytest.mark.parametrize("wrapper", ["spectral_norm", "old_spectral_norm"])
def test_singular_vectors_of_opposite_signs_still_normalise(wrapper):
    replicas, optimizer, _ = trained(wrapper)
    for replica in replicas[:2]:
        for vector in replica.buffers():
            vector.neg_()
    weight = optimizer.average_model().eval().weight
    assert torch.linalg.matrix_norm(weight, 2).item() == pytest.approx(1)


@pytest.mark.parametrize(("wrapper", "buffer"), [("pruned", "weight_mask"), ("orthogonal", "base")])
def test_buffers_that_have_no_mean_are_refused(wrapper, buffer):
    models = [WRAPPERS[wrapper](nn.Linear(4, 4)) for _ in range(4)]
    with pytest.warns(UserWarning, match=f"start with different .*{buffer}"):
        optimizer = dt.DecentralizedOptimizer(models, RING, 0.1)
    with pytest.raises(ValueError, match=f"{buffer} differs between the agents"):
        optimizer.average_model()


def test_a_sparse_buffer_is_averaged():
    models = [nn.Linear(2, 2) for _ in range(4)]
    for i, model in enumerate(models):
        model.register_buffer("links", (i * torch.eye(3)).to_sparse())
    average = dt.DecentralizedOptimizer(dt.Replicas(models), RING, 0.1).average_model()
    close(average.links.to_dense(), 1.5 * torch.eye(3))
