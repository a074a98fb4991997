"""Studies against R on the pooled rows, and what the disclosure rules then cost.

It needs Rscript, with survival, sandwich and jsonlite. `--tables` names a folder with any of the
public tables below. The random rows' costs are those of six analyses, and of fifteen.
`--store` writes the numbers that the tests compare with.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, row
from tests import plans
from tests.sites import Group
from tests.trainer import finish, started

STORED = Path(plans.__file__).with_name("from_r.json")
BREAST = "Surv(days, died) ~ treated"
PUBLIC = {
    "brca": {
        "site_column": "centre",
        "analyses": {
            "table1": {"kind": "describe", "by": "treated", "columns": ["age", "large"]},
            "curves": plans.CURVES | {"times": [365, 730, 1095, 1825, 3650]},
            "main": {"kind": "cox", "formula": f"{BREAST} + age + large", "by_site": "age"},
            "spline": {"kind": "cox", "formula": f"{BREAST} + ns(age, 3) + large"},
            "weighted": {"kind": "cox", "formula": BREAST, "propensity": "treated ~ age + large"},
        },
    },
    "indo": {
        "site_column": "site",
        "analyses": {
            "table1": {"kind": "describe", "by": "rx", "columns": ["age", "risk", "gender"]},
            "main": {"kind": "logistic", "formula": "outcome ~ rx * gender + ns(age, 2) + risk"}
            | {"by_site": "rx"},
        },
    },
    "contraception": {
        "site_column": "district",
        "levels": {"livch": ["0", "1", "2", "3+"]},
        "analyses": {
            "table1": {"kind": "describe", "by": "use", "columns": ["age", "livch", "urban"]},
            "main": {"kind": "logistic", "formula": "use ~ ns(age, 3) + urban + livch"},
        },
    },
    "medpar": {
        "site_column": "provnum",
        "analyses": {
            "table1": {"kind": "describe", "by": "hmo", "columns": ["los", "white", "age80"]},
            "main": {"kind": "poisson", "formula": "los ~ hmo + white * age80", "robust": True},
        },
    },
    "melanoma": {
        "site_column": "nation",
        "analyses": {
            "main": {"kind": "poisson", "formula": "deaths ~ uvb + offset(log(expected))"}
            | {"by_site": "uvb"},
        },
    },
}


def from_r(plan, rows):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "plan.json"), Path(folder, "rows.csv")
        files[0].write_text(json.dumps(plan)), rows.to_csv(files[1], index=False)
        script = Path(__file__).with_suffix(".R")
        said = subprocess.run(["Rscript", script, *files], stdout=subprocess.PIPE, check=True)
    return json.loads(said.stdout)


def cost_of_the_rules(plan, rows):
    """The rows withheld, and how many standard errors any coefficient moves by."""
    exact, guarded = (dt.study.run(plan | {"min_count": count}, rows) for count in (1, 5))
    assert not (exact.failed or guarded.failed)
    moves = [0.0]
    for name in (name for name, said in exact.results.items() if "aic" in said):
        both = guarded.tables[name].merge(exact.tables[name], on="term")
        both = both[~both["term"].str.contains("ns(", regex=False)]
        moves += list(abs(both["coefficient_x"] - both["coefficient_y"]) / both["std_error_y"])
    return f"{guarded.withheld}, {np.nanmax(moves):.2f}"


def largest_error(plan, rows):
    if not shutil.which("Rscript"):
        return "no Rscript"
    plan = plan | {"min_count": 1}
    return f"{np.max([*plans.errors(dt.study.run(plan, rows), from_r(plan, rows)).values()]):.1e}"


def seconds_at_four_sites(folder):
    """Of their whole commands, on loopback with 50 ms round trips."""
    rows = plans.by_site(plans.patients(0))
    analyses = sized(plans.SIX, {"main": plans.SIX["main"]})
    Path(folder, "plan.yaml").write_text(json.dumps({"analyses": analyses}))
    program = [sys.executable, "-c", "from decentral_torch.study.cli import main; main()"]
    with Group(folder, rows, cables=True, delay=sized(0.025, 0)), ExitStack() as stack:
        began, running = time.perf_counter(), []
        for site, own in rows.items():
            own.to_csv(Path(folder, f"{site}.csv"), index=False)
            words = ["plan.yaml", f"{site}.csv", f"--roster={site}/roster.yaml", f"--site={site}"]
            running.append(stack.enter_context(started([*program, *words], cwd=folder)))
        for each in running:
            finish(each, seconds=300)
        return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path)
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    if options.store:
        each = [json.dumps(from_r(plans.EXACT, plans.patients(seed))) for seed in range(2)]
        STORED.write_text("[\n{}\n]\n".format(",\n".join(each)))
    header("rows of", "rows", "largest error", "rows withheld, and the most that this moves")
    for name in PUBLIC if options.tables else ():
        if (file := options.tables / f"{name}.csv").exists():
            given = PUBLIC[name], pd.read_csv(file)
            row(name, len(given[1]), largest_error(*given), cost_of_the_rules(*given))
    for seed in range(sized(20, 1)):
        sizes = np.random.RandomState(seed).randint(60, 500, 3 + seed % 4)
        rows = plans.patients(seed, {f"site{i}": size for i, size in enumerate(sizes)})
        six = plans.EXACT | {"analyses": plans.SIX}
        costs = [cost_of_the_rules(plan, rows) for plan in sized([six, plans.EXACT], [six])]
        row(f"seed {seed}", len(rows), largest_error(plans.EXACT, rows), " / ".join(costs))
    with tempfile.TemporaryDirectory() as folder:
        print(f"\nSix analyses at four sites take {seconds_at_four_sites(folder):.0f} s")
