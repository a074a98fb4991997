"""A sweep's table and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import trainer
from matplotlib.colors import to_rgb
from PIL import Image

from decentral_torch.training.reporting import sweep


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
    curve = sweep._curve(sweep._Run(sweep.Job([], "all/0", [])))
    ending = [found[0][key] for key in ("mean_agent_accuracy", "rounds", "bytes")]
    assert sorted(curve) == [1, 2, 3, 4] and np.allclose(curve[4], ending)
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
