import contextlib
import gc
import logging
import os
import socket
import subprocess
import sys
import tempfile
import urllib.error

import pytest
import torch
from warm import shortcuts

# The processes that tests start do not get this one's sys.path.
HERE = os.path.dirname(__file__)
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [HERE, f"{HERE}/warm", os.environ.get("PYTHONPATH")])
)
os.environ["HF_HUB_OFFLINE"] = "1"
for _name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[_name]  # a site would try it
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
# Tests run side by side, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
if hasattr(os, "SCHED_BATCH"):
    # Otherwise gloo's thread, once woken, takes the core and spins on a lock that we still hold.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def pytest_configure(config):
    """Importing torch anew in each process would be half of the tests' time; see warm/."""
    if sys.platform != "linux" or "PYTEST_XDIST_WORKER" in os.environ:
        return
    folder = tempfile.TemporaryDirectory()
    os.environ["WARM_SERVER"] = f"{folder.name}/socket"
    with socket.create_server(os.environ["WARM_SERVER"], family=socket.AF_UNIX) as listener:
        command = [sys.executable, f"{HERE}/warm/server.py", str(listener.fileno())]
        server = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
    config.add_cleanup(lambda: (server.communicate(), folder.cleanup()))


@pytest.fixture(autouse=True, scope="session")
def _warm():
    os.environ["WARM_PYTHON"] = server = os.environ.get("WARM_SERVER", "")
    if server:
        shortcuts.take(os.path.dirname(server))


@pytest.fixture
def cold(monkeypatch):
    """Ask for it to have the Pythons that a test starts be new ones. Their own children are not."""
    monkeypatch.setenv("COLD_PYTHON", "1")


def pytest_sessionstart(session):
    """Compile the kernels once, so that no test's peer times out waiting for that."""
    from decentral_torch.step.kernels import compiled

    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        compiled.kernel(("float32", "float64")[int(worker[2:]) % 2])


def pytest_collection_finish():
    """The imports' millions of objects need not be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
    if absl := sys.modules.get("absl.logging"):  # it would close pytest's stderr when Hydra starts
        absl.get_absl_handler().python_handler.stream = open(os.devnull, "w")  # noqa: SIM115


@pytest.fixture(autouse=True)
def _logger():
    """A command adds a handler for the life of its process, which here would outlast its stream."""
    logger = logging.getLogger("decentral_torch")
    handlers, level, propagates = [*logger.handlers], logger.level, logger.propagate
    of_the_root = [*logging.root.handlers]
    yield
    logging.root.handlers[:] = [each for each in logging.root.handlers if each in of_the_root]
    logger.handlers, logger.propagate = handlers, propagates
    logger.setLevel(level)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, request):
    """The command line, in this process and in an empty folder."""
    from sites import skip_pictures
    from trainer import CommandLine

    if "pictures" not in request.fixturenames:
        skip_pictures(monkeypatch.setattr)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.setattr("urllib.request.urlopen", _no_network)
    return CommandLine(monkeypatch, capsys)


@pytest.fixture
def pictures():
    """Ask for it to have `cli` really draw them."""


def _no_network(*args, **kwargs):
    raise urllib.error.URLError("tests use no network")
