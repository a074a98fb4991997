"""Tables that read well, and could still be taken to mean something else."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from sites import Roster
from sklearn.metrics import roc_auc_score
from test_inference import BY_SITE, written
from test_sites import NAMES, at_each

import decentral_torch as dt
from decentral_torch.training import predict

FIT = ["experiment=inference", "data.target=y"]
SURVIVAL = ["experiment=inference", "data.task=survival", "data.target=days", "data.event=y"]
LABELS = {"y": {0: "survived", 1: "died"}, "arm": {0: "placebo", 1: "drug"}}


def trial(rows=480):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.repeat(list("abcd"), rows // 4)})
    frame["arm"], frame["glucose"] = rng.integers(2, size=rows), rng.normal(5.5, 1, rows).round(1)
    frame["y"] = 1 * (rng.logistic(size=rows) < frame.arm - 0.5)
    return frame.assign(days=rng.integers(1, 900, rows))


def save(frame, path):
    if path.endswith(".dta"):
        frame.to_stata(path, write_index=False, value_labels=LABELS)
    elif path.endswith(".sav"):
        pyreadstat.write_sav(frame, path, variable_value_labels=LABELS)
    else:
        ordered = {
            name: pd.Categorical.from_codes(frame[name], [*labels.values()], ordered=True)
            for name, labels in LABELS.items()
        }
        frame.assign(**ordered).to_parquet(path)


def by_site(frame, ending=".csv"):
    Path("sites").mkdir()
    for name, own in frame.groupby("site"):
        own, path = own.drop(columns="site"), f"sites/{name}{ending}"
        own.to_csv(path, index=False) if ending == ".csv" else save(own, path)
    return "data.path=sites"


def warned(result, words):
    return [each for each in result["warnings"] if words in each]


@pytest.mark.parametrize("are_sites", [False, True])
@pytest.mark.parametrize("ending", [".dta", ".sav", ".parquet"])
def test_labels_keep_the_order_of_their_codes(ending, are_sites, cli):
    frame = trial()
    save(frame, f"t{ending}")
    path = by_site(frame, ending) if are_sites else f"data.path=t{ending}"
    cli(*FIT, path, "data.predictors=[arm]", "site_effects=false")
    theirs = smf.logit("y ~ arm", frame).fit(disp=0).params.to_numpy()
    ours = written(cli.folder).coefficient[["(intercept)", "arm=drug"]]
    assert ours.to_numpy() == pytest.approx(theirs) and "events (y=died)" in cli.out


def test_real_sites_tell_the_codes_of_only_those_labels_that_they_may_name(tmp_path):
    def site(i, sites):
        own = trial().query(f"site == '{'abcd'[i]}'")[["arm", "y"]]
        own.iloc[0, 0] = 2 if i == 0 else 1
        labels = LABELS | {"arm": LABELS["arm"] | {2: "overdose"}}
        own.to_stata(tmp_path / f"{i}.dta", write_index=False, value_labels=labels)
        found = dt.tables.encode(tmp_path / f"{i}.dta", "y", sites=sites, gaps="drop")
        return found.classes, found.encoding["features"], sites.agreed["their codes"]["a"]["arm"]

    expected = ["survived", "died"], ["arm=drug"], {"placebo": 0, "drug": 1}
    assert at_each(Roster(tmp_path, NAMES), site) == [expected] * 4


def test_a_labelled_event_is_its_code(cli):
    save(frame := trial(), "t.dta")
    assert cli(*SURVIVAL, "data.path=t.dta")["fit"]["events"] == frame.y.sum()


def test_a_labelled_code_can_be_a_gap_and_a_scale_may_have_labelled_ends(tmp_path):
    frame = trial().assign(smoker=np.resize([1, 2, 9], 480), pain=np.arange(480) % 11)
    labels = {"smoker": {1: "yes", 2: "no", 9: "not asked"}, "pain": {0: "none", 10: "worst"}}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    options = {"predictors": ["smoker", "pain"], "missing": {"smoker": [9]}, "gaps": "drop"}
    found = dt.tables.encode(tmp_path / "t.sav", "y", test_fraction=0, **options)
    assert found.encoding["features"] == ["smoker=no", "pain"]
    assert found.encoding["columns"][1]["mean"] == pytest.approx(
        frame.pain[frame.smoker < 9].mean()
    )


def test_every_row_that_is_left_out_is_counted_once(cli):
    frame = trial()
    frame.loc[:9, "days"], frame.loc[5:12, "y"], frame.loc[11:15, "glucose"] = [np.nan] * 3
    frame.loc[20, "site"] = None
    frame.to_csv("t.csv", index=False)
    fit = cli(*SURVIVAL, *BY_SITE)["fit"]
    assert fit["left_out_by_column"] == {"days": 10, "y": 3, "site": 1, "glucose": 3}
    assert (fit["rows"], fit["left_out"]) == (463, 17) and "17 (10 with no days, 3" in cli.out
    assert cli(*SURVIVAL, by_site(frame))["fit"]["left_out"] == 16


def test_sites_that_number_their_patients_alike(cli):
    trial().assign(patient_id=np.arange(480) % 40).to_csv("t.csv", index=False)
    merged = cli(*FIT, *BY_SITE)
    assert merged["fit"]["groups"] == 40 and warned(merged, "data.group=[site,patient_id]")
    apart = cli(*FIT, *BY_SITE, "data.group=[site,patient_id]")
    assert apart["fit"]["groups"] == 160 and not apart["warnings"]


@pytest.mark.parametrize("name", ["tstart", "a"])
def test_rows_that_are_intervals(name, cli):
    frame = trial()
    frame.loc[1::2, "days"] += frame.days[::2].to_numpy()
    frame.to_csv("t.csv", index=False)
    assert not cli(*SURVIVAL, *BY_SITE)["warnings"]
    frame.assign(**{name: frame.days.shift() * (frame.index % 2)}).to_csv("t.csv", index=False)
    result = cli(*SURVIVAL, *BY_SITE, "data.predictors=[arm]")
    assert warned(result, f"intervals from {name} to days")


def test_dates_in_place_of_times(cli):
    frame = trial()
    frame.assign(days=pd.to_datetime(frame.days, unit="D")).to_csv("t.csv", index=False)
    assert "holds dates where numbers are needed" in cli.refusal(*SURVIVAL, *BY_SITE)


def test_a_risk_ratios_interval(cli):
    trial().assign(key=range(480)).to_csv("t.csv", index=False)
    words = [*FIT, *BY_SITE, "data.task=count", "data.predictors=[arm]"]
    assert warned(cli(*words), "too wide") and not cli(*words, "data.group=key")["warnings"]


def test_a_trait_of_the_sites(cli):
    frame = trial()
    frame.assign(teaching=1 * (frame.site > "b")).to_csv("t.csv", index=False)
    words = [*FIT, *BY_SITE, "site_effects=false"]
    assert warned(cli(*words), "only the sites differ in teaching, so")
    assert not warned(cli(*words, "data.group=site"), "only the sites differ")


@pytest.mark.parametrize("factor", [18, 1 / 18, 1])
def test_a_site_with_another_unit(factor, cli):
    frame = trial()
    frame.loc[frame.site == "c", "glucose"] *= factor
    frame.to_csv("t.csv", index=False)
    for path in (BY_SITE, [by_site(frame)]):
        found = warned(cli(*FIT, *path), "check its unit")
        assert [each[:13] for each in found] == ["at c, glucose"] * (factor != 1)


def test_a_site_with_other_codes_for_events(cli):
    frame = trial()
    frame.loc[frame.site == "c", "y"] += 1
    (found,) = cli(*SURVIVAL, by_site(frame), "data.positive=1")["warnings"]
    assert found.startswith("at c, y has only the codes 1 and 2")


def test_predict_says_when_it_fills_a_number(cli):
    (frame := trial()).to_csv("t.csv", index=False)
    cli(*FIT, *BY_SITE)
    frame.loc[3, "glucose"] = np.nan
    with pytest.warns(UserWarning, match="'glucose' has gaps, which are filled with 5.5: rows 3"):
        predict(cli.folder, frame)


def test_a_dataframe_is_encoded_with_no_trainer_whole_or_by_site():
    frame = trial()
    whole = dt.tables.encode(frame, "y", site_column="site", test_fraction=0)
    own = {name: rows.drop(columns="site") for name, rows in frame.groupby("site")}
    for found in (whole, dt.tables.encode(own, "y", test_fraction=0)):
        numbers = frame[found.encoding["features"]]
        np.testing.assert_allclose(found.x, (numbers - numbers.mean()) / numbers.std(ddof=0), 1e-5)
        assert (found.y.tolist(), found.sites.tolist()) == (frame.y.tolist(), frame.site.tolist())


def unlike_rates(rows=1200):
    rng, frame = np.random.default_rng(1), trial(rows)
    rate = frame.site.map({"a": -2.0, "b": -0.5, "c": 0.5, "d": 1.5})
    frame["y"] = 1 * (rng.logistic(size=rows) < rate + frame.arm + (frame.glucose - 5.5))
    return frame.drop(columns="days")


@pytest.mark.parametrize("holders", ["one", "sites"])
def test_with_site_effects_the_auc_compares_rows_of_one_site(holders, cli):
    frame = unlike_rates()
    frame.to_csv("t.csv", index=False)
    result = cli(*FIT, *([by_site(frame)] if holders == "sites" else ["data.path=t.csv", *BY_SITE]))
    frame["odds"] = smf.logit("y ~ site + arm + glucose", frame).fit(disp=0).predict()
    sites = [own for _, own in frame.groupby("site")]
    areas = [roc_auc_score(own.y, own.odds) for own in sites]
    expected = np.average(areas, weights=[own.y.sum() for own in sites])
    assert result["auc"] == pytest.approx(expected, abs=1e-9 if holders == "one" else 3e-4)
    assert re.search(rf"AUC within sites +{expected:.3f}", cli.out)


@pytest.mark.parametrize("target", ["classes", "number", "time", "three classes"])
@pytest.mark.parametrize("is_wrong", [True, False])
def test_a_site_whose_scores_stand_far_out_is_told(target, is_wrong, cli):
    rng, frame = np.random.default_rng(2), trial(800)
    signal, odd = 2 * (frame.glucose - 5.5), (frame.site == "c") & is_wrong
    words = FIT
    if target == "classes":  # 1 means survived there
        frame["y"] = 1 * ((rng.logistic(size=800) < signal) != odd)
    elif target == "three classes":  # numbered in another order
        level = np.digitize(signal + rng.normal(size=800) / 4, [-1, 1])
        frame["y"] = np.array(["low", "mid", "high"])[(level + odd) % 3]
        words = [*FIT, "site_effects=false"]
    elif target == "number":  # with the sign turned, which leaves its mean and spread alone
        frame["y"] = (signal + rng.normal(size=800) / 4) * np.where(odd, -1, 1)
    else:  # the days that were left, in place of those that passed
        days = np.ceil(100 * rng.exponential(size=800) * np.exp(-signal)).clip(1, 900)
        frame["days"], frame["y"], words = np.where(odd, 901 - days, days), 1, SURVIVAL
    found = cli(*words, by_site(frame), "data.predictors=[glucose]")["warnings"]
    doubts = [each for each in found if "the codes of its target" in each]
    assert [each[:5] for each in doubts] == (["at c,"] if is_wrong else [])
