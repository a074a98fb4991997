"""A private step's time, against a plain one's and Opacus's. All draw and gather their rows."""

import copy
import warnings

import torch
import torch.nn.functional as F

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import medians, ms, row
from decentral_torch.training import models

ROWS, SHAPE = sized(60_000, 160), (1, 28, 28)


def opacus_step(model, optimizer, mode, noise, expected):
    """``step(x, y, piece)``, which takes a large batch in pieces, as its memory manager does."""
    from opacus import PrivacyEngine

    one = torch.utils.data.DataLoader(range(expected), expected)  # it reads the batch's size here
    settings = {"noise_multiplier": noise, "max_grad_norm": 1.0, "grad_sample_mode": mode}
    settings["poisson_sampling"] = False  # the caller draws the rows
    loss = torch.nn.CrossEntropyLoss()
    warnings.filterwarnings("ignore", "Secure RNG|Full backward hook")
    model, optimizer, *rest = PrivacyEngine().make_private(
        module=model, optimizer=optimizer, data_loader=one, criterion=loss, **settings
    )
    loss = rest[0] if mode == "ghost" else loss

    def step(x, y, piece):
        parts = list(zip(x.split(piece), y.split(piece), strict=True))
        for i, (inputs, targets) in enumerate(parts, 1):
            optimizer.signal_skip_step(i < len(parts))
            loss(model(inputs), targets).backward()
            optimizer.step()
            optimizer.zero_grad()

    return step


def sides(model, x, y, batch, pieces):
    def drawn():
        rows = (torch.rand(ROWS) < batch / ROWS).nonzero()[:, 0]
        return x.index_select(0, rows), y[rows]

    def plain(piece, twin):
        optimizer = torch.optim.SGD(twin.parameters(), 0.01)

        def step():
            optimizer.zero_grad()
            for inputs, targets in zip(*(each.split(piece) for each in drawn()), strict=True):
                F.cross_entropy(twin(inputs), targets).backward()
            optimizer.step()

        return step

    def opacus(mode, piece, twin):
        step = opacus_step(twin, torch.optim.SGD(twin.parameters(), 0.01), mode, 1.0, batch)
        return lambda: step(*drawn(), piece)

    def ours():
        privacy.backward(F.cross_entropy, x, y)
        optimizer.step()

    privacy = dt.Privacy(3, steps=sized(5000, 5), sample_rate=batch / ROWS, rows=ROWS)
    settings = {"algorithm": "summed", "privacy": privacy}
    optimizer = dt.DecentralizedOptimizer(
        copy.deepcopy(model), dt.Topology.ring(1), 0.01, **settings
    )
    found = {("ours",): ours}
    for piece in pieces:
        found["plain", piece] = plain(piece, copy.deepcopy(model))
        for mode in ("hooks", "ghost"):
            found["Opacus", mode, piece] = opacus(mode, piece, copy.deepcopy(model))
    return found


def main():
    """The others take each batch whole or in pieces, whichever is faster."""
    x, y = torch.randn(ROWS, *SHAPE), torch.randint(10, (ROWS,))
    networks = {"MLP 784-64-10": models.mlp(SHAPE, 10, 64, 0), "`cnn`": models.cnn(SHAPE, 10)}
    for name, model in networks.items():
        for batch in sized((6000, 600), (16,)):
            pieces, turns = ((128, 512), 3) if "cnn" in name else ((128, 2048, ROWS), 10)
            times = medians(sides(model, x, y, batch, sized(pieces, pieces[:1])), turns)
            ours = times.pop(("ours",))
            for other in ("plain", "Opacus"):
                best = min((key for key in times if key[0] == other), key=times.get)
                against = f"{' '.join(best[:-1])}, {ms(times[best])}"
                row(
                    f"a private step, {name}, {batch:,} rows",
                    ms(ours),
                    against,
                    f"{ours / times[best]:.2f}×",
                )
