"""Nothing that a user may reasonably do makes ε false, or leaves a model to train on noise."""

import io
import json
import shutil
from collections import UserDict
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import trainer
from problems import close
from sites import Roster
from test_disclosure import BOOK, west  # noqa: F401
from test_privacy import at_a_site, noise_of_a_step, second_opinion
from test_sites import NAMES, at_each
from test_sums import succeeded
from torch import nn
from torch.utils.checkpoint import checkpoint

import decentral_torch as dt
from benchmarks import private_crashes
from decentral_torch.federation import Forbidden
from decentral_torch.privacy.secret import Secret
from decentral_torch.training.data.images import image_folder
from decentral_torch.training.data.table import table

# ruff: noqa: F811
X, Y = torch.randn(2, 12, 5), torch.randint(3, (2, 12))


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr(Secret, "add_noise", lambda *_: None)


def start(model=None, **terms):
    torch.manual_seed(0)
    privacy = dt.Privacy(**{"epsilon": 1000, "steps": 2, "sample_rate": 1, "clip": 100} | terms)
    replicas = dt.Replicas(model or nn.Linear(5, 3), 2)
    ring = dt.Topology.complete(2)
    return dt.DecentralizedOptimizer(replicas, ring, 1.0, algorithm="summed", privacy=privacy)


def stepped(loss=F.cross_entropy, x=X, y=Y, model=None):
    optimizer = start(model)
    optimizer.privacy.backward(loss, x, y)
    optimizer.step()
    return optimizer.average_model().state_dict()


@pytest.mark.parametrize(
    "name", ["epsilon", "delta", "steps", "sample_rate", "clip", "colluders", "noise_multiplier"]
)
def test_no_term_can_change(name):
    privacy = start().privacy
    before = privacy.report()
    with pytest.raises(AttributeError, match=f"privacy.{name} cannot change"):
        setattr(privacy, name, getattr(privacy, name) / 2)
    privacy.terms[name] = 0.01
    assert privacy.report() == before
    with pytest.raises(AttributeError, match="seed"):
        privacy.seed = 0


def test_a_report_is_computed_and_loads_as_plain_data():
    privacy = dt.Privacy(3, steps=10)
    privacy.ledger.spent = 40
    torch.save(privacy.report(), file := io.BytesIO()), file.seek(0)
    report = torch.load(file, weights_only=True)
    assert 4 < second_opinion(report) <= report["epsilon"]


def test_a_second_backward_before_the_step_is_refused():
    optimizer = start()
    optimizer.privacy.backward(F.cross_entropy, X, Y)
    with pytest.raises(RuntimeError, match="called twice before a step"):
        optimizer.privacy.backward(F.cross_entropy, X, Y)
    optimizer.step(), optimizer.privacy.backward(F.cross_entropy, X, Y)


@pytest.mark.parametrize("kind", [nn.CrossEntropyLoss, nn.NLLLoss])
@pytest.mark.parametrize("route", ["vmap", "loop"])
def test_class_weights_hold(kind, route, noiseless, monkeypatch):
    if route == "loop":
        monkeypatch.setattr("decentral_torch.privacy.clipping._ROUTES", ("loop",))
    weights, model = torch.tensor([1.0, 20, 1]), nn.Linear(5, 3)
    found = stepped(kind(weights), model=model)
    kind(weights, reduction="sum")(model(X.flatten(0, 1)), Y.flatten()).div(24).backward()
    close(found, {name: p.detach() - p.grad for name, p in model.named_parameters()}, 5e-3)


class Checkpointed(nn.Sequential):
    def forward(self, x):
        return checkpoint(self[1], self[0](x), use_reentrant=self.is_reentrant)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_checkpoint_gives_the_right_gradient_or_is_refused(frozen, noiseless):
    layers = nn.Linear(5, 5), nn.Linear(5, 3)
    model = Checkpointed(*layers)
    model.is_reentrant = False
    close(stepped(model=model), stepped(model=nn.Sequential(*layers)), 5e-3)
    model.is_reentrant = True
    if frozen:  # as transformers' enable_input_require_grads leaves it
        model[0].requires_grad_(False).register_forward_hook(lambda *a: a[2].requires_grad_())
    with pytest.raises((ValueError, RuntimeError), match="use_reentrant"):
        stepped(model=model)


