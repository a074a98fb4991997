"""Three trainers take five steps of a large model, and one is killed and returns on the way.

It takes the millions of parameters, 100 by default, and then needs 16 GB of memory and Linux.
"""

import json
import os
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import psutil
import torch

from benchmarks import sized
from benchmarks.timing import header, peak_memory, row
from decentral_torch import memory as limits
from tests import sites

NAMES = ["a", "b", "c"]


def measured(folder, arguments, pause, train=sites._train, require=limits.require):
    """It notes each estimate, with what the process held when that was made."""
    estimates = []

    def requiring(size, *words):
        estimates.append((size, psutil.Process().memory_info().rss))
        require(size, *words)

    limits.require = requiring
    try:
        train(folder, arguments, pause)
    finally:
        figures = max(size for size, _ in estimates), peak_memory() - estimates[0][1]
        Path(folder, "figures").write_text(json.dumps(figures))


if __name__ == "__main__":
    from benchmarks.large_return import measured  # so that the sites can import what they run

    millions = float(sys.argv[1]) if sys.argv[1:] else sized(100, 0.01)
    width = round((1e6 * millions / 4) ** 0.5)
    command = f"model.hidden={[width] * 5}", "steps=5", "optimizer=sgd", "lr=0.01"
    command += "checkpoint_every=2", "eval_every=5", "backend.wait=300"
    with (
        mock.patch.object(sites, "_train", measured),
        tempfile.TemporaryDirectory() as folder,
        sites.Group(folder, NAMES, *command) as group,
    ):
        group.start_all()
        group.until(lambda: group.step("b") >= 2, 600)
        os.kill(group.processes["b"].pid, signal.SIGKILL)
        group.processes["b"].join()
        group.start("b", "resume=run")
        assert group.finish(seconds=600) == [0] * 3, list(map(group.output, NAMES))
        first, *others = (torch.load(Path(folder, name, "run/model.pt")) for name in NAMES)
        torch.testing.assert_close(others, [first] * 2, rtol=0, atol=0)
        size = sum(each.nbytes for each in first.values())
        header("site", "the estimate (GB)", "the peak beyond what it held then (GB)", "in models")
        for name in NAMES:
            estimate, peak = json.loads(Path(folder, name, "figures").read_text())
            row(name, f"{estimate / 1e9:.2f}", f"{peak / 1e9:.2f}", f"{peak / size:.1f}")
