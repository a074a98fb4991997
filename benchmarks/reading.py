"""A regression on a large CSV file, against pandas and statsmodels. Each runs in a new process."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import sized
from benchmarks.timing import header, row

# Each prints how far its peak memory rose after the imports, in bytes.
MEMORY = """
import psutil, resource, sys, time
{imports}
before, began = psutil.Process().memory_info().rss, time.process_time()
table = {read}
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
print(int(peak) * 1024 - before, time.process_time() - began)
"""
READERS = {
    "ours": {
        "imports": "import pyarrow.csv; from decentral_torch.tables.read.files import read_table",
        "read": "read_table(sys.argv[1], 'y')",
    },
    "pandas": {"imports": "import pandas", "read": "pandas.read_csv(sys.argv[1])"},
}
THEIRS = """
import sys, pandas, statsmodels.api as sm
frame = pandas.get_dummies(pandas.read_csv(sys.argv[1]), drop_first=True, dtype=float)
fit = sm.Logit(frame.pop("y"), sm.add_constant(frame)).fit()
print(fit.params, fit.conf_int(), fit.pvalues)
"""
OURS = ["experiment=inference", "data.target=y", "partition=column", "partition.column=site"]


def write(path, rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, 10, (rows, 9)).round(2)).add_prefix("x")
    frame["stage"], frame["sex"] = (
        rng.choice(["I", "II", "III"], rows),
        rng.choice(["F", "M"], rows),
    )
    frame["site"] = rng.choice([f"hospital {i}" for i in range(4)], rows)
    frame["y"] = (rng.logistic(size=rows) < (frame.x0 - 50) / 10 + (frame.sex == "M")).astype(int)
    frame.to_csv(path, index=False)


def run(*command):
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *command], check=True, capture_output=True, text=True)
    return time.perf_counter() - began, done.stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "rows.csv"), sized(1_000_000, 10_000))
        header("reading", "CPU", "memory")
        for name, parts in READERS.items():
            memory, seconds = map(float, run("-c", MEMORY.format(**parts), path)[1].split())
            row(name, f"{seconds:.2f} s", f"{memory / 1e6:.0f} MB")
        write(few := Path(folder, "few.csv"), 1000)
        ours = [Path(__file__).parent.parent / "train.py", *OURS]
        commands = {
            "ours": [*ours, f"data.path={path}", f"hydra.run.dir={folder}/run{{}}"],
            "theirs": ["-c", THEIRS, path],
            "few": [*ours, f"data.path={few}", f"hydra.run.dir={folder}/few{{}}"],
        }
        times = {name: [] for name in commands}
        for turn in range(sized(3, 1)):
            for name, command in commands.items():
                times[name].append(
                    run(*(str(word).replace("{}", str(turn)) for word in command))[0]
                )
        print()
        header("the whole command", "pandas and statsmodels", "ratio", "ours on 1,000 rows")
        ours, theirs, few = (np.median(each) for each in times.values())
        row(f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}×", f"{few:.1f} s")
