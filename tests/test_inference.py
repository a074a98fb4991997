"""From a table's file to its regression table, in one process, in several, and between sites."""

import gzip
import json
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import trainer
from PIL import Image
from sites import Group, Roster
from studies import efron_residuals
from test_trainer import events

from decentral_torch.training import predict
from decentral_torch.training.data.table import table

BY_SITE = ["data.path=t.csv", "partition=column", "partition.column=site"]
INFERENCE = ["experiment=inference", "data.predictors=[age,stage,sex]"]
INFERENCE += ["data.reference={stage:II, sex:M}"]
TERMS = "age + C(stage, Treatment('II')) + C(sex, Treatment('M'))"
TASKS = {
    "stay": ["data.target=stay"],
    "dead": ["data.target=dead"],
    "visits": ["data.target=visits", "data.task=count", "data.exposure=days"],
    "days": ["data.target=days", "data.task=survival", "data.event=dead"],
}


def cohort(rows=600):
    rng = np.random.default_rng(0)
    site = np.sort(rng.choice(4, rows, p=[0.1, 0.2, 0.3, 0.4]))
    frame = pd.DataFrame(
        {"site": np.array(list("abcd"))[site], "ward": site * 99 + np.arange(rows) % 40}
    )
    frame["age"] = (rng.normal(55, 10, rows) + 4 * site).round()
    frame["stage"], frame["sex"] = (
        rng.choice(["I", "II", "III"], rows),
        rng.choice(["F", "M"], rows),
    )
    eta = (frame.age - 60) / 20 + (frame.stage == "III") * 0.7 - site / 3
    time, end = rng.exponential(100 * np.exp(-eta)), rng.exponential(200, rows)
    frame["days"], frame["dead"] = np.ceil(np.minimum(time, end)), np.where(time < end, "yes", "no")
    first = frame.groupby("site").head(2).index  # statsmodels needs an event at the first time
    frame.loc[first, ["days", "dead"]] = 1, "yes"
    frame["stay"] = 1000 + 30 * eta + 20 * rng.standard_normal(rows)
    frame["visits"] = rng.poisson(frame.days / 30 * np.exp(eta))
    frame.loc[5::40, "age"], frame.loc[7::50, "stage"] = np.nan, None
    frame.to_csv("t.csv", index=False)
    Path("tables").mkdir(exist_ok=True)
    for name, own in frame.groupby("site"):
        own.drop(columns="site").to_csv(f"tables/{name}.csv", index=False)
    return frame.dropna().assign(y=lambda frame: (frame.dead == "yes") * 1)


def pooled(target, frame, site_effects=True, groups=None):
    terms = TERMS + " + C(site)" * site_effects
    if target == "days":
        strata = {"strata": frame.site.to_numpy(), "ties": "efron"}
        fit = smf.phreg(f"days ~ {TERMS}", frame, status=frame.y.to_numpy(), **strata).fit()
        if groups is None:
            return fit
        given = (frame.days.to_numpy(), frame.y.to_numpy(), strata["strata"], fit.params)
        scores = pd.DataFrame(efron_residuals(fit.model.exog, *given)).groupby(groups).sum()
        moves = scores.to_numpy() @ fit.cov_params()
        return type(fit)(fit.model, fit.params, moves.T @ moves)
    robust = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if target == "stay":
        return smf.ols(f"stay ~ {terms}", frame).fit(**robust)
    if target == "dead":
        return smf.logit(f"y ~ {terms}", frame).fit(disp=0, **robust)
    return smf.poisson(f"visits ~ {terms}", frame, exposure=frame.days).fit(disp=0, **robust)


def written(folder):
    return pd.read_csv(Path(folder) / "coefficients.csv").set_index("term")


def is_statsmodels(folder, fit, are_sites=False):
    ours, names = written(folder), fit.model.exog_names
    places = {"(intercept)": "Intercept", "age": "age", "sex=F": "[T.F]"}
    places |= {"stage=I": "[T.I]", "stage=III": "[T.III]"}
    assert [t for t in ours.index if t != "(intercept)"] == ["age", "stage=I", "stage=III", "sex=F"]
    theirs = np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues]
    for term, own in ours.dropna(subset="std_error").iterrows():
        (i,) = [i for i, name in enumerate(names) if name.endswith(places[term])]
        found = own[["coefficient", "std_error", "ci_low", "ci_high", "p_value"]].astype(float)
        if are_sites:  # some rows' weights are rounded
            assert found.coefficient == pytest.approx(fit.params.iloc[i], 1e-6)
            assert found.std_error == pytest.approx(fit.bse.iloc[i], 1e-3)
        else:
            np.testing.assert_allclose(found, theirs[i], 1e-6, 1e-12)
    return ours.std_error.count() >= 4


