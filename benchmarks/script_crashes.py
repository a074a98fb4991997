"""Kill one site of each example, or all of them, at random moments, and start them again.

A run holds if every site then exits with 0, and all have the same saved model and learning rate.
Runs take turns between three sites, which wait for the one that was lost, and four, which go on.
"""

import argparse
import hashlib
import json
import random
import re
import shutil
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks import sized
from benchmarks.timing import header, row
from tests import forks, texts

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NAMES = ["east", "north", "south", "west"]
IMPORTS = ["monai", "decentral_torch.lightning", "decentral_torch.transformers", "peft"]
IMPORTS += ["transformers.trainer", "transformers.models.gpt2.modeling_gpt2", "sklearn.datasets"]


def outcome(folder, name):
    """The saved model's checksum, and the learning rate that was printed last."""
    if (file := folder / "data" / name / "model.pt").exists():
        content = b"".join(tensor.numpy().tobytes() for tensor in torch.load(file).values())
    else:
        content = (folder / "data" / name / "adapter/adapter_model.safetensors").read_bytes()
    rate = re.findall(r", lr (\S+)", (folder / f"{name}.log").read_text())[-1]
    return hashlib.sha256(content).hexdigest(), rate


def holds(folder, words, names, **crash):
    statuses = forks.rehearse(folder, words, names, **crash)
    if not any(statuses.values()) and len({outcome(folder, name) for name in names}) == 1:
        return True
    kept = shutil.copytree(folder, tempfile.mkdtemp(), dirs_exist_ok=True)
    print(f"{words[0]} failed with {crash}: {statuses}; see {kept}", file=sys.stderr)
    return False


def trials(scratch, words, kills, everyone, rng):
    held = 0
    for turn in range(kills):
        names = NAMES[: 3 + turn // len(forks.MOMENTS) % 2]
        victim, moment = rng.choice(names), forks.MOMENTS[turn % len(forks.MOMENTS)]
        if not (whole := scratch / f"whole{len(names)}").exists():
            assert holds(whole, words, names)
        count = json.loads((whole / f"{victim}.moments").read_text())[moment]
        crash = {"victim": victim, "crash": [moment, rng.randint(1, count)], "everyone": everyone}
        shutil.rmtree(folder := scratch / "trial", ignore_errors=True)
        held += holds(folder, words, names, **crash, pause=rng.choice([0, 0.3, 2]))
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=["unet", "classifier", "lora"])
    parser.add_argument("--kills", type=int, default=sized(20, 1))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    forks.preload(*IMPORTS)
    rng, is_whole = random.Random(options.seed), True
    header("example", "one site killed", "all killed")
    for example in options.examples:
        with tempfile.TemporaryDirectory() as scratch:
            words = [str(EXAMPLES / f"{example}.py"), "data/{site}"]
            if example == "lora":  # a tiny model, so that a run takes seconds
                words.append(str(texts.write_language_model(Path(scratch, "model"))))
            found = [
                trials(Path(scratch), words, options.kills, all_, rng) for all_ in (False, True)
            ]
        row(example, *(f"{held} of {options.kills}" for held in found))
        is_whole &= found == [options.kills] * 2
    sys.exit(not is_whole)


if __name__ == "__main__":
    main()
