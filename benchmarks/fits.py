"""Newton's fits: against statsmodels, their intervals' coverage, and their time."""

import argparse
import json
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import decentral_torch as dt
from benchmarks import sized
from benchmarks.runs import final, in_parallel
from benchmarks.timing import header, medians, ms, row, timed
from tests import studies
from tests.sites import Group

INFERENCE = ("experiment=inference", "data.target=y")
HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def agreement(_):
    found = in_parallel(studies.compare, [(seed,) for seed in range(sized(2000, 2))])
    known = [each for each in found if each is not None]
    print(f"{len(known):,} of {len(found):,} studies have a fit; they differ by {max(known):.0e}")
    assert max(known) < 1e-6


def coverage(_):
    header("family", "covered (%)", "with groups")
    for family in studies.FAMILIES:
        jobs = ([(seed, family, grouped) for seed in range(sized(1000, 1))] for grouped in (0, 1))
        row(family, *(f"{100 * np.mean(in_parallel(studies.covered, each)):.1f}" for each in jobs))


def made_up(rows, sites, family="logistic"):
    rng = np.random.default_rng(0)
    site, x = rng.integers(sites, size=rows), rng.standard_normal((rows, 12)).round(2)
    eta = x @ rng.standard_normal(12) / 5 + rng.standard_normal(sites)[site] / 4
    return {"x": x, "strata": site} | studies.outcomes(rng, family, eta, -eta)


def speed(_):
    """statsmodels has its defaults, and its design matrix is made beforehand."""
    header("300,000 rows, 12 columns, 4 sites", "ours", "statsmodels", "ratio")
    kinds = {"least_squares": sm.OLS, "logistic": sm.Logit, "multinomial": sm.MNLogit}
    for family in studies.FAMILIES:
        given = made_up(sized(300_000, 300), 4, family)
        x, y, site = given["x"], given["y"], given["strata"]
        for site_effects in (False, True)[family == "cox" :]:
            design = np.c_[np.eye(4)[site] if site_effects else np.ones(len(x)), x]

            def theirs(family=family, design=design, given=given, y=y):
                if family == "cox":
                    days, strata = np.ceil(100 * y), given["strata"]
                    return (
                        sm.PHReg(days, given["x"], given["event"], None, strata, ties="efron")
                        .fit()
                        .bse
                    )
                more = {"exposure": given["exposure"]} if family == "poisson" else {}
                model = kinds.get(family, sm.Poisson)(y, design, **more)
                return model.fit(**{} if family == "least_squares" else {"disp": 0}).bse

            def ours(family=family, given=given, site_effects=site_effects, y=y):
                days = {"y": np.ceil(100 * y)} if family == "cox" else {}
                return dt.fits.newton(family=family, site_effects=site_effects, **given | days)

            sides = {"ours": ours, "theirs": theirs}
            times = (
                {k: timed(f) for k, f in sides.items()} if family == "cox" else medians(sides, 3)
            )
            name = family + ", with site effects" * (site_effects and family != "cox")
            row(name, *map(ms, times.values()), f"{times['ours'] / times['theirs']:.2f}×")


def growth(folder):
    header("a whole run on 466 sites, from the file", "time", "peak memory of arrays and objects")
    for rows in sized((30_000, 300_000), (300,)):
        given = made_up(rows, sized(466, 3))
        frame = pd.DataFrame(given["x"]).add_prefix("x").assign(site=given["strata"], y=given["y"])
        frame.to_csv(folder / "t.csv", index=False)
        keys = *INFERENCE, f"data.path={folder}/t.csv", "partition=column", "partition.column=site"
        seconds = timed(lambda keys=keys: final(*keys, "algorithm=newton"))
        tracemalloc.start(), final(*keys, "algorithm=newton")
        row(f"{rows:,} rows", ms(seconds), f"{tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
        tracemalloc.stop()


def sites(folder, heart=None):
    """From when the last is linked, with 50 ms round trips, until all have exited."""
    names = ["cleveland", "hungarian", "switzerland", "va"]
    keys = ["data.target=num", f"data.columns=[{HEART}]", "data.positive=[1,2,3,4]"]
    keys += [f"data.path={heart}/{{site}}.data", "data.drop=[chol,fbs,slope,ca,thal]"]
    if not heart:
        keys, given = ["data.path=../{site}.csv"], made_up(900, 4)
        frame = pd.DataFrame(given["x"]).add_prefix("x").assign(y=given["y"])
        for site, rows in frame.groupby(given["strata"]):
            rows.to_csv(folder / f"{names[site]}.csv", index=False)
    with Group(folder, names, *INFERENCE, *keys, cables=True, delay=sized(0.025, 0)) as group:
        group.start_all()
        group.until(lambda: all("Linked to" in group.output(name) for name in names))
        began = time.monotonic()
        assert group.finish() == [0] * 4
        seconds = time.monotonic() - began
    record = map(json.loads, (folder / "va/run/sent.jsonl").read_text().splitlines())
    sums = {line["of"] for line in record if line["sent"] == "masked numbers"}
    print(f"Four sites took {seconds:.1f} s and {len(sums)} sums, set-up and scores included")


PARTS = {part.__name__: part for part in (agreement, coverage, speed, growth, sites)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--heart", type=Path, help="a folder with the four hospitals' files")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            heart = [options.heart.resolve()] if options.heart and name == "sites" else []
            PARTS[name](Path(folder), *heart)
        print()
