"""Pretrained and fixed image features, and layers that their user has frozen."""

import copy
import math
import shutil
import sys
from pathlib import Path

import imaging
import numpy as np
import pytest
import timm
import torch
import trainer
from PIL import Image
from scipy import ndimage
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from test_trainer import run_of
from torch import nn

from decentral_torch.training import Dataset, load_model, predict
from decentral_torch.training.backbones import scattering
from decentral_torch.training.backbones.fixed import FixedFeatures

TIMM = ["data=image_folder", "data.path=set", "data.size=64", "model=timm", "model.name=backbone"]
TIMM += ["agents=2", "data.test_fraction=0"]


@pytest.fixture
def files(cli, tmp_path):
    imaging.write_classes("set", 40, size=64), imaging.write_backbone(tmp_path)
    return sorted(Path("set").glob("*/*"))


def as_timm_takes_them(files, network):
    config = timm.data.resolve_model_data_config(network) | {
        "input_size": (3, 64, 64),
        "crop_pct": 1,
    }
    return torch.stack(
        [timm.data.create_transform(**config)(Image.open(f).convert("RGB")) for f in files]
    )


def test_a_frozen_base_gives_scikit_learns_fit_on_timms_own_features(files, cli):
    words = ["model.frozen=true", "algorithm=summed", "batch_size=full", "optimizer=adam"]
    cli(*TIMM, *words, "lr=0.1", "schedule=cosine", "steps=1000", "eval_every=999")
    network = timm.create_model("local-dir:backbone", pretrained=True, num_classes=0).eval()
    features = network(as_timm_takes_them(files, network)).detach().double().numpy()
    labels = [file.parent.name for file in files]
    theirs = LogisticRegression(tol=1e-9, solver="newton-cg").fit(features, labels)
    ours = copy.copy(theirs)
    ours.coef_, ours.intercept_ = (w.double().numpy() for w in trainer.model(cli.folder).values())
    found = predict(cli.folder, files, probabilities=True).values
    assert found == pytest.approx(ours.predict_proba(features), abs=1e-4)

    def objective(fit):  # which is nearly flat along the intercept, so the weights may differ
        loss = log_loss(labels, fit.predict_proba(features), normalize=False)
        return loss + np.square(fit.coef_).sum() / 2

    assert objective(theirs) <= objective(ours) < 1.02 * objective(theirs)
    assert list(trainer.model(cli.folder)) == ["head.weight", "head.bias"]
    shutil.rmtree("backbone"), imaging.write_backbone(".", seed=1)
    with pytest.raises(ValueError, match="are not those"):
        load_model(cli.folder)


@pytest.mark.parametrize(("augment", "rows"), [("[]", 0), ("[flip]", 3 * 2 * 4)])
def test_features_are_computed_once_unless_the_rows_change(augment, rows, files, monkeypatch):
    seen, features = [], FixedFeatures.features
    monkeypatch.setattr(
        FixedFeatures, "features", lambda m, x: seen.append(len(x)) or features(m, x)
    )
    monkeypatch.setattr("decentral_torch.training.setup.feed._MOST_FEATURES", 0)
    run = run_of(*TIMM, "model.frozen=true", "batch_size=4", f"augment={augment}")
    seen.clear(), run.advance(), run.advance(), run.advance()
    assert sum(seen) == rows
    assert copy.deepcopy(run.replicas[1])._base is run.replicas[0]._base


@pytest.mark.parametrize("private", [[], ["privacy.epsilon=3", "data.codebook=book.yaml"]])
def test_a_whole_network_trains_with_its_own_statistics_and_opens_without_its_base(
    private, files, cli
):
    Path("book.yaml").write_text("columns: {class: ['no', 'yes']}")
    cli(*TIMM, "steps=2", "eval_every=1", "batch_size=2", *private)
    before = timm.create_model("local-dir:backbone", pretrained=True).state_dict()
    after = {
        name.removeprefix("network."): each for name, each in trainer.model(cli.folder).items()
    }
    assert torch.equal(before["bn1.running_mean"], after["bn1.running_mean"])
    assert 0 < (before["conv1.0.weight"] - after["conv1.0.weight"]).abs().max() < 0.1
    Path("backbone/model.safetensors").unlink()
    network = timm.create_model("test_resnet", num_classes=1).eval()
    network.load_state_dict(after)
    expected = network(as_timm_takes_them(files, network)).sigmoid()[:, 0].detach()
    assert predict(cli.folder, "set", probabilities=True)["yes"].values == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model=timm", "model.name=resnet_19"], "resnet_19 is no folder or Hugging Face name"),
        (["model=timm", "data=ionosphere", "lr=1"], "needs grey or colour images"),
        (["model=scattering", "data=ionosphere", "lr=1"], "needs images"),
    ],
)
def test_a_mistake_is_named(words, cause, cli):
    assert cause in cli.refusal(*words)


