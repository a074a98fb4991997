"""The torchvision sets: read from disk where they are, and downloaded where they are not."""

import gzip
import socket
import tempfile
import zlib
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from torch import Tensor

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.scaling import standardised
from decentral_torch.training.declarations import Source

_PUBLIC = Source(own_keys=("path", "download"), is_public=True)
_CACHE = "~/.cache/decentral_torch"
_DEBIAN = Path("/usr/share/datasets/fashion-mnist")
# The scale and the mean that are commonly used. Under privacy, none may come from the rows.
_USUAL = {"MNIST": (0.308, 0.131), "FashionMNIST": (0.353, 0.286), "CIFAR10": (0.25, 0.47)}
_IDX_FILES = [f"{p}-{k}-ubyte" for p in ("train", "t10k") for k in ("images-idx3", "labels-idx1")]


@_PUBLIC
def mnist(path: str | None, download: bool, is_private: bool = False) -> Dataset:
    return _idx_set("MNIST", path, download, is_private)


@_PUBLIC
def fashion_mnist(path: str | None, download: bool, is_private: bool = False) -> Dataset:
    place = path or (_DEBIAN if _DEBIAN.is_dir() else None)
    return _idx_set("FashionMNIST", place, download, is_private)


@_PUBLIC
def cifar10(path: str | None, download: bool, is_private: bool = False) -> Dataset:
    from torchvision.datasets import CIFAR10

    root = Path(path or _CACHE).expanduser()
    root = root.parent if root.name == CIFAR10.base_folder else root
    if not (root / CIFAR10.base_folder).is_dir():
        _download(CIFAR10, root, CIFAR10.base_folder, download, f"the folder {CIFAR10.base_folder}")
    try:
        train, test = CIFAR10(root), CIFAR10(root, train=False)
    except RuntimeError:
        raise ValueError(f"{root / CIFAR10.base_folder} is damaged; replace it") from None
    x, x_test = (torch.from_numpy(s.data).permute(0, 3, 1, 2).contiguous() for s in (train, test))
    y, y_test = torch.tensor(train.targets), torch.tensor(test.targets)
    images = Dataset(x / 255, y, x_test / 255, y_test, train.classes)
    return standardised(images, _USUAL["CIFAR10"] if is_private else None)


def _idx_set(name: str, path: str | Path | None, download: bool, is_private: bool) -> Dataset:
    from torchvision import datasets

    source = getattr(datasets, name)
    root = Path(path or _CACHE).expanduser()
    if not _idx_files(root, name):
        _download(source, root, name, download, f"{_IDX_FILES[0]}.gz and its three companions")
    x, y, x_test, y_test = map(_read_idx, _idx_files(root, name))
    images = Dataset(x[:, None] / 255, y, x_test[:, None] / 255, y_test, source.classes)
    return standardised(images, _USUAL[name] if is_private else None)


def _idx_files(root: Path, name: str) -> list[Path]:
    for folder in (root, root / "raw", root / name / "raw"):
        found = [next(iter(sorted(folder.glob(f"{stem}*"))), None) for stem in _IDX_FILES]
        if all(found):
            return [file for file in found if file]
    return []


def _read_idx(file: Path) -> Tensor:
    # torchvision's reader would have to unpack into the folder, which may be read-only.
    try:
        raw = file.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        shape = np.frombuffer(raw, ">i4", count=raw[3], offset=4)
        return torch.tensor(np.frombuffer(raw, np.uint8, offset=4 + 4 * raw[3]).reshape(shape))
    except (EOFError, IndexError, ValueError, gzip.BadGzipFile, zlib.error):
        raise ValueError(f"{file} is damaged; replace it") from None


def _download(source: Any, root: Path, folder: str, allowed: bool, wanted: str) -> None:
    """Of several processes one downloads, and ``root / folder`` appears only when it is whole."""
    reason = "data.download is false"
    if allowed:
        patience = socket.getdefaulttimeout()
        socket.setdefaulttimeout(10)  # a network that drops packets would otherwise hang
        try:
            root.mkdir(parents=True, exist_ok=True)
            was_there = (root / folder).exists()  # though not whole, or we would not be here
            with filelock.FileLock(root / ".download.lock"):
                if was_there:
                    source(root, download=True)
                elif not (root / folder).exists():
                    with tempfile.TemporaryDirectory(dir=root) as scratch:
                        source(scratch, download=True)
                        Path(scratch, folder).rename(root / folder)
            return
        except (OSError, RuntimeError):
            reason = "it could not be downloaded"
        finally:
            socket.setdefaulttimeout(patience)
    raise ValueError(
        f"{source.__name__} is not in {root}, and {reason}; set data.path= to the folder that "
        f"holds {wanted}, or use data=digits"
    )
