"""Ways to run the trainer in tests, and small stand-ins for the data that it would download."""

import gzip
import json
import pickle
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import torch
from hydra._internal.hydra import Hydra
from PIL import Image

from decentral_torch.training.cli import main

ROOT = Path(__file__).parent.parent
TRAIN = [sys.executable, str(ROOT / "train.py")]
GET_MODE = Hydra.get_mode


class CommandLine:
    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys, self._count = monkeypatch, capsys, 0

    def status(self, *arguments, main=main):
        self._monkeypatch.setattr("sys.argv", ["train.py", *map(str, arguments)])
        # Hydra composes the whole config a second time, only to see whether it asks for a sweep.
        plain = not re.search("config-dir|hydra.mode", str(arguments))
        self._monkeypatch.setattr(Hydra, "get_mode", (lambda *_, **__: None) if plain else GET_MODE)
        try:
            main()
            code = 0
        except SystemExit as exit:
            code = exit.code or 0
        self.out, self.err = self._capsys.readouterr()
        return code

    def __call__(self, *arguments, folder=None):
        """A run's summary."""
        self._count += 1
        self.folder = Path(folder or f"run{self._count}")
        assert self.status(*arguments, f"hydra.run.dir={self.folder}") == 0, self.err
        return summary(self.folder)

    def refusal(self, *arguments):
        assert self.status(*arguments) != 0
        assert len(self.err.splitlines()) == 1, self.err
        return self.err


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def model(folder):
    return torch.load(Path(folder) / "model.pt", weights_only=True)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*options):
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [sys.executable, "-m", "torch.distributed.run", *address, *options]


@contextmanager
def started(command, **options):
    """The process, which is ended with its descendants however the test goes."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with psutil.Popen(command, start_new_session=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for each in [*process.children(recursive=True), process]:
                    each.kill()


def finish(process, status=0, seconds=300):
    output = process.communicate(timeout=seconds)[0]
    assert process.returncode == status, output
    return output


def write_idx(folder):
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    images, labels = (
        rng.integers(256, size=(60, 28, 28), dtype=np.uint8),
        np.arange(60, dtype=np.uint8) % 10,
    )
    for part in ("train", "t10k"):
        for kind, array in (("images-idx3", images), ("labels-idx1", labels)):
            head = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">i4").tobytes()
            (folder / f"{part}-{kind}-ubyte.gz").write_bytes(gzip.compress(head + array.tobytes()))
    return images


def write_cifar(folder, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    folder = folder / "cifar-10-batches-py"
    folder.mkdir(parents=True)
    batch = {
        "data": np.random.default_rng(0).integers(256, size=(10, 3072), dtype=np.uint8),
        "labels": list(range(10)),
    }
    for name in ["test_batch", *(f"data_batch_{i}" for i in range(1, 6))]:
        (folder / name).write_bytes(pickle.dumps(batch))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))


def write_images(folder):
    for name, level in (("dark", 30), ("light é", 220)):
        (folder / name).mkdir(parents=True)
        (folder / name / ".DS_Store").write_bytes(b"\0\0")
        for i in range(12):
            image = Image.new("L", (9 + i, 30 - i), level).convert(["L", "RGB", "RGBA", "P"][i % 4])
            image.save(folder / name / f"{i}.{'JPG' if i % 4 < 2 else 'png'}")
    (folder / "README.txt").write_text("stray")
    (folder / "dark/Thumbs.db").write_text("stray")


HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]


def write_heart(folder):
    """Made-up rows, in the form of the UCI files."""
    folder.mkdir()
    for seed, name in enumerate(HOSPITALS):
        sizes = [40, 2, 4, 50, 90, 2, 3, 90, 2, 30, 3, 4, 3, 2]
        cells = (
            np.random.default_rng(seed).integers(sizes, size=(80, 14)) + np.eye(14, dtype=int)[2]
        )
        cells = cells.astype(str)
        cells[::20, 7] = "?"
        np.savetxt(folder / f"{name}.data", cells, "%s", ",")
