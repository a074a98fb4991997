"""A sweep's table and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import trainer
from matplotlib.colors import to_rgb
from PIL import Image
from sklearn.linear_model import LogisticRegression
from test_baselines import vector

from decentral_torch.training import Dataset


def test_a_sweep_gives_its_table_and_shows_what_failed(cli):
    words = ["--multirun", "algorithm=fedavg,local", "seed=0,1", "lr=0.1,-1", "steps=4", "agents=3"]
    assert cli.status(*words, "hydra.sweep.dir=all") == 2
    table = pd.read_csv("all/results.csv")
    assert list(table)[:4] == ["algorithm", "seed", "lr", "status"] and len(table) == 8
    assert list(table.status == "failed") == list(table.lr < 0) == list(table.accuracy.isna())
    found = [trainer.summary(Path(f"all/{job}")) for job in (0, 2)]
    scores = [100 * each["accuracy"] for each in found]
    text = Path("all/results.md").read_text(encoding="utf-8")
    assert f"| fedavg | 0.1 | 2 | {np.mean(scores):.1f} ± {np.std(scores, ddof=1):.1f} |" in text
    assert "| local | -1 | 2 of 2 failed | - |" in text and "seed=1 lr=-1` failed: lr" in text
    assert text in cli.out and not list(Path("all").glob(".*"))
    curves = pd.read_csv("all/curves.csv")
    assert list(curves)[:4] == ["algorithm", "seed", "lr", "steps"] and len(curves) == 16
    keys = ["mean_agent_accuracy", "loss", "rounds", "bytes"]
    assert list(curves.steps[:4]) == [1, 2, 3, 4]
    assert list(curves.loc[3, keys]) == pytest.approx([found[0][key] for key in keys], 1e-14)
    assert Path("all/results_bytes.pdf").read_bytes().startswith(b"%PDF")
    assert not list(Path("all").glob("distance*")) + list(Path("all").glob("*seconds*"))
    assert all(Image.open(f"all/results_{cost}.png").width > 500 for cost in ("rounds", "bytes"))

    # What an earlier sweep left in a job's folder is no result of this one.
    assert cli.status("--multirun", "steps=4,5", "hydra.sweep.dir=all") == 2
    table = pd.read_csv("all/results.csv")
    assert list(table.status) == ["failed", "ok"] and list(table.steps_taken.fillna(0)) == [0, 5]


def test_curves_that_coincide_can_both_be_seen(cli):
    words = ["algorithm=fedavg,fedprox", "local_steps=1", "steps=4", "agents=3"]
    assert cli.status("--multirun", *words, "hydra.sweep.dir=all") == 0
    image = np.array(Image.open("all/results_rounds.png").convert("RGB"))
    curves = image[:, : image.shape[1] // 2]  # without the legend
    for colour in ("C0", "C1"):
        assert (np.abs(curves / 255 - to_rgb(colour)).max(-1) < 0.1).sum() > 100


def test_a_convex_sweep_plots_the_distance_of_any_method_and_a_clock_adds_the_time(cli):
    words = ["data=elastic_net", "algorithm=nids,fedavg", "lr=1e-4", "steps=40", "agents=4"]
    assert cli.status("--multirun", *words, "clock.latency=1", "hydra.sweep.dir=all") == 0
    for _, curve in pd.read_csv("all/curves.csv").groupby("algorithm"):
        assert curve.distance.iloc[-1] < curve.distance.iloc[0]
        assert curve.simulated_seconds.is_monotonic_increasing
    costs = ["bytes", "rounds", "seconds"]
    names = [*(f"distance_{cost}" for cost in [*costs, "steps"]), *(f"results_{c}" for c in costs)]
    for kind in ("png", "pdf"):
        assert sorted(path.stem for path in Path("all").glob(f"*.{kind}")) == names
    assert "| distance |" in cli.out and "| simulated s |" in cli.out


def two_classes():
    x = torch.randn(200, 4, generator=torch.Generator().manual_seed(0)).double()
    return Dataset(x[:, :3], (x[:, 0] + x[:, 3] > 0.5).long())


@pytest.mark.parametrize("penalty", ["weight_decay=0.05", "prox=l1 prox.strength=0.05"])
def test_the_distance_is_to_scikit_learns_solution(penalty, cli):
    words = ["data._target_=test_sweeps.two_classes", "model=linear", "dtype=float64", "steps=3"]
    result = cli(*words, "agents=4", "algorithm=summed", *penalty.split())
    ratio = float("prox" in penalty)
    fit = LogisticRegression(C=0.1, solver="saga", l1_ratio=ratio, tol=1e-12, max_iter=100_000)
    if fit.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        fit.set_params(penalty="elasticnet")
    fit.fit(two_classes().x, two_classes().y)
    gap = vector(cli.folder).numpy() - np.r_[fit.coef_[0], fit.intercept_]
    assert result["distance"] == pytest.approx(2 * np.linalg.norm(gap), abs=1e-7)


def test_a_resumed_runs_curve_has_each_step_once(cli):
    words = ["steps=6", "agents=3", "eval_every=1", "checkpoint_every=3"]
    cli(*words, folder="run")
    whole = Path("run/curves.csv").read_text()
    cli(*words, "resume=run", folder="run")
    assert Path("run/curves.csv").read_text() == whole
    Path("run/checkpoints/step-00000006.pt").unlink()
    Path("run/curves.csv").write_text(whole[:-30])  # as a crash leaves it
    cli(*words, "resume=run", folder="run")
    assert Path("run/curves.csv").read_text() == whole
