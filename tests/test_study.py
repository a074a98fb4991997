"""A study's numbers against R's, statsmodels' and pandas', and its files."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import plans
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from plans import CURVES, EXACT, SIX, by_site, patients

import decentral_torch as dt
from decentral_torch.study import cli as command

FROM_R = json.loads((Path(__file__).parent / "from_r.json").read_text())


def run(rows, min_count=1, **analyses):
    plan = {"min_count": min_count, "site_column": "hospital", "analyses": analyses}
    return dt.study.run(plan, rows)


@pytest.mark.parametrize("seed", range(len(FROM_R)))
def test_every_number_is_rs(seed):
    """`python -m benchmarks.study --store` gets them from R."""
    errors = plans.errors(dt.study.run(EXACT, patients(seed)), FROM_R[seed])
    assert len(errors) > 100
    assert {key: error for key, error in errors.items() if not error < 1e-6} == {}


def test_a_multinomial_with_weights_is_that_of_repeated_rows():
    rows = patients(0)
    plan = {"kind": "multinomial", "formula": "stage ~ age + sex", "weights": "copies"}
    study = run(rows, main=plan | {"site_effects": False})
    repeated = rows.loc[rows.index.repeat(rows["copies"])].reset_index()
    repeated["stage"] = pd.Categorical(repeated["stage"]).codes
    fit = smf.mnlogit("stage ~ age + sex", repeated).fit(disp=0, tol=1e-12)
    table, order = study.tables["main"].query("note == ''"), [0, 2, 1]
    assert table["outcome"].unique().tolist() == ["stage=II", "stage=III", "stage=IV"]
    assert table["coefficient"].tolist() == pytest.approx(fit.params.iloc[order].T.values.ravel())
    assert table["std_error"].tolist() == pytest.approx(fit.bse.iloc[order].T.values.ravel())
    found = study.results["main"]
    assert (found["log_likelihood"], found["aic"]) == pytest.approx((fit.llf, fit.aic))
    assert found["joint_tests"]["age"]["df"] == 3


def test_cutting_a_row_into_intervals_changes_no_fit():
    rows = patients(1)
    x, cut = rows[["age", "treated"]].to_numpy(), (rows["days"] * 0.4).round().to_numpy()
    how = {"family": "cox", "test_hazards": True}
    whole = dt.fits.newton(x, rows["days"], event=rows["died"], robust=True, **how)
    both = {"event": np.r_[0 * cut, rows["died"]], "start": np.r_[0 * cut - 1, cut]}
    both["groups"] = np.tile(range(len(x)), 2)
    parts = dt.fits.newton(np.r_[x, x], np.r_[cut, rows["days"]], **both, **how)
    for name in ("coefficients", "std_errors", "log_likelihood"):
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name))
    assert parts.hazards_test() == pytest.approx(whole.hazards_test())


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"weights": [1, 0, 1]}, "weights must be above 0, and is 0 in row 1"),
        ({"start": [0, 2, 0]}, "start must be before its y, and is 2 in row 1"),
        ({"groups": [1, 1, 2], "robust": False}, "leave out robust=False"),
    ],
)
def test_a_fit_refuses_bad_weights_and_starts(given, cause):
    with pytest.raises(ValueError, match=cause):
        dt.fits.newton([[1], [0], [2]], [1, 2, 3], "cox", event=[1, 1, 0], **given)


@pytest.mark.parametrize("data", ["one.csv", "sites"])
def test_the_trainer_takes_weights_and_start_times(data, cli):
    rows = patients(0)[["hospital", "age", "days", "died", "entry", "share"]]
    rows.to_csv("one.csv", index=False), Path("sites").mkdir()
    for site, own in by_site(rows).items():
        own.to_csv(f"sites/{site}.csv", index=False)
    words = [f"data.path={data}", "data.target=days", "data.task=survival", "data.event=died"]
    words += ["data.weights=share", "data.start=entry"]
    words += ["partition=column", "partition.column=hospital"] * (data == "one.csv")
    assert cli("experiment=inference", *words)["warnings"] == []
    plan = {"kind": "cox", "formula": "Surv(entry, days, died) ~ age", "weights": "share"}
    expected, found = (
        run(rows, main=plan).tables["main"],
        pd.read_csv(cli.folder / "coefficients.csv"),
    )
    pd.testing.assert_frame_equal(
        found[["term", "coefficient", "std_error"]],
        expected[["term", "coefficient", "std_error"]],
        rtol=1e-6,
    )
    assert list(found) == list(expected)
    assert (
        "data.weights is for a linear model" in cli.refusal("data=table", *words).splitlines()[-1]
    )


@pytest.mark.parametrize("seed", range(4))
def test_quantiles_are_the_pooled_ones_for_any_numbers(seed):
    rng = np.random.RandomState(seed)
    columns = {"tied": rng.randint(-3, 4, 61), "tiny": rng.normal(size=61) * 1e-200}
    columns |= {"skewed": -rng.lognormal(0, 9, 61), "same": np.full(61, 2.5)}
    rows = pd.DataFrame(columns | {"hospital": rng.choice(list("abc"), 61, p=[0.8, 0.15, 0.05])})
    table = run(rows, one={"kind": "describe", "columns": list(columns)}).tables["one"]
    expected = rows[list(columns)].quantile([0.5, 0.25, 0.75]).T.to_numpy()
    np.testing.assert_allclose(table[["median", "q1", "q3"]].to_numpy(float), expected, 1e-14)


def test_under_the_rules_the_numbers_stay_near_the_exact_ones():
    rows = patients(0)
    fine = CURVES | {"times": list(range(50, 1001, 50))}
    exact, guarded = (run(rows, count, **SIX | {"curves": fine}) for count in (1, 5))
    assert guarded.withheld == 0 and not guarded.failed
    ours, theirs = guarded.tables["table1"], exact.tables["table1"]
    for key in ("mean", "sd", "count", "missing", "smd"):
        np.testing.assert_allclose(ours[key].astype(float), theirs[key].astype(float))
    for key in ("median", "q1", "q3"):
        assert ((ours[key] - theirs[key]).abs() / theirs["sd"]).max() < 0.1
    both = guarded.tables["curves"].merge(exact.tables["curves"], on=["group", "time"])
    assert len(both) > 20 and (both["survival_x"] - both["survival_y"]).abs().max() < 0.005
    assert guarded.results["curves"]["log_rank"] == pytest.approx(
        exact.results["curves"]["log_rank"]
    )
    for name in ("main", "recurrent", "weighted"):
        pd.testing.assert_frame_equal(guarded.tables[name], exact.tables[name], rtol=1e-6)
        assert guarded.results[name]["aic"] == pytest.approx(exact.results[name]["aic"], abs=0.05)


def test_on_times_that_all_were_agreed_the_guarded_curve_is_kaplan_and_meiers():
    rows = patients(0, dict.fromkeys("abcd", 900))
    rows["days"] = np.ceil(rows["days"] / 300) * 300
    table = run(rows, 5, one=CURVES | {"times": [300, 600, 900]}).tables["one"]
    for group, own in rows.groupby("treated"):
        expected = sm.SurvfuncRight(own["days"], own["died"])
        found = table[table["group"] == str(group)]
        np.testing.assert_allclose(found["survival"], expected.surv_prob[:3])
        np.testing.assert_allclose(found["std_error"], expected.surv_prob_se[:3])


@pytest.mark.parametrize("min_count", [1, 5])
def test_the_flow_adds_up_by_cause(min_count):
    rows = patients(2)
    rows.loc[::40, "age"] = np.nan
    main = {"kind": "logistic", "formula": "died ~ bmi", "where": 'stage != "IV"'}
    plan = {"min_count": min_count, "where": "age >= 50", "analyses": {"main": main}}
    flow = dt.study.run(plan, by_site(rows)).flow.set_index("step")["rows"]
    left = rows[rows["age"] >= 50]
    assert flow.to_dict() == {
        "read": len(rows),
        "not age >= 50": (rows["age"] < 50).sum(),
        "unknown whether age >= 50": rows["age"].isna().sum(),
        'not stage != "IV"': (left["stage"] == "IV").sum(),
        "no value for bmi": left[left["stage"] != "IV"]["bmi"].isna().sum(),
        "analysed": len(left[left["stage"] != "IV"].dropna()),
    }


def test_hazards_that_cross_are_warned_of():
    rows = patients(0)
    rows["days"] = rows["days"].where(rows["treated"] == 1, 300 + rows["days"] / 10)
    study = run(rows, main={"kind": "cox", "formula": "Surv(days, died) ~ treated + sex"})
    assert re.search("not proportional .* above all for treated, so", study.warnings[0])


def test_an_analysis_that_fails_loses_no_other(cli):
    Path("plan.yaml").write_text(
        "analyses:\n"
        "  first: {kind: describe, columns: age}\n"
        "  none: {kind: logistic, formula: died ~ age, where: died == 1}\n"
        "  empty: {kind: describe, columns: age, where: age > 500}\n"
        "  last: {kind: logistic, formula: died ~ age}\n"
    )
    patients(0).to_csv("rows.csv"), Path("out").mkdir(), Path("out/none.csv").touch()
    assert cli.status("plan.yaml", "rows.csv", "--out", "out", main=command.main) == 1
    files = ["first.csv", "flow.csv", "last.csv", "report.html", "results.json"]
    assert sorted(path.name for path in Path("out").iterdir()) == files
    results = json.loads(Path("out/results.json").read_text())
    assert "error" in results["none"] and "no row is left" in results["empty"]["error"]
    assert "empty failed" in Path("out/report.html").read_text()


def test_what_has_finished_is_on_disk_when_a_later_analysis_crashes(tmp_path, monkeypatch):
    monkeypatch.setattr(dt.fits, "newton", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        dt.study.run({"analyses": SIX}, patients(0), folder=tmp_path)
    assert list(json.loads((tmp_path / "results.json").read_text())) == ["table1", "curves"]
    assert "has not finished: main, " in (tmp_path / "report.html").read_text()


def test_users_text_stays_text(tmp_path):
    script, formula = "<script>alert(1)</script>", "=cmd|' /C calc'!A0"
    rows = patients(0).rename(columns={"sex": script, "age": "$a^$ é.b"})
    rows[script] = rows[script].map({"female": formula, "male": '"><img src=//x>'})
    analyses = {"table": {"kind": "describe", "by": f"`{script}`", "columns": ["$a^$ é.b"]}}
    analyses["curves"] = CURVES | {"by": f"`{script}`", "times": [100]}
    analyses["main"] = {"kind": "logistic", "formula": f"died ~ `{script}` * `$a^$ é.b`"}
    study = dt.study.run({"title": script, "min_count": 1, "analyses": analyses}, rows)
    study.write(tmp_path)
    tags, words = [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes).get("src", "data:")[:5]))

        def handle_data(self, data):
            words.append(data)

    Reader().feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not study.failed and script in words and f"{script}={formula}" in words
    assert {source for _, source in tags} == {"data:"} and "script" not in dict(tags)
    assert set(pd.read_csv(tmp_path / "curves.csv")["group"]) == {
        f"'{formula}",
        "'\"><img src=//x>",
    }
    assert pd.read_csv(tmp_path / "main.csv")["term"][0] == f"'{script}={formula}"


def test_a_rare_third_outcome_is_not_taken_for_one_of_the_two():
    rows = patients(0)
    rows["died"] = rows["died"].map({0: "alive", 1: "dead"}).mask(rows.index == 700, "deda")
    with pytest.raises(ValueError, match="has alive, dead, a value that is too rare to name"):
        run(rows, 5, main={"kind": "logistic", "formula": "died ~ age"})


def test_a_curve_goes_on_without_a_group_of_a_few_rows():
    rows = patients(0)
    rows.loc[[1, 700], "treated"] = 2
    study = run(rows, 5, one=CURVES | {"times": [365]})
    assert study.withheld == 2 and study.tables["one"]["group"].tolist() == ["0", "1"]
