"""What processes must agree on, unequal numbers of batches, and life after a timeout."""

import math
import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
import workers
from problems import Quadratic, close, mlp, stacked
from test_distributed import CASES, agree, every_case, simulation
from torch import nn
from torch.distributed.algorithms.join import Join

import decentral_torch as dt
from decentral_torch.federation.wire import Wire as Peers

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
PAIR = dt.Topology.path(2)


def differing(kind, rank):
    torch.manual_seed(0)
    model, groups = mlp(3, 4, 2), [{"params": "0.*", "private": kind == "private"}]
    model[0].requires_grad_(False)
    model[0].weight[1, 1] += 1e-9 * rank
    dt.DecentralizedOptimizer(model, PAIR, 0.1, param_groups=groups)


def test_frozen_weights_must_be_equal_unless_private(tmp_path_factory):
    for message in workers.run(partial(differing, "shared"), 2, tmp_path_factory.mktemp("a")):
        assert "ValueError: the processes disagree on the frozen 0.weight," in message
    assert workers.run(partial(differing, "private"), 2, tmp_path_factory.mktemp("b")) == [None] * 2


CHANGES = {
    "lr of param group 0 is": lambda o, m: o.param_groups[0].update(lr=0.05),
    "momentum of param group 0": lambda o, m: o.param_groups[0].update(momentum=0.5),
    "prox of param group 0": lambda o, m: o.param_groups[0].update(prox=dt.prox.L1(1)),
    "what is trained is": lambda o, m: m[0].bias.requires_grad_(False),
    "the step is": lambda o, m: o.load_state_dict({**o.state_dict(), "steps": 7}),
}


def changing(rank):
    messages = []
    for algorithm in ("nids", "extra"):
        for change in CHANGES.values():
            model, group = mlp(3, 2), dist.new_group()
            optimizer = dt.DecentralizedOptimizer(
                model, PAIR, 0.1, algorithm=algorithm, process_group=group, timeout=30
            )
            optimizer.step()
            change(optimizer, model) if rank else None
            with pytest.raises(ValueError, match="the processes disagree") as caught:
                optimizer.step()
            messages.append(str(caught.value))
    return messages


def test_a_change_on_one_process_is_named_on_both(tmp_path):
    for messages in workers.run(changing, 2, tmp_path):
        assert isinstance(messages, list), messages
        assert all(cause in text for cause, text in zip([*CHANGES] * 2, messages, strict=True))


def nearly_alike(rank):
    optimizer = dt.DecentralizedOptimizer(mlp(3, 2), PAIR, 0.1, local_steps=2)
    for step, lr in enumerate([0.1, math.nextafter(0.1, rank), 0.1 * (1 + rank), 0.1]):
        optimizer.param_groups[0]["lr"] = lr
        try:
            optimizer.step()
        except ValueError as error:
            return step, str(error)


def test_a_last_bit_may_differ_but_not_a_rate_between_exchanges(tmp_path):
    for step, message in workers.run(nearly_alike, 2, tmp_path):
        assert step == 3
        assert "lr of param group 0 at step 3" in message


def uneven(algorithm, rank=None):
    problem, counts = Quadratic(3), [4, 7, 6]
    rows = slice(None) if rank is None else slice(rank, rank + 1)
    models = problem.models(rows)
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.path(3), 0.1, algorithm=algorithm, momentum=0.5, timeout=30
    )
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    for _ in range(2):
        if rank is not None:
            with Join([optimizer]):
                problem.run(models, optimizer, counts[rank], rows, scheduler)
            continue
        for step in range(max(counts)):
            for model, grad, count in zip(
                models, problem.gradient(stacked(models)), counts, strict=True
            ):
                model.x.grad = grad * (step < count)
            optimizer.step(), scheduler.step()
    return stacked(models)


@pytest.mark.parametrize("algorithm", ["nids", "extra"])
def test_a_process_with_no_batch_left_steps_on_without_a_gradient(algorithm, tmp_path):
    results = workers.run(partial(uneven, algorithm), 3, tmp_path)
    assert all(map(torch.is_tensor, results)), results
    close(torch.cat(results), uneven(algorithm), 1e-12)


def recovering(rank):
    problem, rows = Quadratic(2), slice(rank, rank + 1)
    models = problem.models(rows)
    optimizer = dt.DecentralizedOptimizer(
        models, PAIR, 0.1, process_group=dist.new_group(), timeout=1
    )
    problem.run(models, optimizer, 2, rows)
    saved = torch.utils._pytree.tree_map_only(
        torch.Tensor, torch.clone, (models[0].state_dict(), optimizer.state_dict())
    )
    time.sleep(2 * rank)
    with pytest.raises(dt.PeerError, match="start every process again"):
        problem.run(models, optimizer, 2, rows)
    optimizer.load_state_dict(saved[1])
    with pytest.raises(dt.PeerError, match=r"unusable, whoever is alive.*new group"):
        optimizer.step()
    dist.barrier()
    optimizer = dt.DecentralizedOptimizer(models, PAIR, 0.1, process_group=dist.new_group())
    models[0].load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
    return problem.run(models, optimizer, 3, rows)


def test_the_advice_after_a_timeout_works(tmp_path):
    results = workers.run(recovering, 2, tmp_path)
    assert all(map(torch.is_tensor, results)), results
    problem = Quadratic(2)
    models = problem.models()
    close(torch.cat(results), problem.run(models, dt.DecentralizedOptimizer(models, PAIR, 0.1), 5))


def formats(rank=None):
    torch.manual_seed(0)
    models = [nn.Conv2d(3, 2, 2).double() for _ in range(2)]
    models = models if rank is None else [models[rank]]
    if rank:
        models[0].to(memory_format=torch.channels_last)
    dt.DecentralizedOptimizer(models, PAIR, 0.1).step()
    return stacked(models)


def test_processes_may_hold_different_memory_formats(tmp_path):
    close(torch.cat(workers.run(formats, 2, tmp_path)), formats())


def staged(rank):
    Peers._on_wire = lambda self, tensor: tensor.clone()  # as a copy from a GPU would be
    return every_case(rank, CASES[:12])


def test_messages_staged_through_the_host_give_the_same_result(tmp_path):
    agree(workers.run(staged, 2, tmp_path), simulation()[:12])
