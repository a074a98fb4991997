"""A folder of images, with one folder for each class."""

import logging
from pathlib import Path

import numpy as np
import torch

from decentral_torch import memory
from decentral_torch.checks import flag, listing, whole
from decentral_torch.compat import conventions as known
from decentral_torch.federation import Federation
from decentral_torch.tables import check_classes, splits
from decentral_torch.tables.schema import codebook as codebooks
from decentral_torch.tables.schema import totals
from decentral_torch.training.data import dataset
from decentral_torch.training.data.dataset import Dataset, standardised
from decentral_torch.training.data.site_images import ImageOptions, Images, controlled, openly
from decentral_torch.training.declarations import Source
from decentral_torch.training.files.pixels import SYSTEM, files_in, read_image

log = logging.getLogger(__name__)

_HELD_OUT = ("test", "val", "valid", "validation")


@Source(own_keys=("path", "codebook"), has_codebook=True)
def image_folder(
    path: str,
    size: int,
    test_fraction: float,
    seed: int,
    by_site: bool = False,
    federation: Federation | None = None,
    conventions: int = known.CURRENT,
    min_count: int = totals.MIN_COUNT,
    codebook: str | None = None,
    is_private: bool = False,
) -> Dataset:
    """With ``by_site``, each of the folder's subfolders is one site's."""
    root = Path(path).expanduser()
    size = whole("data.size", size)
    if not root.is_dir():
        raise ValueError(f"there is no folder {root}; check data.path")
    federation = federation or Federation()
    rules = known.of(conventions)
    book = codebooks.given(codebook, is_private)
    if book is not None and not (list(book) == ["class"] and book["class"].categories):
        raise ValueError("a codebook of images has one column, as in `class: [cat, dog]`")
    options = ImageOptions(
        test_fraction, seed, whole("data.min_count", min_count), book, is_private, rules
    )
    if (site := federation.site) or flag("data.by_site", by_site):
        roots = {site: root} if site else {each.name: each for each in _subfolders(root)}
        totals.check_count(len(roots), root)
        sites = {name: _read_folder(roots[name], size, rules) for name in sorted(roots)}
        return (controlled if rules.masked_set_up or book else openly)(sites, options, federation)
    images = _read_folder(root, size, rules)
    if book:
        return controlled({"": images}, options, Federation())
    classes, y = np.unique(images.labels, return_inverse=True)
    check_classes(len(classes))
    test = images.test if images.test.any() else splits.held_out(y, test_fraction, seed)
    x = images.scaled(images.is_grey)
    return standardised(dataset.split(x, torch.from_numpy(y), test, classes=classes.tolist()))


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
    colour = "grey" if found.is_grey else "colour"
    classes = len(set(labels))
    log.info("Read %d %s images of %d classes, at %dx%d", len(labels), colour, classes, size, size)
    return found


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith(SYSTEM))
