"""A table's defaults, scores, coefficients and predictions, against scikit-learn and NumPy."""

import csv
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trainer
from sites import Group
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from test_checkpoints import identical
from test_trainer import events

from decentral_torch.training import predict
from decentral_torch.training.data.table import table
from decentral_torch.training.tasks import classification as scores
from decentral_torch.training.tasks import ranks

STORED = Path(__file__).parent / "stored"
BY_SITE = ["partition=column", "partition.column=site"]
ALL_ROWS = "data.test_fraction=0"


def clinic(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": rng.choice(["a", "b", "c"], rows, p=[0.8, 0.15, 0.05]),
            "age": rng.integers(20, 90, rows),
            "cost": np.exp(6 + 2 * rng.standard_normal(rows)).round(),
            "sex": rng.choice(["Female", "Male"], rows),
            "smoker": rng.choice(["never", "former", "current"], rows, p=[0.6, 0.3, 0.1]),
        }
    )
    risk = (frame.age - 60) / 20 + (frame.smoker == "current") + (frame.sex == "Male") / 2
    frame["stay"] = 5 + risk + rng.standard_normal(rows)
    frame["ill"] = np.where(risk + rng.logistic(size=rows) > 1, "yes", "no")
    frame["stage"] = np.digitize(risk + rng.logistic(size=rows), [-1, 0, 1.5])
    return frame


def train(cli, frame, target, *more):
    others = [name for name in ("stay", "ill", "stage") if name != target and name in frame]
    frame.drop(columns=others).to_csv("t.csv", index=False)
    return cli("data=table", "data.path=t.csv", f"data.target={target}", *BY_SITE, *more)


def raw(frame):
    """The columns as a statistician would code them, with the commonest level left out."""
    levels = {"sex=Male": frame.sex == "Male"}
    levels |= {f"smoker={each}": frame.smoker == each for each in ("current", "former")}
    return frame[["age", "cost"]].assign(**levels).astype(float)


def coefficients(folder):
    return pd.read_csv(Path(folder, "coefficients.csv"), index_col="term")


def newton(x, y):
    x, beta = np.c_[np.ones(len(x)), x], np.zeros(x.shape[1] + 1)
    for _ in range(30):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve(x.T * (p * (1 - p)) @ x, x.T @ (y - p))
    return beta


def test_unpenalised_coefficients_are_those_of_a_fit_on_the_raw_columns(cli):
    frame = clinic()
    result = train(cli, frame, "stay", "model=linear", ALL_ROWS)
    fit, found = LinearRegression().fit(raw(frame), frame.stay), coefficients(cli.folder)
    assert list(found.index) == ["(intercept)", *raw(frame)]
    assert list(found.reference[3:]) == ["sex=Female", "smoker=never", "smoker=never"]
    np.testing.assert_allclose(found.coefficient, [fit.intercept_, *fit.coef_], rtol=2e-3)
    assert result["baseline"] == pytest.approx(frame.stay.std(ddof=0))
    assert result["warnings"] == []

    train(cli, frame, "ill", "model=linear", ALL_ROWS, "weight_decay=0")
    expected, found = newton(raw(frame), frame.ill.eq("yes").to_numpy()), coefficients(cli.folder)
    spread = np.r_[1, raw(frame).std()]
    np.testing.assert_allclose(found.coefficient * spread, expected * spread, atol=1e-4)
    np.testing.assert_allclose(found.odds_ratio, np.exp(found.coefficient))
    assert set(found.outcome) == {"ill=yes"}


@pytest.mark.parametrize("target", ["ill", "stage"])
def test_the_default_penalty_gives_scikit_learns_fit_and_the_file_its_answers(target, cli):
    frame = clinic()
    train(cli, frame, target, "model=linear", ALL_ROWS)
    data = table("t.csv", target, 0, "site", test_fraction=0)
    fit = LogisticRegression(tol=1e-10, max_iter=1000).fit(data.x, data.y)
    ours = predict(cli.folder, frame, probabilities=True)
    assert list(ours.columns) == data.classes
    np.testing.assert_allclose(ours, fit.predict_proba(data.x), atol=2e-4)
    odds = [
        each.coefficient.iloc[0] + raw(frame) @ each.coefficient[1:]
        for _, each in coefficients(cli.folder).groupby("outcome")
    ]
    odds = np.exp(np.c_[(*[np.zeros(len(frame))] * (len(odds) == 1), *odds)])
    np.testing.assert_allclose(odds / odds.sum(1, keepdims=True), ours, atol=1e-12)
    assert "weight_decay=0.00333" in cli.out


