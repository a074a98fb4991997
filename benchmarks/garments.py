"""Fashion-MNIST as files on disk: in a folder for each class, or pasted on clutter with masks."""

import functools
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import SMOKE
from decentral_torch.training.data.vision import fashion_mnist

SITES = {"east": (0, 1), "north": (3, 5), "south": (4, 7), "west": (8, 9)}  # their garments


@functools.cache
def garments():
    """Their pixels from 0 to 255, and their classes."""
    if SMOKE:
        return np.random.default_rng(0).integers(256, size=(200, 28, 28)), np.arange(200) % 10
    data = fashion_mnist(None, True)
    (scale,), (mean,) = (data.details.encoding["pixels"][key] for key in ("scale", "mean"))
    return ((data.x[:, 0] * scale + mean) * 255).round().numpy(), data.y.numpy()


def write_classes(folder, count, side=28):
    images, labels = garments()
    for i in range(count):
        (own := Path(folder, str(labels[i]))).mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(images[i].astype(np.uint8))
        image.resize((side, side)).save(own / f"{i}.png", compress_level=1)
    return folder


def write_scenes(folder, count, side=48):
    """One or two garments among scraps of others, on noise. A garment's class is its number + 1."""
    images, labels = garments()
    for seed, (site, classes) in enumerate(SITES.items()):
        rng, own = np.random.default_rng(seed), np.flatnonzero(np.isin(labels, classes))
        for name in ("images", "masks"):
            Path(folder, site, name).mkdir(parents=True)
        for i in range(count):
            scene, mask = rng.uniform(0, 60, (side, side)), np.zeros((side, side), np.uint8)
            for scrap in images[rng.integers(len(images), size=6), 10:18, 10:18]:
                top, left = rng.integers(side - 8, size=2)
                scene[top : top + 8, left : left + 8] = scrap
            for garment in rng.choice(own, rng.integers(1, 3)):
                top, left = rng.integers(side - 27, size=2)
                place, shape = np.s_[top : top + 28, left : left + 28], images[garment] > 25
                scene[place][shape], mask[place][shape] = (
                    images[garment][shape],
                    labels[garment] + 1,
                )
            Image.fromarray(scene.astype(np.uint8)).save(Path(folder, site, f"images/{i}.png"))
            Image.fromarray(mask).save(Path(folder, site, f"masks/{i}.png"))
    return folder
