"""`privacy.epsilon`: all that leaves a site, or goes into the model, is covered or refused."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import trainer
from sites import Group
from test_disclosure import BOOK, OWN, SIZES, WARD, ward, wards, write
from test_privacy import second_opinion

from benchmarks import audit
from decentral_torch.training import Dataset, Method, load_model, predict
from decentral_torch.training.methods.optimizer import Optimizing

WIDTH = 8000


def blank_rows(rows=40):
    return Dataset(torch.zeros(rows, WIDTH), torch.zeros(rows))


# These tests' new rows have categories that the runs counted as missing.
pytestmark = pytest.mark.filterwarnings("ignore:the column")
BLANK = ["data._target_=test_privacy_trainer.blank_rows", "model=linear", "partition=iid"]
BLANK += ["optimizer=sgd", "optimizer.momentum=0", "lr=1", "schedule=constant", "steps=6"]
BLANK += ["privacy.epsilon=2", "privacy.clip=0.5"]


def noise(folder, rows):
    """Its variance in the model, as a multiple of what the summary reports."""
    spent, weights = trainer.summary(Path(folder))["privacy"], trainer.model(folder)["weight"][0]
    step = spent["noise_multiplier"] * spent["clip"] / (spent["sample_rate"] * rows)
    return float(weights.var()) / (spent["steps"] * step**2)


@pytest.mark.parametrize(
    ("more", "variance"),
    [
        ([], 4 / 3),
        (["privacy.colluders=2", "batch_size=3", "compression=int8"], 2),
        (["algorithm=nids"], 4),
        (["algorithm=centralized"], 1),
        (["backend=gloo"], 4 / 3),
    ],
)
def test_the_model_of_blank_rows_has_the_noise_that_the_summary_reports(more, variance, cli):
    spent = cli(*BLANK, "agents=4", *more)["privacy"]
    assert noise(cli.folder, 40) == pytest.approx(variance, rel=0.08)
    assert 1.95 < second_opinion(spent) <= spent["epsilon"] <= 2
    assert spent["sample_rate"] == pytest.approx(0.3 if "batch_size=3" in more else 0.1)


def test_two_runs_with_one_seed_have_unrelated_noise(cli):
    def weights(*more):
        cli(*BLANK, "agents=4", *more)
        return trainer.model(cli.folder)["weight"][0]

    assert abs(np.corrcoef(weights(), weights())[0, 1]) < 0.06
    assert torch.equal(weights("privacy.seed=1"), weights("privacy.seed=1"))
    assert "none from whoever knows privacy.seed" in cli.out


def test_epsilon_alone_gives_a_useful_model_in_200_sums(cli):
    result = cli("privacy.epsilon=8", "agents=4", "eval_every=200", "checkpoint_every=0")
    assert (result["algorithm"], result["steps"], result["rounds"]) == ("summed", 200, 200)
    assert result["accuracy"] > 0.85
    assert "For privacy: Muon" in cli.out


def test_the_planted_rows_audit_passes_and_can_fail():
    for name in ("as it is", "no noise", "no clipping"):
        with audit.RUNS[name]():
            found, reported = audit.audit(160, 100, 2)
        assert (found < reported) == (name == "as it is")


def test_between_sites_only_noisy_sums_and_the_numbers_of_rows_leave(tmp_path):
    wards(tmp_path / "tables"), (tmp_path / "book.yaml").write_text(BOOK)
    words = [*WARD, OWN, "privacy.epsilon=1", "data.codebook=../book.yaml"]
    with Group(tmp_path, SIZES, *words) as group:
        group.start_all()
        assert group.finish() == [0] * 3
        for name in SIZES:
            group.start(name, "privacy.seed=0", run="seeded")
        assert group.finish() == [2] * 3
    assert "hides nothing" in group.output("west")
    record = [json.loads(n) for n in (tmp_path / "west/run/sent.jsonl").read_text().splitlines()]
    announced = {line["of"] for line in record if line["sent"] == "an announcement"}
    assert announced == {"the settings", "the codebook", "the numbers of rows", "the optimizer"}
    sums = [line["of"] for line in record if line["sent"] == "masked numbers"]
    assert sums[:5] == ["a step"] * 5
    assert not [each for each in sums if "loss" in each]  # the rest compare the common model
    for name, rows in SIZES.items():
        result = trainer.summary(run := tmp_path / name / "run")
        assert (
            sum(result["class_counts"].values()) + sum(result["test_class_counts"].values()) == rows
        )
        assert (result["members"], result["privacy"]["steps"]) == (list(SIZES), 5)
        assert "absent" not in result
        assert predict(run, tmp_path / "tables/west.csv", probabilities=True).equals(
            predict(tmp_path / "west/run", tmp_path / "tables/west.csv", probabilities=True)
        )


def test_the_noise_keeps_its_size_when_a_site_dies_and_its_return_refunds_nothing(tmp_path):
    names, words = ["a", "b", "c", "d"], [*BLANK, "steps=60", "backend.timeout=1"]
    with Group(tmp_path, names, *words, "checkpoint_every=0") as group:
        group.slow_down(), group.start_all()
        ledger = tmp_path / "d/run/privacy.json"
        group.until(lambda: ledger.exists() and json.loads(ledger.read_text())["spent"] >= 2)
        group.processes["d"].kill()
        group.until(lambda: '["a", "b", "c"]' in (tmp_path / "a/run/sent.jsonl").read_text())
        group.start("d", "resume=run")
        assert group.finish() == [0] * 4
    assert "charged to the privacy budget and not saved" in group.output("d")
    record = [json.loads(n) for n in (tmp_path / "a/run/sent.jsonl").read_text().splitlines()]
    members = {line["step"]: len(line["members"]) for line in record if line.get("of") == "a step"}
    assert 3 in members.values()
    expected = sum((4 / m) ** 2 * m / (m - 1) for m in members.values()) / 60
    assert noise(tmp_path / "a/run", 160) == pytest.approx(expected, rel=0.1)
    assert all(
        trainer.summary(tmp_path / name / "run")["privacy"]["epsilon"] <= 2 for name in names
    )


def test_steps_that_a_crash_undid_are_not_taken_again(cli, monkeypatch):
    taken, advance = [], Optimizing.advance

    def crashing(method):
        if len(taken) == crash:
            raise OSError("the power failed")
        advance(method), taken.append(method.step)

    monkeypatch.setattr(Optimizing, "advance", crashing)
    words, crash = [*BLANK, "agents=4", "steps=40"], 3
    assert cli.status(*words, "hydra.run.dir=first") == 2
    crash = 4
    assert cli.status(*words, "resume=first", "hydra.run.dir=second") == 2
    shutil.rmtree("second")
    crash = None
    assert cli(*words, "resume=first", folder="first")["privacy"]["steps"] == 40
    assert "2 steps were charged" in cli.out
    assert taken == list(range(1, 41))
    for more in (["steps=50"], ["privacy.epsilon=9"]):
        assert "another run's budget" in cli.refusal(*words, "resume=first", *more)
    plain = [word for word in words if not word.startswith("privacy")]
    assert "cannot resume" in cli.refusal(*plain, "resume=first")


def test_nothing_but_the_steps_carries_the_rows_into_the_run(cli):
    """With a rate of zero, other rows must give the very same files."""
    Path("book.yaml").write_text(BOOK)
    for seed in (0, 1):
        write({name: ward(rows, seed) for name, rows in SIZES.items()}, f"tables{seed}")
        trainer.write_images(Path(f"photos{seed}")), trainer.write_idx(Path(f"idx{seed}"))
    shutil.rmtree("photos1/dark"), shutil.copytree("photos1/light é", "photos1/dark")
    for file in Path("idx1").glob("*images*"):
        file.write_bytes(
            bytes([0, 0, 8, 3, 0, 0, 0, 60, 0, 0, 0, 28, 0, 0, 0, 28]) + bytes(60 * 784)
        )
    Path("classes.yaml").write_text("columns: {class: [dark, light é]}")
    for data in (
        [*WARD, "data.path=tables{}", "data.codebook=book.yaml"],
        [*WARD, "data.path=tables{}/north.csv", "data.codebook=book.yaml"],
        ["data=image_folder", "data.size=16", "data.path=photos{}", "data.codebook=classes.yaml"],
        ["data=mnist", "data.path=idx{}"],
    ):
        words = [
            "privacy.epsilon=1",
            "steps=1",
            "optimizer=sgd",
            "lr=0",
            "partition=iid",
            "agents=3",
        ]
        words += ["model=tanh_cnn"] * ("data=table" not in data)
        found = []
        for seed in (0, 1):
            cli(*(word.format(seed) for word in data), *words)
            found.append(
                [(cli.folder / "encoding.json").read_text(), str(trainer.model(cli.folder))]
            )
        assert found[0] == found[1]
    assert load_model(cli.folder)(torch.zeros(1, 1, 28, 28)).shape == (1, 10)
    assert sum(map(math.prod, (p.shape for p in trainer.model(cli.folder).values()))) == 26_010


class Idle(Method):
    advance = model = snapshot = restore = None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*WARD, "data.path=tables"], "give data.codebook"),
        ([*WARD, "data.path=tables/north.csv"], "give data.codebook"),
        ([*WARD, "data.path=tables", "data.codebook=open.yaml"], "give Age a range"),
        (["data=image_folder", "data.path=tables"], "give data.codebook"),
        (["lr=auto"], "measure the rows"),
        (["rounds=auto"], "measure the rows"),
        (["model=resnet18", "agents=1"], "BatchNorm2d"),
        (["data=elastic_net", "lr=0.1"], "an objective of its own"),
        (["+algorithm._target_=test_privacy_trainer.Idle", "~algorithm.name"], "the method Idle"),
        (["privacy.epsilon=0"], "privacy.epsilon must be finite and above 0"),
        (["privacy.epsilon=null", "privacy.clip=2"], "does nothing without privacy.epsilon"),
        (["+privacy.noise=2"], "unknown key in privacy 'noise'"),
    ],
)
def test_what_epsilon_cannot_cover_is_refused(words, cause, cli):
    wards(), Path("open.yaml").write_text(BOOK.replace("{range: [0, 120], mean: 50}", "number"))
    assert cause in cli.refusal("privacy.epsilon=2", "steps=6", *words)
