"""A source, a model, a task and a method from outside the package: the manual's four files."""

import ast
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import sites
import torch
import trainer
from test_docs import blocks, write_named_file
from test_layout import imports
from trainer import ROOT

import decentral_torch as dt
from decentral_torch import training
from decentral_torch.training import Model, Source

NAMES = ["east", "north", "south", "west"]
FILES = {
    named[1]: code
    for _, code in blocks(ROOT / "docs/extending.md")
    if (named := re.search("# file: (.*)", code))
}
MODULES = [name for name in FILES if name.endswith(".py")]
PARTS = ["data=readings", "model=curve", "task=quantile", "algorithm=vote"]
STEPS = 40


@pytest.fixture
def words(cli, monkeypatch):
    """The command line, in a folder that has the four files, and each site's rows."""
    for name, code in FILES.items():
        write_named_file(code)
        monkeypatch.delitem(sys.modules, Path(name).stem, raising=False)
    monkeypatch.syspath_prepend(Path.cwd())
    np.savetxt("readings.csv", table(), delimiter=",")
    for name, rows in zip(NAMES, np.split(table(), 4), strict=True):
        np.savetxt(f"{name}.csv", rows, delimiter=",")
    return [f"--config-dir={Path('parts').resolve()}", *PARTS, f"steps={STEPS}"]


def table():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 400)
    return np.c_[x, 10 * x**2 + rng.normal(size=400)]


def expected():
    """The same recursion in NumPy: the weights, the mean loss, and the share that is covered."""
    x, y = table().T
    features, y = np.c_[x, x**2, np.ones(400)], y / 10
    torch.manual_seed(0)
    point = torch.nn.utils.parameters_to_vector(torch.nn.Linear(2, 1).parameters())
    point = point.detach().double().numpy()
    for step in range(STEPS):
        slopes = np.where(y > features @ point, -0.9, 0.1)[:, None] * features
        vote = np.sign(slopes.reshape(4, 100, 3).sum(1).round(12)).sum(0)
        point = point - 0.02 * (1 + np.cos(np.pi * step / STEPS)) / 2 * np.sign(vote)
    error = y - features @ point
    return point, np.maximum(0.9 * error, -0.1 * error).mean(), (error <= 0).mean()


def check(folder):
    point, loss, coverage = expected()
    found = torch.cat([each.flatten() for each in trainer.model(folder).values()])
    assert found.numpy() == pytest.approx(point, abs=1e-9)
    summary = trainer.summary(folder)
    assert [summary["pinball"], summary["coverage"]] == pytest.approx([loss, coverage])
    assert summary["warnings"] == [] and summary["bytes"] is None


@pytest.mark.parametrize("backend", ["simulated", "gloo"])
def test_the_four_parts_run_in_a_simulation(backend, words, cli, monkeypatch):
    words += ["partition=contiguous", "agents=4", f"backend={backend}"]
    cli(*words)
    check(cli.folder)
    assert training.load_model(cli.folder)(torch.zeros(1, 1).double()).item() == pytest.approx(
        expected()[0][-1]
    )
    cli(*words, f"resume={cli.folder}")
    check(cli.folder)


def test_the_four_parts_run_between_sites(words):
    with sites.Group(Path.cwd(), NAMES, *words, f"data.path={Path.cwd()}/{{site}}.csv") as group:
        group.start_all()
        assert group.finish() == [0] * 4
    for name in NAMES:
        check(Path(name, "run"))
        assert "the signs of its gradient" in Path(name, "run/sent.jsonl").read_text()
        assert re.search(r"coverage +0\.\d", group.output(name))


def test_sites_compare_the_keys_that_a_source_does_not_call_their_own(words):
    with sites.Group(
        Path.cwd(), NAMES[:2], *words, f"data.path={Path.cwd()}/{{site}}.csv"
    ) as group:
        group.start("east"), group.start("north", "data.unit=1")
        assert 0 not in group.finish()
    assert "data.unit" in group.output("east") and "data.path" not in group.output("east")


@pytest.mark.parametrize("name", MODULES)
def test_each_file_is_small_and_uses_public_names(name, words):
    assert len(MODULES) == 4 and len(FILES[name].splitlines()) < 40
    modules = (training, dt.federation)
    public = {f"{module.__name__}.{each}" for module in modules for each in module.__all__}
    assert {each for each in imports(Path(name)) if each.startswith("decentral_torch")} <= public
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", page))))
    ours = ("problem", "settings", "batches", "federation", "crew")
    used = {
        node.attr
        for node in ast.walk(ast.parse(FILES[name]))
        if isinstance(node, ast.Attribute) and getattr(node.value, "attr", "") in ours
    }
    assert used <= listed and (len(used) > 5 or name != "vote.py")


