"""Data for the examples. Each folder gets other rows, and another number of them, by its name."""

import zlib

import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits


def scans(folder):
    """Noisy images of one blob. Folders differ in their noise, as scanners do."""

    def write(new, rng):
        noise = rng.uniform(0.2, 0.5)
        down, across = np.mgrid[:32, :32]
        for kind in ("images", "masks"):
            (new / kind).mkdir(exist_ok=True)
        for i in range(rng.integers(32, 64)):
            (y, x), (height, width) = rng.uniform(9, 23, 2), rng.uniform(3, 8, 2)
            mask = ((down - y) / height) ** 2 + ((across - x) / width) ** 2 < 1
            image = np.clip(80 + 60 * (mask + rng.normal(0, noise, mask.shape)), 0, 255)
            Image.fromarray(image.astype("uint8")).save(new / f"images/{i:03}.png")
            Image.fromarray(255 * mask.astype("uint8")).save(new / f"masks/{i:03}.png")

    return _made(folder, write)


def digits(folder):
    """Some of scikit-learn's, with a few classes much more common than the rest."""

    def write(new, rng):
        x, y = load_digits(return_X_y=True)
        odds = rng.dirichlet(np.full(10, 0.5))[y] + 1e-3
        rows = rng.permutation(rng.choice(len(y), rng.integers(150, 400), False, odds / odds.sum()))
        torch.save((torch.tensor(x[rows] / 16).float(), torch.tensor(y[rows])), new / "digits.pt")

    return _made(folder, write)


def notes(folder):
    def write(new, rng):
        complaints = rng.choice(["a cough", "a fever", "a rash", "back pain", "a sore throat"], 3)
        lines = [
            f"Seen for {rng.choice(complaints)}, since {rng.integers(2, 9)} days. "
            f"Plan: {rng.choice(['rest', 'fluids', 'a review'])}."
            for _ in range(rng.integers(16, 32))
        ]
        (new / "notes.txt").write_text("\n".join(lines))

    return _made(folder, write)


def _made(folder, write):
    """It appears whole, so a crash leaves no half of it."""
    if not folder.exists():
        new = folder.with_name(f"{folder.name}.partial")
        new.mkdir(parents=True, exist_ok=True)
        write(new, np.random.default_rng(zlib.crc32(folder.name.encode())))
        new.rename(folder)
    return folder
