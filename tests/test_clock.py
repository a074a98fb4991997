"""The simulated clock, against times that can be worked out by hand."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from trainer import ROOT

import decentral_torch as dt
from decentral_torch.training.setup.clock import Clock, Costs

RUN = ["agents=4", "steps=6", "model=linear", "clock.compute=0.5", "clock.latency=0.1"]
SIZE = 650 * 4 * 8  # bits of the model


@pytest.mark.parametrize(
    ("words", "seconds"),
    [
        ("rounds=3", 6 * (0.5 + 3 * 0.1)),
        ("local_steps=3 clock.per_row=0.01", 6 * (0.5 + 0.32) + 2 * 0.1),
        (f"clock.bandwidth={SIZE}", 6 * (0.5 + 2 + 0.1)),  # two neighbours share it
        (f"clock.bandwidth={SIZE} algorithm=tracked", 6 * (0.5 + 4 + 0.1)),
        (f"clock.bandwidth={SIZE} topology=one_peer", 6 * (0.5 + 1 + 0.1)),
        ("algorithm=push_sum topology=directed_ring", 6 * (0.5 + 0.1)),
        ("clock.slow=[[2,10]]", 6 * 5 + 0.1),  # the others' messages are there before it is
        ("clock.slow=[[2,10]] faults.outages=[[2,1,null]]", 5 + 0.1 + 5 * 0.6),
        ("algorithm=local clock.slow=[[0,2]]", 6.0),
        ("algorithm=centralized clock.per_row=0.01 clock.slow=[[3,9]]", 6 * (0.5 + 1.28)),
    ],
)
def test_a_run_takes_the_time_of_its_steps_and_rounds(words, seconds, cli):
    assert cli(*RUN, *words.split())["simulated_seconds"] == pytest.approx(seconds)
    assert "simulated time" in cli.out


@pytest.mark.parametrize("seed", range(5))
def test_a_sums_trip_is_as_long_as_its_tree(seed):
    tree = nx.from_prufer_sequence(np.random.default_rng(seed).integers(9, size=7).tolist())
    clock, topology, times = Clock(Costs(1, 0, 0.1, np.inf, {}), 9), dt.Topology(tree), []
    for _ in range(12):
        clock.compute(1, np.ones(9), None), clock.add_up(topology, 100)
        times.append(clock.seconds)
    assert (times[-1] - times[-3]) / 2 == pytest.approx(1 + 0.1 * nx.diameter(tree))


def test_a_sum_costs_its_trip_and_an_agent_that_was_not_drawn_costs_nothing(cli):
    def seconds(*words):
        return cli(*RUN, "topology=path", *words)["simulated_seconds"]

    assert 6 * 0.8 <= seconds("algorithm=summed") < 6 * 0.8 + 0.15
    assert 3 + 2 * 0.3 <= seconds("algorithm=fedavg", "local_steps=3") < 3 + 2 * 0.3 + 0.15
    drawn = np.random.default_rng([0, 0]).permutation(4)
    one_round = "algorithm=fedavg", "local_steps=6", "participation=0.5"
    assert seconds(*one_round, f"clock.slow=[[{drawn[0]},10]]") > 30
    assert seconds(*one_round, f"clock.slow=[[{drawn[3]},10]]") < 4


def test_a_fit_takes_a_pass_and_a_trip_for_each_sum_and_a_site_has_its_name(cli):
    table = [f"data.path={ROOT}/examples/patients.csv", "data.target=readmitted"]
    table += ["experiment=inference", "partition=column", "partition.column=hospital"]
    result = cli(*table, "clock.compute=1", "clock.slow=[[Westgate,3]]")
    assert result["simulated_seconds"] == 3 * result["rounds"]


def test_it_resumes_and_is_the_same_over_processes(cli):
    words = [*RUN, "clock.bandwidth=1e6", "clock.slow=[[1,3]]", "faults.link_loss=0.4"]
    whole = cli(*words, "checkpoint_every=3", folder="whole")["simulated_seconds"]
    assert whole == pd.read_csv("whole/curves.csv").simulated_seconds.iloc[-1]
    again = "resume=whole/checkpoints/step-00000003.pt"
    assert cli(*words, again, "backend=gloo")["simulated_seconds"] == whole
    assert "clock is" in cli.refusal(*words, "clock.bandwidth=2e6", again)
    assert "simulated_seconds" not in cli("steps=2")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("clock.latency=-1", "clock.latency"),
        ("clock.bandwidth=0", "clock.bandwidth"),
        ("clock.bandwidth=50Mbit", "clock.bandwidth"),
        ("clock.slow=[[3,10]]", "give clock.compute"),
        ("clock.compute=1 clock.slow=[3]", "how many times slower"),
        ("clock.compute=1 clock.slow=[[16,2]]", "the last is 15"),
        ("+clock.latenzy=1", "did you mean 'latency'"),
    ],
)
def test_bad_costs_are_refused(words, cause, cli):
    assert cause in cli.refusal(*words.split())
