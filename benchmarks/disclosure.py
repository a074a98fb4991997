"""What disclosure control costs: rows withheld, and how far tables and the AUC move.

Without arguments it takes random studies. Given a table, a column of sites and the trainer's keys,
it splits that table by site, and compares the sites' fit with that of the whole file.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import decentral_torch as dt
from benchmarks import sized
from benchmarks.runs import run_of
from benchmarks.timing import header, row
from decentral_torch.disclosure import Seats
from decentral_torch.training.tasks import classification, ranks
from tests import studies


def moves(guarded, exact):
    """Of the coefficients, in standard errors; and of the standard errors, as a share."""
    errors = exact.std_errors.nan_to_num(1)
    shift = ((guarded.coefficients - exact.coefficients) / errors).nan_to_num().abs().max()
    return float(shift), float((guarded.std_errors.nan_to_num(1) / errors - 1).abs().max())


def random_studies():
    header("standard errors", "studies", "coefficients", "median move", "largest", "more sums")
    for grouped in (False, True):
        found = []
        for seed in range(sized(500, 5)):
            family = studies.FAMILIES[seed % 5]
            given = studies.study(seed, family)[0] | {"site_effects": bool(seed // 5 % 2)}
            given |= {} if grouped else {"groups": None}
            exact = dt.fits.newton(family=family, **given)
            guarded = dt.fits.newton(family=family, **given, min_count=5, screen=False)
            if "separated" not in exact.notes:
                found.append([*moves(guarded, exact), guarded.sums - exact.sums])
        shifts, errors, sums = np.array(found).T
        cells = f"{shifts.max():.0e}", f"{np.median(errors):.3%}", f"{errors.max():.2%}"
        row("robust" if grouped else "plain", len(found), *cells, f"{sums.mean():.1f}")


def areas():
    header("rows scored at three sites", "largest error of the AUC")
    for rows in sized((60, 120, 250, 500, 2000), (60,)):
        errors = []
        for seed in range(sized(160, 4)):
            rng = np.random.default_rng(seed)
            odds = [
                rng.normal(-0.5, 1.2, rows),
                rng.choice([-4, 4], rows) + rng.normal(0, 1.5, rows),
                rng.choice(rng.normal(0, 1, 6), rows),
                rng.exponential(1, rows) - 2.5,
            ][seed % 4]
            y = (rng.logistic(size=rows) < odds).astype(int)
            parts = np.split(np.arange(rows), [int(0.45 * rows), int(0.8 * rows)])
            sites = [classification.Answers(y[p], (odds[p] > 0) * 1, odds[p]) for p in parts]
            tally, _ = classification.of_two_classes(
                sites, Seats(dt.federation.Federation(), 5, "")
            )
            area = ranks.area(float(tally["rank_sum"]), rows - y.sum(), y.sum())
            errors.append(abs(area - roc_auc_score(y, odds)))
        row(rows, f"{max(errors):.4f}")


def fitted(*keys):
    method = run_of("experiment=inference", *keys, "algorithm=newton")
    method.advance()
    return method


def a_table(path, column, keys):
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    exact = fitted(f"data.path={path}", "partition=column", f"partition.column={column}", *keys).fit
    with tempfile.TemporaryDirectory() as folder:
        for site, rows in frame.groupby(column):
            rows.drop(columns=column).to_csv(Path(folder, f"{site}.csv"), index=False)
        apart = fitted(f"data.path={folder}", *keys)
    shift, error = moves(apart.fit, exact)
    header("table", "sites", "rows", "withheld", "coefficients, in standard errors", "those errors")
    cells = exact.sites, exact.rows, apart.problem.withheld, f"{shift:.2g}", f"{error:.2%}"
    row(path.name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", type=Path)
    parser.add_argument("column", nargs="?")
    parser.add_argument("keys", nargs="*")
    given = parser.parse_args()
    if given.table:
        a_table(given.table, given.column, given.keys)
    else:
        random_studies(), print(), areas()
