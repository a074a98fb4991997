"""Training from image files: peak memory as the files grow, and a step against a plain loop's."""

import itertools
import re
import subprocess
import sys
import tempfile
import time

import torch
import torch.nn.functional as F
from PIL import Image
from torchvision import transforms
from torchvision.datasets import ImageFolder

from benchmarks import SMOKE, sized
from benchmarks.garments import write_classes
from benchmarks.runs import run_of
from benchmarks.timing import header, ms, row
from decentral_torch.training import Dataset

SIDE = 64
TASK = ["data=image_folder", f"data.size={SIDE}", "model=cnn", "partition=iid"]


def peak(folder, *words):
    """Of the trainer's process, in MB. `getrusage` would count this one's, which it inherits."""
    code = "import decentral_torch.training.cli as cli; cli.main()"
    code += "; print(open('/proc/self/status').read())"
    command = [sys.executable, "-c", code, *TASK, f"data.path={folder}", "agents=4", *words]
    with tempfile.TemporaryDirectory() as out:
        command += [f"steps={sized(100, 2)}", f"hydra.run.dir={out}"]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return int(re.search(r"VmHWM:\s*(\d+)", said)[1]) / 1024


def with_torchvision(folder):
    steps = [transforms.Resize((SIDE, SIDE), Image.Resampling.BICUBIC), transforms.ToTensor()]
    pipeline = transforms.Compose([*steps, transforms.Normalize(0.3, 0.35)])
    return ImageFolder(folder, pipeline, loader=lambda path: Image.open(path).convert("L"))


def from_torch(path, **_):
    return Dataset.from_torch(with_torchvision(path))


def plain_steps(folder, model, size, workers):
    loader = torch.utils.data.DataLoader(
        with_torchvision(folder),
        size,
        True,
        num_workers=workers,
        persistent_workers=workers > 0,
        drop_last=True,
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.05, 0.9)
    for x, y in itertools.chain.from_iterable(itertools.repeat(loader)):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
        yield


def seconds(step):
    """The first steps are left out, since their batches were read while the other side ran."""
    for _ in range(sized(6, 1)):
        step()
    start, count = time.perf_counter(), sized(40, 1)
    for _ in range(count):
        step()
    return (time.perf_counter() - start) / count


def compare(folder, name, agents, workers, *words):
    size = sized(128, 4)
    words += (f"agents={agents}", f"batch_size={size // agents}", f"workers={workers}")
    run = run_of(*TASK, f"data.path={folder}", "data.in_memory=false", "algorithm=summed", *words)
    plain = plain_steps(folder, run.model(), size, workers)
    turns = [(seconds(run.advance), seconds(plain.__next__)) for _ in range(sized(5, 1))]
    ours, theirs = (sorted(each)[len(each) // 2] for each in zip(*turns, strict=True))
    row(name, agents, workers, ms(theirs), ms(ours), f"{ours / theirs:.2f}")
    run.problem.feed.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as few, tempfile.TemporaryDirectory() as many:
        counts = sized((5000, 50_000), (40, 80))
        write_classes(few, counts[0], SIDE), write_classes(many, counts[1], SIDE)
        header("peak memory (MB)", *(f"{count:,} files" for count in counts))
        for name, words in {"the defaults": [], "never held": ["data.in_memory=false"]}.items():
            row(name, *(f"{peak(each, *words):.0f}" for each in (few, many)[: 2 - SMOKE]))
        print()
        header("source", "agents", "workers", "plain loop", "trainer", "ratio")
        for agents, workers in ((1, 0), (1, 1), (4, 1)):
            compare(few, "`image_folder`", agents, workers)
        for workers in (0, 1):
            compare(few, "`from_torch`", 1, workers, "data._target_=benchmarks.disk.from_torch")
