"""Dice, the AUC of each label, calibration and class weights, against MONAI and scikit-learn."""

import json
from pathlib import Path

import imaging
import numpy as np
import pandas as pd
import pytest
import torch
import trainer
from monai.losses import DiceLoss
from monai.metrics import DiceMetric
from monai.networks.utils import one_hot
from PIL import Image
from sklearn import calibration, linear_model, metrics
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation
from decentral_torch.training import Dataset, Scored, predict, tasks
from decentral_torch.training.reporting import joint
from decentral_torch.training.tasks import ranks

UNET = ["data=segmentation", "data.path=set", "model.widths=[8,8]", "data.test_fraction=0"]
NAMES = ["cyst", "edema", "mass"]


def monais_dice(predicted, truth, classes):
    metric = DiceMetric(include_background=False)
    metric(*(one_hot(torch.as_tensor(m)[:, None], classes) for m in (predicted, truth)))
    return metric.aggregate().item(), metric.aggregate("mean_batch").tolist()


def pictures_in(folder):
    return EventAccumulator(str(folder)).Reload().Tags()["images"]


def test_dice_is_monais_overall_for_each_class_and_at_each_site(cli, pictures):
    each = {
        s: imaging.write_masks(f"set/{s}", 12, classes=(1, 2 + i % 2), seed=i)
        for i, s in enumerate("abc")
    }
    Image.new("L", (16, 16)).save("set/a/masks/000.png")
    each["a"][0] = 0
    result = cli(*UNET, "steps=25")
    said = {site: np.stack(predict(cli.folder, f"set/{site}/images")).astype(int) for site in each}
    overall, by_class = monais_dice(
        np.concatenate(list(said.values())), torch.cat(list(each.values())), 4
    )
    assert 0.3 < overall < 1
    assert [result["dice"], *result["class_dice"].values()] == pytest.approx(
        [overall, *by_class], abs=2e-4
    )
    for site, truth in each.items():
        assert result["sites"][site]["dice"] == pytest.approx(monais_dice(said[site], truth, 4)[0])
    assert result["mean_agent_dice"] == pytest.approx(overall)
    assert "results/masks" in pictures_in(cli.folder)


def test_volumes_train_and_their_masks_come_back_with_the_files_axes(cli, pictures):
    import nibabel

    imaging.write_volumes("set", 8)
    assert cli(*UNET, "agents=1", "steps=60", "batch_size=4", "augment=[flip]")["dice"] > 0.7
    files = sorted(Path("set/images").iterdir())
    for file, mask in zip(files, predict(cli.folder, files), strict=True):
        assert (mask == nibabel.load(f"set/masks/{file.name}").get_fdata()).mean() > 0.9
    assert predict(cli.folder, files[1], probabilities=True)[0].shape == (3, 8, 12, 10)


@pytest.mark.parametrize("method", ["centralized", "nids", "tracked", "fedavg", "local", "dgd"])
def test_the_unets_defaults_suit_every_method(method, cli):
    imaging.write_masks("set")
    assert cli(*UNET, "agents=2", "steps=2", f"algorithm={method}")["worst_agent_dice"] > 0


def test_an_ignored_pixel_has_no_part_in_the_loss_which_is_otherwise_monais():
    y = torch.from_numpy(np.stack([mask for _, mask in imaging.shapes(4, (8, 8), (1,))])).long()
    task = tasks.for_data(Dataset(torch.zeros(4, 1, 8, 8), y), 2)
    output = torch.randn(4, 2, 8, 8, requires_grad=True)
    dice = DiceLoss(include_background=False, to_onehot_y=True, softmax=True)(output, y[:, None])
    assert task.loss(output, y).item() == pytest.approx(
        (dice + torch.nn.functional.cross_entropy(output, y)).item()
    )
    y[:, :2] = -1
    task.loss(output, y).backward()
    assert not output.grad[:, :, :2].any() and output.grad[:, :, 2:].all()


def guarded(task, sites):
    seats = Seats(Federation(), 5, "the scores")
    found = joint.guarded(task, seats, [own.y for own in sites], sites, [0] * len(sites))
    return found.tally, found.notes


