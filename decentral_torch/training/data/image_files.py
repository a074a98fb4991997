"""Reading image files: all of them once, to see what they are, and then those of each batch."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from decentral_torch.checks import at_site, listing
from decentral_torch.tables.schema import totals
from decentral_torch.training.data.image_lists import Images, objects
from decentral_torch.training.data.pool import Pool
from decentral_torch.training.data.scaling import Pixels, standardise_
from decentral_torch.training.data.stored import IGNORED, Read, Reader
from decentral_torch.training.files import masks, names, pixels, volumes
from decentral_torch.training.files.pixels import Unreadable

log = logging.getLogger(__name__)

_AT_ONCE = 32
_SCAN = np.dtype(
    [
        ("digest", np.int64),
        ("channels", np.int16),  # 1 if it is grey, however it was saved
        ("is_deep", bool),
        ("sums", float, 3),
        ("squares", float, 3),  # about its own mean
    ]
)


class Decoded(NamedTuple):
    pixels: np.ndarray
    mask: masks.Mask | None = None


class Decoder(NamedTuple):
    size: tuple[int, ...]  # two sides for images, and three for volumes
    keeps_levels: bool = True

    def __call__(self, file: str, mask: str | None = None) -> Decoded:
        if volumes.is_volume(file) != (len(self.size) == 3):
            raise Unreadable(f"it is no {'volume' if len(self.size) == 3 else 'flat image'}")
        if len(self.size) == 3:
            volume = volumes.Volume(file)
            own = None if mask is None else volume.mask(mask).resized(self.size)
            return Decoded(volume.pixels(self.size), own)
        image = pixels.read_image(file, self.size, self.keeps_levels)
        if mask is None:
            return Decoded(image)
        try:
            own = masks.read_mask(mask)
        except Unreadable as error:
            raise Unreadable(f"its mask: {error}") from None
        (height, width), (rows, columns) = pixels.size_of(file), own.entries.shape
        if abs(height * columns - width * rows) > max(height, width, rows, columns):
            raise Unreadable(f"it is {width}x{height}, and its mask {columns}x{rows}")
        return Decoded(image, own.resized(self.size))


class Scanning(NamedTuple):
    decoder: Decoder
    workers: int
    in_memory: bool | None  # by default, as their size allows


def scanned(site: str, images: Images, how: Scanning, budget: float) -> tuple[Images, list[Any]]:
    """Those that can be read, and each one's survey of its mask. ``budget`` is bytes to hold."""
    count = len(images.files)
    budget = {True: math.inf, False: 0, None: budget}[how.in_memory]
    keeps = count * math.prod(how.decoder.size) * (1 + (images.masks is not None)) <= budget
    scans, held, surveys, faults = np.zeros(count, _SCAN), [], [], {}
    pool = Pool((images, how.decoder, keeps), how.workers if count > 8 * _AT_ONCE else 0)
    try:
        results = (each for some in pool.map(_scan, range(0, count, _AT_ONCE)) for each in some)
        for row, result in enumerate(results):
            if isinstance(result, str):
                faults[row] = result
                continue
            scans[row], decoded, survey = result
            surveys.append(survey)
            if decoded and budget >= 0:
                budget -= decoded.pixels.nbytes + (
                    decoded.mask.entries.nbytes if decoded.mask else 0
                )
                held.append(decoded)
            if budget < 0:
                held = []
    finally:
        pool.close()
    shown = listing(
        f"{names.relative(images.files[i], images.root)} ({why})" for i, why in faults.items()
    )
    if len(faults) == count or (images.masks is not None and len(faults) > max(3, count / 5)):
        raise ValueError(
            f"{len(faults):,} of {count:,} files in {images.root} cannot be read: {shown}"
        )
    if faults:
        log.warning("%sskipped %d files that cannot be read: %s", at_site(site), len(faults), shown)
    images = replace(images, scans=scans).of(np.setdiff1d(np.arange(count), list(faults)))
    return replace(images, held=objects(held) if held else None), surveys


