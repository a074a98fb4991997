"""A folder of images, with one folder for each class."""

import logging
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from decentral_torch import memory
from decentral_torch.checks import listing, whole
from decentral_torch.training.data.dataset import (
    Dataset,
    check_classes,
    held_out,
    split,
    standardised,
)

log = logging.getLogger(__name__)

_HELD_OUT = ("test", "val", "valid", "validation")
_SYSTEM = (".", "__MACOSX", "@eaDir")


def image_folder(path: str, size: int, test_fraction: float, seed: int) -> Dataset:
    root, size = Path(path).expanduser(), whole("data.size", size)
    if not root.is_dir():
        raise ValueError(f"there is no folder {root}; check data.path")
    folders = {folder.name.lower(): folder for folder in _subfolders(root)}
    presplit = "train" in folders and set(folders) <= {"train", *_HELD_OUT}
    roots = [folders[n] for n in ("train", *_HELD_OUT) if n in folders][:2] if presplit else [root]
    files = [
        (file, folder.name, top != roots[0])
        for top in roots
        for folder in _subfolders(top)
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(p.startswith(_SYSTEM) for p in file.relative_to(top).parts)
    ]
    memory.require(30 * len(files) * size**2, f"{len(files):,} images", "lower data.size")

    images = [_read(file, size) for file, _, _ in files]
    if skipped := [f for (f, _, _), image in zip(files, images, strict=True) if image is None]:
        names = listing(file.relative_to(root) for file in skipped)
        log.warning("skipped %d files that are not readable images: %s", len(skipped), names)
    kept = [entry for entry, image in zip(files, images, strict=True) if image is not None]
    if not kept:
        raise ValueError(f"{root} has no images in subfolders; put each class in a folder")
    classes, y = np.unique([name for _, name, _ in kept], return_inverse=True)
    check_classes(len(classes))
    x = torch.from_numpy(np.stack([image for image in images if image is not None]))
    grey = bool((x == x[..., :1]).all())
    x = (x[..., :1] if grey else x).permute(0, 3, 1, 2).contiguous() / 255
    test = np.array([is_test for _, _, is_test in kept])
    colour = "grey" if grey else "colour"
    log.info("Read %d %s images of %d classes, at %dx%d", len(y), colour, len(classes), size, size)
    test = test if test.any() else held_out(y, test_fraction, seed)
    return standardised(split(x, torch.from_numpy(y), test, classes=classes.tolist()))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith(_SYSTEM))


def _read(file: Path, size: int) -> np.ndarray | None:
    try:
        with Image.open(file) as opened:
            image = ImageOps.exif_transpose(opened) or opened
            if image.mode.startswith("I"):  # 16 bits, which convert() would clip to white
                image = Image.fromarray((np.asarray(image) / 257).clip(0, 255).astype(np.uint8))
            image = image.convert("RGBA")
            flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
            return np.asarray(flat.convert("RGB").resize((size, size)))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None
