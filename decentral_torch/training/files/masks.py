"""A mask's values, however it was saved: as class numbers, as 0 and 255, as a palette or in colour.

A value is a number, or a colour coded from ``_COLOUR`` on. A grey colour is its level.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from decentral_torch.training.files.pixels import Unreadable, reading

_COLOUR = 1 << 24
_WHITES = (255, 65535)
_NUMBERS = 64  # a value under this is a class's number, and one from here on may be a shade
_MOST_VALUES = 256


class Survey(NamedTuple):
    """What one file holds."""

    counts: dict[int, int]  # of the pixels with each entry
    colours: dict[int, int] | None = None  # if the entries are places in a palette
    is_tight: bool = False  # its palette has no unused colour, so it may be this file's own


class Mask(NamedTuple):
    entries: np.ndarray
    survey: Survey

    def resized(self, size: Sequence[int]) -> "Mask":
        """Each new pixel takes the entry at its centre."""
        pairs = zip(self.entries.shape, size, strict=True)
        places = [((np.arange(new) + 0.5) * old / new).astype(int) for old, new in pairs]
        entries = (
            self.entries if self.entries.shape == tuple(size) else self.entries[np.ix_(*places)]
        )
        return Mask(entries, self.survey._replace(counts=counted(entries)))


class Style(NamedTuple):
    """What only all the files together can show."""

    by_colour: bool = False  # each palette is its file's own, so its places mean nothing
    white_is_one: bool = True  # or else white is a class among other shades

    @classmethod
    def of(cls, surveys: Sequence[Survey]) -> "Style":
        colours = defaultdict(set)
        for survey in surveys:
            for place, colour in (survey.colours or {}).items() if survey.is_tight else ():
                colours[place].add(colour)
        by_colour = any(len(each) > 1 for each in colours.values())
        # Black is the background, wherever a palette has put it.
        palettes = (each.colours for each in surveys if each.colours)
        by_colour |= any(each.get(0) and 0 in each.values() for each in palettes)
        plain = cls(by_colour, False)
        values = [set(plain.values(survey).values()) - {0} for survey in surveys]
        has_shades = any(v >= _NUMBERS and v not in _WHITES for own in values for v in own)
        is_beside = any(len(own) > 1 and not own.isdisjoint(_WHITES) for own in values)
        return cls(by_colour, not (has_shades or is_beside))

    def values(self, survey: Survey) -> dict[int, int]:
        """Of each entry."""
        colours = survey.colours if self.by_colour else None
        found = {entry: colours[entry] if colours else entry for entry in survey.counts}
        if self.white_is_one and set(found.values()) <= {0, *_WHITES}:
            return {entry: min(value, 1) for entry, value in found.items()}
        return found


def name_of(value: int) -> str:
    return f"#{value - _COLOUR:06x}" if value >= _COLOUR else str(value)


def value_of(name: str) -> int | None:
    """``None`` for a word."""
    try:
        return _code(*bytes.fromhex(name[1:])) if name.startswith("#") else int(name)
    except (TypeError, ValueError):
        return None


def is_number(value: int) -> bool:
    return 0 < value < _NUMBERS


def is_colour(value: int) -> bool:
    return value >= _COLOUR


def counted(entries: np.ndarray) -> dict[int, int]:
    if entries.dtype == np.uint8:
        counts = np.bincount(entries.ravel())
        return {int(entry): int(counts[entry]) for entry in np.flatnonzero(counts)}
    return dict(
        zip(*(each.tolist() for each in np.unique(entries, return_counts=True)), strict=True)
    )


def of_numbers(values: np.ndarray) -> Mask:
    """Floats pass if they are whole, but for the rounding of a file's own scale."""
    if values.dtype.kind == "f":
        whole = values.round()
        if not (np.abs(values - whole) < 0.01).all():
            raise Unreadable("the mask has fractions, so it was blurred; resample it by nearest")
        values = whole
    is_small = values.min() >= 0 and values.max() < 256
    entries = values.astype(np.uint8 if is_small else np.int32, copy=False)
    if len(counts := counted(entries)) > _MOST_VALUES:
        raise Unreadable(f"the mask has {len(counts):,} values, which are too many for classes")
    return Mask(entries, Survey(counts))


