"""FedAvg, FedProx and SCAFFOLD against their papers' recursions; `local`; and private layers."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import trainer
from problems import close
from sites import Group, write_tables
from test_sites_trainer import OWN
from torch import nn

import decentral_torch as dt
from decentral_torch.training import Dataset, load_model, predict

AGENTS = 5


def rows(count=43):
    draw = torch.Generator().manual_seed(0)
    x, x_test = torch.randn(2, count, 4, generator=draw, dtype=torch.float64)
    y, y_test = (each[:, :3].argmax(1) for each in (x, x_test))
    return Dataset(x[y.argsort()], y.sort().values, x_test, y_test)


def network():
    return nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 3))


def normalised():
    return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))


def command(count=43, model="network"):
    Path("own/model").mkdir(parents=True, exist_ok=True)
    Path("own/model/own.yaml").write_text(f"_target_: test_baselines.{model}")
    data = ["data._target_=test_baselines.rows", f"+data.count={count}", "partition=contiguous"]
    return ["--config-dir=own", "model=own", *data, f"agents={AGENTS}", "dtype=float64", "lr=0.3"]


FULL = ["batch_size=full", "schedule=constant"]


class Paper:
    """The three algorithms, as their papers write them."""

    def __init__(self, count):
        torch.manual_seed(0)
        self.model, data = network().double(), rows(count)
        self.start = nn.utils.parameters_to_vector(self.model.parameters()).detach()
        self.parts = [(data.x[i], data.y[i]) for i in np.array_split(np.arange(count), AGENTS)]
        self.n = [len(y) for _, y in self.parts]

    def g(self, i, w):
        nn.utils.vector_to_parameters(w, self.model.parameters())
        loss = F.cross_entropy(self.model(self.parts[i][0]), self.parts[i][1])
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, self.model.parameters())])

    def sample(self, t, m):
        return np.random.default_rng([0, t]).permutation(AGENTS)[:m]

    def fedprox(self, rounds, K, m, mu, lr=0.3, reached=None):
        w = self.start
        for t in range(rounds):
            S, models = reached(t) if reached else self.sample(t, m), {}
            for k in S:
                models[k] = w
                for _ in range(K):
                    models[k] = models[k] - lr * (self.g(k, models[k]) + mu * (models[k] - w))
            w = sum(self.n[k] * models[k] for k in S) / sum(self.n[k] for k in S)
        return w

    def scaffold(self, rounds, K, m, global_lr, lr=0.3):
        x, c, cs = self.start, 0, [0] * AGENTS
        for t in range(rounds):
            S, dy, dc = self.sample(t, m), 0, 0
            for i in S:
                y = x
                for _ in range(K):
                    y = y - lr * (self.g(i, y) - cs[i] + c)
                new = cs[i] - c + (x - y) / (K * lr)
                dy, dc, cs[i] = dy + (y - x) / m, dc + (new - cs[i]) / m, new
            x, c = x + global_lr * dy, c + m / AGENTS * dc
        return x


def vector(run, agent=None):
    return nn.utils.parameters_to_vector(load_model(run, agent).parameters()).detach()


@pytest.mark.parametrize("m", [5, 2])
@pytest.mark.parametrize(
    ("words", "count", "expected"),
    [
        (["algorithm=fedavg"], 43, lambda p, m: p.fedprox(6, 3, m, mu=0)),
        (["algorithm=fedprox", "algorithm.mu=0.7"], 43, lambda p, m: p.fedprox(6, 3, m, mu=0.7)),
        (
            ["algorithm=scaffold", "algorithm.global_lr=1.5"],
            40,
            lambda p, m: p.scaffold(6, 3, m, 1.5),
        ),
    ],
)
def test_a_baseline_is_its_papers_recursion(words, count, expected, m, cli):
    words = [*command(count), *FULL, *words, "local_steps=3", f"participation={m / AGENTS}"]
    cli(*words, "steps=9", folder="run")
    assert cli(*words, "steps=18", "resume=run", folder="run")["steps"] == 18
    close(vector("run"), expected(Paper(count), m), 1e-10)


def test_a_round_is_of_the_largest_part_of_the_graph_that_the_faults_leave(cli):
    faults, ends = dt.Faults(0.3, 0.2, [(4, 9, None)]), dt.Topology.ring(AGENTS).links.ends

    def reached(t):
        awake, up = faults.draw(3 * t + 2, AGENTS, ends)
        graph = nx.empty_graph(np.flatnonzero(awake).tolist())
        graph.add_edges_from(ends.T[up].tolist())
        return max(nx.connected_components(graph), key=len)

    words = [*command(), *FULL, "algorithm=fedavg", "local_steps=3", "faults.link_loss=0.3"]
    words += ["faults.agent_absence=0.2", "faults.outages=[[4,9,null]]"]
    cli(*words, "steps=6", folder="run")
    assert cli(*words, "steps=18", "resume=run", folder="run")["absent"] == ["4"]
    close(vector("run"), Paper(43).fedprox(6, 3, AGENTS, 0, reached=reached), 1e-10)
    assert len({len(reached(t)) for t in range(6)}) > 1
    assert "faults is" in cli.refusal(*words, "steps=19", "faults.seed=1", "resume=run")


@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
def test_a_local_agent_sleeps_through_its_outage(optimizer, cli):
    words = [*command(), *FULL, "algorithm=local", f"optimizer={optimizer}"]
    cli(*words, "steps=3", folder="short")
    cli(*words, "steps=6", "faults.outages=[[1,3,null]]")
    close(vector(cli.folder, 1), vector("short", 1), 1e-12)
    assert (vector(cli.folder, 2) - vector("short", 2)).abs().max() > 1e-3


def test_fedavgs_default_rate_is_as_good_as_ours_and_an_older_run_keeps_its_own(cli):
    words = ["partition=sorted", "steps=200", "eval_every=999"]
    ours, theirs = cli(*words), cli(*words, "algorithm=fedavg")
    older = cli(*words, "algorithm=fedavg", "conventions=3")
    assert (theirs["lr"], older["lr"]) == (0.5, 0.05)
    assert theirs["accuracy"] > ours["accuracy"] - 0.02 > older["accuracy"]
    assert cli("steps=1", "algorithm=fedavg", "optimizer.momentum=0.9")["lr"] == 0.05
    assert cli("steps=1", "algorithm=scaffold", "local_steps=4")["lr"] == 0.25


def test_scaffold_reaches_the_pooled_optimum_of_unequal_agents_and_fedavg_does_not(cli):
    write_tables("tables", {"a": 15, "b": 40, "c": 90})
    common = ["data=table", "data.path=tables", "data.target=outcome", "model=linear"]
    cli(*common, folder="exact")
    common += [*FULL, "lr=0.1", "steps=600", "local_steps=10", "dtype=float64", "eval_every=999"]
    faults = ["steps=1500", "faults.agent_absence=0.1", "faults.outages=[[a,50,100]]"]
    cli(*common, "algorithm=scaffold", *faults, folder="faults")
    cli(*common, "algorithm=scaffold", folder="scaffold"), cli(*common, "algorithm=fedavg")
    close([vector("scaffold"), vector("faults")], [vector("exact")] * 2, 1e-9)
    assert (vector(cli.folder) - vector("exact")).abs().max() > 1e-4


@pytest.mark.parametrize("more", [[], ["weight_decay=0.1", "compression=int16"]])
def test_one_local_step_of_all_is_a_summed_step_at_the_same_cost(more, cli):
    common = [
        *command(model="normalised"),
        "steps=8",
        "batch_size=4",
        "optimizer.momentum=0",
        *more,
    ]
    summed = cli(*common, "algorithm=summed", "compression=null", folder="summed")
    averaged = cli(*common, "algorithm=fedavg")
    close(trainer.model(cli.folder), trainer.model("summed"), 1e-5 if more else 1e-10)
    if not more:
        assert [averaged[key] for key in ("rounds", "bytes")] == [8, summed["bytes"]]


def test_local_is_each_agents_own_sgd_and_is_scored_on_rows_like_its_own(cli):
    words = [*command(), *FULL, "algorithm=local", "optimizer.momentum=0", "local_steps=4"]
    result, paper, data = cli(*words, "steps=20"), Paper(43), rows()
    assert (result["rounds"], result["bytes"]) == (0, 0)
    common, own = [], []
    for i in range(AGENTS):
        w = paper.start
        for _ in range(20):
            w = w - 0.3 * paper.g(i, w)
        close(vector(cli.folder, i), w, 1e-10)
        right = (load_model(cli.folder, i)(data.x_test).argmax(1) == data.y_test).double()
        common.append(right.mean().item())
        own.append(np.mean([right[data.y_test == label].mean() for label in paper.parts[i][1]]))
    for word, scores in {"agent": common, "own": own}.items():
        assert result[f"mean_{word}_accuracy"] == pytest.approx(np.mean(scores))
        assert result[f"worst_{word}_accuracy"] == pytest.approx(min(scores))
    assert result["agent_scores"]["3"] == pytest.approx({"common": common[3], "own": own[3]})


@pytest.mark.parametrize("algorithm", ["nids", "summed", "fedavg"])
def test_private_layers_stay_with_their_agents(algorithm, cli):
    words = [*command(), *FULL, f"algorithm={algorithm}", "topology=complete", "steps=5"]
    shared = cli(*words)
    kept = cli(*words, "private=[2.*]")
    first, last = (load_model(cli.folder, i) for i in (0, 4))
    assert torch.equal(first[0].weight, last[0].weight)
    assert first[2].bias.argmax() == 0 and last[2].bias.argmax() == 2  # their only classes
    assert kept["bytes"] < 0.7 * shared["bytes"]
    assert "private is" in cli.refusal(*words, f"resume={cli.folder}")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("private=[head.*]", "matches none of 0.weight"),
        ("participation=0.5", "participation is for fedavg"),
        ("algorithm=fedavg participation=0", "participation"),
        ("algorithm=fedavg private=[*]", "algorithm=local"),
        ("algorithm=scaffold prox=l1", "cannot take a prox"),
        ("algorithm=fedprox rounds=2", "cannot take rounds"),
        ("algorithm=local privacy.epsilon=3", "cannot take privacy"),
    ],
)
def test_what_a_baseline_cannot_do_is_refused(words, cause, cli):
    assert cause in cli.refusal(*command(), *words.split())


@pytest.mark.slow
def test_two_processes_give_the_simulations_models(cli):
    words = [*command(), "algorithm=scaffold", "participation=0.4", "private=[2.bias]", "steps=6"]
    one, two = cli(*words, folder="one"), cli(*words, "backend=gloo", folder="two")
    for agent in (None, 0, 4):
        close(vector("one", agent), vector("two", agent), 1e-12)
    assert one["worst_own_accuracy"] == pytest.approx(two["worst_own_accuracy"])


@pytest.mark.parametrize("algorithm", ["scaffold", "local"])
def test_sites_give_the_rehearsals_models_and_send_only_masked_numbers(algorithm, cli, tmp_path):
    write_tables("tables", {"a": 40, "b": 60, "c": 50, "d": 30})
    common = ["data=table", "data.target=outcome", f"algorithm={algorithm}", "participation=0.75"]
    common += ["local_steps=3", "steps=10", "private=[3.bias]", "dtype=float64"]
    with Group(tmp_path, "abcd", *common, OWN) as group:
        Path("a.policy.yaml").write_text("masked: true\nmin_sites: 3")
        group.start_all()
        simulated = cli(*common, "data.path=tables")
        assert group.finish() == [0] * 4
        if algorithm == "scaffold":
            group.start("a", "participation=0.5", run="few")
            assert group.finish("a") == [2] and "min_sites" in group.output("a")
    for name in "abcd":
        close(vector(f"{name}/run"), vector(cli.folder, name), 1e-12)
        own = trainer.summary(Path(name, "run"))["agent_scores"]
        assert list(own) == [name]
        assert own[name]["own"] == pytest.approx(simulated["agent_scores"][name]["own"])
        sent = map(json.loads, Path(name, "run/sent.jsonl").read_text().splitlines())
        assert not any("unmasked" in line["sent"] for line in sent)
    close(predict(cli.folder, "tables/a.csv", site="a"), predict("a/run", "tables/a.csv"), 1e-12)
    with pytest.warns(UserWarning, match="private layers are averaged"):
        predict(cli.folder, "tables/a.csv")
