"""Simulated liars, under each kind of method."""

from functools import partial

import pandas as pd
import pytest
import torch
import workers
from problems import Point, Quadratic, close, stacked
from test_baselines import FULL, Paper, command, vector
from test_distributed import agree, every_case
from test_rules import RING, run

import decentral_torch as dt

pytestmark = pytest.mark.filterwarnings("ignore:the agents start with different count")
SIGNS = torch.tensor([1, -1, 1, 1, -1, 1]).double()


def heard(W):
    """Each liar's neighbours get its negative, and it keeps the truth for itself."""
    own = W.diag().diag()
    return own + (W - own) * SIGNS


@pytest.mark.parametrize("algorithm", ["dgd", "nids", "tracked", "push_sum", "summed"])
def test_a_liar_sends_the_negative_of_each_message(algorithm):
    problem, W = Quadratic(6), RING.matrix
    M, x, c = heard((W + torch.eye(6)) / 2), problem.start, 0
    for _ in range(10):
        g = problem.gradient(x)
        if algorithm == "summed":
            x = (x - 0.05 * SIGNS[:, None] * g).mean(0).expand(6, -1)
        elif algorithm == "nids":
            psi = x - 0.05 * g - c
            x, c = M @ psi, c + psi - M @ psi
        elif algorithm == "tracked":
            y = M @ (g + c)
            x, c = M @ x - 0.05 * y, y - g
        else:
            x = heard(W) @ (x - 0.05 * g)
    if algorithm == "push_sum":  # its weight is a message too
        with pytest.raises(FloatingPointError, match="weight"):
            run(algorithm, RING, 99, faults=dt.Faults(liars=2))
        return
    X, optimizer = run(algorithm, RING, 10, faults=dt.Faults(liars=2))
    close(X, x, 1e-12)
    close(optimizer.average_model().x, x[SIGNS > 0].mean(0), 1e-12)


def test_noise_is_standard_normal_and_new_in_each_step():
    models = [Point(torch.zeros(300_000)) for _ in range(2)]
    faults = dt.Faults(liars=[1], lie="noise")
    optimizer = dt.DecentralizedOptimizer(
        models, dt.Topology.path(2), 0, algorithm="dgd", faults=faults
    )
    draws = []
    for _ in range(2):
        optimizer.step()
        honest, liar = stacked(models)
        assert not liar.any()
        draws.append(2 * honest)
        models[0].x.data.zero_()
    close(torch.stack(draws).cov(), torch.eye(2), 0.02)


NOISE = dt.Faults(0.2, liars=[0, 5], lie="noise")
CASES = [
    {"faults": NOISE, "rounds": 2, "optimizer_class": torch.optim.Adam},
    {"faults": dt.Faults(liars=2), "algorithm": "diging", "compression": "int8"},
    {"faults": NOISE, "algorithm": "tracked"},
]


def test_processes_give_the_simulations_result(tmp_path):
    agree(workers.run(partial(every_case, cases=CASES), 3, tmp_path), every_case(cases=CASES))


def test_faults_without_liars_are_described_as_stored_states_have_them():
    assert repr(dt.Faults(0.1)) == "Faults(link_loss=0.1, agent_absence=0.0, outages=(), seed=0)"
    assert repr(dt.Faults(liars=[3, 1])).endswith("seed=0, liars=(1, 3), lie='sign')")
    assert dt.Faults(liars=2).lying(16) == [4, 12]


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ({"liars": [6]}, "liars names agent 6"),
        ({"liars": 6}, "no honest one"),
        ({"liars": 0.2}, "liars"),
        ({"liars": 1, "lie": "sing"}, "did you mean 'sign'"),
        ({"liars": 1, "lie": "labels"}, "never sees the labels"),
    ],
)
def test_bad_liars_are_refused(faults, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        run("nids", RING, 0, faults=dt.Faults(**faults))


@pytest.mark.parametrize("algorithm", ["fedavg", "summed"])
@pytest.mark.parametrize("lie", ["labels", "sign"])
def test_the_trainers_liars_flip_their_labels_or_their_change(algorithm, lie, cli):
    paper, words = Paper(43), [*command(), *FULL, f"algorithm={algorithm}", "optimizer.momentum=0"]
    weights = torch.tensor(paper.n) / 43.0
    if lie == "labels":
        paper.parts[3] = paper.parts[3][0], 2 - paper.parts[3][1]
    else:
        weights[3] *= -1
    w = paper.start
    for _ in range(4):
        w = w - 0.3 * sum(weights[i] * paper.g(i, w) for i in range(5))
    words += ["steps=4", f"faults.lie={lie}"]
    result = cli(*words, "faults.liars=[3]")
    close(vector(cli.folder), w, 1e-7)
    assert result["liars"] == ["3"] and "does not take" not in cli.out
    assert "liars is [3]" in cli.refusal(*words, "faults.liars=[2]", f"resume={cli.folder}")


def test_newtons_method_takes_wrong_labels_and_no_other_lie(cli):
    words = ["data=table", f"data.path={dt.__path__[0]}/../examples/patients.csv", "model=linear"]
    words += ["data.target=readmitted", "partition=iid", "agents=4", "algorithm=newton"]
    assert cli(*words, "faults.liars=3", "faults.lie=labels")["auc"] < 0.5 < cli(*words)["auc"]
    assert "cannot take faults" in cli.refusal(*words, "faults.liars=1")


def test_clipping_holds_against_two_of_sixteen_where_plain_gossip_fails(cli):
    words = ["algorithm=dgd,clipped_gossip", "topology=ring,exponential", "faults.liars=2"]
    words += ["partition=iid", "steps=150", "eval_every=999", "model.hidden=[16]"]
    assert cli.status("--multirun", *words, "hydra.sweep.dir=all") == 0
    scores = pd.read_csv("all/results.csv").groupby("algorithm").mean_agent_accuracy
    assert scores.max()["dgd"] < 0.4 and scores.min()["clipped_gossip"] > 0.8
