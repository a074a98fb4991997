"""Data that needs no download: handwritten digits, and the paper's two problems."""

import importlib.util
import math
from importlib import resources
from pathlib import Path

import numpy as np
import torch

from decentral_torch import memory
from decentral_torch.checks import real, whole
from decentral_torch.tables.splits import held_out
from decentral_torch.training.data.dataset import Dataset, Details, split
from decentral_torch.training.declarations import Source

_BUNDLED = Source(own_keys=(), is_public=True)


@_BUNDLED
def digits() -> Dataset:
    """scikit-learn's 8x8 digits. Every seed is scored on the same held-out fifth."""
    # Importing scikit-learn takes longer than the default run does, so its file is read directly.
    spec = importlib.util.find_spec("sklearn")
    origin = spec.origin if spec else None
    file = Path(origin or "").parent / "datasets/data/digits.csv.gz"
    if file.exists():
        table = np.loadtxt(file, delimiter=",")
        x = table[:, :-1]
        y = table[:, -1].astype(int)
    else:
        x, y = importlib.import_module("sklearn.datasets").load_digits(return_X_y=True)
    images = torch.tensor(x, dtype=torch.float32).view(-1, 1, 8, 8) / 16
    return split(images, torch.tensor(y), held_out(y, 0.2, seed=0))


@_BUNDLED
def elastic_net(
    agents: int, seed: int, rows_per_agent: int, features: int, correlation: float, ridge: float
) -> Dataset:
    """The paper's generator. Agent ``i``'s loss is ``‖U_i x - v_i‖² + ridge·‖x‖²``."""
    rows = agents * whole("data.rows_per_agent", rows_per_agent)
    memory.require(24 * rows * whole("data.features", features), "the data", "make it smaller")
    if real("data.correlation", correlation) >= 1:
        raise ValueError(f"data.correlation must be below 1, got {correlation}")
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, features))
    x[:, 0] /= math.sqrt(1 - correlation**2)
    for column in range(1, features):
        x[:, column] += correlation * x[:, column - 1]
    truth = rng.standard_normal(features) * (rng.permutation(features) < 0.3 * features)
    y = x @ truth + 0.2 * rng.standard_normal(rows)
    ridge = real("data.ridge", ridge)
    details = Details(intercept=False, ridge=ridge, summed=2)
    return Dataset(torch.tensor(x), torch.tensor(y), details=details)


@_BUNDLED
def ionosphere(scale: float) -> Dataset:
    """The first 350 rows, as in the paper. See ionosphere.CREDIT.txt."""
    text = resources.files(__package__).joinpath("ionosphere.csv").read_text()
    cells = np.array([line.split(",") for line in text.split()[:350]])
    x = torch.tensor(cells[:, :-1].astype(float)) * real("data.scale", scale, positive=True)
    y = torch.tensor(cells[:, -1] == "g")
    return Dataset(x, y, classes=["bad", "good"], details=Details(intercept=False, summed=1))