def test_the_extra_and_a_file_that_cannot_be_read_are_named(files, cli, monkeypatch):
    cli(*TIMM[:3], "steps=1")
    with pytest.raises(ValueError, match=r"cannot answer for gone\.png"):
        predict(cli.folder, [files[0], "gone.png"])
    monkeypatch.setitem(sys.modules, "timm", None)
    assert "install the extra `imaging`" in cli.refusal(*TIMM)


def test_scattering_is_the_wavelets_moduli_by_plain_convolutions():
    image = ndimage.gaussian_filter(np.random.default_rng(0).random((20, 24)), 0.7)
    padded = np.pad(image, 4, "reflect")

    def convolved(values, kernel):
        shifts = np.ndindex(values.shape)
        return sum(kernel[shift] * np.roll(values, shift, (0, 1)) for shift in shifts)

    def moduli(values, scale, angle):
        wavelet = scattering.morlet(padded.shape, scale, math.pi * angle / 8).numpy()
        assert abs(wavelet.sum()) < 1e-12
        return np.abs(convolved(values, wavelet))

    expected = {0: padded, 1 + 3: moduli(padded, 1, 3), 9 + 5: moduli(padded, 2, 5)}
    expected[17 + 8 * 3 + 5] = moduli(expected[4], 2, 5)
    found = scattering.Scattering(image.shape)(torch.tensor(image)[None, None].float())[0]
    assert found.shape == (81, 5, 6)
    for channel, values in expected.items():
        mean = ndimage.gaussian_filter(values, 1.6, mode="wrap")[4:-4:4, 4:-4:4]
        assert found[channel].numpy() == pytest.approx(mean, abs=0.05 * mean.max())


def test_scattering_learns_digits_also_under_privacy(cli):
    words = ["model=scattering", "agents=4", "partition=sorted", "steps=60"]
    assert cli(*words)["accuracy"] > 0.85
    assert cli(*words, "privacy.epsilon=8", "privacy.seed=0")["accuracy"] > 0.7


def partly_frozen(whole, **_):
    frozen = nn.BatchNorm1d(64).requires_grad_(False).eval()
    model = nn.Sequential(nn.Flatten(), frozen, nn.Linear(64, 10), nn.BatchNorm1d(10))
    return model.eval() if whole else model


@pytest.mark.parametrize("more", [["algorithm=nids"], ["algorithm=fedavg"], ["+model.whole=true"]])
def test_a_layer_that_was_put_in_eval_stays_there_and_the_others_train(more, cli):
    words = ["model._target_=test_backbones.partly_frozen", "++model.whole=false", "agents=3"]
    cli(*words, *(word.replace("+", "++") for word in more), "steps=6", "eval_every=2")
    state = trainer.model(cli.folder)
    assert not state["1.running_mean"].any() and state["3.running_mean"].all()


def normalised(**_):
    return nn.Sequential(nn.BatchNorm1d(1, momentum=1.0), nn.Linear(1, 1))


def unequal(**_):
    x = torch.arange(230.0)[:, None] / 50 + torch.arange(230)[:, None] % 2
    return Dataset(x, torch.arange(230) % 2)


def by_size(data, **_):
    return np.split(np.arange(230), [200, 220])


@pytest.mark.parametrize(
    "more", [["algorithm=summed"], ["algorithm=fedavg"], ["algorithm=fedavg", "participation=0.34"]]
)
def test_batchnorms_statistics_are_weighed_by_rows(more, cli):
    targets = {"model": "normalised", "data": "unequal", "partition": "by_size"}
    words = [f"{group}._target_=test_backbones.{name}" for group, name in targets.items()]
    cli(*words, "agents=3", "batch_size=full", "steps=1", *more)
    x = unequal().x
    means = [x[rows].mean() for rows in by_size(None)] if more[1:] else [x.mean()]
    assert min(abs(trainer.model(cli.folder)["0.running_mean"] - mean) for mean in means) < 1e-5


def loading(**_):
    layer = nn.Linear(64, 10)
    layer.load_state_dict(
        {"weight": torch.zeros(10, 64, device="cpu"), "bias": torch.zeros(10, device="cpu")}
    )
    return nn.Sequential(nn.Flatten(), layer)


def test_loading_weights_gives_no_warning_and_a_sweeps_key_gets_its_remedy(cli, recwarn):
    cli("model._target_=test_backbones.loading", "steps=1")
    assert not [each for each in recwarn if "no-op" in str(each.message)]
    words = ["--multirun", "algorithm=fedavg,fedprox", "steps=1", "agents=2"]
    assert "write ++algorithm.mu=" in cli.refusal(*words, "algorithm.mu=0.1")
    assert cli.status(*words, "++algorithm.mu=0.1") == 0
