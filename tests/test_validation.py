"""Validation rows, early stopping, scoring a finished run, and leaving each site out."""

import json
from pathlib import Path

import imaging
import numpy as np
import pandas as pd
import pytest
import torch
import trainer
from problems import close
from sites import Group
from sklearn import linear_model, metrics
from test_trainer import run_of
from texts import write_model, write_texts

import decentral_torch as dt
from decentral_torch.disclosure import Seats
from decentral_torch.training import predict
from decentral_torch.training.reporting import sweep

TABLE = ["data=table", "data.target=y"]
# It learns its few rows by heart.
OVERFITS = [*TABLE, "weight_decay=0", "schedule=constant", "eval_every=5", "data.val_fraction=0.25"]


def write_sites(sizes=(60, 50, 40, 45), seed=0):
    rng, frames = np.random.default_rng(seed), {}
    Path("tables").mkdir(exist_ok=True)
    for site, count in zip("abcd", sizes, strict=False):
        x = rng.normal(size=(count, 6))
        frames[site] = frame = pd.DataFrame(x, columns=[f"x{i}" for i in range(6)])
        frame["y"] = np.where(x[:, 0] - x[:, 1] + rng.logistic(size=count) > 0, "yes", "no")
        frame.to_csv(f"tables/{site}.csv", index=False)
    (whole := pd.concat(frames, names=["site"]).reset_index(0)).to_csv("rows.csv", index=False)
    return whole.reset_index(drop=True)


def test_validation_rows_are_apart_whole_patients_and_in_no_statistic():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"patient_id": np.arange(400) // 4, "x": rng.normal(size=400)})
    frame["y"] = rng.integers(2, size=400)
    plain, rows = (dt.tables.encode(frame, "y", val_fraction=f) for f in (0, 0.1))
    assert np.array_equal(rows.held_out & ~rows.validation, plain.held_out)
    sides = (1 * rows.held_out + rows.validation).reshape(100, 4)
    assert (sides == sides[:, :1]).all() and np.bincount(sides[:, 0]).tolist() == [70, 20, 10]
    assert rows.x[~rows.held_out].mean().abs() < 1e-9


@pytest.mark.parametrize("kind", ["digits", "ionosphere", "images", "text", "own", "private"])
def test_every_kind_of_data_has_them(kind, cli, tmp_path):
    imaging.write_classes("set"), write_texts("texts.csv")
    words = {
        "digits": [],
        "private": ["privacy.epsilon=3"],
        "ionosphere": ["data=ionosphere"],
        "images": ["data=image_folder", "data.path=set", "data.size=8"],
        "own": ["data._target_=test_from_disk.of_torchvision"],
        "text": ["data=text", "data.path=texts.csv", "data.target=topic", "model.name=bert"],
    }[kind]
    kind == "text" and write_model(tmp_path)
    before, after = (
        run_of(*words, "agents=2", f"data.val_fraction={f}").problem.data for f in (0, 0.2)
    )
    assert after.length + len(after.y_val) == before.length and before.y_val is None
    assert 0.15 < len(after.y_val) / before.length < 0.3
    assert {"val_loss", "val_accuracy"} <= cli(
        *words, "agents=2", "data.val_fraction=0.2", "steps=2"
    ).keys()


@pytest.mark.parametrize(
    "more",
    [
        ["algorithm=summed"],
        ["algorithm=nids"],
        ["algorithm=scaffold", "local_steps=5", "lr=0.5"],
        ["private=[3.*]"],
        ["backend=gloo"],
    ],
)
def test_early_stop_keeps_the_model_of_the_least_validation_loss(more, cli):
    write_sites()
    words = [*OVERFITS, "data.path=rows.csv", "data.drop=[site]", "agents=4", *more]
    result = cli(*words, "early_stop=3", folder="stopped")
    curve = pd.read_csv("stopped/curves.csv")[:-1]
    assert result["best_step"] == curve.steps[curve.val_loss.idxmin()] == result["steps"] - 15
    assert result["val_loss"] == pytest.approx(curve.val_loss.min())
    if "backend=gloo" not in more:
        cli(*words, f"steps={result['best_step']}")
        close(trainer.model("stopped"), trainer.model(cli.folder), 0)
        cli(*words, "early_stop=3", f"steps={result['best_step'] + 5}", folder="parts")
        assert (
            cli(*words, "early_stop=3", "resume=parts", folder="parts")["steps"] == result["steps"]
        )
        close(trainer.model("stopped"), trainer.model("parts"), 0)


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_sites_stop_together_with_the_rehearsals_model(algorithm, cli, tmp_path):
    write_sites()
    words = [*OVERFITS, "early_stop=2", f"algorithm={algorithm}", "dtype=float64"]
    with Group(tmp_path, "abcd", *words, "data.path=../tables/{site}.csv") as group:
        group.start_all()
        rehearsal = cli(*words, "data.path=tables")
        assert group.finish() == [0] * 4
    for site in "abcd":
        close(trainer.model(f"{site}/run"), trainer.model(cli.folder), 1e-7)
        assert trainer.summary(Path(site, "run"))["best_step"] == rehearsal["best_step"] < 100


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_a_site_that_missed_the_best_model_is_given_it(algorithm, cli, tmp_path):
    write_sites()
    words = [*OVERFITS, "early_stop=99", f"algorithm={algorithm}", "steps=150", "backend.timeout=1"]
    words += ["checkpoint_every=2", "data.path=../tables/{site}.csv", "eval_every=4"]
    with Group(tmp_path, "abcd", *words) as group:
        group.slow_down()
        for site in "abd":
            group.start(site)
        group.start("c", pause=("training", 3))
        group.until(Path("c/paused").exists)
        group.processes["c"].kill(), group.processes["c"].join()
        group.until(lambda: group.step("b") >= 30)
        group.start("c", "resume=run")
        assert group.finish() == [0] * 4
    assert len({trainer.summary(Path(site, "run"))["best_step"] for site in "abcd"}) == 1
    for site in "bcd":
        close(trainer.model(f"{site}/run"), trainer.model("a/run"), 0)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["summed", "nids"])
