"""One NIDS iteration on the paper's elastic net without L1, against decent-bench and NumPy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import decentral_torch as dt
from benchmarks.steps import flat
from benchmarks.timing import medians, ms, row
from decentral_torch.training.data.bundled import elastic_net

TITLE = "NIDS on the elastic net, 50 agents"
BURST = 20  # iterations in a timed call, so that talking to the peer's process costs nothing


def main():
    data = elastic_net(50, 0, rows_per_agent=20, features=40, correlation=0.8, ridge=20)
    U, v = data.x.view(50, 20, 40), data.y.view(50, 20, 1)
    H, b = (2 * U.mT @ U + 40 * torch.eye(40)).numpy(), (2 * U.mT @ v).numpy()
    topology, lr = dt.Topology.erdos_renyi(50, 0.25), 1 / np.linalg.eigvalsh(H).max()
    W = topology.matrix.numpy()
    solution = np.linalg.solve(H.sum(0), b.sum(0))[:, 0]

    replicas = dt.Replicas(nn.Linear(40, 1, bias=False, dtype=torch.float64), 50)
    optimizer = dt.DecentralizedOptimizer(replicas, topology, lr)
    # The ridge, as 40 more rows for each agent.
    x = torch.cat([U, (20**0.5 * torch.eye(40, dtype=U.dtype)).expand(50, 40, 40)], dim=1)
    y = F.pad(v, (0, 0, 0, 40))
    loss = nn.MSELoss(reduction="sum")

    def ours():
        for _ in range(BURST):
            optimizer.zero_grad()
            replicas.losses(loss, x, y).sum().backward()
            optimizer.step()

    X, dual, mixing = np.zeros((50, 40)), np.zeros((50, 40)), (np.eye(50) + W) / 2

    def dense():
        for _ in range(BURST):
            psi = X - lr * (H @ X[..., None] - b)[..., 0] - dual
            X[:] = mixing @ psi
            dual[:] += psi - X

    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/problem.npz", H=H, b=b[..., 0], W=W, lr=lr, solution=solution)
        python = os.environ.get("DECENT_BENCH_PYTHON", sys.executable)
        command = [python, Path(__file__).with_name("decent_bench_peer.py"), folder, str(BURST)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as process:

            def peer():
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            sides = {"ours": ours, "dense NumPy": dense}
            if process.stdout.readline().strip() == "ready":
                sides["`decent-bench`"] = peer
            times = {name: t / BURST for name, t in medians(sides).items()}
            if "`decent-bench`" in sides:
                assert any(peer() < 1e-6 for _ in range(100)), "the peer solves another problem"
    for side, result in ((ours, lambda: flat(replicas).numpy()), (dense, lambda: X)):
        assert any(side() or abs(result() - solution).max() < 1e-6 for _ in range(100))
    mine = times.pop("ours")
    for name, t in times.items():
        row(TITLE, ms(mine), f"{name} {ms(t)}", f"{t / mine:.2f}× its speed")
    if "`decent-bench`" not in times:
        row(TITLE, ms(mine), "`decent-bench` is missing", "set DECENT_BENCH_PYTHON")
