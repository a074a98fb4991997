"""Which image files a holder has, with their labels or masks, before any is opened."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.compat.conventions import Conventions
from decentral_torch.training.files import names, volumes
from decentral_torch.training.files.labels import SIDES, TEST, TRAIN, VAL, LabelTable, TableKeys
from decentral_torch.training.files.pixels import files_in, subfolders

log = logging.getLogger(__name__)

_OF_IMAGES = ("images", "image", "imgs", "img", "imagestr")
_OF_MASKS = ("masks", "mask", "labels", "labelstr", "annotations", "segmentations")
_MASKS_ENDING = re.compile(r"(?i)[-_.](mask|seg|segmentation|label|gt)$")
_FIRST_CHANNEL = "_0000"  # as nnU-Net names it


@dataclass
class Images:
    """Each array has an entry for each image."""

    root: Path
    task: str
    files: np.ndarray
    labels: np.ndarray  # of ``Labels``
    sides: np.ndarray
    masks: np.ndarray | None = None
    groups: np.ndarray | None = None
    sites: np.ndarray | None = None  # from a table's column
    columns: tuple[str, ...] | None = None  # the labels that are known, if not all are
    # Once they have been read.
    scans: Any = None
    held: np.ndarray | None = None
    styles: np.ndarray | None = None

    def of(self, rows: np.ndarray) -> Images:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{k: v[rows] for k, v in own.items() if isinstance(v, np.ndarray)})

    @property
    def are_volumes(self) -> bool:
        return 2 * sum(map(volumes.is_volume, self.files)) > len(self.files)

    def grouped(self, pattern: Any) -> Images:
        """By what a regular expression finds in each path, or by its ``folder``."""
        if pattern is None or str(pattern).lower() in ("none", "false"):
            return self
        try:
            regex = re.compile(r"([^/]+)/[^/]+$" if pattern == "folder" else str(pattern))
        except re.error as error:
            raise ValueError(f"data.group={pattern} is no regular expression: {error}") from None
        paths = [names.relative(file, self.root) for file in self.files]
        found = [match[min(1, regex.groups)] if (match := regex.search(p)) else "" for p in paths]
        if not any(found):
            raise ValueError(f"data.group={pattern} finds nothing in a path such as {paths[0]}")
        return replace(self, groups=np.array([each or "" for each in found]))


def objects(values: Any) -> np.ndarray:
    return np.fromiter(values, object)


def in_class_folders(root: Path, rules: Conventions) -> Images:
    found = [
        (file, labels, side)
        for top, side in _side_folders(root, rules.images_on_disk).items()
        for folder, labels in ((each, {each.name: 1}) for each in subfolders(top))
        for file in files_in(folder, rules.linked_folders)
    ]
    if not found:
        raise ValueError(
            f"{root} has no images in subfolders; put each class in a folder, or give a table of "
            "their labels as data.labels"
        )
    files, labels, sides = zip(*found, strict=True)
    return Images(root, "classification", objects(files), objects(labels), np.array(sides))


def in_a_table(root: Path, table: str, keys: TableKeys) -> Images:
    """The table may lie in the images' own folder."""
    given = Path(table).expanduser()
    files = list(filter(names.is_image, files_in(root)))
    if not files:
        raise ValueError(f"{root} has no images; check data.path")
    paths = [names.relative(file, root) for file in files]
    read = LabelTable(root / given if (root / given).is_file() else given, paths, keys)
    sides = read.sides or [
        SIDES.get(paths[p].partition("/")[0].lower(), TRAIN) for p in read.places
    ]
    return Images(
        root,
        "multilabel" if read.is_multilabel else "classification",
        objects(files)[read.places],
        objects(read.labels),
        _with_a_test(np.array(sides)),
        groups=None if read.groups is None else np.array(read.groups),
        sites=None if read.sites is None else np.array(read.sites),
        columns=tuple(read.columns) if read.columns else None,
    )


