"""Imports run one way, and a new method or task needs no change to the loop."""

import ast
from pathlib import Path

import networkx as nx
import pytest
import torch
import trainer
import workers
from problems import Point
from sites import Roster
from test_sites import NAMES, at_each
from trainer import ROOT

import decentral_torch as dt
from decentral_torch.training import Method, Task

PACKAGE = ROOT / "decentral_torch"
HELPERS = [
    "lazy",
    "checks",
    "balance carrying disk drawing eager escaping "
    "memory naming numbering proxies randomness sketches typed_yaml",
]
# A part may import only from earlier ones.
LIBRARY = [
    *("compat.aliases", *HELPERS, "rules", "topology algorithms prox faults muon", "federation"),
    *(
        "agents gossip",
        "privacy",
        "disclosure",
        "fits",
        "replicas step",
        "optimizer theory",
    ),
    *("tables", "compat", "training scripts study", "lightning transformers"),
]
SITES = ["keys record", "network signatures", "masks", "membership", "sums", "answers node"]
SITES += ["lockstep sequencer"]
SITES += ["transport rehearsal", "check sites"]
TABLES = ["encoded rules splits", "read", "schema", "disclosure", "design", "pipeline"]
TRAINER = [
    *(
        "choices modes",
        "declarations",
        "backbones",
        "pretrained resnet",
        "models files saved",
        "data",
        "partitions tasks",
        "setup",
    ),
    *("methods image_prediction", "prediction reporting", "running", "cli"),
]
NETWORK = {"grpc", "socket", "ssl", "http", "urllib.request", "requests", "torch.distributed"}


