"""A folder of images, with one folder for each class."""

import logging
import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch import memory
from decentral_torch.checks import flag, listing, whole
from decentral_torch.federation import Federation
from decentral_torch.training import conventions as known
from decentral_torch.training.data import dataset, pooling, totals
from decentral_torch.training.data.dataset import Dataset, check_classes, standardised
from decentral_torch.training.files import text
from decentral_torch.training.files.pixels import SYSTEM, files_in, read_image

log = logging.getLogger(__name__)

_HELD_OUT = ("test", "val", "valid", "validation")


class Images(NamedTuple):
    pixels: Tensor  # [images, 3, size, size]: bytes, or float64 if some image has more levels
    labels: list[str]
    test: np.ndarray

    @property
    def is_grey(self) -> bool:
        return bool((self.pixels == self.pixels[:, :1]).all())

    @property
    def is_deep(self) -> bool:
        return self.pixels.is_floating_point()

    def scaled(self, grey: bool) -> Tensor:
        pixels = (self.pixels[:, :1] if grey else self.pixels).contiguous()
        return pixels if self.is_deep else pixels / 255


def image_folder(
    path: str,
    size: int,
    test_fraction: float,
    seed: int,
    by_site: bool = False,
    federation: Federation | None = None,
    conventions: int = known.CURRENT,
) -> Dataset:
    """With ``by_site``, each of the folder's subfolders is one site's."""
    root, size = Path(path).expanduser(), whole("data.size", size)
    if not root.is_dir():
        raise ValueError(f"there is no folder {root}; check data.path")
    federation, rules = federation or Federation(), known.of(conventions)
    if (site := federation.site) or flag("data.by_site", by_site):
        roots = {site: root} if site else {each.name: each for each in _subfolders(root)}
        totals.check_count(len(roots), root)
        sites = {name: _read_folder(roots[name], size, rules) for name in sorted(roots)}
        return _of_sites(sites, test_fraction, seed, federation, rules.masked_totals)
    images = _read_folder(root, size, rules)
    classes, y = np.unique(images.labels, return_inverse=True)
    check_classes(len(classes))
    test = images.test if images.test.any() else dataset.held_out(y, test_fraction, seed)
    x = images.scaled(images.is_grey)
    return standardised(dataset.split(x, torch.from_numpy(y), test, classes=classes.tolist()))


def _of_sites(
    sites: dict[str, Images], fraction: float, seed: int, federation: Federation, masked: bool
) -> Dataset:
    own: dict[str, Any] = {}
    tests = {}
    for site, images in sites.items():
        given = images.test
        own_test = totals.own_held_out(site, len(given), fraction, seed)
        test = tests[site] = given if given.any() else own_test
        train = images.scaled(False)[torch.from_numpy(~test)]
        own[site] = {
            "rows": [len(train), int(test.sum())],
            "classes": Counter(images.labels),
            "grey": images.is_grey,
            "deep": images.is_deep,
            "channels": [totals.moments(c.double().flatten().numpy()) for c in train.unbind(1)],
        }
        totals.warn_if_few(site, len(train))
        how, names = totals.manner(masked), listing(sorted(own[site]["classes"]), 100)
        what = "the count, sum and sum of squares of each colour channel, and the classes' counts"
        log.info("%s shares these classes: %s; and %s%s", site, names, how, what)
    said = pooling.shared(federation, "the totals", own, masked)
    with totals.checked(federation):
        usual = text.spellings(sorted({name for each in said.values() for name in each["classes"]}))
        classes, grey = sorted(set(usual.values())), all(each["grey"] for each in said.values())
        each_colour = zip(*(each["channels"] for each in said.values()), strict=True)
        channels = list(map(totals.pooled, each_colour))[: 1 if grey else 3]
        dtype = torch.float64 if any(each["deep"] for each in said.values()) else torch.float32
        mean, scale = torch.tensor([[m, math.sqrt(m2 / n)] for n, m, m2 in channels], dtype=dtype).T
        rows = {site: each["rows"] for site, each in said.items()}
    check_classes(len(classes))
    code = {name: classes.index(usual[name]) for name in usual}
    x = torch.cat([images.scaled(grey).to(dtype) for images in sites.values()])
    y = torch.tensor([code[name] for images in sites.values() for name in images.labels])
    parts = [(np.full(len(test), site), test) for site, test in tests.items()]
    pooled = scale, mean
    return standardised(totals.joined(x, y, parts, rows, classes, {}), pooled)


def _read_folder(root: Path, size: int, rules: known.Conventions) -> Images:
    folders = {folder.name.lower(): folder for folder in _subfolders(root)}
    presplit = "train" in folders and set(folders) <= {"train", *_HELD_OUT}
    roots = [folders[n] for n in ("train", *_HELD_OUT) if n in folders][:2] if presplit else [root]
    files = [
        (file, folder.name, top != roots[0])
        for top in roots
        for folder in _subfolders(top)
        for file in files_in(folder, follow_links=rules.linked_folders)
    ]
    memory.require(30 * len(files) * size**2, f"{len(files):,} images", "lower data.size")

    images = [read_image(file, size, rules.deep_images) for file, _, _ in files]
    if skipped := [f for (f, _, _), image in zip(files, images, strict=True) if image is None]:
        names = listing(file.relative_to(root) for file in skipped)
        log.warning("skipped %d files that are not readable images: %s", len(skipped), names)
    kept = [entry for entry, image in zip(files, images, strict=True) if image is not None]
    if not kept:
        raise ValueError(f"{root} has no images in subfolders; put each class in a folder")
    arrays = [image for image in images if image is not None]
    if any(each.dtype == float for each in arrays):
        memory.require(80 * len(arrays) * size**2, f"{len(arrays):,} images", "lower data.size")
        if narrow := sum(each.dtype != float for each in arrays):
            log.warning(
                "%d images have 8 bits and the rest more; each has its type's range", narrow
            )
        wide = (each if each.dtype == float else each / 255 for each in arrays)
        arrays = [np.broadcast_to(each, (size, size, 3)) for each in wide]
    pixels = torch.from_numpy(np.stack(arrays))
    _, labels, test = zip(*kept, strict=True)
    found = Images(pixels.permute(0, 3, 1, 2), list(labels), np.array(test))
    colour, classes = "grey" if found.is_grey else "colour", len(set(labels))
    log.info("Read %d %s images of %d classes, at %dx%d", len(labels), colour, classes, size, size)
    return found


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith(SYSTEM))
