"""`model=unet` at four sites with other garments each, against the pooled files. Takes overrides.

With --sites it runs four real sites instead, and compares their model with the rehearsal's.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks import sized
from benchmarks.garments import SITES, write_scenes
from benchmarks.runs import final, in_parallel, run_of
from benchmarks.timing import header, row
from tests.sites import Group

WAYS = {"pooled": "algorithm=centralized", "four sites": "algorithm=auto"}


def against_pooled(task):
    jobs = [(*task, way, f"seed={seed}") for seed in range(sized(3, 1)) for way in WAYS.values()]
    results = [each["dice"] for each in in_parallel(final, jobs)]
    header("training", "Dice, for each seed", "mean")
    for i, name in enumerate(WAYS):
        scores = results[i :: len(WAYS)]
        row(name, ", ".join(f"{each:.3f}" for each in scores), f"{statistics.mean(scores):.3f}")


def against_the_rehearsal(task, folder):
    own = [*task, f"data.path={folder}/scenes/{{site}}", *sized([], ["steps=2"])]
    with Group(folder, SITES, *own) as group:
        group.start_all()
        assert group.finish(seconds=7200) == [0] * 4, group.output("east")
    torch.set_num_threads(1)
    run = run_of(*task)
    while not run.is_done():
        run.advance()
    theirs = torch.load(folder / "east/run/model.pt")
    far = max((theirs[name] - own).abs().max() for name, own in run.model().state_dict().items())
    print(f"The sites' weights are at most {far:.3g} from the rehearsal's.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        task = [
            "data=segmentation",
            f"data.path={write_scenes(f'{folder}/scenes', sized(2500, 60))}",
        ]
        task += [word for word in sys.argv[1:] if "=" in word]
        against_the_rehearsal(task, Path(folder)) if "--sites" in sys.argv else against_pooled(task)
