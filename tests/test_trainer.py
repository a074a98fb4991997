from pathlib import Path

import imaging
import numpy as np
import pytest
import torch
import trainer
from PIL import Image
from sklearn.linear_model import ElasticNet
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from trainer import ROOT

from benchmarks import paper
from benchmarks.runs import run_of
from decentral_torch import Topology
from decentral_torch.training import Dataset, load_model, partitions
from decentral_torch.training.data import bundled, images, vision
from decentral_torch.training.reporting import pictures as drawing

CONFIGS = ROOT / "configs"
CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in CONFIGS.glob("*/*.yaml"))
ELSEWHERE = ("backend=sites", "model=resnet18", "data=text", "model=pretrained", "tuned=")
TABLE = ["data=table", f"data.path={ROOT}/examples/patients.csv", "data.target=readmitted"]


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def test_the_default_run(cli, pictures):
    result = cli("topology=ring")
    assert result["accuracy"] >= 0.95
    assert result["worst_agent_accuracy"] >= 0.95
    assert (result["steps"], result["rounds"]) == (1500, 1500)
    assert result["bytes"] == 1500 * 32 * 4 * sum(
        t.numel() for t in trainer.model(cli.folder).values()
    )
    assert f"--logdir {cli.folder}" in cli.out
    assert "1500/1500" in cli.err
    log = events(cli.folder)
    assert {
        *("loss/train", "accuracy/average_model", "accuracy/worst_agent", "model/consensus_error"),
        *(
            "model/sparsity",
            "model/learning_rate",
            "traffic/rounds",
            "traffic/bytes",
            "final/accuracy",
        ),
    } <= set(log.Tags()["scalars"])
    assert set(log.Tags()["images"]) == {"setup/graph", "setup/labels", "results/confusion"}
    assert log.PluginTagToContent("hparams")
    assert log.Scalars("accuracy/average_model")[-1].value == pytest.approx(result["accuracy"])


# These two have tests of their own.
@pytest.mark.parametrize("choice", [each for each in CHOICES if not each.startswith(ELSEWHERE)])
def test_every_config_runs(choice, cli, tmp_path, monkeypatch):
    files, more = tmp_path / "files", ["agents=4"]
    if choice in ("data=mnist", "data=fashion_mnist", "experiment=fashion_sorted"):
        trainer.write_idx(files)
    elif choice in ("data=segmentation", "model=unet"):
        imaging.write_masks(files), more.append("data=segmentation")
    elif choice == "model=timm":
        trainer.write_images(files), more.extend(["data=image_folder", "data.size=32"])
        more.append(f"model.name={imaging.write_backbone(tmp_path)}")
    elif choice == "model=tanh_cnn":
        trainer.write_images(files), more.append("data=image_folder")
    elif choice == "data=cifar10":
        trainer.write_cifar(files, monkeypatch)
    elif choice == "data=image_folder":
        trainer.write_images(files)
    more += [f"data.path={files}"] * files.exists() + {
        "data=table": TABLE[1:],
        "partition=column": [*TABLE, "partition.column=hospital"],
        "topology=file": [f"topology.path={ROOT}/examples/links.csv"],
        "topology=directed_ring": ["algorithm=push_sum"],
        "backend=gloo": ["backend.processes=1"],
        "algorithm=newton": [*TABLE, "model=linear"],
        "experiment=inference": TABLE[1:],
    }.get(choice, [])
    result = cli(choice, "steps=3", *(more if "paper" not in choice else []))
    assert result["steps"] == 3
    assert 0 < result["loss"] < 100
    assert (result["rounds"] > 0) == (choice not in ("algorithm=centralized", "algorithm=local"))


def test_a_sweep_runs_each_job_in_its_own_folder(cli):
    assert (
        cli.status("--multirun", "algorithm=nids,diging", "steps=2", "hydra.sweep.dir=sweep") == 0
    )
    assert [trainer.summary(Path(f"sweep/{i}"))["rounds"] for i in (0, 1)] == [2, 4]


def test_a_sweep_goes_on_after_a_job_fails(cli):
    assert cli.status("--multirun", "lr=-1,0.1", "steps=2", "hydra.sweep.dir=sweep") == 2
    assert trainer.summary(Path("sweep/1"))["lr"] == 0.1


def test_help_explains_every_plain_key(cli):
    assert cli.status("--help") == 0
    config = run_of().settings.config
    del config["usual_steps"], config["usual_size"]  # which only other keys read
    for key, value in config.items():
        assert (f"{key}: " if isinstance(value, dict) else f"  {key} ") in cli.out


