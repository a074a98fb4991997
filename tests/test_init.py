"""`init=RUN`: a new run from another's model and encoding."""

import json
import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest
import torch
import trainer
import yaml
from PIL import Image
from problems import close
from sites import Group, write_tables
from test_released import STORED
from test_sites import at_each, roster  # noqa: F401
from test_sites_trainer import OWN
from test_sums import succeeded

import decentral_torch as dt
from decentral_torch.federation.sites.membership.blobs import BlobStore
from decentral_torch.training import predict

# ruff: noqa: F811

TABLE = ["data=table", "data.target=outcome"]
STILL = ["lr=0", "steps=1"]


def encoding(run):
    return json.loads(Path(run, "encoding.json").read_text())


def years(positive=False):
    old, new = write_tables(".", {"old": 80, "new": 60}).values()
    old["ward"], new["ward"] = list("abcd") * 20, list("bce") * 20
    for name, frame in {"old": old, "new": new[new.columns[::-1]].assign(more=1.0)}.items():
        labels = pd.qcut(frame.outcome, 3, labels=False) if positive else frame.outcome
        frame.assign(outcome=labels).to_csv(f"{name}.csv", index=False)


@pytest.mark.parametrize(
    "more",
    [[], ["data.positive=[1,2]"], ["data.reference={outcome:2,ward:c}"], ["data.task=count"]],
)
def test_next_years_rows_are_read_as_last_years_were(more, cli):
    years(positive=bool(more))
    cli(*TABLE, *more, "data.path=old.csv", "steps=20", "data.missing=[99]", folder="first")
    cli(*TABLE, *more, "data.path=new.csv", "init=first", *STILL, folder="second")
    assert "20 values of ward" in cli.out and "started from" in cli.out
    assert encoding("second") == encoding("first")
    assert predict("second", "old.csv") == pytest.approx(predict("first", "old.csv"), abs=1e-6)


def test_a_step_from_an_earlier_model_is_plain_sgds_and_resumes_without_that_run(cli):
    years()
    common = [*TABLE, "model=linear", "data.test_fraction=0", "data.drop=[ward]", "agents=2"]
    cli(*common, "data.path=old.csv", folder="first")
    common += ["data.path=new.csv", "algorithm=summed", "lr=0.1", "batch_size=full"]
    common += ["optimizer.momentum=0", "schedule=constant", "dtype=float64"]
    cli(*common, "init=first", "steps=1", folder="second")
    rows, code, model = pd.read_csv("new.csv"), encoding("first"), trainer.model("first")
    columns = (*code["columns"], code["target"])
    *x, y = (torch.tensor((rows[c["name"]].values - c["mean"]) / c["scale"]) for c in columns)
    x, (w, b) = torch.stack(x, 1), (model["weight"][0], model["bias"])
    shutil.rmtree("first")
    assert "cannot resume" in cli.refusal(*common, "resume=second", "steps=2")
    cli(*common, "init=first", "resume=second", "steps=2", folder="second")
    for _ in range(2):
        errors = x @ w + b - y
        w, b = w - 0.1 * errors @ x / 60, b - 0.1 * errors.mean()
    close(trainer.model("second"), {"weight": w[None], "bias": b}, 1e-12)


def test_images_keep_the_earlier_classes_and_scaling(cli):
    trainer.write_images(Path("old")), Path("old/cat").mkdir()
    for i in range(12):
        Image.new("RGB", (8, 8), "red").save(f"old/cat/{i}.png")
    shutil.copytree("old", "new"), shutil.rmtree("new/cat")
    common = ["data=image_folder", "data.size=8", "agents=2", "data.test_fraction=0"]
    cli(*common, "data.path=old", "steps=30", folder="first")
    few = cli(*common, "data.path=new", "init=first", *STILL)
    assert encoding(cli.folder) == encoding("first") and few["accuracy"] == 1
    shutil.copytree("old/cat", "new/fox")
    assert "no output for 'fox'" in cli.refusal(*common, "data.path=new", "init=first")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("model=linear", "its model was mlp"),
        ("data.target=dose", "had data.target=outcome"),
        ("data.drop=[dose]", "features differ, in dose"),
        ("data.path=few.csv", "dose"),
        ("init=nowhere", "no finished run nowhere"),
        ("init=first/model.pt", "the folder of a finished run"),
        ("init=cut", "cannot start from cut"),
    ],
)
def test_what_does_not_fit_is_named(change, cause, cli):
    years()
    pd.read_csv("new.csv").drop(columns="dose").to_csv("few.csv", index=False)
    cli(*TABLE, "data.path=old.csv", *STILL, folder="first")
    shutil.copytree("first", "cut"), Path("cut/model.pt").write_bytes(b"PK")
    assert cause in cli.refusal(*TABLE, "data.path=new.csv", "init=first", change)