@pytest.mark.parametrize(("site_effects", "group"), [(True, None), (False, "ward")])
@pytest.mark.parametrize("target", TASKS)
def test_the_table_and_the_predictions_are_statsmodels(target, site_effects, group, cli):
    frame = cohort()
    more = [f"site_effects={site_effects}", f"data.group={group or 'null'}"]
    result = cli(*INFERENCE, *BY_SITE, *TASKS[target], *more)
    fit = pooled(target, frame, site_effects, group and frame[group].to_numpy())
    assert is_statsmodels(cli.folder, fit)
    assert (result["algorithm"], result["fit"]["rows"]) == ("newton", len(frame))
    assert result["fit"]["left_out"] == 600 - len(frame) and result["rounds"] <= 12
    assert f"on {len(frame)} rows" in cli.out and "at 4 sites" in cli.out
    assert "set against stage=II, sex=M" in cli.out
    ours, said = (
        written(cli.folder),
        np.array(
            predict(cli.folder, frame)
            if target != "dead"
            else predict(cli.folder, frame, probabilities=True)["yes"]
        ),
    )
    if ratio := {"dead": "odds_ratio", "visits": "rate_ratio", "days": "hazard_ratio"}.get(target):
        logs = ours[["coefficient", "ci_low", "ci_high"]]
        np.testing.assert_allclose(ours[[ratio, "ratio_low", "ratio_high"]], np.exp(logs))
    if target == "days":
        assert np.ptp(np.log(said) - fit.model.exog @ fit.params) < 1e-6
        assert 0.6 < result["concordance"] < 0.75 and result["fit"]["events"] == frame.y.sum()
    else:
        np.testing.assert_allclose(said, fit.predict(), 1e-6)
    if target == "visits" and not site_effects:
        deviance = sm.families.Poisson().deviance
        flat = frame.days * frame.visits.sum() / frame.days.sum()
        for key, mean in (("deviance", said), ("baseline", flat)):
            assert result[key] == pytest.approx(deviance(frame.visits, mean) / len(frame))


def test_more_classes_are_set_against_the_reference(cli, pictures):
    cohort()
    keys = ["data.target=stage", "data.predictors=[age,visits]", "data.reference={stage:III}"]
    cli("experiment=inference", *BY_SITE, *keys, "site_effects=false")
    frame = pd.read_csv("t.csv").dropna()
    y = frame.stage.map({"III": 0, "I": 1, "II": 2})
    fit, ours = (
        sm.MNLogit(y, sm.add_constant(frame[["age", "visits"]])).fit(disp=0),
        written(cli.folder),
    )
    assert list(ours.outcome[::3]) == ["stage=III", "stage=I", "stage=II"]
    assert not ours.coefficient[:3].any() and set(ours.note[:3]) == {"reference"}
    np.testing.assert_allclose(ours.coefficient[3:], fit.params.T.to_numpy().ravel(), 1e-6)
    np.testing.assert_allclose(ours.std_error[3:], fit.bse.T.to_numpy().ravel(), 1e-6)
    assert "results/forest" in events(cli.folder).Tags()["images"]
    assert np.array(Image.open(cli.folder / "forest.png")).std() > 10


@pytest.mark.parametrize(("target", "group"), [("days", "null"), ("dead", "stage")])
def test_processes_give_the_same_table(target, group, cli):
    cohort()
    keys = ["experiment=inference", *BY_SITE, *TASKS[target], "data.predictors=[age,sex]"]
    results = [
        cli(*keys, f"data.group={group}", f"backend={b}", folder=b) for b in ("simulated", "gloo")
    ]
    pd.testing.assert_frame_equal(written("simulated"), written("gloo"), rtol=1e-9)
    assert results[0]["sites"]["d"]["test_rows"] == results[1]["sites"]["d"]["test_rows"]
    assert predict("gloo", "tables/a.csv", site="d") == pytest.approx(
        predict("simulated", "tables/a.csv", site="d")
    )


