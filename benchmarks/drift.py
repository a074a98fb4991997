"""NIDS's error in float32 over a long run, on an elastic net split unevenly over a ring.

An argument, such as `int4`, is the compression.
"""

import sys

import torch

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, row
from tests.problems import elastic_net

if __name__ == "__main__":
    torch.set_num_threads(1)
    problem, answer, lr = elastic_net(torch.float32, agents=16)
    models, done = problem.models(), 0
    optimizer = dt.DecentralizedOptimizer(
        models,
        dt.Topology.ring(16),
        lr,
        prox=dt.prox.L1(0.1),
        weight_decay=0.05,
        compression=next(iter(sys.argv[1:]), None),
    )
    header("steps", "relative error against scikit-learn")
    for steps in sized((2000, 20_000, 200_000), (10,)):
        X, done = problem.run(models, optimizer, steps - done), steps
        row(f"{steps:,}", f"{(X - answer).norm() / answer.expand_as(X).norm():.1e}")