def test_runs_of_earlier_releases_will_do(cli):
    for number in (1, 2):
        run, rows = STORED / f"table-run-{number}", STORED / f"table-{number}.csv"
        then = yaml.safe_load((run / "config.yaml").read_text())
        hidden, target = then["model"].get("hidden"), then["data"]["target"]
        model = f"model.hidden={hidden}" if hidden else "model=linear"
        cli(
            "data=table", f"data.path={rows}", f"data.target={target}", model, f"init={run}", *STILL
        )
        torch.testing.assert_close(*map(trainer.model, (cli.folder, run)), check_dtype=False)


def test_budgets_add_up_along_a_chain_of_runs(cli):
    private = ["privacy.epsilon=3", "steps=2", "agents=2"]
    first = cli(*private, folder="first")["privacy"]
    second = cli(*private, "init=first", folder="second")["privacy"]
    assert second["total_epsilon"] == first["epsilon"] + second["epsilon"] > 5.9
    assert (
        second["total_delta"] == 2e-5 and "at delta 2e-05" in cli.out and "but none" not in cli.out
    )
    assert cli("steps=1", "init=second", folder="open")["init"]["epsilon"] > 5.9
    assert "the rows of this run have no privacy" in cli.out
    assert cli(*private, "init=open")["privacy"]["total_epsilon"] > 8.9
    assert "none for the rows of an earlier run without privacy" in cli.out


def test_a_newcomer_gets_the_run_from_the_others_within_every_policy(cli, tmp_path):
    write_tables("tables", dict.fromkeys("abc", 50))
    ranges = (f"{name}: {{range: [-9, 9]}}" for name in pd.read_csv("tables/a.csv"))
    Path("book.yaml").write_text(f"columns: {{{', '.join(ranges)}}}")
    common = [*TABLE, "privacy.epsilon=3", "steps=2", "private=[3.bias]"]
    rehearsal = [*common, "data.path=tables", "data.codebook=book.yaml"]
    spent = cli(*rehearsal, folder="first")["privacy"]
    cli(*rehearsal, "lr=0", "private=[]", folder="still")
    untrained = trainer.model("still")
    write_tables("tables", {"d": 50}, seed=1)
    with Group(tmp_path, "abcd", *common, OWN, "init=first", "lr=0") as group:
        for name in "ab":
            shutil.copytree("first", f"{name}/first")
        Path("d.policy.yaml").write_text("min_rows: 20\nmax_epsilon: 3")
        group.start_all()
        assert group.finish() == [0] * 4, group.output("d")
        Path("a.policy.yaml").write_text("max_epsilon: 5")
        group.start("a", run="over")
        assert group.finish("a") == [2] and "counting init=first" in group.output("a")
    close(trainer.model("a/run"), first := trainer.model("first"), 1e-7)
    newcomers = trainer.model("d/run")
    assert newcomers["3.bias"] == untrained["3.bias"] != first["3.bias"]  # it was private
    close(newcomers, first | {"3.bias": untrained["3.bias"]}, 1e-7)
    assert encoding("d/run") == encoding("first")
    assert trainer.summary(Path("d/run"))["init"]["epsilon"] == spent["epsilon"]


def test_a_large_thing_is_passed_along_a_path_and_to_a_site_that_returns(roster):
    thing = {"x": torch.randn(400_000), "name": ["é", 1.5]}

    def work(i, sites):
        sites.connect(dt.Topology.path(4))
        found = sites.share("it", thing if i == 0 else None)
        if i == 3:
            sites.close(), sites.connect(dt.Topology.path(4))
            found = sites.share("it", None)
        assert sites.share("nothing", None) is None
        with pytest.raises(ValueError, match="this at d is not that at a"):
            sites.share("this", i // 3)
        return found

    for found in succeeded(at_each(roster, work)):
        assert torch.equal(found["x"], thing["x"]) and found["name"] == thing["name"]


def test_other_bytes_than_were_named_are_not_taken(roster, monkeypatch):
    def put(shelf, name, data, real=BlobStore.put):
        real(shelf, name, data.replace(b"right", b"wrong") if shelf._node.me == 0 else data)

    monkeypatch.setattr(BlobStore, "put", put)

    def work(i, sites):
        found = sites.share("it", "right" if i in (0, 2) else None)
        everyone.wait(30)
        return found

    everyone = threading.Barrier(4)
    assert at_each(roster, work) == ["right"] * 4