def test_resnet_learns_and_its_saved_model_scores_as_reported(cli):
    import torchvision

    result = cli("model=resnet18", "agents=2", "steps=24", "lr=0.02", "eval_every=100")
    fresh, data = torchvision.models.resnet18(num_classes=10).eval(), bundled.digits()
    fresh.load_state_dict(trainer.model(cli.folder))
    right = fresh(data.x_test.expand(-1, 3, -1, -1)).argmax(1) == data.y_test
    assert result["accuracy"] == pytest.approx(right.double().mean().item())
    assert result["accuracy"] > 0.5
    assert torch.equal(load_model(cli.folder)(data.x_test).argmax(1) == data.y_test, right)


def normalised(shape, outputs):
    nn = torch.nn
    return nn.Sequential(
        nn.Flatten(), nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, outputs)
    )


def test_averaged_batch_norm_statistics_evaluate_well(cli):
    result = cli(
        "model=cnn", "model._target_=test_trainer.normalised", "agents=8", "steps=300", "lr=0.02"
    )
    assert result["accuracy"] > 0.95
    assert result["accuracy"] > result["mean_agent_accuracy"]


def test_auto_reaches_scikit_learns_solution_within_its_bound(cli):
    result = cli(
        "data=elastic_net",
        "model=linear",
        "prox=l1",
        "prox.strength=1",
        "lr=auto",
        "rounds=auto",
        "steps=600",
    )
    data = bundled.elastic_net(16, 0, 20, 40, 0.8, 20)
    # The paper's objective, divided by 40, is scikit-learn's.
    fit = ElasticNet(41 / 40, l1_ratio=1 / 41, fit_intercept=False, tol=1e-15, max_iter=10**5)
    expected = fit.fit(data.x.numpy(), data.y.numpy()).coef_
    np.testing.assert_allclose(trainer.model(cli.folder)["weight"][0], expected, atol=1e-9)
    assert result["distance"] < 1e-8
    assert "lr=auto chose" in cli.out
    assert "rounds=auto chose" in cli.out
    curves = [
        events(cli.folder).Scalars(f"distance/{tag}") for tag in ("to_solution", "certified_bound")
    ]
    assert len(curves[0]) == 20
    assert all(distance.value <= bound.value for distance, bound in zip(*curves, strict=True))


def test_auto_promises_nothing_for_a_network(cli):
    assert cli("lr=auto", "rounds=auto", "agents=4", "steps=300")["accuracy"] > 0.85
    assert "No guarantee holds" in cli.out


@pytest.mark.slow
def test_the_papers_ranking_and_tuned_rounds():
    base = "experiment=paper_ranking"
    counts = [
        paper.iterations(base, f"algorithm={name}") for name in ("nids", "next", "extra", "diging")
    ]
    assert counts == sorted(counts)
    assert counts[0] == pytest.approx(len(paper.pooled_distances(base)), rel=0.05)
    base = "experiment=paper_rounds"
    tuned = paper.iterations(base)
    assert tuned == pytest.approx(len(paper.pooled_distances(base)), rel=0.1)
    assert tuned < paper.iterations(base, "rounds=1", "chebyshev=false") * 0.8


def test_the_first_step_follows_the_pooled_gradient_on_unequal_shards():
    common = ("batch_size=full", "dtype=float64", "steps=1")
    runs = [run_of(*common), run_of(*common, "algorithm=centralized")]
    for run in runs:
        run.advance()
    torch.testing.assert_close(*(run.optimizer.average_model().state_dict() for run in runs))


def test_batches_hold_an_agents_own_rows_about_equally_often():
    run = run_of("partition=sorted", "agents=10", "batch_size=16")
    labels = torch.stack([run.batches.at(step)[1] for step in range(90)], dim=1).flatten(1)
    for agent, mine in enumerate(labels):
        own = run.problem.label_counts[agent]
        np.testing.assert_allclose(
            mine.bincount(minlength=10) / len(mine), own / own.sum(), atol=0.005
        )


@pytest.mark.parametrize("alpha", [1e-9, 0.05, 100])
@pytest.mark.parametrize("agents", [1, 7, 59, 60])
def test_dirichlet_uses_each_row_once_and_leaves_nobody_empty(agents, alpha):
    data = Dataset(torch.zeros(60, 1), torch.arange(60) % 3)
    for seed in range(5):
        shards = partitions.dirichlet(data, agents, seed, alpha)
        assert len(shards) == agents
        assert all(map(len, shards))
        assert sorted(np.concatenate(shards)) == list(range(60))


