"""Rows that are read as they are needed: the same run as from memory, whoever reads them."""

import json
import multiprocessing
import os
import random
import shutil
from pathlib import Path

import imaging
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import trainer
from problems import close
from sites import Group
from test_trainer import run_of
from torch.utils.data import TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder

from decentral_torch.training import Dataset, load_model, predict
from decentral_torch.training.data import pool
from decentral_torch.training.data.augment import Augment
from decentral_torch.training.data.image_files import Decoder

FOLDER = ["data=image_folder", "data.path=set", "data.size=8", "agents=3", "batch_size=4"]
CHANGES = ["flip", "vflip", "turn", "crop", "rotate", "zoom", "contrast", "noise"]


@pytest.fixture
def images(cli):
    imaging.write_classes("set", 300)


@pytest.mark.parametrize("more", [[], ["augment=[flip,crop,noise]", "model.dropout=0.2"]])
def test_disk_and_workers_and_resuming_change_no_bit(more, images, cli):
    words = [*FOLDER, *more, "schedule=constant", "eval_every=3"]
    held = cli(*words, "steps=6", folder="held")
    cli(*words, "steps=3", "data.in_memory=false", "workers=2", folder="disk")
    assert "stay on disk" in cli.out
    read = cli(*words, "steps=6", "data.in_memory=false", "workers=0", "resume=disk", folder="disk")
    close(trainer.model("disk"), trainer.model("held"), 0)
    assert read["accuracy"] == held["accuracy"]
    assert not multiprocessing.active_children()
    next(Path("set/no").iterdir()).unlink()
    assert "the data is" in cli.refusal(*words, "steps=9", "resume=disk")


def test_a_step_reads_only_its_batch_and_nothing_is_kept(images, monkeypatch):
    run = run_of(*FOLDER, "data.in_memory=false", "workers=0")
    read, decode = [], Decoder.__call__
    monkeypatch.setattr(Decoder, "__call__", lambda *each: read.append(each) or decode(*each))
    run.advance(), run.advance()
    assert len(read) == 2 * 3 * 4 and run.batches.rows.x.reader.held is None


@pytest.mark.parametrize("private", [[], ["privacy.epsilon=8", "privacy.seed=0"]])
def test_a_set_too_large_to_hold_gives_the_same_model(private, images, cli, monkeypatch):
    Path("book.yaml").write_text("columns: {class: ['no', 'yes']}")
    words = [*FOLDER, "steps=3", "data.codebook=book.yaml", *private]
    cli(*words, folder="held")
    monkeypatch.setattr("decentral_torch.training.data.image_sets._AS_DECODED", 1000)
    cli(*words, folder="disk")
    assert "stay on disk" in cli.out
    close(trainer.model("disk"), trainer.model("held"), 1e-5)


def test_a_file_that_is_lost_is_named_and_a_disk_that_is_lost_stops_the_run(images, caplog):
    run = run_of(*FOLDER[:-1], "batch_size=full", "data.in_memory=false", "workers=0")
    caplog.set_level("WARNING", "decentral_torch")
    (file := Path(run.batches.rows.x.reader.files[run.batches.rows.x.numbers[0]])).unlink()
    run.advance()
    assert file.name in caplog.text and "no longer be read" in run.problem.warnings[0]
    shutil.rmtree("set")
    with pytest.raises(OSError, match="put them back"):
        run.advance()


def dies(common, argument):
    return argument if os.getpid() == common else os._exit(1)


def test_the_rows_of_a_worker_that_died_are_read_here():
    assert list(pool.Pool(os.getpid(), 2).map(dies, range(9))) == list(range(9))


@pytest.mark.parametrize("shape", [(12, 12), (12, 12, 8)])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_moves_the_mask_with_its_image_and_no_row_by_another(name, shape):
    masks = torch.from_numpy(np.stack([mask for _, mask in imaging.shapes(20, shape)])).short()
    x = masks[:, None].float()
    changed, moved = Augment([name])(x, masks, 1)
    assert not torch.equal(changed, x) and set(moved.unique().tolist()) == {0, 1, 2}
    assert (changed[:, 0].round() == moved).double().mean() > 0.88
    assert torch.equal(
        Augment([name])(x * (torch.arange(20) == 0).view(-1, *[1] * (x.ndim - 1)), None, 1)[0][0],
        changed[0],
    )


