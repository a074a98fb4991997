"""Compression, changing graphs and faults between processes, and in the trainer."""

from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
import torch.distributed as dist
import trainer
import workers
from problems import Point, close, stacked
from sklearn.linear_model import Lasso
from test_checkpoints import identical
from test_distributed import GRAPH, agree, every_case
from test_trainer import events

import decentral_torch as dt

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
FAULTS = dt.Faults(0.2, 0.2, [(6, 3, 8), (0, 9, None), (1, 9, None), (2, 10, None)])
ALL = {"topology": dt.Topology.one_peer(7), "rounds": 2, "compression": "int4", "faults": FAULTS}
CASES = [
    ALL,
    {**ALL, "optimizer_class": torch.optim.Adam, "prox": dt.prox.L1(0.1), "compression": "int8"},
    {**ALL, "algorithm": "extra", "weight_decay": 0.1, "local_steps": 2, "momentum": 0.5},
    {**ALL, "compression": None},
    {"topology": dt.Topology.complete(7), "faults": FAULTS, "rounds": 3, "chebyshev": True},
    {"topology": GRAPH, "compression": "int4", "algorithm": "diging", "prox": dt.prox.L1(0.1)},
]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_processes_give_the_simulations_result(size, tmp_path):
    agree(workers.run(partial(every_case, cases=CASES), size, tmp_path), every_case(cases=CASES))


def wide(rank=None):
    """One agent in each process, so that every byte counted crosses the wire."""
    mine, sent = range(3) if rank is None else [rank], []
    models = [Point(torch.arange(1.1e6).double().mul(1 + agent).sin()) for agent in mine]
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.ring(3), 0.1, rounds=2, compression="int4", faults=dt.Faults(0.3)
    )
    if rank is not None:
        isend = dist.isend
        dist.isend = lambda tensor, *args: sent.append(tensor.nbytes) or isend(tensor, *args)
    for _ in range(3):
        optimizer.step()
    return stacked(models)[:, ::997], sum(sent), optimizer.traffic.bytes


def test_messages_are_packed_and_blocks_do_not_follow_the_slices(tmp_path):
    values, sent, counted = zip(*workers.run(wide, 3, tmp_path), strict=True)
    close(torch.cat(values), wide()[0], 1e-12)
    assert [on_wire - 3 * 2 * 16 for on_wire in sent] == list(counted)  # but for the headers
    assert 0 < sum(counted) < 0.13 * 4 * 1.1e6 * 6 * 2 * 3


RUN = [
    *("agents=5", "steps=30", "checkpoint_every=10", "model.hidden=[8]", "optimizer=adam"),
    *("topology=one_peer", "rounds=2", "compression=int4", "faults.link_loss=0.2"),
    *("faults.agent_absence=0.1", "faults.outages=[[0,15,25],[4,22,null]]", "dtype=float64"),
]


def test_a_run_resumes_exactly_and_across_process_counts(cli):
    whole = cli(*RUN, folder="whole")
    assert cli(*RUN, "resume=whole/checkpoints/step-00000020.pt")["bytes"] == whole["bytes"]
    identical("whole", cli.folder)
    real = cli(
        *RUN,
        "backend=gloo",
        "checkpoint_every=5",
        "resume=whole/checkpoints/step-00000020.pt",
        folder="real",
    )
    identical("whole", "real", 1e-10)
    assert (real["bytes"], real["loss"]) == (whole["bytes"], pytest.approx(whole["loss"]))
    cli(*RUN, "resume=real/checkpoints/step-00000025.pt")
    identical("whole", cli.folder, 1e-10)
    assert "faults is Faults(" in cli.refusal(*RUN, "faults.link_loss=0.3", "resume=whole")


def test_the_survivors_reach_their_own_pooled_fit_and_the_reports_say_so(cli):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(200, 3, generator=generator).double()
    frame = pd.DataFrame(x.numpy(), columns=list("abc"))
    frame["site"] = ["big"] * 140 + ["east"] * 40 + ["north"] * 12 + ["west"] * 8
    frame["y"] = frame.a + 3 * frame.b * (frame.site == "big") + torch.randn(200).numpy() / 9
    frame.to_csv("sites.csv", index=False)
    result = cli(
        *("data=table", "data.path=sites.csv", "data.target=y", "data.test_fraction=0", "lr=auto"),
        *("partition=column", "partition.column=site", "model=linear", "prox=l1", "steps=2500"),
        *("prox.strength=0.05", "faults.outages=[[big,125,null]]"),
    )
    scaled = frame.drop(columns="site").apply(
        lambda column: (column - column.mean()) / column.std(ddof=0)
    )
    fit = Lasso(0.05, tol=1e-14).fit(scaled[list("abc")][140:], scaled.y[140:])
    close(trainer.model(cli.folder)["weight"][0], torch.from_numpy(fit.coef_), 1e-7)
    assert result["absent"] == ["big"]
    assert result["worst_agent_rmse"] == pytest.approx(result["rmse"])
    assert "ended without" in cli.out
    assert "No guarantee holds" in cli.out
    log = events(Path(cli.folder))
    assert [point.value for point in log.Scalars("network/agents_up")][:3] == [4, 3, 3]
    assert [point.value for point in log.Scalars("network/links_up")][:3] == [4, 2, 2]


def test_auto_takes_whole_periods_of_a_changing_graph(cli):
    result = cli("data=elastic_net", "topology=one_peer", "rounds=auto", "steps=600")
    assert result["rounds"] == 600 * 4
    assert result["distance"] < min(1e-6, result["distance_bound"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("compression=int3", "did you mean"),
        ("faults.link_loss=2", "link_loss must be below 1"),
        ("faults.outages=[1,2,3]", "each outage is"),
        ("faults.outages=[[north,2,3]]", "unknown agent in faults.outages 'north'"),
        ("topology=one_peer chebyshev=true", "chebyshev needs one fixed graph"),
        ("topology=complete agents=1000 compression=int4 model.hidden=[2000]", "and links would"),
    ],
)
def test_bad_input_is_one_line(arguments, cause, cli):
    assert cause in cli.refusal(*arguments.split())
