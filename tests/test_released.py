"""What an earlier release stored, or let users name, still works."""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
import trainer
import yaml
from hydra import compose, initialize_config_module
from problems import close, mlp
from sites import Group, Roster, keys
from test_checkpoints import identical
from test_sites import NAMES, at_each
from test_sites_trainer import LASSO, OWN, pooled_fit
from test_tracked import resumed

import decentral_torch as dt
from decentral_torch.training import predict

STORED = Path(__file__).parent / "stored"
TARGETS = {
    "algorithms": "alghunaim jakovetic mansoori",
    "prox": "Box ElasticNet GroupLasso L1 L2Ball NonNegative",
    "topology": "Topology",
    "training.cli": "main",
    "training.data.bundled": "digits elastic_net ionosphere",
    "training.data.images": "image_folder",
    "training.data.table": "table",
    "training.data.vision": "cifar10 fashion_mnist mnist",
    "training.files.graphs": "read_topology",
    "training.models": "Linear cnn mlp resnet18",
    "training.partitions": "by_column by_label contiguous dirichlet iid",
}


@pytest.mark.parametrize("module", TARGETS)
def test_the_paths_in_users_configs_lead_somewhere(module):
    found = importlib.import_module(f"decentral_torch.{module}")
    assert all(callable(getattr(found, name)) for name in TARGETS[module].split())


def test_the_configs_compose_under_their_package_name():
    with initialize_config_module("decentral_torch.configs", version_base="1.3"):
        assert compose("config", ["model=mlp"]).model.hidden == [64]


def test_replicas_pickled_whole_train_on():
    stored = torch.load(STORED / "pickles-1.pt", weights_only=False)
    replicas = stored["replicas"]
    optimizer = dt.DecentralizedOptimizer(replicas, stored["topology"], 0.1, momentum=0.5)
    optimizer.load_state_dict(stored["optimizer"])
    before = stored["average"].update()
    replicas(stored["x"]).square().mean().backward()
    optimizer.step()
    close(replicas.state_dict(), stored["a step later"], 1e-14)
    assert not torch.equal(stored["average"].update(), before)


def test_other_pickled_objects_keep_their_meaning():
    stored = torch.load(STORED / "pickles-1.pt", weights_only=False)
    ring, constants = stored["topology"], stored["curvature"]._asdict()
    now, then = vars(dt.theory.certify(ring, **constants)), vars(stored["certificate"])
    assert now.keys() == then.keys()
    for key, value in then.items():
        numbers = key in ("lr", "rate", "_weights")
        assert now[key] == (pytest.approx(value, rel=1e-12) if numbers else value)
    assert "no dual" in dt.theory.certify(ring, algorithm=stored["dgd"], **constants).violations[0]
    assert stored["prox"] == dt.prox.L1(0.5)


def test_an_optimizer_pickled_whole_is_refused_with_the_way_out():
    with pytest.raises(pickle.UnpicklingError, match=r"state_dict\(\)"):
        torch.load(STORED / "pickled-optimizer-1.pt", weights_only=False)


@pytest.mark.parametrize("whole", [False, True])
def test_the_second_releases_pickles_train_on(whole):
    stored = torch.load(STORED / "pickles-2.pt", weights_only=False)
    replicas, optimizer = stored["replicas"], stored["whole optimizer"]
    if not whole:
        settings = {"compression": "int8", "faults": dt.Faults(0.2)}
        optimizer = dt.DecentralizedOptimizer(replicas, stored["topology"], 0.1, **settings)
        optimizer.load_state_dict(stored["optimizer"])
    optimizer.zero_grad()
    replicas(stored["x"]).square().mean().backward()
    optimizer.step()
    close(replicas.state_dict(), stored["a step later"], 1e-12)