def _scan(common: tuple[Images, Decoder, bool], start: int) -> list[Any]:
    images, decoder, keeps = common
    found: list[Any] = []
    for row in range(start, min(start + _AT_ONCE, len(images.files))):
        files = [each[row] for each in (images.files, images.masks) if each is not None]
        try:
            decoded = decoder(*files)
            digest = _digest(files)
        except Unreadable as error:
            found.append(str(error))
            continue
        own = decoded.pixels
        if own.ndim == 3 and (own == own[:1]).all():
            decoded = decoded._replace(pixels=(own := own[:1].copy()))
        levels = as_floats(own[:3]).reshape(len(own[:3]), -1).astype(float)
        sums = levels.sum(1)
        squares = np.square(levels - sums[:, None] / levels.shape[1]).sum(1)
        scan = digest, len(own), own.dtype == float, np.resize(sums, 3), np.resize(squares, 3)
        found.append((scan, decoded if keeps else None, decoded.mask and decoded.mask.survey))
    return found


def _digest(files: Sequence[str]) -> int:
    """Of their bytes, since two machines may decode a JPEG a little differently."""
    digest = hashlib.sha256()
    with pixels.reading():
        for file in files:
            with open(file, "rb") as stream:
                digest.update(stream.read())
    return int.from_bytes(digest.digest()[:8], "little", signed=True)


def as_floats(levels: np.ndarray) -> np.ndarray:
    return levels.astype(np.float32) / np.float32(255) if levels.dtype == np.uint8 else levels


def moments(images: Images, size: Sequence[int]) -> list[totals.Moments]:
    """Of each of three channels."""
    each = math.prod(size)
    count = each * len(images.files)
    sums = images.scans["sums"]
    means = sums.sum(0) / max(1, count)
    squares = images.scans["squares"].sum(0) + each * np.square(sums / each - means).sum(0)
    return [
        totals.Moments(count, *pair)
        for pair in zip(sums.sum(0).tolist(), squares.tolist(), strict=True)
    ]


@dataclass(eq=False)
class ImageFiles(Reader):
    decoder: Decoder
    channels: int
    files: np.ndarray
    mask_files: np.ndarray | None = None
    styles: np.ndarray | None = None
    held: np.ndarray | None = None
    places: dict[int, int] = field(default_factory=dict)  # the class of each of a mask's values
    pixels: Pixels | None = None

    def __post_init__(self) -> None:
        self.shape = (self.channels, *self.decoder.size)
        self.is_held = self.held is not None

    def read(self, numbers: np.ndarray, seed: int) -> Read:
        x = torch.empty(len(numbers), *self.shape, dtype=self.dtype)
        y = (
            None
            if self.mask_files is None
            else torch.empty(len(x), *self.shape[1:], dtype=torch.int16)
        )
        rows = x.numpy()
        lost = {}
        for place, number in enumerate(numbers.tolist()):
            try:
                levels, mask = self._decoded(number)
            except Unreadable as error:
                lost[place] = f"{self.files[number]} ({error})"
                continue
            rows[place] = levels / rows.dtype.type(255) if levels.dtype == np.uint8 else levels
            if y is not None and mask and self.styles is not None:
                y.numpy()[place] = self._classes(mask, self.styles[number])
        if self.pixels:
            standardise_(x, self.pixels)
        if lost:
            x[list(lost)] = 0
        if lost and y is not None:
            y[list(lost)] = IGNORED
        return Read(x, y, tuple(lost.values()))

    def _decoded(self, number: int) -> Decoded:
        if self.held is not None:
            return self.held[number]  # type: ignore[no-any-return]
        mask = None if self.mask_files is None else self.mask_files[number]
        decoded = self.decoder(self.files[number], mask)
        if len(own := decoded.pixels) not in (1, self.channels):
            if own.ndim == 4 or self.channels != 1 or not (own == own[:1]).all():
                raise Unreadable(f"it has {len(own)} channels, and the model takes {self.channels}")
            return decoded._replace(pixels=own[:1])
        return decoded

    def _classes(self, mask: masks.Mask, style: masks.Style) -> np.ndarray:
        values = style.values(mask.survey)
        entries = sorted(values)
        classes = np.array([self.places.get(values[entry], IGNORED) for entry in entries], np.int16)
        return classes[np.searchsorted(entries, mask.entries)]
