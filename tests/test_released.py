"""What an earlier release stored, or let users name, still works."""

import importlib
import pickle
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module
from problems import close

import decentral_torch as dt

STORED = Path(__file__).parent / "stored"
TARGETS = {
    "algorithms": "alghunaim jakovetic mansoori",
    "prox": "Box ElasticNet GroupLasso L1 L2Ball NonNegative",
    "topology": "Topology",
    "training.cli": "main",
    "training.data.bundled": "digits elastic_net ionosphere",
    "training.data.images": "image_folder",
    "training.data.table": "table",
    "training.data.vision": "cifar10 fashion_mnist mnist",
    "training.files.graphs": "read_topology",
    "training.models": "Linear cnn mlp resnet18",
    "training.partitions": "by_column by_label contiguous dirichlet iid",
}


@pytest.mark.parametrize("module", TARGETS)
def test_the_paths_in_users_configs_lead_somewhere(module):
    found = importlib.import_module(f"decentral_torch.{module}")
    assert all(callable(getattr(found, name)) for name in TARGETS[module].split())


def test_the_configs_compose_under_their_package_name():
    with initialize_config_module("decentral_torch.configs", version_base="1.3"):
        assert compose("config", ["model=mlp"]).model.hidden == [64]


def test_replicas_pickled_whole_train_on():
    stored = torch.load(STORED / "pickles-1.pt", weights_only=False)
    replicas = stored["replicas"]
    optimizer = dt.DecentralizedOptimizer(replicas, stored["topology"], 0.1, momentum=0.5)
    optimizer.load_state_dict(stored["optimizer"])
    before = stored["average"].update()
    replicas(stored["x"]).square().mean().backward()
    optimizer.step()
    close(replicas.state_dict(), stored["a step later"], 1e-14)
    assert not torch.equal(stored["average"].update(), before)


def test_other_pickled_objects_keep_their_meaning():
    stored = torch.load(STORED / "pickles-1.pt", weights_only=False)
    ring, constants = stored["topology"], stored["curvature"]._asdict()
    assert dt.theory.certify(ring, **constants) == stored["certificate"]
    assert "no dual" in dt.theory.certify(ring, algorithm=stored["dgd"], **constants).violations[0]
    assert stored["prox"] == dt.prox.L1(0.5)


def test_an_optimizer_pickled_whole_is_refused_with_the_way_out():
    with pytest.raises(pickle.UnpicklingError, match=r"state_dict\(\)"):
        torch.load(STORED / "pickled-optimizer-1.pt", weights_only=False)
