"""Made-up patients at unequal sites, plans for them, and a study's numbers in R's order."""

import numpy as np
import pandas as pd

SIZES = {"east": 330, "north": 150, "south": 90, "west": 230}


def patients(seed, sizes=SIZES, gaps=True):
    """With tied times, delayed entry, repeated patients, weights, and a treatment by indication."""
    rng, frames = np.random.RandomState(seed), []
    for site, rows in sizes.items():
        age = (rng.normal(60, 11, rows) + rng.normal(0, 3)).round()
        stage = rng.choice(["I", "II", "III", "IV"], rows, p=[0.3, 0.3, 0.22, 0.18])
        late, sex = np.isin(stage, ["III", "IV"]), rng.choice(["female", "male"], rows)
        treated = rng.uniform(size=rows) < 1 / (1 + np.exp((age - 60) / 15 - late / 2))
        risk = ((age - 55) / 20) ** 2 / 2 + late / 2 - treated * 0.4 + rng.normal(0, 0.2)
        time, lost = rng.exponential(900 / np.exp(risk)), rng.uniform(100, 1500, rows)
        days = np.ceil(np.minimum(time, lost) / 5) * 5
        years = rng.uniform(0.5, 3, rows).round(2)
        own = {"hospital": site, "age": age, "sex": sex, "stage": stage, "treated": 1 * treated}
        own |= {"bmi": rng.lognormal(3.25, 0.15, rows).round(1), "days": days}
        own |= {
            "died": 1 * (time < lost),
            "entry": np.floor(days * rng.uniform(-1, 0.9, rows) / 5) * 5,
        }
        own |= {"years": years, "visits": rng.poisson(years * np.exp(risk / 2))}
        own |= {"patient": [f"{site}{i}" for i in rng.randint(rows // 2, size=rows)]}
        own |= {"copies": rng.randint(1, 4, rows), "share": rng.uniform(0.3, 3, rows).round(3)}
        frames.append(frame := pd.DataFrame(own))
        frame["entry"] = frame["entry"].clip(0)
        frame["bmi"] = frame["bmi"].mask(rng.uniform(size=rows) < 0.15 * gaps)
    return pd.concat(frames, ignore_index=True)


def by_site(frame):
    return {site: own.drop(columns="hospital") for site, own in frame.groupby("hospital")}


SURVIVAL = "Surv(days, died) ~ treated"
CURVES = {"kind": "kaplan_meier", "time": "days", "event": "died", "by": "treated"}
SIX = {
    "table1": {"kind": "describe", "by": "treated", "columns": ["age", "sex", "stage", "bmi"]},
    "curves": CURVES | {"times": [365, 730, 1095]},
    "main": {"kind": "cox", "formula": f"{SURVIVAL} + age + stage"},
    "recurrent": {
        "kind": "cox",
        "formula": "Surv(entry, days, died) ~ treated",
        "group": "patient",
    },
    "weighted": {"kind": "cox", "formula": SURVIVAL, "propensity": "treated ~ age + stage"},
    "by_sex": {"kind": "logistic", "formula": "died ~ treated * sex + ns(age, 3)"}
    | {"where": 'stage != "IV"', "by_site": "treated"},
}
# In words that R reads alike.
MORE = {
    "stages": {"kind": "describe", "by": "stage", "columns": ["bmi", "died"]},
    "by_stage": CURVES | {"by": "stage", "times": [0, 5, 102.5, 500, 1495, 9000]},
    "entered": {"kind": "cox", "formula": "Surv(entry, days, died) ~ stage * log(bmi)"}
    | {"weights": "share"},
    "copied": {"kind": "cox", "formula": f"{SURVIVAL} + ns(bmi, 2)", "weights": "copies"}
    | {"by_site": "treated"},
    "rates": {"kind": "poisson", "formula": "visits ~ treated:stage + offset(log(years)) + sex"}
    | {"weights": "copies"},
    "nested": {"kind": "poisson", "formula": "visits ~ sex / age", "group": "patient"}
    | {"site_effects": False},
    "size": {"kind": "least_squares", "formula": "log(bmi) ~ (treated + sex + I(age >= 60))^2"}
    | {"weights": "share", "robust": False, "where": "age >= 40 & days > 20 | died == 0"},
    "knotted": {"kind": "least_squares", "robust": True}
    | {"formula": "bmi ~ ns(age, knots = c(50, 65), Boundary.knots = c(40, 80)):sex + I(age^2)"},
    "ipw": {"kind": "logistic", "formula": "died ~ treated", "site_effects": False}
    | {"propensity": "treated ~ ns(age, 2) + stage + bmi"},
}
EXACT = {"min_count": 1, "site_column": "hospital", "where": "age >= 35", "analyses": SIX | MORE}


def numbers_of(study):
    """For each analysis, lists of numbers under the names that `benchmarks/study.R` gives them."""
    found = {}
    for name, said in study.results.items():
        table, own = study.tables[name], {"rows": [said["rows"]]}
        if "smd" in table:
            groups = table[table["group"] != "(all)"]
            for key in ("mean", "sd", "median", "q1", "q3", "count", "share", "missing", "smd"):
                own[key] = groups[key].dropna().tolist()
        elif "survival" in table:
            own |= {key: table[key].dropna().tolist() for key in table.columns[1:]}
        else:
            own |= {
                key: table[key].dropna().tolist() for key in ("coefficient", "std_error", "p_value")
            }
            own |= {key: [said[key]] for key in ("log_likelihood", "aic")}
            own["joint_tests"] = [test["statistic"] for test in said["joint_tests"].values()]
        for key in ("log_rank", "proportional_hazards", "heterogeneity"):
            own |= (
                {key: [said[key][k] for k in ("statistic", "df", "p_value")]}
                if said.get(key)
                else {}
            )
        if drifts := said.get("proportional_hazards_by_term"):
            own["drifts"] = [test["statistic"] for test in drifts.values()]
        if (balance := study.tables.get(f"{name}.balance")) is not None:
            own |= {key: balance[key].tolist() for key in ("smd", "smd_weighted")}
        found[name] = own
    return found


def errors(study, expected):
    """The largest for each of R's lists, against the number or 1, whichever is larger."""
    ours = numbers_of(study)
    found = {}
    for name, lists in expected.items():
        for key, theirs in lists.items():
            own, theirs = np.array(ours[name][key], float), np.array(theirs, float)
            gaps = (
                abs(own - theirs) / np.maximum(1, abs(theirs))
                if own.shape == theirs.shape
                else [np.inf]
            )
            found[name, key] = np.max(gaps, initial=0)
    return found