def test_a_rotation_keeps_a_disc_round_in_an_image_that_is_not_square():
    rows, columns = torch.meshgrid(torch.arange(40) - 19.5, torch.arange(120) - 59.5, indexing="ij")
    disc = (rows**2 + columns**2 < 15**2).float().expand(9, 1, -1, -1)
    assert (Augment(["rotate"])(disc, None, 0)[0] - disc).abs().sum() < 0.04 * disc.sum()


class Jittered(torch.utils.data.Dataset):
    """It draws from all three global generators."""

    def __init__(self, count=300, broken=()):
        self.x = torch.randn(count, 5, generator=torch.Generator().manual_seed(count))
        self.broken = broken

    def __len__(self):
        return len(self.x)

    def __getitem__(self, i):
        if i in self.broken:
            raise OSError("a truncated file")
        noise = torch.randn(5) + np.random.rand() + random.random() - 1
        return self.x[i] + noise / 9, int(self.x[i, 0] > 0)


def jittered(**_):
    return Dataset.from_torch(Jittered(broken=[7]), Jittered(30), Jittered(50), ["low", "high"])


def test_a_users_dataset_trains_repeatably_and_its_bad_row_is_named(cli):
    words = ["data._target_=test_from_disk.jittered", "agents=3", "schedule=constant"]
    result = cli(*words, "steps=40", "workers=2", folder="whole")
    assert "train[7] (a truncated file)" in cli.out
    assert result["accuracy"] > 0.85 and sum(result["class_counts"].values()) == 299
    cli(*words, "steps=15", "workers=0", folder="parts")
    cli(*words, "steps=40", "workers=1", "resume=parts", folder="parts")
    close(trainer.model("parts"), trainer.model("whole"), 0)
    right = np.array(predict("whole", Jittered(50))) == np.where(
        Jittered(50).x[:, 0] > 0, "high", "low"
    )
    assert right.mean() > 0.8


def of_torchvision(**_):
    return Dataset.from_torch(ImageFolder("set", transforms.ToTensor()))


def test_a_step_on_it_is_plain_torchs(images, cli):
    words = ["data._target_=test_from_disk.of_torchvision", "agents=3", "algorithm=summed"]
    words += ["batch_size=full", "schedule=constant", "optimizer.momentum=0", "steps=1"]
    cli(*words, "lr=0", folder="start"), cli(*words, "lr=0.5")
    x, y = next(iter(torch.utils.data.DataLoader(ImageFolder("set", transforms.ToTensor()), 300)))
    model = load_model("start")
    F.binary_cross_entropy_with_logits(model(x)[:, 0], y.float()).backward()
    torch.optim.SGD(model.parameters(), 0.5).step()
    close(trainer.model(cli.folder), dict(model.state_dict()), 1e-6)
    assert json.loads((cli.folder / "encoding.json").read_text())["classes"] == ["no", "yes"]


def with_monai(**_):
    from monai import data
    from monai import transforms as t

    keys = ["image", "label"]
    rows = [{"image": x[None] / 99, "label": y[None], "name": "a"} for x, y in imaging.shapes(12)]
    typed = t.EnsureTyped(keys, dtype=torch.float32)
    cropped = t.Compose([typed, t.RandSpatialCropd(keys, 8), t.RandFlipd(keys, 0.5)])
    return Dataset.from_torch(data.Dataset(rows[3:], cropped), test=data.Dataset(rows[:3], typed))