class Tagged(torch.Tensor):
    pass


class OwnLoss(nn.Linear):
    def forward(self, x, labels):
        return F.cross_entropy(super().forward(x), labels)


def test_rows_may_be_any_mapping_or_subclass_and_need_no_y(noiseless):
    torch.manual_seed(0)
    expected, model = stepped(), OwnLoss(5, 3)
    model.load_state_dict(start()._store.models[0].state_dict())
    close(stepped(x=X.as_subclass(Tagged)), expected, 5e-3)
    for rows in (
        UserDict(x=X, labels=Y),
        [UserDict(x=x, labels=y) for x, y in zip(X, Y, strict=True)],
    ):
        close(stepped(lambda loss, _: loss, rows, None, model), expected, 5e-3)


def test_the_same_rows_at_two_agents_are_refused():
    with pytest.raises(ValueError, match="the very same rows"):
        stepped(x=X[0].expand(2, -1, -1), y=[Y[0], Y[0]])


@pytest.mark.parametrize(
    ("loss", "warning"),
    [
        (lambda out, y: F.cross_entropy(out.detach(), y), "no gradient reached weight, bias"),
        (lambda out, y: (out - out.mean(0)).square().sum(), "cannot compare rows"),
        (F.cross_entropy, None),
    ],
)
def test_a_loss_that_leaves_only_noise_is_warned_of(loss, warning, caplog):
    stepped(loss)
    assert warning in caplog.text if warning else "noise" not in caplog.text


def test_batches_in_place_of_all_the_rows_are_warned_of(caplog):
    optimizer = start(nn.Linear(5, 3000), epsilon=3, sample_rate=0.1, clip=1)
    optimizer.privacy.backward(F.cross_entropy, X, Y), optimizer.step()
    assert "will be mostly noise; give privacy.backward all the training rows" in caplog.text
    optimizer.privacy.backward(F.cross_entropy, X[:, :5], Y[:, :5])
    assert "had 24 rows, and now has 10" in caplog.text


def test_dropouts_masks_do_not_follow_from_a_seed_that_could_be_searched():
    with Secret(0).seeding_torch(torch.device("cpu")):
        drawn, seed = torch.rand(8), torch.initial_seed()
    assert not torch.equal(drawn, torch.rand(8, generator=torch.Generator().manual_seed(seed)))
    with Secret(0).seeding_torch(torch.device("cpu")):
        assert torch.equal(drawn, torch.rand(8))


@pytest.mark.parametrize("conventions", [4, 3])
def test_one_row_changes_only_itself(conventions, tmp_path):
    (book := tmp_path / "book.yaml").write_text(
        "columns: {weight: {range: [0, 6000]}, side: [autre, côté], died: [no, yes]}", "utf-8"
    )
    grams = np.random.default_rng(0).permutation(np.arange(2000, 4500))[:300]
    rows = [f"p{i // 2},{g / 1000:.3f},autre,no".encode() for i, g in enumerate(grams)]
    rows[5:8] = (row.replace(b"autre,no", "côté,yes".encode()) for row in rows[5:8])

    def trained_on(lines, **keys):
        (path := tmp_path / "t.csv").write_bytes(b"\n".join([b"patient,weight,side,died", *lines]))
        keys |= {"codebook": book, "is_private": True, "conventions": conventions}
        return set(map(tuple, table(str(path), "died", 0, **keys).x.tolist()))

    others = [
        ([b'p0,"3,2",autre,no', *rows[1:]], {}),
        ([b"q" + rows[0], *rows[1:]], {"group": "patient"}),
        (rows[1:], {}),
        ([b"\xe9 " * 20 + rows[0], *rows[1:]], {"test_fraction": 0}),
    ]
    changed = [len(trained_on(rows, **keys) - trained_on(lines, **keys)) for lines, keys in others]
    assert max(changed) <= 1 if conventions == 4 else min(changed) > 2


def test_equal_rows_fall_on_both_sides_and_one_image_moves_no_other(tmp_path):
    trainer.write_images(tmp_path / "photos")
    (book := tmp_path / "book.yaml").write_text("columns: {class: [dark, light é]}", "utf-8")

    def counts():
        data = image_folder(tmp_path / "photos", 4, 0.4, 0, codebook=book, is_private=True)
        return torch.cat([data.y.bincount(), data.y_test.bincount()])

    before = counts()
    (tmp_path / "photos/dark/0.JPG").unlink()
    assert before.all() and (before - counts()).abs().sum() == 1