def read_mask(file: str) -> Mask:
    with reading(), Image.open(file) as image:
        is_lossy = image.format in ("JPEG", "MPO")
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode == "P":
            return _of_palette(image)
        if image.mode == "1" or image.mode[0] in "IF":
            return of_numbers(np.asarray(image) != 0 if image.mode == "1" else np.asarray(image))
        if is_lossy:
            return of_numbers(_from_jpeg(np.asarray(image.convert("RGB"))))
        values = np.asarray(image) if image.mode == "L" else _of_colours(image)
    mask = of_numbers(values)
    return of_numbers(_sharpened(values)) if _is_blurred(mask) else mask


def _code(red: int, green: int, blue: int) -> int:
    return red if red == green == blue else _COLOUR + (red << 16) + (green << 8) + blue


def _of_palette(image: Image.Image) -> Mask:
    entries = np.asarray(image)
    flat = image.getpalette() or []
    palette = [_code(*flat[start : start + 3]) for start in range(0, len(flat), 3)]
    counts = counted(entries)
    colours = {entry: palette[entry] if entry < len(palette) else 0 for entry in counts}
    if len(set(colours.values())) < len(colours):  # it was saved with no palette
        return of_numbers(entries)
    unused = {colour for place, colour in enumerate(palette) if place not in colours} - {0}
    if not unused and max(colours.values()) < _NUMBERS:  # an optimiser has packed class numbers
        return of_numbers(np.array([*palette, *[0] * 256])[entries])
    return Mask(entries, Survey(counts, colours, is_tight=not unused))


def _of_colours(image: Image.Image) -> np.ndarray:
    """What is transparent is background. A mask of one colour may be in its alpha alone."""
    red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA")).astype(np.int32), 2, 0)
    is_grey = (red == green) & (green == blue)
    values = np.where(is_grey, red, _COLOUR + (red << 16) + (green << 8) + blue)
    if alpha.min() == 0 and not values.any():
        return np.asarray(alpha)
    return np.where(alpha > 0, values, 0)


def _from_jpeg(pixels: np.ndarray) -> np.ndarray:
    levels = pixels.max(2)
    is_grey = (levels - pixels.min(2)).max() < 32
    marked = np.count_nonzero(levels >= 48)
    between = (levels >= 48) & (levels < 208)
    solid = between[:-2, :-2] & between[2:, 2:] & between[:-2, 2:] & between[2:, :-2]
    if not is_grey or 0 < levels.max() < 128 or np.count_nonzero(solid) > marked / 20:
        raise Unreadable("a JPEG blurs a mask's classes, unless it is black and white; save a PNG")
    return np.asarray(levels >= 128) * 255


def _is_blurred(mask: Mask) -> bool:
    """Smoothing leaves many values that fill no area."""
    entries, counts = mask.entries, mask.survey.counts
    if len(counts) < 6 or max(counts) < _NUMBERS:
        return False
    return len(counts.keys() - _solid(entries)) > len(counts) / 2


def _solid(entries: np.ndarray) -> set[int]:
    first = entries[:-1, :-1]
    same = (first == entries[1:, :-1]) & (first == entries[:-1, 1:]) & (first == entries[1:, 1:])
    solid, every = counted(first[same]), counted(entries)
    return {entry for entry, count in solid.items() if count > every[entry] / 5}


def _sharpened(values: np.ndarray) -> np.ndarray:
    if values.max() > 255 or any(8 < entry < 247 for entry in _solid(values)):
        raise Unreadable("the mask's classes are blurred into each other; resize it by nearest")
    return np.asarray(values >= 128) * 255
