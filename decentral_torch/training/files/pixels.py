"""An image file's pixels, with every level that it has."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from decentral_torch.checks import explain

SYSTEM = (".", "__MACOSX", "@eaDir")
_BITS, _ORIENTATION, _SAMPLE_FORMAT = 258, 274, 339  # TIFF's tags


class Unreadable(ValueError):
    """One file's fault, which costs only that row."""


@contextmanager
def reading() -> Iterator[None]:
    try:
        yield
    except Unreadable:
        raise
    except UnidentifiedImageError:
        raise Unreadable("it is no image that can be read") from None
    except Exception as error:  # damage surfaces as nearly any error
        raise Unreadable(getattr(error, "strerror", None) or explain(error)[:100]) from None


def files_in(folder: Path, follow_links: bool = True) -> list[str]:
    def walk(place: str, above: frozenset[str]) -> Iterator[str]:
        for name in sorted(os.listdir(place), key=os.path.normcase):
            if name.startswith(SYSTEM):
                continue
            if not os.path.isdir(path := os.path.join(place, name)):
                if os.path.isfile(path) or os.path.islink(path):  # a broken link is to be named
                    yield path
            elif follow_links or not os.path.islink(path):
                real = os.path.realpath(path)
                if real not in above:  # or it would never end
                    yield from walk(path, above | {real})

    inside = Path(os.path.realpath(folder))
    return list(walk(str(folder), frozenset(map(str, (inside, *inside.parents)))))


def subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith(SYSTEM))


def size_of(file: str) -> tuple[int, int]:
    """Its height and width when it is upright, from its header."""
    with reading(), Image.open(file) as image:
        # Asking a PNG that has no such block would decode it.
        has_tags = image.format != "PNG" or "exif" in image.info
        is_turned = has_tags and image.getexif().get(_ORIENTATION, 1) > 4 and image.format != "TIFF"
        return image.size if is_turned else (image.height, image.width)


def read_image(file: str, size: Sequence[int], deep: bool) -> np.ndarray:
    """``[channels, *size]``, with 1 or 3: bytes, or else floats on which 1 is 255 of them."""
    height, width = size
    with reading(), Image.open(file) as opened:
        if deep and (levels := _deep_levels(file, opened)) is not None:
            return np.stack([_resized(each, width, height) for each in np.moveaxis(levels, 2, 0)])
        ImageOps.exif_transpose(opened, in_place=True)
        image: Image.Image = opened
        if image.mode.startswith("I"):  # 16 bits, which convert() would clip to white
            image = Image.fromarray((np.asarray(image) / 257).clip(0, 255).astype(np.uint8))
        if image.mode not in ("L", "RGB") or "transparency" in image.info:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")
        pixels = np.asarray(image.resize((width, height)))
    return pixels[None] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)


def _upright(image: Image.Image) -> Image.Image:
    return ImageOps.exif_transpose(image) or image


def _deep_levels(file: str, image: Any) -> np.ndarray | None:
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


def _low_bytes(file: str) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low."""

    def swapped(tile: Any) -> Any:
        mode = _raw_mode(tile)
        mode = mode[:-1] + ("L" if mode.endswith("B") else "B")
        args = (mode, *tile[3][1:]) if isinstance(tile[3], tuple) else mode
        return tile._replace(args=args) if hasattr(tile, "_replace") else (*tile[:3], args)

    with Image.open(file) as image:
        image.tile = list(map(swapped, image.tile))
        return np.asarray(_upright(image))


def _resized(channel: np.ndarray, width: int, height: int) -> np.ndarray:
    """Pillow works in float32, so a large offset stays outside. A NaN counts as the darkest."""
    finite = np.isfinite(channel)
    low = channel[finite].min() if finite.any() else 0.0
    above = Image.fromarray(np.where(finite, channel - low, 0).astype(np.float32))
    return np.asarray(above.resize((width, height), Image.Resampling.BILINEAR), float) + low