def test_one_images_dice_is_read_from_the_totals_only_without_the_rule(monkeypatch):
    def read():
        sites = []
        for seed, classes in enumerate([(1,), (1,), (1,)]):
            y = torch.from_numpy(np.stack([m for _, m in imaging.shapes(9, (8, 8), classes, seed)]))
            y[0] *= 1 + (seed == 1)  # the one patient with a second class
            sites.append(
                task.condensed(one_hot(y[:, None].long(), 3) + torch.randn(9, 3, 8, 8), y.long())
            )
        total = guarded(task, sites)[0]
        guesses = [total["dice"][1], total["marks"] - total["dice"][0]]
        return any(abs(guess - sites[1].output[0, 2]) < 1e-3 for guess in guesses)

    task = tasks.for_data(Dataset(torch.zeros(2, 1, 3, 3), torch.arange(3).expand(2, 3, 3)), 3)
    assert not read()
    monkeypatch.setattr(Seats, "are_thin", lambda _, counts: counts < 0)
    assert read()


def test_the_rank_of_a_rare_labels_one_row_is_read_only_without_the_rule(monkeypatch):
    def read():
        sites = [
            Scored(torch.randn(200, 2), (torch.rand(200, 2) < torch.tensor([0.4, 0])).float())
            for _ in range(3)
        ]
        sites[1].y[0, 1] = 1
        total, notes = guarded(task, sites)
        rank = sum((own.output[:, 1] < sites[1].output[0, 1]).sum() for own in sites)
        assert task.scores(total, None)["label_auc"]["0"]
        return total["labels"][1, 1] == 1 and abs(total["rank_sums"][1] - rank) < 9 and not notes

    task = tasks.for_data(Dataset(torch.zeros(2, 1), torch.eye(2)), 2)
    assert not read()
    monkeypatch.setattr(Seats, "are_thin", lambda _, counts: counts < 0)
    assert read()


@pytest.mark.parametrize(("by_site", "margin"), [(False, 1e-9), (True, 0.004)])
def test_each_labels_auc_is_scikit_learns(by_site, margin, cli):
    tables = []
    for seed, site in enumerate("abc"):
        labels = imaging.write_labelled(f"set/{site}", 150, seed, size=2)
        table = pd.DataFrame(labels.values(), columns=NAMES, dtype=float).assign(file=list(labels))
        table.loc[:9, "mass"] = np.nan
        table.to_csv(f"set/{site}/labels.csv", index=False)
        tables.append(table.assign(file=f"set/{site}/" + table.file))
    (table := pd.concat(tables)).to_csv("labels.csv", index=False)
    words = ["data=image_folder", "data.path=set", "data.labels=labels.csv", "data.size=2"]
    words.append("data.target=[cyst,edema, mass]")
    result = cli(*words, "data.test_fraction=0", f"data.by_site={by_site}", "agents=3", "steps=60")
    chances = predict(cli.folder, table.file, probabilities=True)
    known = {name: table[name].notna().values for name in NAMES}
    expected = [metrics.roc_auc_score(table[n][known[n]], chances[n][known[n]]) for n in NAMES]
    assert list(result["label_auc"].values()) == pytest.approx(expected, abs=margin)
    assert 0.7 < result["auc"] == pytest.approx(np.mean(expected), abs=margin)
    said = predict(cli.folder, table.file)
    assert said == [list(chances.columns[row]) for row in chances.values > 0.5]


def write_patients(count=900, shift=-1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, 3))
    frame = pd.DataFrame(x, columns=list("abc"))
    frame["y"] = (x @ [1.5, -1, 0] + shift + rng.logistic(size=count) > 0).astype(int)
    frame.to_csv("rows.csv", index=False), Path("sites").mkdir()
    for i in range(3):
        frame[i::3].to_csv(f"sites/{i}.csv", index=False)
    return frame


LINEAR = ["data=table", "data.target=y", "model=linear", "data.test_fraction=0", "agents=3"]


