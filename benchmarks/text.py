"""`model=pretrained` on four topics of Debian's `fortunes`, one an agent, against pooled rows.

It needs the extra `text` and `fortunes`, and downloads the model. Takes Hydra overrides.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import SMOKE, sized
from benchmarks.runs import final, in_parallel
from benchmarks.timing import header, row

TOPICS = ["computers", "politics", "science", "work"]
WAYS = {"pooled": "algorithm=centralized", "the defaults": "algorithm=auto"}


def write_fortunes(path, folder=Path("/usr/share/games/fortunes")):
    texts = {t: (folder / t).read_text(errors="replace").split("\n%\n") for t in TOPICS}
    rows = [(text, topic, topic) for topic in TOPICS for text in texts[topic] if text.strip()]
    pd.DataFrame(rows, columns=["text", "topic", "agent"]).to_csv(path, index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        task = ["data=text", f"data.path={folder}/rows.csv", "data.target=topic", *sys.argv[1:]]
        task += ["partition=column", "partition.column=agent"]
        if SMOKE:
            from tests.texts import write_model, write_texts

            (
                write_texts(f"{folder}/rows.csv"),
                task.append(f"model.name={write_model(Path(folder))}"),
            )
        else:
            write_fortunes(f"{folder}/rows.csv")
        seeds = range(sized(3, 1))
        jobs = [(*task, way, f"seed={seed}") for seed in seeds for way in WAYS.values()]
        results = [100 * each["accuracy"] for each in in_parallel(final, jobs)]
    header("training", "accuracy (%), for each seed", "mean")
    for i, name in enumerate(WAYS):
        scores = results[i :: len(WAYS)]
        row(name, ", ".join(f"{each:.1f}" for each in scores), f"{statistics.mean(scores):.1f}")
