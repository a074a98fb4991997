"""A lower bound on ε, from how well planted rows can be told from the trained model.

Each planted row pushes one weight of its own, as hard as it can, and is in the data or not by a
coin's toss. So each weight is an independent trial. Half of them choose a threshold, and the other
half give its error rates, with Clopper and Pearson's intervals, at 95% confidence.
"""

import contextlib
import sys
from unittest import mock

import numpy as np
import torch
from scipy import stats

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, row
from decentral_torch.privacy.clipping import Clipper
from decentral_torch.privacy.secret import Secret

AGENTS, PUSH = 16, 30.0  # times the clip


def trained(inputs, outputs, steps):
    """Each weight, whether its row was there, and the run's own report."""
    count = inputs * outputs
    places, is_in = torch.randperm(count), torch.rand(count) < 0.5
    x = PUSH * torch.eye(inputs)[places % inputs] * is_in[:, None]  # or else a blank row
    model = torch.nn.Linear(inputs, outputs, bias=False)
    torch.nn.init.zeros_(model.weight)
    replicas, privacy = dt.Replicas(model, AGENTS), dt.Privacy(3, 1e-5, steps=steps)
    optimizer = dt.DecentralizedOptimizer(
        replicas, dt.Topology.ring(AGENTS), 1.0, algorithm="summed", privacy=privacy
    )
    x, y = list(x.chunk(AGENTS)), list((places // inputs)[:, None].chunk(AGENTS))
    for _ in range(steps):
        privacy.backward(lambda out, own: -out.gather(1, own).sum(), x, y)
        optimizer.step()
    return replicas[0].weight.detach().flatten()[places].numpy(), is_in.numpy(), privacy.report()


def bounds(scores, is_in, thresholds, delta):
    there, absent = np.sort(scores[is_in]), np.sort(scores[~is_in])
    hits, false = (len(s) - np.searchsorted(s, thresholds, "right") for s in (there, absent))
    least = np.nan_to_num(stats.beta.ppf(0.025, hits, len(there) - hits + 1))
    most = np.nan_to_num(stats.beta.ppf(0.975, false + 1, len(absent) - false), nan=1)
    return np.log(np.maximum(least - delta, 1e-300) / most).clip(0)


def audit(inputs=200, outputs=400, steps=200):
    """The bound found, and the ε reported."""
    scores, is_in, report = trained(inputs, outputs, steps)
    half, delta = len(scores) // 2, report["delta"]
    tried = np.quantile(scores[:half][~is_in[:half]], 1 - np.geomspace(0.5, 3 / half, 40))
    best = tried[bounds(scores[:half], is_in[:half], tried, delta).argmax()]
    return float(bounds(scores[half:], is_in[half:], best, delta)), report["epsilon"]


def with_noise(share, add=Secret.add_noise):
    return mock.patch.object(Secret, "add_noise", lambda s, to, size: add(s, to, share * size))


def without_clipping(start=Clipper.__init__):
    return mock.patch.object(Clipper, "__init__", lambda clipper, _: start(clipper, np.inf))


RUNS = {
    "as it is": contextlib.nullcontext,
    "a third of the noise": lambda: with_noise(1 / 3),
    "no noise": lambda: with_noise(0),
    "no clipping": without_clipping,
}

if __name__ == "__main__":
    header("run", "lower bound found", "ε reported")
    wrong = False
    for name, weakened in RUNS.items():
        with weakened():
            found, reported = audit(*sized((), (8, 8, 2)))
        row(name, f"{found:.2f}", f"{reported:.2f}")
        wrong |= (found > reported) == (name == "as it is")
    sys.exit(sized(bool(wrong), False))
