import os
import sys
import urllib.error

import pytest
import torch

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
# Tests run side by side, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command line, in this process and in an empty folder."""
    from trainer import CommandLine

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.setattr("urllib.request.urlopen", _no_network)
    return CommandLine(monkeypatch, capsys)


def _no_network(*args, **kwargs):
    raise urllib.error.URLError("tests use no network")