@pytest.mark.parametrize(
    ("run", "data"),
    [
        ("table-run-2", ["data.path=table-2.csv", "partition=column", "partition.column=site"]),
        ("folder-run-2", ["data.path=tables-2"]),
    ],
)
def test_the_second_releases_table_runs_resume_and_predict(run, data, cli):
    shutil.copy(STORED / "table-2.csv", "."), shutil.copytree(STORED / "tables-2", "tables-2")
    stored = STORED / run
    words = ["data=table", "data.target=days", "steps=4", "model=linear", *data]
    cli(*words, f"resume={stored}/checkpoints/step-00000002.pt")
    assert "Resuming" in cli.out
    identical(cli.folder, stored, 1e-10)
    expected = json.loads((stored / "predictions.json").read_text())
    for folder in (stored, cli.folder):
        assert predict(folder, "table-2.csv") == pytest.approx(expected)


@pytest.mark.parametrize("back", [["east", "north", "south"], ["east", "south"]])
def test_the_second_releases_stopped_sites_resume(back, tmp_path):
    """The keys beside it were made for this test, and guard nothing."""
    shutil.copytree(STORED / "sites-run-2", tmp_path, dirs_exist_ok=True)
    frames = {file.stem: pd.read_csv(file) for file in sorted(tmp_path.glob("tables/*"))}
    for name in frames:
        (tmp_path / f"{name}.key").chmod(0o600)
        assert dt.Sites(tmp_path / "roster.yaml", name, tmp_path / f"{name}.key").site == name
    words = [*LASSO, OWN, "steps=300", "backend.timeout=1", "backend.wait=20", "resume=run"]
    with Group(tmp_path, frames, *words) as group:  # it keeps the keys, and finds free ports
        for name in back:
            group.start(name)
        assert group.finish() == [0] * len(back), group.output(back[0])
        assert all("Resuming" in group.output(name) for name in back)
    close(trainer.model(tmp_path / "east/run"), pooled_fit(frames, back), 1e-6)
    assert len(predict(tmp_path / "south/run", frames["north"])) == 20


@pytest.mark.parametrize("run", ["run-1", "table-run-2"])
def test_a_stored_config_runs_as_it_is(run, cli):
    shutil.copy(STORED / "table-2.csv", ".")
    cli(f"--config-path={STORED / run}", "--config-name=config", "hydra.output_subdir=null")
    identical(cli.folder, STORED / run, 1e-6)  # the start is drawn in float32


def test_the_second_releases_names_for_sites_still_work(tmp_path):
    from decentral_torch.gossip.sites.keys import create
    from decentral_torch.sites import Sites

    def work(i, sites):
        everyone = dt.DecentralizedOptimizer(
            mlp(2, 2), dt.Topology.ring(4), 1, sites=sites
        ).everyone
        everyone.add([total := torch.tensor(float(i))])
        return total.item(), everyone.gather(i), everyone.by_site(i)["c"]

    assert (Sites, create) == (dt.Sites, keys.create)
    assert at_each(Roster(tmp_path, NAMES), work) == [(6, [0, 1, 2, 3], 2)] * 4


def test_a_private_run_with_site_effects_resumes_and_predicts(cli):
    """It has the first formats of a codebook, a budget and the sites' intercepts."""
    shutil.copy(STORED / "table-2.csv", "."), shutil.copytree(STORED / "private-run-3", "run")
    expected = json.loads(Path("run/predictions.json").read_text())
    assert predict("run", "table-2.csv") == pytest.approx(expected)
    words = ["--config-path", STORED / "private-run-3", "--config-name=config", "resume=run"]
    assert cli(*words, "hydra.output_subdir=null")["privacy"]["steps"] == 4
    assert predict(cli.folder, "table-2.csv") == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["gossip", "summed", "private"])