def same_scores(result, truth, chance, commonest, tolerance=1e-12):
    said = chance > 0.5
    assert result["auc"] == pytest.approx(metrics.roc_auc_score(truth, chance), abs=tolerance)
    assert result["sensitivity"] == pytest.approx(metrics.recall_score(truth, said))
    assert result["specificity"] == pytest.approx(metrics.recall_score(truth, said, pos_label=0))
    assert result["baseline"] == pytest.approx((truth == commonest).mean())
    assert list(result["test_class_counts"].values()) == [(~truth).sum(), truth.sum()]


def test_the_scores_of_two_classes_are_scikit_learns(cli, pictures):
    frame = clinic()
    result = train(cli, frame, "stage", "data.positive=[0,1.0]", "steps=60", ALL_ROWS)
    truth = frame.stage < 2
    chance = predict(cli.folder, "t.csv", probabilities=True)["0 or 1"]
    same_scores(result, truth, chance, truth.mode()[0])
    for site, rows in frame.groupby("site").groups.items():
        same_scores(result["sites"][site], truth[rows], chance[rows], truth.mode()[0])
    assert result["class_counts"] == {"2 or 3": (~truth).sum(), "0 or 1": truth.sum()}
    assert result["confusion"] == metrics.confusion_matrix(truth, chance > 0.5).tolist()
    log = events(cli.folder)
    assert {"results/roc", "results/confusion"} <= set(log.Tags()["images"])
    for tag, key in (("two_classes/auc", "auc"), ("accuracy/baseline", "baseline")):
        assert log.Scalars(tag)[-1].value == pytest.approx(result[key])
    assert log.Scalars("sites_auc/b")[0].value == pytest.approx(result["sites"]["b"]["auc"])
    assert f"{result['auc']:.3f}" in cli.out


def test_the_area_counts_ties_as_halves():
    rng = np.random.default_rng(0)
    for _ in range(50):
        truth, values = np.r_[0, 1, rng.integers(2, size=20)], rng.integers(4, size=22) - 1.5
        answers, expected = (
            scores.Answers(truth, values > 0, values),
            metrics.roc_auc_score(truth, values),
        )
        for binned in (False, True):
            assert ranks.area_of_counts(answers.ranked(binned)) == pytest.approx(expected)


def test_the_baseline_is_chosen_by_the_training_rows_and_scored_on_the_held_out_ones(cli, pictures):
    result = train(cli, clinic(), "stay", "steps=2")
    data = table("t.csv", "stay", 0, "site")
    errors = (data.y_test - data.y.mean()) * data.details.encoding["target"]["scale"]
    assert result["baseline"] == pytest.approx(float(errors.square().mean().sqrt()))
    assert "results/predictions" in events(cli.folder).Tags()["images"]


def test_sites_get_the_same_results_from_totals(cli, tmp_path):
    frame = clinic().drop(columns=["stay", "ill"]).sort_values("site", kind="stable")
    frame.loc[frame.site == "c", "stage"] = 3  # one class alone
    Path("tables").mkdir()
    for site, rows in frame.groupby("site"):
        rows.drop(columns="site").to_csv(f"tables/{site}.csv.gz", index=False)
    keys = ["data=table", "data.target=stage", "data.positive=[2,3]", "model=linear", ALL_ROWS]
    keys.append("data.min_count=1")  # or else the few rows with gaps are withheld
    with Group(tmp_path, "abc", *keys, "steps=300", "data.path=../tables/{site}.csv.gz") as group:
        group.start_all()
        together = cli(*keys, "steps=300", "data.path=tables")
        assert group.finish() == [0] * 3
    result, truth = trainer.summary(Path("c/run")), frame.stage >= 2
    chance = predict("c/run", frame, probabilities=True)["2 or 3"]
    same_scores(result, truth, chance, truth.mode()[0], 5e-4)
    here = frame.site == "b"
    same_scores(
        trainer.summary(Path("b/run"))["sites"]["b"], truth[here], chance[here], truth.mode()[0]
    )
    assert (result["sites"]["c"]["auc"], result["sites"]["c"]["specificity"]) == (None, None)
    for key in ("class_counts", "confusion", "warnings"):
        assert result[key] == together[key]
    assert result["slope"] == pytest.approx(together["slope"], rel=1e-3)
    np.testing.assert_allclose(*(coefficients(f).coefficient for f in ("c/run", cli.folder)), 1e-6)


def test_a_network_does_not_learn_noise_by_heart(cli):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1000, 10))).add_prefix("lab")
    frame = frame.assign(
        site=np.arange(1000) % 4, stay=frame.lab0 * 0.6 + rng.standard_normal(1000)
    )
    result = train(cli, frame, "stay", "data.test_fraction=0.8")
    assert result["rmse"] < min(1.12, 0.97 * result["baseline"])


@pytest.mark.parametrize("more", ["lr=0.05", "optimizer=sgd", "optimizer.momentum=0.9"])
def test_any_word_on_the_optimizer_gives_what_it_gave_before(more, cli):
    train(cli, clinic(), "ill", "steps=5", "conventions=1")
    before = cli.folder
    train(cli, clinic(), "ill", "steps=5", more)
    identical(before, cli.folder)