@pytest.mark.slow
def test_sites_agree_though_their_sets_have_different_orders(tmp_path, monkeypatch, cold):
    """Forked sites all share one hash seed, and real ones do not."""
    monkeypatch.chdir(tmp_path)
    frame, roster = cohort(), Roster(tmp_path, "abcd")
    command = [*trainer.TRAIN, *INFERENCE, *TASKS["dead"], "backend=sites"]
    with ExitStack() as stack:
        processes = []
        for seed, name in enumerate(roster.names, 1):
            own = [f"backend.roster={roster.path}", f"backend.site={name}", f"hydra.run.dir={name}"]
            monkeypatch.setenv("PYTHONHASHSEED", str(seed))
            started = trainer.started([*command, *own, f"data.path=tables/{name}.csv"])
            processes.append(stack.enter_context(started))
        list(map(trainer.finish, processes))
    assert all(is_statsmodels(name, pooled("dead", frame), True) for name in roster.names)


def test_real_sites_give_the_pooled_table_though_one_is_killed_and_keep_their_own_rates(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    frame, keys = cohort(), [*INFERENCE, *TASKS["dead"], "data.path=../tables/{site}.csv"]
    with Group(tmp_path, "abcd", *keys) as group:
        for name in "abcd":
            group.start(name, pause=("training", 8) if name == "b" else None)
        group.until(Path("b/paused").exists)
        group.processes["b"].kill(), group.processes["b"].join()
        group.start("b", "resume=run")
        assert group.finish() == [0] * 4
        for name in "abcd":
            group.start(name, "data.predictors=[sex]", "data.reference=null", run="coarse")
        assert group.finish() == [0] * 4
    fit = pooled("dead", frame)
    assert is_statsmodels("b/run", fit, are_sites=True)
    assert len({Path(name, "run/coefficients.csv").read_text() for name in "abcd"}) == 1
    own = frame[frame.site == "c"]
    np.testing.assert_allclose(
        predict("c/run", own, probabilities=True)["yes"], fit.predict(own), 1e-6
    )
    assert list(json.loads(Path("c/run/site_effects.json").read_text())["shifts"]) == ["c"]
    record = map(json.loads, Path("a/run/sent.jsonl").read_text().splitlines())
    assert len({line["of"] for line in record if line["sent"] == "masked numbers"}) <= 25
    # With each site's own odds in the totals, the pooled ranks would be better than one column's.
    whole = pd.read_csv("t.csv")
    table_ = pd.crosstab(whole.sex, whole.dead, normalize="columns")
    best = 0.5 + abs(table_.yes.F - table_.no.F) / 2
    assert abs(trainer.summary(Path("a/coarse"))["auc"] - 0.5) <= best - 0.5 + 1e-9


@pytest.mark.parametrize(
    ("more", "chosen", "why"),
    [
        ([], "newton", "exactly"),
        (["prox=elastic_net", "batch_size=full"], "newton", "exactly"),
        (["steps=1500"], "nids", "a set number of steps"),
        (["optimizer=adam"], "nids", "lr or optimizer"),
        (["prox=box"], "nids", "this prox"),
        (["rounds=2"], "nids", "for gossip"),
        (["data.categorical=[stay]", "data.test_fraction=0"], "nids", "over its limit of 500"),
    ],
)
def test_auto_chooses_newton_unless_it_cannot_and_says_why(more, chosen, why, cli):
    cohort()
    assert (
        cli.status("data=table", "model=linear", *TASKS["dead"], *BY_SITE, *more, "preview=true")
        == 0
    )
    (line,) = [line for line in cli.out.splitlines() if line.startswith("algorithm=auto")]
    assert f"chose {chosen}" in line and why in line


def test_a_penalised_or_a_private_fit_has_no_intervals_and_says_why(cli):
    cohort()
    keys = ["data=table", "model=linear", *TASKS["dead"], *BY_SITE, "data.predictors=[age,stage]"]
    result = cli(*keys, "data.missing={age:[50,51,52,53,54,55,56,57,58]}", folder="penalised")
    assert written("penalised").std_error.isna().all() and "A penalty shrinks" in cli.out
    assert any("many gaps were filled, in age" in each for each in result["warnings"])
    cli(*keys, "data.codebook=penalised/codebook.yaml", "privacy.epsilon=8", "steps=3")
    assert written(cli.folder).p_value.isna().all() and "not with privacy.epsilon" in cli.out


def test_gradient_steps_take_site_effects_too(cli):
    frame = cohort()
    cli(*INFERENCE, *BY_SITE, *TASKS["stay"], "algorithm=summed", "steps=500")
    np.testing.assert_allclose(predict(cli.folder, frame), pooled("stay", frame).predict(), 1e-4)
    with pytest.warns(UserWarning, match="mean intercept"):
        predict(cli.folder, frame.drop(columns="site"))


@pytest.mark.parametrize(("target", "score"), [("visits", "deviance"), ("days", "concordance")])
def test_networks_learn_counts_and_survival(target, score, cli):
    frame = cohort(1500)
    keys = ["data=table", *BY_SITE, *TASKS[target], "data.predictors=[age,stage]", "steps=120"]
    result = cli(*keys)
    assert result[score] > 0.62 if target == "days" else result[score] < 0.8 * result["baseline"]
    assert result[f"worst_agent_{score}"] == pytest.approx(result[score], rel=0.03)
    young, old = predict(cli.folder, frame[:2].assign(age=[45, 80], stage="I", days=50))
    assert old > 2 * young > 0


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["data.predictors=[agee]"], "column in data.predictors 'agee'"),
        (["data.predictors=[age,dead]"], "'dead' cannot be a predictor"),
        (["data.reference={stage:IV}"], "level of stage in data.reference: 'IV'"),
        (["data.reference={stage}"], "cannot read data.reference"),
        (["data.missing={agee:[9]}"], "column in data.missing 'agee'"),
        (["data.missing={sex:[F,M]}"], "'sex' cannot be a predictor"),
        (["data.missing={sex:[F],stage:[I,II],stay:[0]}", "data.gaps=keep"], "data.gaps 'keep'"),
        (["data.event=dead"], "for data.task=survival"),
        (["data.target=days", "data.task=survival"], "needs data.event"),
        ([*TASKS["days"], "data.event=ward"], "with data.positive"),
        (["data.target=stay", "data.task=count"], "a count is a whole number"),
        ([*TASKS["visits"], "data.exposure=ward"], "row 2 has 0 in the column 'ward'"),
        (["algorithm=newton", "lr=0.1"], "newton cannot take lr or optimizer"),
        (["model=mlp"], "site_effects needs model=linear"),
    ],
)
def test_bad_input_is_refused_with_the_cause(more, cause, cli):
    cohort()
    assert cause in cli.refusal(*INFERENCE, *BY_SITE, *TASKS["dead"], *more)