def test_the_third_releases_pickled_optimizers_train_on(kind):
    stored = torch.load(STORED / f"optimizer-{kind}-3.pt", weights_only=False)
    replicas, optimizer, rows = stored["replicas"], stored["optimizer"], (stored["x"], stored["y"])
    optimizer.load_state_dict(stored["state"])
    optimizer.zero_grad()
    if kind == "private":
        optimizer.privacy.backward(F.mse_loss, *rows)
    else:
        replicas.losses(F.mse_loss, *rows).sum().backward()
    optimizer.step()
    expected = torch.load(STORED / "a-step-later-3.pt")[kind]
    if kind == "private":  # its seed gives other noise now
        assert (optimizer.steps, optimizer.privacy.report()["steps"]) == (2, 2)
        assert optimizer.consensus_error() == 0
    else:
        close(replicas.state_dict(), expected, 1e-12)


@pytest.mark.parametrize("kind", ["summed", "scaffold", "newton", "init", "text"])
def test_the_third_releases_runs_resume_under_their_own_rules_and_predict(kind, cli):
    """One row has a stage that no site may name, which a new run would withhold."""
    if kind == "text":
        pytest.importorskip("transformers", "5", reason="the stored tokenizer is of version 5")
    for name in ("tables-3", "bert-3"):
        shutil.copytree(STORED / name, name)
    shutil.copy(STORED / "texts-3.csv", ".")
    stored, rows = (
        STORED / f"{kind}-run-3",
        "texts-3.csv" if kind == "text" else "tables-3/east.csv",
    )
    shutil.copytree(stored, "run")
    config = yaml.safe_load((stored / "config.yaml").read_text()) | {"conventions": None}
    Path("again.yaml").write_text(yaml.safe_dump(config))
    words = [f"--config-path={Path.cwd()}", "--config-name=again", "hydra.output_subdir=null"]
    result = cli(*words, "resume=run")
    assert "Resuming" in cli.out and result["withheld"] == 0
    identical(cli.folder, stored, 1e-5 if kind == "text" else 1e-9)
    expected = json.loads((stored / "predictions.json").read_text())
    for folder in (stored, cli.folder):
        found = predict(folder, rows, probabilities=True).iloc[:, -1]
        assert found.tolist() == pytest.approx(expected, 1e-4)


def test_the_third_releases_stopped_sites_resume_though_a_policy_now_asks_for_more(tmp_path):
    """A fit was stopped between two of its sums, and so has no checkpoint."""
    shutil.copytree(STORED / "sites-run-3", tmp_path, dirs_exist_ok=True)
    names = ["east", "north", "south"]
    for name in names:
        Path(shutil.copy(STORED / f"sites-run-2/{name}.key", tmp_path)).chmod(0o600)
    (tmp_path / "east.policy.yaml").write_text("min_count: 5")
    words = ["data=table", f"data.path={STORED}/tables-3/{{site}}.csv", "data.target=died"]
    with Group(tmp_path, names, *words, "dtype=float64") as group:
        fit = ["model=linear", "site_effects=true"]
        for name in names:
            group.start(name, *fit, "resume=newton", run="newton")
        assert group.finish() == [0] * 3
        network = ["model=mlp", "model.hidden=[3]", "steps=2000", "checkpoint_every=1"]
        for name in names:
            group.start(name, *network, "resume=summed", run="summed")
        group.until(lambda: min(group.step(name, "summed") for name in names) > 6)
        assert all("Resuming from summed" in group.output(name) for name in names)
        for name in names:
            group.processes[name].kill(), group.processes[name].join()
        group.start("east", *fit, "conventions=3", run="new")
        assert group.finish("east") == [2]
    assert "a new run with conventions=3 does not keep" in group.output("east")
    identical(tmp_path / "north/newton", STORED / "newton-run-3", 1e-9)


@pytest.mark.parametrize("algorithm", ["tracked", "push_sum"])
def test_the_third_format_of_the_state_dict_resumes(algorithm):
    snapshot, expected = torch.load(STORED / "snapshots-4.pt", weights_only=True)[algorithm]
    assert snapshot["optimizer"]["version"] == 3
    close(resumed(snapshot=snapshot, cls=torch.optim.Adam, algorithm=algorithm)[1], expected, 1e-9)
