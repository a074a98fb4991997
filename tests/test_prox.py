import pytest
import torch
from problems import Quadratic, close, mlp, soft, stacked

import decentral_torch as dt
from decentral_torch import prox


def wall(inside):
    return 0.0 if inside else float("inf")


PENALTIES = [
    (prox.L1(0.7), lambda x: 0.7 * x.abs().sum()),
    (prox.ElasticNet(0.7, 2), lambda x: 0.7 * x.abs().sum() + x.square().sum()),
    (prox.GroupLasso(2), lambda x: 2 * x.norm(dim=1).sum()),
    (prox.GroupLasso(2, dim=1), lambda x: 2 * x.norm(dim=0).sum()),
    (prox.Box(-0.5, 0.2), lambda x: wall(x.min() >= -0.5 and x.max() <= 0.2)),
    (prox.NonNegative(), lambda x: wall(x.min() >= 0)),
    (prox.L2Ball(1.5), lambda x: wall(x.norm() <= 1.5 + 1e-12)),
]


@pytest.mark.parametrize(("operator", "G"), PENALTIES, ids=lambda v: repr(v)[:12])
def test_each_prox_meets_its_optimality_condition(operator, G):
    # x = prox(z) exactly when (z - x) / step is a subgradient of G at x.
    for _ in range(30):
        z, step = torch.randn(4, 3, dtype=torch.float64), torch.rand(1).item()
        x = operator(z, step)
        assert G(x) < float("inf")
        for scale in (1, 1e-3) * 5:
            other = operator(x + scale * torch.randn_like(x), 0.0)
            assert step * (G(other) - G(x)) >= ((z - x) * (other - x)).sum() - 1e-12


def one_step(**settings):
    models = [mlp(3, 4, 2) for _ in range(2)]
    optimizer = dt.DecentralizedOptimizer(models, dt.Topology.path(2), 0.5, **settings)
    mixed = (torch.tensor([[0.75, 0.25], [0.25, 0.75]]).double()) @ stacked(models)
    optimizer.step()
    return models, mixed


def test_the_ball_spans_one_agents_whole_group():
    models, z = one_step(prox=prox.L2Ball(0.1))
    close(stacked(models), 0.1 * z / z.norm(dim=1, keepdim=True))


@pytest.mark.parametrize("norm", [torch.norm, lambda z: float(z.norm())])
def test_a_callable_sees_one_parameter_of_one_agent(norm):
    models, _ = one_step(prox=lambda z, step: step * z / norm(z))
    assert [p.norm().item() for m in models for p in m.parameters()] == pytest.approx([0.5] * 8)


def test_biases_can_go_unpenalised():
    groups = [{"params": "*bias", "prox": None, "weight_decay": 0}]
    models, z = one_step(prox=prox.L1(0.2), weight_decay=2, param_groups=groups)
    is_bias = torch.cat([torch.full((p.numel(),), p.ndim == 1) for p in models[0].parameters()])
    close(stacked(models), torch.where(is_bias, z, soft(z, 0.1) / 2))


@pytest.mark.parametrize("operator", [prox.L1(0.1), lambda z, step: soft(z, 0.1 * step)])
def test_weight_decay_joins_any_prox(operator):
    problem = Quadratic(4)
    models = problem.models()
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.ring(4), 0.5, prox=operator, weight_decay=0.7
    )
    close(problem.run(models, optimizer, 200), problem.solution(0.1, 0.7).expand(4, -1))


@pytest.mark.parametrize(
    "build",
    [
        lambda: prox.L1(-1),
        lambda: prox.L1("a"),
        lambda: prox.ElasticNet(1, float("nan")),
        lambda: prox.Box(1, 0),
        lambda: prox.L2Ball(-1),
        lambda: one_step(prox=prox.NonNegative),
        lambda: one_step(prox="l1"),
        lambda: one_step(prox=lambda z, step: None),
        lambda: one_step(prox=lambda z, step: z.sum()),
    ],
)
def test_bad_proxes_are_refused(build):
    with pytest.raises((ValueError, TypeError), match=r"strength|l2|low|radius|prox"):
        build()
