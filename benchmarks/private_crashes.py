"""Kill one site of a private run, or all, at a random moment, and resume.

The sites save at unlike intervals, and some never. They must end with one trained model, and no
site may have sent more steps than its ε counts.
"""

import argparse
import json
import random
import tempfile
import time
from pathlib import Path

import torch

from benchmarks import sized
from benchmarks.timing import header, row
from tests.sites import PRELOADED, Group, write_tables

STEPS = 100
BOOK = "columns:\n" + "".join(
    f"  {name}: {{range: [-4, 4]}}\n" for name in ("pulse_rate", "weight", "dose", "outcome")
)
COMMAND = [
    *("data=table", "data.path=../tables/{site}.csv", "data.target=outcome", "model=linear"),
    *("data.codebook=../book.yaml", "privacy.epsilon=3", f"steps={STEPS}", f"eval_every={STEPS}"),
    *("optimizer=adam", "lr=0.1", "backend.timeout=1", "backend.wait=60"),
]
KINDS = ["one is killed", "one is killed, and the rest stopped", "all are killed"]


def lines(run):
    path = run / "sent.jsonl"
    return path.read_text().splitlines() if path.exists() else []


def spent(run):
    path = run / "privacy.json"
    return json.loads(path.read_text())["spent"] if path.exists() else 0


def draws(record):
    """The steps for which one process put rows into a sum."""
    whole = (json.loads(line) for line in record if line.endswith("}"))
    return len({line["step"] for line in whole if line.get("of") == "a step"} - {None})


def run(seed, kind=None, moment=None):
    """What happened; the error against that of answering the mean; and the most steps sent."""
    rng = random.Random(seed)
    names, kind = "abcd"[: rng.choice([3, 4])], kind or rng.choice(KINDS)
    intervals = dict(zip(names, rng.sample([0, 0, 2, 5], len(names)), strict=True))
    # Three of four would finish without a site that comes back late.
    last = STEPS - 50 if len(names) == 4 and kind != KINDS[2] else STEPS
    moment, victim = rng.randrange(last + 1) if moment is None else moment, rng.choice(names)
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder, "tables"), dict.fromkeys(names, 500))
        Path(folder, "book.yaml").write_text(BOOK)
        runs = {name: Path(folder, name, "run") for name in names}
        with Group(folder, names, *COMMAND) as group:

            def start(name, *more):
                group.start(name, f"checkpoint_every={intervals[name]}", *more)

            group.slow_down(), list(map(start, names))
            group.until(lambda: lines(runs[victim]) and spent(runs[victim]) >= moment)
            time.sleep(rng.uniform(0, 0.01))
            stopped = [victim] if kind == KINDS[0] else list(names)
            for name in sorted(stopped, key=lambda name: name != victim):
                process = group.processes[name]
                process.kill() if name == victim or kind == KINDS[2] else process.terminate()
            for name in stopped:
                group.processes[name].join(60)
            before = {name: len(lines(runs[name])) * (name in stopped) for name in names}
            saved = [group.step(name) for name in names]
            # A line is written before its step is charged, and the numbers leave only after both.
            unsent = {n: draws(lines(runs[n])) == spent(runs[n]) + 1 for n in stopped}
            for name in stopped:
                start(name, "resume=run")
            assert group.finish() == [0] * len(names), list(map(group.output, names))
        models = [torch.load(each / "model.pt") for each in runs.values()]
        errors, most = [], 0
        for name, each in runs.items():
            result, record = json.loads((each / "summary.json").read_text()), lines(each)
            sent = draws(record[: before[name]]) + draws(record[before[name] :])
            sent -= group.output(name).count("adds no rows to this step") + unsent.get(name, 0)
            assert sent <= result["privacy"]["steps"], (name, sent, result["privacy"])
            assert result["privacy"]["epsilon"] <= 3, result["privacy"]
            errors.append(result["rmse"] / result["baseline"])
            most = max(most, sent)
    assert all(torch.equal(model[key], models[0][key]) for model in models for key in model)
    return (len(names), kind, moment, saved), sum(errors) / len(errors), most


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(50, 1))
    PRELOADED.append("benchmarks.preloaded")
    header("sites", "failure", "at step", "checkpoints", "error over the baseline's", "steps sent")
    for seed in range(parser.parse_args().runs):
        what, error, sent = run(seed)
        row(*what, f"{error:.2f}", sent)
        assert error < 0.6, "the model is not trained"
