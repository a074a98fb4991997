"""The trainer's defaults on tables, against scikit-learn's on the same encoded rows.

Each figure is a mean over five seeds, which choose the held-out rows.
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets, linear_model, neural_network

from benchmarks import sized
from benchmarks.runs import in_parallel, run_of
from benchmarks.timing import header, row
from decentral_torch.training.reporting.evaluation import Evaluation

HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def made_up(rng):
    """Each has a trait that upsets a fixed step size, or a model with no penalty."""

    def table(sizes, columns):
        site = np.repeat([f"s{i}" for i in range(len(sizes))], sizes)
        shift = np.repeat(rng.standard_normal((len(sizes), columns)), sizes, axis=0)
        x = rng.standard_normal((len(site), columns)) + shift / 2
        return pd.DataFrame(x.round(3), columns=[f"x{i}" for i in range(columns)]).assign(site=site)

    def noise(frame):
        return rng.standard_normal(len(frame))

    costs = table([100] * 20, 3)
    costs["cost"] = np.exp(7 + 2.5 * noise(costs)).round() * (rng.random(len(costs)) < 0.3)
    costs["repair"] = (costs.cost * rng.uniform(0.7, 1, len(costs))).round()
    costs["y"] = costs.x0 - costs.x1 / 2 + np.log1p(costs.cost) / 8 + noise(costs)

    rare = table([400, 300, 300, 200], 3)
    codes = np.minimum(rng.zipf(1.4, len(rare)), 60)
    rare["diagnosis"] = [f"d{code}" for code in codes]
    rare["y"] = np.where(rare.x0 + rng.standard_normal(61)[codes] + noise(rare) > 0.5, "yes", "no")

    noisy = table([60] * 4, 12)
    noisy["y"] = 7 + 0.5 * noisy.x0 - 0.4 * noisy.x1 + 1.2 * noise(noisy)

    unequal = table([3000, 200, 40, 12, 5, 3], 6)
    odds = unequal.x0 * unequal.x1 + unequal.x2 - unequal.x3**2 / 2 + noise(unequal) / 2
    unequal["y"] = np.where(odds > 0, "yes", "no")

    smooth = table([500] * 4, 4)
    smooth["y"] = np.sin(2 * smooth.x0) + smooth.x1 * smooth.x2 + noise(smooth) / 10

    wide = table([250] * 4, 30)
    wide["y"] = wide.x0 + wide.x1 * wide.x2 / 2 - wide.x3 / 2 + 1.5 * noise(wide)

    small = table([100] * 4, 5)
    small["y"] = np.where(small.x0 * small.x1 + small.x2 / 2 + noise(small) / 3 > 0, "yes", "no")
    return {
        "skewed costs, 20 sites": costs,
        "rare categories": rare,
        "240 noisy rows": noisy,
        "sites of 3,000 to 3 rows": unequal,
        "curved, with little noise": smooth,
        "30 columns, mostly noise": wide,
        "400 rows, curved classes": small,
    }


def tables(folder, heart):
    """The keys that name each table, its target and its sites."""
    found = {}
    for name in ("iris", "wine", "breast_cancer", "digits", "diabetes"):
        frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
        frame.to_csv(folder / f"{name}.csv", index=False)
        found[name] = [f"data.path={folder}/{name}.csv", "data.target=target"]
    for i, (name, frame) in enumerate(made_up(np.random.default_rng(0)).items()):
        frame.to_csv(folder / f"{i}.csv", index=False)
        by_site = ["partition=column", "partition.column=site"]
        found[name] = [f"data.path={folder}/{i}.csv", "data.target=y", *by_site]
    if heart:
        keys = [f"data.path='{heart}'", f"data.columns=[{HEART}]", "data.target=num"]
        found["heart, ill or not"] = [*keys, "data.positive=[1,2,3,4]"]
        found["heart, five grades"] = keys
    return found


def scores(keys, model, seed):
    logging.disable(logging.WARNING)
    overrides = ["data=table", *keys, f"model={model}", f"seed={seed}"]
    run = run_of(*overrides)
    while not run.is_done():
        run.advance()
    ours, _ = Evaluation(run)(final=True)
    logging.disable(logging.NOTSET)

    data = run.problem.data
    linear = (linear_model.LinearRegression, linear_model.LogisticRegression)
    network = (neural_network.MLPRegressor, neural_network.MLPClassifier)
    peer = (linear if model == "linear" else network)[bool(data.classes)]()
    peer.set_params(**{"random_state": seed} if model == "mlp" else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it stopped at its default number of iterations
        answers = peer.fit(data.x.numpy(), data.y.numpy()).predict(data.x_test.numpy())
    if data.classes:
        return 100 * ours["accuracy"], 100 * (answers == data.y_test.numpy()).mean(), True
    error = np.sqrt(np.mean((answers - data.y_test.numpy()) ** 2))
    return ours["rmse"], error * data.details.encoding["target"]["scale"], False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heart", help="a folder of the UCI heart disease set's processed files")
    heart = parser.parse_args().heart
    header("table", "score", "`linear`", "scikit-learn", "`mlp`", "scikit-learn")
    with tempfile.TemporaryDirectory() as folder:
        for name, keys in list(tables(Path(folder), heart).items())[:: sized(1, 5)]:
            jobs = [
                (keys, model, seed) for model in ("linear", "mlp") for seed in range(sized(5, 1))
            ]
            results = np.array(in_parallel(scores, jobs)).reshape(2, -1, 3).mean(1)
            classifies = results[0, 2]
            cells = [
                format(each, ".1f" if classifies else "#.4g") for each in results[:, :2].ravel()
            ]
            row(name, "accuracy (%)" if classifies else "RMSE", *cells)


if __name__ == "__main__":
    main()