def test_a_site_with_no_complete_row_is_named(cli):
    cohort()
    pd.read_csv("tables/b.csv").assign(age=None).to_csv("tables/b.csv", index=False)
    assert "no row is complete at b" in cli.refusal(*INFERENCE, *TASKS["dead"], "data.path=tables")
    assert "in age" in cli.out


def read(frame, tmp_path, apart=False, **keys):
    (folder := tmp_path / "sites").mkdir(exist_ok=True)
    for name, own in frame.groupby(np.arange(len(frame)) * 2 // len(frame)) if apart else ():
        own.to_csv(folder / f"{name}.csv", index=False)
    frame.to_csv(tmp_path / "t.csv", index=False)
    return table(str(folder if apart else tmp_path / "t.csv"), "y", 0, **keys)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("name", "keys", "together"),
    [
        ("patient_id", {}, True),
        ("USUBJID", {"drop": ["USUBJID"]}, True),
        ("Patient", {}, True),
        ("family", {"group": "family"}, True),
        ("patient_id", {"group": "none"}, False),
        ("patient_id", {"conventions": 2}, False),
    ],
)
def test_a_patients_rows_stay_on_one_side_of_the_split(name, keys, together, apart, tmp_path):
    patient = np.arange(300) // 5
    frame = pd.DataFrame({name: [f"P{i}" for i in patient], "x": np.sin(patient), "y": patient % 2})
    data = read(frame, tmp_path, apart, **keys)
    assert data.details.encoding["features"] == ["x"] and len(data.y_test) == 60
    assert set(data.x[:, 0].tolist()).isdisjoint(data.x_test[:, 0].tolist()) == together