def write_shape(model, path):
    path.write_text(str(list(model.head.weight.shape)))


@Model(base_keys=("where",), exports={"shape.txt": write_shape}, in_turn=True, evaluations=1)
class OnABase(torch.nn.Module):
    def __init__(self, shape, outputs, where):
        super().__init__()
        self.base_checksum = Path(where).read_text()
        self.head = torch.nn.Linear(64, outputs)

    def forward(self, x):
        return self.head(x.flatten(1))


def test_a_model_of_ones_own_can_be_known_by_its_base_and_write_files(cli):
    for name, content in (("here", "1"), ("moved", "1"), ("other", "2")):
        Path(name).write_text(content)
    words = ["model=linear", "model._target_=test_own_parts.OnABase", "agents=3", "steps=4"]
    cli(*words, "+model.where=here", folder="first")
    assert Path("first/shape.txt").read_text() == "[10, 64]" and "shape.txt" in cli.out
    cli(*words, "+model.where=moved", "resume=first")
    assert "weights" in cli.refusal(*words, "+model.where=other", "resume=first")
    Path("here").write_text("3")
    with pytest.raises(ValueError, match=r"model\.where"):
        training.load_model("first")


class Squashed(training.models.Linear):
    def forward(self, x):
        return super().forward(x).tanh()


def test_a_subclass_of_the_linear_model_is_not_taken_for_linear(cli):
    words = ["data=table", f"data.path={ROOT}/examples/patients.csv", "data.target=age"]
    words += ["model=linear", "algorithm=newton"]
    assert "not linear" in cli.refusal(*words, "model._target_=test_own_parts.Squashed")


@Model(is_linear=True)
def not_linear(shape, outputs):
    return training.models.mlp(shape, outputs, 4, 0)


@Model(base_keys=("where",))
def no_checksum(shape, outputs):
    return training.models.mlp(shape, outputs, 4, 0)


class Unnamed(training.Task):
    def marks(self, output, y):
        return y


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("model._target_=test_own_parts.not_linear", "declared linear"),
        ("model._target_=test_own_parts.no_checksum", "needs a text `base_checksum`"),
        ("data._target_=test_own_parts.not_linear", "declared as a Model, and is used as a Source"),
        ("+task._target_=test_own_parts.Unnamed", "needs a `score`"),
        ("+task._target_=builtins.object", "Task"),
    ],
)
def test_a_part_that_is_not_what_it_says_is_refused(word, said, cli):
    assert said in cli.refusal("model=linear", word)


def test_a_single_key_needs_its_comma():
    with pytest.raises(TypeError, match=r"\('path',\)"):
        Source(own_keys="path")


@pytest.mark.parametrize(
    ("algorithm", "ignored", "taken"),
    [
        ("centralized", ["rounds=2", "compression=int8", "faults.link_loss=0.5"], ["prox=l1"]),
        ("local", ["rounds=2", "compression=int8", "local_steps=2"], ["prox=l1"]),
        ("summed", ["rounds=1"], ["compression=int8", "warmup=1"]),
        ("nids", [], ["rounds=2", "compression=int8", "local_steps=2", "faults.link_loss=0.5"]),
    ],
)
def test_a_key_that_a_built_in_method_ignores_gets_a_warning(algorithm, ignored, taken, cli):
    words = [f"algorithm={algorithm}", "steps=4", "agents=3", *taken]
    assert not any("does not take" in each for each in cli(*words)["warnings"])
    plain = trainer.model(cli.folder)
    for word in ignored:
        said = f"algorithm={algorithm} does not take {word.partition('=')[0]};"
        assert cli(*words, word)["warnings"][0].startswith(said)
        assert cli.out.index(said) < cli.out.index("Trained")
        torch.testing.assert_close(trainer.model(cli.folder), plain)


def test_a_partition_of_sites_own_rows_gets_a_warning(cli):
    Path("sites").mkdir()
    for name in NAMES:
        Path(f"sites/{name}.csv").write_bytes((ROOT / "examples/patients.csv").read_bytes())
    words = ["data=table", "data.path=sites", "data.target=age", "steps=2"]
    assert "partition does nothing" not in str(cli(*words)["warnings"])
    assert "partition does nothing" in str(cli(*words, "partition=sorted")["warnings"])
