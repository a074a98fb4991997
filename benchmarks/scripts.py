"""A plain script at four rehearsed sites, against itself on the pooled rows; and a step's cost.

Fashion-MNIST is sorted by label, and cut into four. The sites' batches add up to the pooled one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, medians, ms, row

NAMES = ["east", "north", "south", "west"]
BATCH, EPOCHS = 64, sized(5, 1)


def mlp(width):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, width), nn.ReLU(), nn.Linear(width, 10))


def accuracy(site, folder, seed):
    x, y, x_test, y_test = torch.load(folder / "rows.pt", mmap=True)
    own = y.argsort(stable=True).chunk(4)[NAMES.index(site)] if site in NAMES else slice(None)
    batch = BATCH if site in NAMES else 4 * BATCH
    torch.manual_seed(int(seed))
    model, loader = mlp(64), DataLoader(TensorDataset(x[own], y[own]), batch, shuffle=True)
    optimizer = torch.optim.AdamW(model.parameters(), 0.003)
    run = dt.federate(model, optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in run.epochs(EPOCHS):
        for inputs, targets in run.batches(loader):
            optimizer.zero_grad()
            F.cross_entropy(model(inputs), targets).backward()
            optimizer.step()
        scheduler.step()
    return (model(x_test).argmax(1) == y_test).float().mean().item()


def cost(site, folder, width):
    """Both optimizers are in each site's process, on links of their own, and take turns."""
    torch.manual_seed(0)
    models = mlp(int(width)), mlp(int(width))
    batch = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
    own = torch.optim.AdamW(models[0].parameters())
    batches = iter(dt.federate(models[0], own).batches([batch] * 10_000))
    with dt.Sites(folder / "roster.yaml", site, folder / f"{site}.key") as sites:
        keys = {"algorithm": "summed", "optimizer_class": torch.optim.AdamW, "weight_decay": 0.01}
        direct = dt.DecentralizedOptimizer(
            models[1], dt.Topology.ring(4), 1e-3, sites=sites, **keys
        )
        schedulers = [torch.optim.lr_scheduler.StepLR(each, 100) for each in (own, direct)]

        def step(i, x, y):
            schedulers[i].optimizer.zero_grad()
            F.cross_entropy(models[i](x), y).backward()
            schedulers[i].optimizer.step(), schedulers[i].step()

        sides = {"federate": lambda: step(0, *next(batches)), "direct": lambda: step(1, *batch)}
        return medians(sides, turns=60, calls=20)


def result(job, folder, number, is_pooled=False):
    where = tempfile.mkdtemp(dir=folder)
    launcher = ["-m", "decentral_torch.scripts.launcher", "--rehearse", ",".join(NAMES)]
    (script := folder / "site.py").write_text("import benchmarks.scripts as s; s.at_a_site()")
    words = [*([] if is_pooled else [*launcher, "--folder", where]), script, job, folder, number]
    command = [sys.executable, *words, "pooled" if is_pooled else "{site}"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    assert not done.returncode, done.stdout + done.stderr
    return json.loads((folder / "result.json").read_text())


def at_a_site():
    job, folder, number, site = sys.argv[1:]
    found = {"accuracy": accuracy, "cost": cost}[job](site, Path(folder), number)
    if site in ("pooled", NAMES[0]):
        Path(folder, "result.json").write_text(json.dumps(found))


def main():
    from decentral_torch.training.data.vision import fashion_mnist

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="Fashion-MNIST's folder")
    parser.add_argument("--only", choices=["accuracy", "cost"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if options.only != "cost":
            data = fashion_mnist(options.path, True)
            torch.save((data.x, data.y, data.x_test, data.y_test), folder / "rows.pt")
            header("script", "accuracy (%)", "each seed")
            for name, is_pooled in (("on the pooled rows", True), ("at four sites", False)):
                found = [100 * result("accuracy", folder, s, is_pooled) for s in range(sized(3, 1))]
                row(name, f"{statistics.mean(found):.1f}", ", ".join(f"{a:.2f}" for a in found))
        if options.only != "accuracy":
            dt.Sites.rehearsal(NAMES, folder)
            header("MLP", "`federate`", "`DecentralizedOptimizer`", "ratio")
            for width in sized([64, 1024], [4]):
                ours, direct = result("cost", folder, width).values()
                row(f"784-{width}-10", ms(ours), ms(direct), f"{ours / direct:.2f}")


if __name__ == "__main__":
    main()