def test_the_default_partition_is_unlike():
    def skew(*overrides):
        counts = run_of(*overrides).problem.label_counts
        return (counts.max(1) / counts.sum(1)).mean()

    assert skew("partition=iid") < 0.2 < 0.35 < skew() < skew("partition=sorted")


def pixels(data):
    """The grey levels, by way of the scaling that is saved with the model."""
    assert (data.x.mean().item(), data.x.std().item()) == pytest.approx((0, 1), abs=0.01)
    saved = data.details.encoding["pixels"]
    return 255 * (data.x[:, 0] * saved["scale"][0] + saved["mean"][0])


def test_idx_files_are_read_in_place(tmp_path):
    written = trainer.write_idx(tmp_path / "MNIST/raw")
    np.testing.assert_allclose(pixels(vision.mnist(str(tmp_path), False)), written, atol=1e-4)
    next(tmp_path.rglob("train-images*")).write_bytes(b"\x1f\x8bcut")
    with pytest.raises(ValueError, match=r"train-images.*damaged"):
        vision.mnist(str(tmp_path), False)


def test_an_image_folder_with_mixed_and_stray_files(tmp_path):
    trainer.write_images(tmp_path / "set")
    Image.fromarray(np.full((5, 5), 30 * 257, np.uint16)).save(tmp_path / "set/dark/deep.png")
    data = images.image_folder(str(tmp_path / "set"), 8, 0, 0)
    assert (data.classes, data.x.shape) == (["dark", "light é"], (25, 1, 8, 8))
    np.testing.assert_allclose(pixels(data).mean((1, 2)), 30 + 190 * data.y, atol=1)
    Image.new("RGB", (4, 4), "red").save(tmp_path / "set/dark/red.png")
    assert images.image_folder(str(tmp_path / "set"), 8, 0, 0).x.shape == (26, 3, 8, 8)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("topology=rnig", "did you mean 'ring'"),
        ("algorithm=adam", "nids"),
        ("stepz=3", "stepz"),
        ("steps", "key=value"),
        ("lr=-1", "lr must be"),
        ("lr=fast", "lr must be a number"),
        ("lr=auto optimizer=adam", "optimizer=sgd"),
        ("agents=0", "agents must be at least 1"),
        ("agents=5000", "cannot share 1438"),
        ("agents=1000000000", "limit"),
        ("rounds=1000000000", "limit"),
        ("topology=hypercube agents=12", "power of two"),
        ("topology=erdos_renyi topology.p=2", "p must be at most 1"),
        ("partition.alpha=0", "partition.alpha"),
        ("partition=column partition.column=x", "needs data=table"),
        ("prox=l1 prox.strength=-1", "strength"),
        ("schedule=linear", "cosine"),
        ("device=tpu", "device=tpu"),
        ("data=table", "data.path= and data.target="),
        ("data=table data.path=nope.csv data.target=y", "nope.csv does not exist"),
        ("data=mnist data.path=empty", "could not be downloaded; set data.path="),
        ("data=ionosphere model=cnn", "needs images"),
        ("model.hidden=[1000000,1000000]", "GB of memory"),
        ("batch_size=100000000000", "GB of memory"),
        ("model._target_=nowhere.Net", "nowhere"),
        ("backend=gloo backend.processes=5 agents=4", "too many"),
        ("resume=nowhere", "no nowhere"),
    ],
)
def test_bad_input_is_one_line(arguments, cause, cli):
    assert cause in cli.refusal(*arguments.split())


def test_divergence_names_an_agent(cli):
    assert cli.status("data=elastic_net", "lr=10") == 1
    assert "agent" in cli.err.splitlines()[-1]
    assert "lower lr" in cli.err


@pytest.mark.parametrize(("agents", "classes"), [(1, 2), (60, 15), (200, 50)])
def test_pictures_of_any_size_are_drawn(agents, classes):
    names, labels = list(map(str, range(agents))), [f"class {i}" for i in range(classes)]
    for picture in (
        drawing.graph_picture(Topology.ring(agents), names),
        drawing.labels_picture(np.eye(agents, classes), names, labels),
        drawing.confusion_picture(np.eye(classes, dtype=int), labels, "title"),
    ):
        assert picture.shape[2] == 3 and picture.min() < picture.max()
