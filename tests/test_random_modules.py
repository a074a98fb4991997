"""A batched call equals a loop, whatever the module. `benchmarks.random_modules` tries far more."""

import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import workers
from problems import close, mlp
from random_modules import Apply, compare
from torch import nn

import decentral_torch as dt

# Past the first 300, these are the earliest that fail when one of the routes' guards is taken out.
RARE = [306, 467, 497, 637, 683, 990, 1031]


@pytest.mark.parametrize("part", range(3))
def test_outputs_gradients_and_buffers_are_a_loops(part):
    routes = set(map(compare, [*range(part, 300, 3), *RARE[part::3]]))
    assert routes >= {"direct", "vmap", "loop"}


def test_statistics_that_a_looped_call_saved_outlive_a_batched_one():
    replicas, x = (
        dt.Replicas(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), 3),
        torch.randn(3, 4, 2),
    )
    total = replicas[0](x[0]).sin().sum() + replicas(x).sin().sum()
    assert replicas.route == "direct"
    total.backward()
    assert replicas[0][1].num_batches_tracked == 2


@pytest.mark.parametrize("source", [random, np.random])
def test_each_agent_gets_its_own_draw_from_python_or_numpy(source):
    model = Apply(lambda m, x: m.layer(x) * 0 + source.random(), layer=nn.Linear(1, 1))
    source.seed(0)
    found = dt.Replicas(model, 3)(torch.ones(3, 1, 1)).flatten().tolist()
    source.seed(0)
    assert found == pytest.approx([source.random() for _ in range(3)])


def private(model, optimizer):
    import opacus

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return opacus.PrivacyEngine().make_private(
            module=model,
            optimizer=optimizer,
            data_loader=torch.utils.data.DataLoader(range(32), batch_size=8),
            noise_multiplier=0.0,
            max_grad_norm=0.1,
            poisson_sampling=False,
        )[1]


def test_opacus_around_all_agents_is_refused_by_name():
    from opacus.optimizers import DPOptimizer

    replicas = dt.Replicas(nn.Linear(4, 3), 3)
    optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(3), 0.1)
    with pytest.raises(TypeError, match=r"Opacus.*each agent's own model"):
        private(replicas, optimizer)
    replicas(torch.ones(3, 1, 4))
    assert replicas.route == "direct"  # it left no hooks behind
    wrapped = DPOptimizer(optimizer, noise_multiplier=0, max_grad_norm=1, expected_batch_size=8)
    with pytest.raises(TypeError, match="Opacus"):
        wrapped.zero_grad()


@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_the_way_that_the_refusal_offers_keeps_the_agents_apart():
    def first_agents_gradient(scale):
        torch.manual_seed(0)
        replicas = dt.Replicas(nn.Linear(4, 3), 3)
        optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(3), 0.1)
        each = [private(model, torch.optim.SGD(model.parameters())) for model in replicas]
        x = torch.randn(3, 8, 4) * torch.tensor([1, scale, 1]).view(3, 1, 1)
        replicas.losses(F.cross_entropy, x, torch.randint(3, (3, 8))).sum().backward()
        for own in each:
            own.pre_step()
        optimizer.step()
        return replicas[0].weight.grad

    close(gradient := first_agents_gradient(1), first_agents_gradient(100), 0)
    assert 0 < gradient.norm() <= 0.1


def synchronised(rank):
    own = [torch.distributed.new_group([each]) for each in range(2)][rank]
    alone = nn.parallel.DistributedDataParallel(mlp(2, 2), process_group=own)
    dt.DecentralizedOptimizer(alone, dt.Topology.path(2), 0.1).step()
    dt.DecentralizedOptimizer(
        nn.parallel.DistributedDataParallel(mlp(2, 2)), dt.Topology.path(2), 0.1
    )


def test_ddp_over_the_agents_is_refused_by_name(tmp_path):
    for message in workers.run(synchronised, 2, tmp_path):
        assert "TypeError: DistributedDataParallel averages" in message