def test_sites_that_each_number_their_rows_share_no_patients(tmp_path):
    frame = pd.DataFrame(
        {"site": np.arange(90) // 30, "id": np.arange(90) % 30, "y": np.arange(90) % 2}
    )
    frame["x"] = np.sin(np.arange(90))
    assert read(frame, tmp_path, site_column="site").details.groups is None
    kept = read(frame, tmp_path, site_column="site", keep=["site"]).details.encoding["features"]
    assert kept == ["site=0", "site=1", "site=2", "x"]


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("name", "cells", "features"),
    [
        ("SUBJID", np.arange(120) * 7 + 1300, []),
        ("ID14", [0, 1, 1] * 40, ["ID14"]),
        ("subject", ["art", "law"] * 60, ["subject=law"]),
        (
            "children",
            [0, 1, 2] * 20 + [0, 1, 2, "3+"] * 15,
            [f"children={n}" for n in (0, 1, 2, "3+")],
        ),
        ("bed", [11, "11A", 12] * 40, ["bed=11", "bed=11A", "bed=12"]),
        ("bmi", ["#DIV/0!", "#VALUE!", *np.arange(118) / 7], ["bmi"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_columns_are_what_a_statistician_takes_them_for(name, cells, features, apart, tmp_path):
    frame = pd.DataFrame({"x": np.sin(np.arange(120)), name: cells, "y": np.arange(120) // 7 % 2})
    found = read(frame, tmp_path, apart).details.encoding["features"]
    assert found == ["x", *features]


@pytest.mark.parametrize("cells", [[*range(60, 89), "90+"], [1, 2, 3] * 9 + [1, 2, "3O"]])
def test_a_limit_or_a_slip_among_numbers_is_still_refused(cells, tmp_path):
    with pytest.raises(ValueError, match=f"row 31 has '{cells[-1][:2]}"):
        read(pd.DataFrame({"x": cells, "y": np.arange(30) % 2}), tmp_path)


def from_sas(folder, *names):
    """ReadStat wrote these from the frame below, since Python has no writer for them."""
    for name in names:
        packed = trainer.ROOT / f"tests/files/{name}.gz"
        (folder / name).write_bytes(gzip.decompress(packed.read_bytes()))


WRITERS = {
    "t.csv": lambda frame, path: frame.astype({"hour": float}).to_csv(path, index=False),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "t.feather": lambda frame, path: frame.astype({"sex": "category"}).to_feather(path),
    "t.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "long.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=8),
    "t.sas7bdat": lambda _, path: from_sas(Path(path).parent, "t.sas7bdat", "formats.sas7bcat"),
    "t.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "t.sav": lambda frame, path: pyreadstat.write_sav(
        frame.assign(sex=frame.sex.map({"F": 1, "M": 2}).fillna(9)),
        path,
        variable_value_labels={"sex": {1: "F", 2: "M", 9: "refused"}},
        missing_ranges={"sex": [9]},
    ),
}


@pytest.mark.parametrize("file", WRITERS)
def test_each_format_gives_the_same_rows_and_a_code_is_missing_in_one_column(file, tmp_path):
    frame = pd.DataFrame(
        {"age": [70, 99, 109, 80, 81] * 8, "hour": [99, 0, 7, 23] * 10, "y": [0, 1] * 20}
    )
    frame["sex"] = ["F", "M", "M", None, "F"] * 8
    WRITERS[file](frame, str(tmp_path / file))
    data = table(str(tmp_path / file), "y", 0, test_fraction=0, missing={"HOUR": 99})
    assert data.details.encoding["features"] == ["age", "hour", "sex=", "sex=F", "sex=M"]
    assert data.details.gaps.filled == {"age": 0, "hour": 10, "sex": 8}
    assert [c.get("range") for c in data.details.encoding["columns"]] == [[70, 109], [0, 23], None]


def test_a_transport_file_with_two_tables_is_refused(tmp_path):
    WRITERS["t.xpt"](pd.DataFrame({"x": [1, 2], "y": [0, 1]}), str(path := tmp_path / "t.xpt"))
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(ValueError, match="several tables"):
        table(str(path), "y", 0)


def test_codes_without_their_labels_and_levels_that_look_alike_get_a_warning(tmp_path, caplog):
    from_sas(tmp_path, "t.sas7bdat")
    table(str(tmp_path / "t.sas7bdat"), "y", 0)
    assert "the labels of sex, so" in caplog.text
    read(pd.DataFrame({"stage": ["I", "II", "ii", "II.", "III"] * 6, "y": [0, 1] * 15}), tmp_path)
    assert "'II', 'II.', 'ii' are different categories" in caplog.text