def test_a_run_that_is_of_no_use_says_so(cli):
    frame = clinic()
    result = train(
        cli, frame.assign(age=1, sex="x", smoker="x"), "ill", "model=linear", "steps=300"
    )
    assert "no better than the baseline" in result["warnings"][0]
    assert "warning: the model does no better" in cli.out
    assert "not settled" in train(cli, frame, "stay", "model=linear", "steps=5")["warnings"][-1]
    keys = ["data=table", "data.path=t.csv", "data.target=stay", "model=linear", *BY_SITE]
    for steps in (8, 400):  # finite, and not
        assert cli.status(*keys, "lr=9", f"steps={steps}", f"hydra.run.dir={steps}") == 1
        assert "diverged" in cli.err
        assert "leave out lr" in cli.err


def test_users_text_stays_text_in_a_spreadsheet(cli):
    frame = clinic().rename(columns={"age": "=1+1", "cost": "2024", "sex": "MARCH1"})
    frame["smoker"] = frame.smoker.map({"never": "-x", "former": "x;=é()", "current": '@"a"'})
    train(
        cli,
        frame.rename(columns={"ill": "+ill"}).drop(columns="stay"),
        "+ill",
        "model=linear",
        "steps=2",
    )
    with open(cli.folder / "coefficients.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    terms = ["(intercept)", "'=1+1", "'2024", "MARCH1=Male", 'smoker=@"a"', "smoker=x;'=é()"]
    assert [row["term"] for row in rows] == terms
    assert (rows[-1]["reference"], rows[0]["outcome"]) == ("smoker=-x", "'+ill=yes")


@pytest.fixture
def run(cli):
    train(cli, clinic().assign(zip=["02139", "10001", "94110"] * 100), "ill", "steps=30")
    return cli.folder


HEADER = "age,cost,sex,smoker,zip\n"


def test_predict_warns_of_what_training_never_saw(run):
    Path("new.csv").write_text(
        HEADER + "50,9,Male,never,2139\n50,9,M,never,10001\n600,9,,vapes,10001\n"
    )
    with pytest.warns(UserWarning) as caught:
        assert len(predict(run, "new.csv")) == 3
    age, sex, smoker = (str(each.message) for each in caught)
    assert "600 (row 4)" in age
    assert "counts as 'Female': 'M' (row 3), an empty cell (row 4)" in sex
    assert "'vapes' (row 4)" in smoker
    with pytest.warns(UserWarning, match=r"'M' \(row second\)"):
        predict(run, pd.read_csv("new.csv")[:2].set_axis(["first", "second"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert predict(run, "t.csv") == predict(run, pd.read_csv("t.csv"))


@pytest.mark.filterwarnings("ignore:the column")
def test_each_answer_stays_with_its_row(run):
    rows = "80,9,Male,current,10001\n,,,,\n\n25,9,Female,never,10001\n,,,,\n,,Male,,\n"
    Path("new.csv").write_text("New patients\n\n" + HEADER + rows + "Total,18,,,\n")
    frame = pd.read_csv("new.csv", skiprows=2, nrows=5).astype({"age": float})
    frame.to_excel("new.xlsx", index=False)
    expected = predict(run, frame, probabilities=True)
    assert len(expected) == 5
    for file in ("new.csv", "new.xlsx"):
        pd.testing.assert_frame_equal(predict(run, file, probabilities=True), expected)
    assert predict(run, "new.csv") == expected.idxmax(axis=1).tolist()
    shuffled = predict(run, frame.iloc[::-1], probabilities=True)
    pd.testing.assert_frame_equal(shuffled, expected.iloc[::-1], atol=1e-6)
    for rows in (frame, "new.csv"):
        with pytest.raises(TypeError, match="did you mean 'probabilities'"):
            predict(run, rows, probability=True)


def test_a_table_run_of_the_first_release_resumes_and_predicts_by_its_own_choices(cli):
    shutil.copy(STORED / "table-1.csv", ".")
    stored = STORED / "table-run-1"
    keys = ["data=table", "data.path=table-1.csv", "data.target=grade", *BY_SITE]
    keys += ["steps=4", "checkpoint_every=1", "model.hidden=[2]"]
    cli(*keys, f"resume={stored}/checkpoints/step-00000002.pt", folder="on")
    identical("on", stored, 1e-6)
    cli(*keys, "resume=on/checkpoints/step-00000003.pt")
    identical(cli.folder, stored, 1e-6)
    assert predict(stored, "table-1.csv") == json.loads((stored / "predictions.json").read_text())
    with pytest.warns(UserWarning, match="'M' .* at most one"):
        predict(stored, pd.read_csv("table-1.csv").replace("Male", "M"))
    assert "rmse" in cli(*keys)