def test_monais_dicts_train_on_crops_and_are_scored_whole(cli):
    words = ["data._target_=test_from_disk.with_monai", "model=unet", "model.widths=[4,8]"]
    words += ["agents=2", "steps=2"]
    assert 0 < cli(*words, folder="one")["dice"] == cli(*words, "workers=0")["dice"]
    close(trainer.model(cli.folder), trainer.model("one"), 0)
    assert "cannot be repeated" not in cli.out


class Pooling(torch.nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.words = torch.nn.EmbeddingBag(9, outputs, padding_idx=0)

    def forward(self, x):
        return self.words(x)


def padded(items):
    x, y = zip(*items, strict=True)
    return torch.nn.utils.rnn.pad_sequence(x, batch_first=True), torch.tensor(y)


def sequences(**_):
    rows = [(torch.full([2 + i % 7], 1 + i % 3), i % 3) for i in range(60)]
    return Dataset.from_torch(rows, collate_fn=padded)


@pytest.mark.parametrize("more", [["lr=1"], ["privacy.epsilon=50", "privacy.seed=0", "lr=9"]])
def test_a_collate_fn_may_pad_rows_of_unlike_length(more, cli):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/own.yaml").write_text("_target_: test_from_disk.Pooling")
    words = ["--config-dir=mine", "model=own", "data._target_=test_from_disk.sequences"]
    assert cli(*words, "agents=2", "steps=20", "batch_size=4", *more)["accuracy"] == 1


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (torch.utils.data.DataLoader(Jittered()), "not a loader"),
        ([(torch.zeros(2), 0), (torch.zeros(3), 1)], r"train\[1\] has shape \[3\]"),
        ([(torch.zeros(2), "cat")], "must collate to"),
        ([{"x": torch.zeros(2)}], "got the keys x"),
        (Jittered(9, range(8)), "most of the dataset's rows cannot be read"),
        (TensorDataset(torch.zeros(4, 2), torch.rand(4, 3)), "each 0 or 1"),
        (TensorDataset(torch.zeros(4, 1, 5, 5), torch.rand(4, 5, 5)), "fractions"),
        (TensorDataset(torch.zeros(4, 1, 5, 5), torch.ones(4, 5, 5) * 255), "hold 255"),
        (TensorDataset(torch.zeros(4, 1, 5, 5), torch.ones(4, 6, 6)), "is no class"),
    ],
)
def test_a_dataset_that_cannot_serve_is_refused(rows, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Dataset.from_torch(rows)


def test_labels_that_change_and_draws_that_cannot_be_seeded_are_noticed(caplog):
    class Drawn(Jittered):
        def __getitem__(self, i):
            return self.x[i], int(torch.randint(2, ()))

    class Unseeded(Jittered):
        def __getitem__(self, i):
            return self.x[i] + np.random.default_rng().random(), i % 2

    with pytest.raises(ValueError, match="labels differ"):
        Dataset.from_torch(Drawn()).rows(slice(None))
    assert len({Dataset.from_torch(Unseeded(9)).fingerprint() for _ in range(2)}) == 1
    assert "cannot be repeated" in caplog.text


def test_sites_read_from_disk_past_a_bad_file_and_give_the_rehearsals_model(cli, tmp_path):
    for seed, site in enumerate("abc"):
        imaging.write_masks(f"scans/{site}", 16, classes=(1, 2) if seed else (1,), seed=seed)
    Path("scans/b/images/003.png").write_text("torn")
    words = ["data=segmentation", "model.widths=[4,8]", "steps=4", "batch_size=3", "workers=1"]
    words += ["augment=[flip,crop]", "data.in_memory=false", "dtype=float64"]
    with Group(tmp_path, "abc", *words, "data.path=../scans/{site}") as group:
        group.start_all()
        rehearsal = cli(*words, "data.path=scans")
        assert group.finish() == [0] * 3
    assert "003.png" in group.output("b") and "003.png" not in group.output("a")
    close(trainer.model("c/run"), trainer.model(cli.folder), 1e-9)
    found = trainer.summary(Path("c/run"))
    assert found["dice"] == pytest.approx(rehearsal["dice"]) and list(found["sites"]) == ["c"]