def imports(file):
    """Each imported name in full, wherever in the file it stands."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0)
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + name.name for name in node.names)


def upward(folder, layers):
    level = {name: i for i, layer in enumerate(layers) for name in layer.split()}
    prefix = ".".join(folder.relative_to(ROOT).parts) + "."

    def part_of(name):
        words = name.removeprefix(prefix).split(".")
        return two if (two := ".".join(words[:2])) in level else words[0]

    for file in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        own = part_of(module_of(file))
        for name in (name for name in imports(file) if name.startswith(prefix)):
            part = part_of(name)
            public = own in ("training", "scripts", "study") and part in dt.__all__
            if part != own and not public and level[part] >= level[own]:
                yield f"{file.relative_to(ROOT)} imports {name}"


def module_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize(
    ("folder", "layers"),
    [("", LIBRARY), ("federation/sites", SITES), ("tables", TABLES), ("training", TRAINER)],
)
def test_imports_run_one_way(folder, layers):
    assert list(upward(PACKAGE / folder, layers)) == []
    assert list(upward(PACKAGE / folder, [*layers, layers[1]]))  # the control


def test_no_modules_import_each_other_in_a_circle():
    """An import that is only for types counts too."""
    files = {module_of(file): file for file in PACKAGE.rglob("*.py")}
    graph = nx.DiGraph()
    for module, file in files.items():
        for name in imports(file):
            if (used := name if name in files else name.rpartition(".")[0]) in files:
                graph.add_edge(module, used)
    # A package's face imports its parts, and they import their siblings through its name.
    graph.remove_nodes_from(name for name, file in files.items() if file.name == "__init__.py")
    assert graph.number_of_edges() > 500
    assert list(nx.simple_cycles(graph)) == []


@pytest.mark.parametrize(
    ("folder", "own"), [("training", "tables compat"), ("scripts", ""), ("study", "tables")]
)
def test_the_applications_use_only_what_a_users_loop_could(folder, own):
    modules = (dt, dt.disclosure, dt.federation, dt.fits, dt.theory, dt.topology)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    free = {folder, *own.split(), *" ".join(HELPERS).split()}
    used = {name for file in PACKAGE.glob(f"{folder}/**/*.py") for name in imports(file)}
    ours = [name for name in used - public if name.startswith("decentral_torch.")]
    assert [name for name in ours if name.split(".")[1] not in free] == []


def test_only_the_federation_can_reach_another_process():
    found = {
        str(file.relative_to(PACKAGE))
        for file in PACKAGE.rglob("*.py")
        if any(f"{name}.".startswith(f"{each}.") for name in imports(file) for each in NETWORK)
    }
    assert {name for name in found if not name.startswith("federation/")} == {
        *("training/running/launch.py", "training/running/torchrun.py"),  # they start the group
        *("training/running/workers.py", "training/data/vision.py"),  # a download's timeout
        "scripts/connection.py",  # it starts the group under torchrun
        *("optimizer.py", "step/joining.py", "agents/wrappers.py"),  # torch's Join, and a refusal
    }


class Averaging(Method):
    """Each agent takes the mean of its targets, and all add them up."""

    def advance(self):
        y, self.step = self.batches.y, self.step + 1
        total, rows = self.problem.federation.total(torch.stack([y.sum(), torch.tensor(len(y))]))
        for replica in self.replicas:
            replica.bias.data += total / rows

    def model(self):
        return self.replicas[0]

    def snapshot(self):
        return {"bias": self.replicas[0].bias.data} if self.problem.federation.leads else None

    def restore(self, checkpoint):
        bias = self.problem.federation.crew.deal(lambda rank: checkpoint["bias"])
        for replica in self.replicas:
            replica.bias.data.copy_(bias)


class Absolute(Task):
    score = "mae"

    def loss(self, output, y, reduction="mean"):
        return torch.nn.functional.l1_loss(output[..., 0], y, reduction=reduction)

    def marks(self, output, y):
        return (output[..., 0] - y).abs()


def skewed():
    return dt.training.Dataset(torch.zeros(9, 1), torch.tensor([1.0] * 5 + [10.0] * 4))


OWN = ["data._target_=test_layout.skewed", "model=linear", "agents=3", "partition=iid"]


@pytest.mark.parametrize("backend", ["simulated", "gloo"])
def test_a_new_method_is_a_class_and_a_config(backend, cli):
    Path("mine/algorithm").mkdir(parents=True)
    Path("mine/algorithm/new.yaml").write_text("_target_: test_layout.Averaging")
    words = ["--config-dir=mine", "algorithm=new", f"backend={backend}", *OWN]
    assert cli(*words, "steps=1", folder="first")["rmse"] == pytest.approx(skewed().y.std(False))
    cli(*words, "steps=2", "resume=first")
    assert trainer.model(cli.folder)["bias"] == 10


class Apart(Averaging):
    takes = ("lr",)

    def advance(self):
        self.step += 1
        for agent, replica in zip(self.problem.agents, self.replicas, strict=True):
            replica.bias.data.fill_(agent)


def test_a_method_has_its_true_consensus_error_and_a_warning_for_keys_that_it_ignores(cli):
    words = ["+algorithm._target_=test_layout.Apart", "~algorithm.name", *OWN, "steps=1", "lr=1"]
    result = cli(*words, "prox=l1", "faults.link_loss=0.5", "optimizer=adam")
    assert result["consensus_error"] == pytest.approx(torch.arange(3.0).std(False))
    assert "does not take prox, optimizer, faults.link_loss;" in result["warnings"][0]
    assert cli(*words, "backend=gloo")["consensus_error"] is None and "not take" not in cli.out


def test_a_table_with_a_task_of_ones_own_is_trained_by_gradients(cli):
    Path("t.csv").write_text("x,y\n" + "".join(f"{i % 7},{i % 7 + i / 99}\n" for i in range(40)))
    words = ["data=table", "data.path=t.csv", "data.target=y", "model=linear", "agents=2"]
    assert cli(*words, "+task._target_=test_layout.Absolute")["algorithm"] == "nids"
    refusal = cli.refusal(*words, "+data.colour=x")
    assert "unknown key of data=table 'colour'" in refusal
    assert "exposure" in refusal and "may_fit" not in refusal


def test_a_new_task_is_a_class_and_a_config(cli):
    Path("mine/task").mkdir(parents=True)
    Path("mine/task/new.yaml").write_text("_target_: test_layout.Absolute")
    result = cli("--config-dir=mine", "task=new", *OWN, "steps=300", "batch_size=full")
    assert trainer.model(cli.folder)["bias"].item() == pytest.approx(1, abs=0.02)  # the median
    assert result["mae"] == pytest.approx(4, abs=0.02)
    assert "task is" in cli.refusal(*OWN, "steps=300", "batch_size=full", f"resume={cli.folder}")


def without_an_optimizer(rank, federation=None):
    federation = federation or dt.federation.Processes()
    federation.agree("the test", {"lr": "0.1"})
    said = federation.announce("ranks", {federation.site or str(rank): rank})
    total = federation.total({"count": torch.tensor(1), "ranks": torch.tensor([rank / 2])})
    gathered = federation.gather(rank)
    found = [list(said.values()), list(gathered.values()), federation.members == list(gathered)]
    # And then with one, on the same links.
    model, ring = Point(torch.tensor([float(rank)])), dt.Topology.ring(federation.size)
    optimizer = dt.DecentralizedOptimizer(model, ring, 0.1, sites=federation)
    optimizer.step()
    return [*found, total["count"], total["ranks"], optimizer.average_model().x.data]


@pytest.mark.parametrize(("kind", "size"), [("one", 1), ("processes", 3), ("sites", 4)])
def test_every_federation_answers_the_same_calls(kind, size, tmp_path):
    results = {
        "one": lambda: [without_an_optimizer(0, dt.federation.Federation())],
        "processes": lambda: workers.run(without_an_optimizer, 3, tmp_path),
        "sites": lambda: at_each(Roster(tmp_path, NAMES), without_an_optimizer),
    }[kind]()
    ranks, mean = list(range(size)), torch.tensor([(size - 1) / 2])
    expected = [ranks, ranks, True, torch.tensor(size), mean * size / 2, mean]
    assert all(isinstance(result, list) for result in results), results
    torch.testing.assert_close(results, [expected] * size)


def test_an_extra_that_does_not_fit_this_torch_is_named(tmp_path, monkeypatch):
    from decentral_torch.training.backbones.hub import needed

    (tmp_path / "outdated.py").write_text("import torch\ntorch.jit.gone")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"unet needs outdated, which does not fit.*'gone'"):
        needed("outdated", "imaging", "unet")