def has_masks(root: Path) -> bool:
    return all(
        any(_named(top, kind) for top in _side_folders(root)) for kind in (_OF_IMAGES, _OF_MASKS)
    )


def with_masks(root: Path) -> Images:
    found: list[tuple[str, str, int]] = []
    for top, side in _side_folders(root).items():
        images, masks = _named(top, _OF_IMAGES), _named(top, _OF_MASKS)
        if not (images and masks):
            raise ValueError(f"{top} must have the folders images/ and masks/; check data.path")
        for image, mask in _pairs(images, masks):
            inner = names.relative(image, images).partition("/")[0].lower()
            found.append((image, mask, side or SIDES.get(inner, TRAIN)))
    files, masks_, sides = zip(*found, strict=True)
    labels = objects([{}] * len(files))
    sides_ = _with_a_test(np.array(sides))
    return Images(root, "segmentation", objects(files), labels, sides_, objects(masks_))


def _named(folder: Path, wanted: tuple[str, ...]) -> Path | None:
    there = {each.name.lower(): each for each in subfolders(folder)}
    return next((there[name] for name in wanted if name in there), None)


def _pairs(images: Path, masks: Path) -> list[tuple[str, str]]:
    files, mask_files = (list(filter(names.is_image, files_in(each))) for each in (images, masks))
    paths = [names.relative(file, images) for file in files]
    mask_paths = [names.relative(file, masks) for file in mask_files]
    if not paths:
        raise ValueError(f"{images} has no images")
    found = names.Index(mask_paths).find(paths)
    if names.ABSENT in found:
        bare = [f"{_MASKS_ENDING.sub('', names.stem(path))}.png" for path in mask_paths]
        wanted = [f"{names.stem(path).removesuffix(_FIRST_CHANNEL)}.png" for path in paths]
        again = names.Index(bare).find(wanted)
        found = [b if a == names.ABSENT else a for a, b in zip(found, again, strict=True)]
    if names.AMBIGUOUS in found:
        raise ValueError(f"{masks} has several masks for {paths[found.index(names.AMBIGUOUS)]}")
    owners: dict[int, str] = {}
    for path, place in zip(paths, found, strict=True):
        if place >= 0 and owners.setdefault(place, path) != path:
            raise ValueError(f"{owners[place]} and {path} would share the mask {mask_paths[place]}")
    lacking = [path for path, place in zip(paths, found, strict=True) if place < 0]
    if not owners:
        raise ValueError(f"{masks} has no mask with the name of an image, such as {paths[0]}")
    if lacking:
        log.warning("%d images have no mask, and are left out: %s", len(lacking), listing(lacking))
    if spare := [path for place, path in enumerate(mask_paths) if place not in owners]:
        log.warning("%d masks have no image: %s", len(spare), listing(spare))
    return [(file, mask_files[p]) for file, p in zip(files, found, strict=True) if p >= 0]


def _side_folders(root: Path, with_validation: bool = True) -> dict[Path, int]:
    """With only one folder beside train/, that has the test rows, whatever its name."""
    folders = {folder.name.lower(): folder for folder in subfolders(root)}
    order = ["train", "test", "val", "valid", "validation"]
    if with_validation:
        order = sorted(SIDES, key=lambda name: (TRAIN, TEST, VAL).index(SIDES[name]))
    there = [name for name in order if name in folders]
    if len(there) < len(folders) or not there or SIDES[there[0]] != TRAIN:
        return {root: TRAIN}
    sides = (TRAIN, TEST, VAL) if with_validation else (TRAIN, TEST)
    return {folders[name]: side for name, side in zip(there, sides, strict=False)}


def _with_a_test(sides: np.ndarray) -> np.ndarray:
    if not (sides == TRAIN).any():
        return np.full_like(sides, TRAIN)
    return sides if (sides == TEST).any() else np.where(sides == VAL, TEST, sides)