@pytest.mark.parametrize("path", ["rows.csv", "sites"])
def test_calibration_is_scikit_learns_within_the_bins(path, cli, pictures):
    frame = write_patients()
    result = cli(*LINEAR, f"data.path={path}", "weight_decay=0.1")
    chances = predict(cli.folder, frame, probabilities=True)["1"].values
    assert result["brier"] == pytest.approx(metrics.brier_score_loss(frame.y, chances), abs=2e-5)
    assert result["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(frame.y, chances > 0.5)
    )
    curve = result["calibration"]
    if path == "rows.csv":
        observed, predicted = calibration.calibration_curve(frame.y, chances, n_bins=10)
    else:
        bins = np.split(np.argsort(chances), np.cumsum(curve["rows"])[:-1])
        observed, predicted = (
            [each[rows].mean() for rows in bins] for each in (frame.y.values, chances)
        )
        assert len(bins) >= 9
    assert curve["observed"] == pytest.approx(observed)
    assert curve["predicted"] == pytest.approx(predicted, abs=2e-4)
    off = np.average(np.abs(np.subtract(observed, predicted)), weights=curve["rows"])
    assert 0.03 < result["calibration_error"] == pytest.approx(off, abs=1e-4)
    assert "results/calibration" in pictures_in(cli.folder)
    assert result["auc_interval"][0] < result["auc"] < result["auc_interval"][1]


@pytest.mark.parametrize(
    ("negative", "positive", "gap"), [(200, 200, 1), (300, 15, 1.5), (20, 20, 3)]
)
def test_the_aucs_interval_covers_the_truth(negative, positive, gap):
    rng, truth = np.random.default_rng(0), torch.special.ndtr(torch.tensor(gap / 2**0.5)).item()
    y = np.repeat([0, 1], [negative, positive])
    areas = [
        ranks.area_of_counts(ranks.ranked(rng.normal(size=len(y)) + gap * y, y))
        for _ in range(1000)
    ]
    low, high = np.array([ranks.interval(area, negative, positive) for area in areas]).T
    assert 0.935 < np.mean((low < truth) & (truth < high)) < 0.99


@pytest.mark.parametrize(
    ("path", "weights"), [("rows.csv", "balanced"), ("sites", "balanced"), ("rows.csv", "[1,4]")]
)
def test_class_weights_give_scikit_learns_model(path, weights, cli):
    frame = write_patients(300, -2.5)
    words = [*LINEAR, f"data.path={path}", "weight_decay=0", "algorithm=summed", "lr=auto"]
    cli(*words, f"class_weight={weights}", "steps=400")
    given = weights if weights == "balanced" else dict(enumerate(json.loads(weights)))
    theirs = linear_model.LogisticRegression(C=1e9, class_weight=given, tol=1e-9)
    expected = theirs.fit(frame[list("abc")], frame.y).predict_proba(frame[list("abc")])
    assert predict(cli.folder, frame, probabilities=True).values == pytest.approx(
        expected, abs=2e-3
    )
    assert "balanced accuracy" in cli.out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["class_weight=[1,2]"], "a weight for each of 0, 1, 2"),
        (["class_weight=balanced", "privacy.epsilon=3"], "does not cover"),
        (["class_weight=balanced", "data=elastic_net"], "tasks with classes"),
        (
            ["class_weight=balanced", "data=ionosphere", "algorithm=newton", "lr=null"],
            "cannot take class_weight",
        ),
        (["augment=[flop]"], "did you mean 'flip'"),
        (["augment=flip", "data=ionosphere"], "needs images"),
        (["model=unet"], "this data needs [10]"),
    ],
)
def test_a_mistake_is_named(words, cause, cli):
    assert cause in cli.refusal(*words)


def test_balanced_accuracy_is_scikit_learns_for_many_classes():
    y, output = torch.randint(50, (900,)), torch.randn(900, 50)
    task = tasks.for_data(Dataset(output, y), 50)
    tally = task.whole_tally(task.spread(y), [Scored(output, y)], True)
    expected = metrics.balanced_accuracy_score(y, output.argmax(1))
    assert task.scores(tally, tally["train"])["balanced_accuracy"] == pytest.approx(expected)


def test_tensors_may_have_masks_or_several_labels_too(cli):
    for name, score in (("with_masks", "dice"), ("with_labels", "auc")):
        model = ["model=unet", "model.widths=[8,8]"] * (score == "dice")
        result = cli(
            f"data._target_=test_scores.{name}",
            *model,
            "agents=2",
            "steps=40",
            "class_weight=balanced",
        )
        assert result[score] > 0.6 and trainer.model(cli.folder)


def with_masks(**_):
    x, y = map(np.stack, zip(*imaging.shapes(20), strict=True))
    return Dataset(x[:, None] / 60, y)


def with_labels(**_):
    x = torch.randn(99, 3, generator=torch.Generator().manual_seed(0))
    return Dataset(x, x > 0.5, classes=NAMES)