@pytest.mark.parametrize("saved", [(10, 10, 9), (10, 5, 10), (9, 12, 10), (10, 10, 10)])
def test_sites_that_resume_from_unlike_steps_meet_again(algorithm, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), write_sites()
    words = [*OVERFITS, "early_stop=3", f"algorithm={algorithm}", "data.path=../tables/{site}.csv"]
    with Group(tmp_path, "abc", *words) as group:
        for steps in set(saved):
            for site in "abc":
                group.start(site, f"steps={steps}", run=f"run{steps}")
            assert group.finish() == [0] * 3
        for site, steps in zip("abc", saved, strict=True):
            Path(site, f"run{steps}/agreed.json").unlink()  # it has the other number of steps
            group.start(site, f"resume=run{steps}")
        assert group.finish() == [0] * 3, group.output("c")
    for site in "bc":
        close(trainer.model(f"{site}/run"), trainer.model("a/run"), 0)


def test_a_loss_on_a_few_validation_rows_is_given_only_without_the_rule(cli, monkeypatch):
    write_sites((200, 20, 20))
    words = [
        *TABLE,
        "data.path=tables",
        "data.test_fraction=0",
        "data.val_fraction=0.05",
        "steps=2",
    ]
    assert "val_loss" not in cli(*words) and "scores on the validation rows" in cli.out
    assert "under 5 rows" in cli.refusal(*words, "early_stop=1")
    monkeypatch.setattr(Seats, "are_thin", lambda _, counts: counts < 0)
    assert "val_loss" in cli(*words)


def test_a_sweep_chooses_on_validation_and_never_on_the_test_rows(cli):
    words = ["--multirun", "agents=2", "steps=20", "lr=0.0001,0.1,0.01"]
    assert cli.status(*words, "hydra.sweep.dir=plain") == 0
    assert "give data.val_fraction" in cli.out and "The best" not in cli.out
    assert cli.status(*words, "data.val_fraction=0.2", "hydra.sweep.dir=sweep") == 0
    assert "validation rows, by the agents' mean accuracy, is `lr=0.1`" in cli.out
    path = Path("sweep/0/summary.json")
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"accuracy": 1, "mean_agent_accuracy": 1})
    )
    jobs = [sweep.Job([f"lr={lr}"], f"sweep/{i}", []) for i, lr in enumerate((0.0001, 0.1, 0.01))]
    assert "is `lr=0.1`" in sweep.write(Path("sweep"), jobs)


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_evaluate_scores_new_rows_as_predict_does_and_trains_nothing(model, cli):
    write_sites()
    cli(
        *TABLE, "data.path=rows.csv", "data.drop=[site]", f"model={model}", "steps=30", folder="run"
    )
    frame = write_sites((30, 25, 40), seed=1)
    chances = predict("run", frame, probabilities=True)["yes"]
    expected = [
        ((chances > 0.5) == (frame.y == "yes")).mean(),
        metrics.roc_auc_score(frame.y, chances),
    ]
    result = cli("evaluate=run", "data.path=rows.csv")
    assert [result["accuracy"], result["auc"]] == pytest.approx(expected)
    assert result["steps"] == 0 and not (cli.folder / "model.pt").exists()
    sites = cli("evaluate=run", "data.path=tables")["sites"]
    own = frame.site == "b"
    assert sites["b"]["auc"] == pytest.approx(metrics.roc_auc_score(frame.y[own], chances[own]))
    assert cli("evaluate=run", "data.path=tables/b.csv")["auc"] == pytest.approx(sites["b"]["auc"])
    assert "give a value for data.path" in cli.refusal("evaluate=run")