@pytest.mark.parametrize(
    ("policy", "words", "rule"),
    [
        ("max_epsilon: 3", ["privacy.delta=0.5"], "max_delta: 1e-05"),
        ("total_epsilon: 9", ["privacy.colluders=0"], "min_colluders: 1"),
        ("max_epsilon: 3\nmin_colluders: 2", [], "min_colluders: 2"),
        ("max_delta: 1e-6", [], "max_delta: 1e-06"),
        ("total_epsilon: 2", [], "total_epsilon: 2.0"),
        ("total_epsilon: 9", ["privacy.epsilon=null"], "total_epsilon: 9.0"),
        ("max_epsilon: 3", ["conventions=3"], "max_epsilon: 3"),
        ("max_epsilon: 3\nmax_delta: 0.01", ["privacy.delta=0.001"], None),
    ],
)
def test_a_policys_epsilon_cannot_be_got_round(policy, words, rule, west, cli):
    Path("west.policy.yaml").write_text(policy), Path("book.yaml").write_text(BOOK)
    command = [*west, "privacy.epsilon=3", "data.codebook=book.yaml", *words]
    if rule:
        assert cli.status(*command) == 2 and f"has the rule `{rule}`" in cli.err
    else:
        assert cli.status(*command, "preview=true") == 0


def test_total_epsilon_counts_all_the_runs_with_a_key(tmp_path):
    roster = Roster(tmp_path, NAMES)

    def run(name, steps=1):
        (folder := tmp_path / name).mkdir(exist_ok=True)

        def work(i, sites):
            optimizer, replicas = at_a_site(i, sites, folder)
            for _ in range(steps):
                noise_of_a_step(optimizer, replicas)
            return optimizer.privacy.ledger.spent

        return at_each(roster, work, wait=5)

    assert run("first") == [1] * 4  # before there was any rule
    for name in NAMES:
        (tmp_path / f"{name}.policy.yaml").write_text("total_epsilon: 6")
    assert run("never began", 0) == [0] * 4
    assert run("second") == [1] * 4
    shutil.copytree(tmp_path / "second", tmp_path / "copy")
    assert run("second") == [2] * 4  # it goes on, and is not charged again
    assert run("copy", 0) == [2] * 4
    for error in run("third"):
        assert isinstance(error, Forbidden) and "would spend 9" in str(error)

    # A run from before the rule counts for what it is worth under it.
    account = json.loads((path := tmp_path / "a.budget.json").read_text())
    first, _ = account["runs"].values()
    account["runs"] = {"loose": first | {"epsilon": 1, "delta": 0.5, "noise_multiplier": 0.5}}
    path.write_text(json.dumps(account))
    policy = dt.federation.Policy.of_site(roster.key("a"), None)
    with pytest.raises(Forbidden, match="total_epsilon"):
        dt.Privacy.check_policy(policy, {"epsilon": 3, "delta": 1e-5, "colluders": 1})
    path.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        dt.Privacy.check_policy(policy, {"epsilon": 3, "delta": 1e-5, "colluders": 1})


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_sites_resume_from_the_newest_model_and_not_the_fullest_ledger(algorithm, tmp_path):
    roster = Roster(tmp_path, NAMES)

    def resumed(i, sites):
        optimizer, replicas = at_a_site(i, sites, tmp_path, steps=10, algorithm=algorithm)
        optimizer.param_groups[0]["lr"] = 1e-9
        if i < 3:
            optimizer.load_state_dict(optimizer.state_dict() | {"steps": 5})
            replicas[0].weight.data.fill_(1)
        optimizer.privacy.ledger.spent = 6 + (i == 3)
        while optimizer.steps < 10:
            noise_of_a_step(optimizer, replicas)
        return replicas[0].weight.mean().item(), optimizer.privacy.ledger.spent

    for weight, spent in succeeded(at_each(roster, resumed)):
        assert weight == pytest.approx(1, abs=1e-4) and spent <= 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", private_crashes.KINDS)
def test_a_private_run_outlives_a_crash(kind):
    _, error, _ = private_crashes.run(private_crashes.KINDS.index(kind), kind, 40)
    assert error < 0.6
