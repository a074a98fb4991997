"""Machines round differently. Nothing is refused over that, and real differences still are."""

import math
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import workers
from problems import Point, mlp
from sites import Roster
from test_results import BY_SITE, STORED
from test_sites import NAMES, at_each

import decentral_torch as dt
from decentral_torch.checks import close
from decentral_torch.sketches import checksum, sketch


def elsewhere(tensor):
    """As another machine might have computed it."""
    away = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(1)) - 0.5
    return torch.nextafter(tensor, tensor + away.sign().to(tensor) * tensor.abs())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sketch_forgives_last_bits_and_nothing_else(dtype):
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape = rng.integers(2, [400, 30, 4])[: rng.integers(1, 4)]
        units = 10 ** rng.uniform(-1, 3, shape[1:]) * 10 ** rng.uniform(-9, 9)
        x = torch.tensor(rng.standard_normal(shape) * units, dtype=dtype)
        assert close(sketch(x), sketch(elsewhere(x)))
        edited = x.clone()
        edited.view(-1)[rng.integers(x.numel())] += float(np.max(units))
        for other in (edited, x.flip(0), x * 2, -x):
            assert not close(sketch(x), sketch(other))


def test_texts_and_totals_may_differ_in_their_last_bits_alone():
    assert close("Adam(eps=0.6666666666666666, 1e-05)", "Adam(eps=0.6666666666666667, 1e-05)")
    assert close([90, 3e-15, 88.5], [90, -1e-15, 88.5])
    for a, b in [("lr=0.1", "lr=0.1000001"), ("1e-30", "2e-30"), ("12", "13"), ("v1.10", "v1.1")]:
        assert not close(a, b)
    assert not close([90, 1e-6, 88.5], [90, 0.0, 88.5])
    assert not close("checksum 1e000001|0000000a", "checksum 10000000")


def test_a_state_loads_where_a_weight_rounds_the_other_way():
    def optimizer(weight):
        graph = dt.Topology.from_matrix([[1 - weight, weight], [weight, 1 - weight]])
        return dt.DecentralizedOptimizer([Point(torch.ones(2)) for _ in range(2)], graph, 0.1)

    below, above = (math.nextafter(1 / 1024, side) for side in (0, 1))
    optimizer(above).load_state_dict(state := optimizer(below).state_dict())
    with pytest.raises(ValueError, match="the graph is"):
        optimizer(above + 1e-8).load_state_dict(state)


def a_step(rank, sites=None, agents=4):
    model = mlp(3, 4, 2, dtype=torch.float32)
    weight = torch.arange(12.0).view(4, 3).sin()
    model[0].requires_grad_(False).load_state_dict(
        {"weight": elsewhere(weight) if rank else weight, "bias": torch.ones(4)}
    )
    lr = math.nextafter(2 / 3, rank)
    optimizer = dt.DecentralizedOptimizer(model, dt.Topology.ring(agents), lr, sites=sites)
    optimizer.step()
    return optimizer.steps


def test_sites_and_processes_train_together_from_other_last_bits(tmp_path):
    assert at_each(Roster(tmp_path, NAMES), a_step) == [1] * 4
    assert workers.run(partial(a_step, agents=2), 2, tmp_path) == [1] * 2


def computed(machine):
    x = torch.randn(200, 3, generator=torch.Generator().manual_seed(0)).sin()
    x[7, 1] += machine == "edited"
    return dt.training.Dataset(elsewhere(x) if machine == "other" else x, x[:, 0])


def test_a_run_resumes_on_rows_that_another_machine_computed_but_not_on_other_rows(cli):
    words = ["data._target_=test_last_bits.computed", "model=linear", "agents=2", "steps=2"]
    cli(*words, "+data.machine=first", folder="first")
    cli(*words, "+data.machine=other", "resume=first")
    assert "warning: the rows" not in cli.out
    assert "the data is" in cli.refusal(*words, "+data.machine=edited", "resume=first")

    # An earlier release kept a checksum, which cannot tell the two apart.
    file = Path("first/checkpoints/step-00000002.pt")
    checkpoint, data = torch.load(file), computed("first")
    crc = zlib.crc32(data.y.contiguous().numpy().data, zlib.crc32(data.x.numpy().data))
    checkpoint["identity"]["the data"] = f"200 rows of shape [3], checksum {crc:08x}"
    torch.save(checkpoint, file)
    for machine, warned in (("first", False), ("other", True)):
        cli(*words, f"+data.machine={machine}", "resume=first")
        assert ("this machine rounds them differently" in cli.out) == warned


def test_an_earlier_releases_run_still_refuses_an_edited_table(cli):
    frame = pd.read_csv(STORED / "table-2.csv", dtype=str)
    frame.assign(age=frame.age.shift()).to_csv("t.csv", index=False)
    keys = ["data=table", "data.path=t.csv", "data.target=days", "model=linear", *BY_SITE]
    checkpoint = STORED / "table-run-2/checkpoints/step-00000002.pt"
    assert "the data is" in cli.refusal(*keys, f"resume={checkpoint}")


def test_a_lone_entry_with_a_stride_has_the_same_checksum():
    assert checksum(torch.ones(3, 8)[:1, 0]) == checksum(torch.ones(1)) != checksum(torch.zeros(1))