def test_evaluate_takes_images_masks_and_a_public_sets_test_rows(cli):
    trained = cli("steps=20", "agents=2", folder="digits")
    assert cli("evaluate=digits")["accuracy"] == trained["accuracy"]
    imaging.write_classes("set"), imaging.write_classes("new", 9, seed=1)
    cli("data=image_folder", "data.path=set", "data.size=8", "agents=2", "steps=9", folder="run")
    Path("new/no").rename("other")
    said = predict("run", "new")
    assert cli("evaluate=run", "data.path=new")["accuracy"] == said.count("yes") / len(said)
    Path("other").rename("new/maybe")
    assert "no output for 'maybe'" in cli.refusal("evaluate=run", "data.path=new")
    imaging.write_masks("masks")
    words = ["data=segmentation", "model.widths=[4,8]", "data.test_fraction=0", "agents=1"]
    trained = cli(*words, "data.path=masks", "steps=5", folder="unet")
    assert cli("evaluate=unet", "data.path=masks")["class_dice"] == trained["class_dice"]


def test_new_sites_score_it_together_and_one_without_the_run_is_given_it(cli, tmp_path):
    write_sites()
    cli(*TABLE, "data.path=tables", "model=linear", folder="first")
    write_sites(seed=1)
    rehearsal = cli("evaluate=first", "data.path=tables")
    with Group(tmp_path, "abcd", "data.path=../tables/{site}.csv") as group:
        for site in "abc":
            group.start(site, "evaluate=../first")
        group.start("d", "evaluate=theirs", *TABLE, "model=linear")
        assert group.finish() == [0] * 4, group.output("d")
    found = trainer.summary(Path("d/run"))
    assert found["auc"] == pytest.approx(rehearsal["auc"]) and list(found["sites"]) == ["d"]


@pytest.mark.parametrize(
    "rows",
    [["data.path=tables"], ["data.path=rows.csv", "partition=column", "partition.column=site"]],
)
def test_leaving_each_site_out_gives_scikit_learns_scores_there(rows, cli):
    frame = write_sites()
    result = cli(*TABLE, *rows, "model=linear", "weight_decay=0", "validate=leave_site_out")
    x, expected = frame.filter(like="x"), {}
    for site in "abcd":
        own = frame.site == site
        theirs = linear_model.LogisticRegression(C=1e9, tol=1e-10).fit(x[~own], frame.y[~own])
        auc = metrics.roc_auc_score(frame.y[own], theirs.predict_proba(x[own])[:, 1])
        expected[site] = [theirs.score(x[own], frame.y[own]), auc]
        assert [result["sites"][site][key] for key in ("accuracy", "auc")] == pytest.approx(
            expected[site]
        )
    assert result["accuracy"] == pytest.approx(np.mean([each[0] for each in expected.values()]))


def test_a_site_that_is_left_out_has_no_part_in_its_model(cli):
    words = ["data=segmentation", "data.path=set", "model.widths=[4,8]", "steps=2", "early_stop=1"]
    words += ["validate=leave_site_out", "data.val_fraction=0.5"]
    for seed, site in enumerate("abc"):
        imaging.write_masks(f"set/{site}", 12, seed=seed)
    assert list(cli(*words, folder="one")["sites"]) == list("abc")
    for i in range(0, 12, 2):  # other masks for the same images
        first, second = (Path(f"set/b/masks/{n:03d}.png") for n in (i, i + 1))
        held = first.read_bytes()
        first.write_bytes(second.read_bytes()), second.write_bytes(held)
    cli(*words, folder="two")
    for fold, is_same in enumerate([False, True, False]):
        one, two = (trainer.model(f"{run}/without_{fold}") for run in ("one", "two"))
        assert all(torch.equal(one[name], two[name]) for name in one) == is_same
    assert cli(*words, "resume=two", folder="two")["dice"] > 0 and "Resuming" in cli.out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["early_stop=2", "data.val_fraction=0"], "needs validation rows"),
        (["early_stop=2", "privacy.epsilon=3"], "does not cover"),
        (["data.val_fraction=1"], "leaves no row"),
        (["validate=leave_one_out"], "did you mean 'leave_site_out'"),
        (["validate=leave_site_out", "privacy.epsilon=3"], "anew"),
        (["validate=leave_site_out", "agents=1"], "at least two sites"),
        (
            ["validate=leave_site_out", "backend=sites", "backend.roster=r", "backend.site=a"],
            "give away",
        ),
        (["evaluate=nowhere"], "no finished run nowhere"),
    ],
)
def test_a_mistake_is_named(words, cause, cli):
    assert cause in cli.refusal(*words)
