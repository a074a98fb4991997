"""Scientific images keep their levels, and folders are walked as torchvision walks them."""

import struct
import zlib

import numpy as np
import pytest
import torch
import trainer
from PIL import Image
from torchvision.datasets import ImageFolder

from decentral_torch.training.data.images import image_folder


def tiff(path, values):
    """Uncompressed, of any type. Pillow cannot write most of them."""
    data, colours = values.tobytes(), 3 if values.ndim == 3 else 1
    tags = {256: values.shape[1], 257: len(values), 258: 8 * values.itemsize, 259: 1}
    tags |= {262: 1 + (colours > 1), 273: 8, 277: colours, 278: len(values), 279: len(data)}
    tags[339] = "uif".index(values.dtype.kind) + 1
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in tags.items())
    head = b"II*\0" + struct.pack("<I", 8 + len(data))
    path.with_suffix(".tif").write_bytes(
        head + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    )


def png(path, values):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    head = struct.pack(
        ">IIBBBBB", values.shape[1], len(values), 16, 2 * (values.ndim == 3), 0, 0, 0
    )
    chunks = chunk(b"IHDR", head) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    path.with_suffix(".png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)


@pytest.mark.parametrize("by_site", [False, True])
@pytest.mark.parametrize(
    ("write", "dtype", "low", "step", "colours"),
    [
        (tiff, "f4", 0, 1 / 256, 1),
        (tiff, "f4", -3e-7, 1e-9, 1),
        (tiff, "i1", -64, 1, 1),
        (tiff, "i2", -1000, 1, 1),
        (tiff, "u2", 0, 8, 1),
        (tiff, "i4", -(2**30), 1, 1),
        (tiff, "u4", 2**31 - 50, 1, 1),
        (tiff, "u2", 200, 1, 3),
        (png, "u2", 1000, 1, 1),
        (png, "u2", 200, 1, 3),
    ],
)
def test_every_level_is_kept(write, dtype, low, step, colours, by_site, tmp_path):
    levels = np.arange(128).reshape(8, 4, 4)
    for i, image in enumerate(levels):
        folder = tmp_path / "site" / ("dark" if i < 4 else "light")
        folder.mkdir(parents=True, exist_ok=True)
        values = low + step * (image if colours == 1 else np.stack([image, image + 7, image], 2))
        write(folder / str(i), values.astype(dtype))
    folder = tmp_path if by_site else tmp_path / "site"
    x = image_folder(str(folder), 4, 0, 0, by_site, min_count=4).x
    expected = torch.tensor((levels - levels.mean()) / levels.std())[:, None]
    torch.testing.assert_close(x.double(), expected.expand(-1, colours, -1, -1), rtol=0, atol=2e-3)


def test_a_linked_folder_is_read_once_round(tmp_path):
    trainer.write_images(tmp_path / "set")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    Image.new("L", (4, 4)).save(elsewhere / "more.png")
    (tmp_path / "set/dark/linked").symlink_to(elsewhere)
    expected = ImageFolder(tmp_path / "set").targets
    (elsewhere / "again").symlink_to(tmp_path / "set/dark")
    assert image_folder(str(tmp_path / "set"), 4, 0, 0).y.tolist() == expected
