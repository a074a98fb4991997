"""Studies against R on the pooled rows, and what the disclosure rules then cost.

It needs Rscript, with survival, sandwich and jsonlite. `--tables` names a folder with any of the
public tables below. `--store` writes the numbers that the tests compare with.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import decentral_torch as dt
from benchmarks import sized
from benchmarks.timing import header, row
from tests import plans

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


def compare(title, plan, rows):
    exact = dt.study.run(plan | {"min_count": 1}, rows)
    errors = plans.errors(exact, from_r(plan, rows)) if shutil.which("Rscript") else {"": np.nan}
    guarded = dt.study.run(plan | {"min_count": 5}, rows)
    ours, theirs = (
        {n: t for n, t in s.tables.items() if "term" in t and "std_error" in t}
        for s in (guarded, exact)
    )
    moves = [0.0]
    for name, table in ours.items():
        both = table.merge(theirs[name], on="term")
        both = both[~both["term"].str.contains("ns(", regex=False)]
        moves += list(
            (abs(both["coefficient_x"] - both["coefficient_y"]) / both["std_error_y"]).dropna()
        )
    worst = max(errors, key=errors.get)
    row(
        title,
        len(rows),
        f"{errors[worst]:.1e}",
        " ".join(worst),
        guarded.withheld,
        f"{max(moves):.2f}",
        *guarded.failed,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path)
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    if options.store:
        each = [json.dumps(from_r(plans.EXACT, plans.patients(seed))) for seed in range(2)]
        STORED.write_text("[\n{}\n]\n".format(",\n".join(each)))
    header(
        "rows of",
        "rows",
        "largest error",
        "in",
        "withheld by the rules",
        "which move a coefficient by (s.e.)",
    )
    for name in PUBLIC if options.tables else ():
        if (file := options.tables / f"{name}.csv").exists():
            compare(name, PUBLIC[name], pd.read_csv(file))
    for seed in range(sized(20, 1)):
        sizes = np.random.RandomState(seed).randint(60, 500, 3 + seed % 4)
        rows = plans.patients(seed, {f"site{i}": size for i, size in enumerate(sizes)})
        compare(f"seed {seed}", plans.EXACT | sized({}, {"analyses": plans.SIX}), rows)
