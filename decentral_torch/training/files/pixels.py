"""An image file's pixels, with every level that it has."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

SYSTEM = (".", "__MACOSX", "@eaDir")
_BITS, _SAMPLE_FORMAT = 258, 339  # TIFF's tags


def files_in(folder: Path, follow_links: bool) -> list[Path]:
    def walk(place: Path, above: frozenset[str]) -> Iterator[Path]:
        for entry in place.iterdir():
            if entry.name.startswith(SYSTEM):
                continue
            if entry.is_file():
                yield entry
            elif entry.is_dir() and (follow_links or not entry.is_symlink()):
                real = os.path.realpath(entry)
                if real not in above:  # or it would never end
                    yield from walk(entry, above | {real})

    inside = Path(os.path.realpath(folder))
    return sorted(walk(folder, frozenset(map(str, (inside, *inside.parents)))))


def read_image(file: Path, size: int, deep: bool) -> np.ndarray | None:
    """``[size, size, 3]``: bytes, or else floats on which 1 is 255 of them. Floats that are grey
    have one channel. ``None`` if the file is no image.
    """
    try:
        with Image.open(file) as opened:
            if deep and (levels := _deep_levels(file, opened)) is not None:
                return np.stack([_resized(each, size) for each in np.moveaxis(levels, 2, 0)], 2)
            image = _upright(opened)
            if image.mode.startswith("I"):  # 16 bits, which convert() would clip to white
                image = Image.fromarray((np.asarray(image) / 257).clip(0, 255).astype(np.uint8))
            image = image.convert("RGBA")
            flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
            return np.asarray(flat.convert("RGB").resize((size, size)))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None


def _upright(image: Image.Image) -> Image.Image:
    return ImageOps.exif_transpose(image) or image


def _deep_levels(file: Path, image: Any) -> np.ndarray | None:
    """``[height, width, channels]``, where bytes would lose some of them."""
    tags = getattr(image, "tag_v2", {})
    signed = tags.get(_SAMPLE_FORMAT, (1,))[0] == 2
    bits = tags.get(_BITS, (0,))[0]
    if image.mode in ("RGB", "RGBA") and any(";16" in _raw_mode(tile) for tile in image.tile):
        levels = (256.0 * np.asarray(_upright(image)) + _low_bytes(file)) / 65535
        alpha = levels[..., 3:] if image.mode == "RGBA" else 1.0
        return np.asarray(levels[..., :3] * alpha + (1 - alpha))
    if not (image.mode[0] in "IF" or (image.mode == "L" and signed)):
        return None
    values = np.asarray(_upright(image))[..., None]
    if image.mode == "F":
        return values.astype(float)
    if image.mode == "L":
        return values.view(np.int8) / 255
    return (values.view(np.uint32) if bits == 32 and not signed else values) / 65535


def _raw_mode(tile: Any) -> str:
    return str(tile[3][0] if isinstance(tile[3], tuple) else tile[3])


def _low_bytes(file: Path) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low."""

    def swapped(tile: Any) -> Any:
        mode = _raw_mode(tile)
        mode = mode[:-1] + ("L" if mode.endswith("B") else "B")
        args = (mode, *tile[3][1:]) if isinstance(tile[3], tuple) else mode
        return tile._replace(args=args) if hasattr(tile, "_replace") else (*tile[:3], args)

    with Image.open(file) as image:
        image.tile = list(map(swapped, image.tile))
        return np.asarray(_upright(image))


def _resized(channel: np.ndarray, size: int) -> np.ndarray:
    """Pillow works in float32, so a large offset stays outside. A NaN counts as the darkest."""
    finite = np.isfinite(channel)
    low = channel[finite].min() if finite.any() else 0.0
    above = Image.fromarray(np.where(finite, channel - low, 0).astype(np.float32))
    return np.asarray(above.resize((size, size), Image.Resampling.BILINEAR), float) + low
