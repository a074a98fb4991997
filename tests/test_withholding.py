"""Disclosure control withholds the rows that it must and no others, and leaves the fit right."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import studies
import torch
import trainer
from curious import patients
from sites import Group
from sklearn.metrics import roc_auc_score
from test_disclosure import OWN, write

import decentral_torch as dt
from decentral_torch.disclosure import Column, LocalRows, Seats, field, screen
from decentral_torch.federation import Federation
from decentral_torch.training import predict
from decentral_torch.training.data.table import table

INFERENCE = ["experiment=inference", "data.path=tables", "data.target=y"]


def seats(min_count=5):
    return Seats(Federation(), min_count, "a test")


@pytest.mark.parametrize("seed", range(5))
def test_ranks_and_null_spaces_are_those_of_the_real_numbers(seed):
    rng = np.random.default_rng(seed)
    inner = rng.integers(0, 9, 40)
    whole = [rng.integers(-3, 4, (7, n)) @ rng.integers(-3, 4, (n, 8)) for n in inner]
    residues = np.array(whole, float) % field.PRIME
    assert field.ranks(residues).tolist() == [np.linalg.matrix_rank(each) for each in whole]
    for matrix, real in zip(residues, whole, strict=True):
        basis = field.null_space(matrix)
        assert len(basis) == 7 - np.linalg.matrix_rank(real)
        assert not field.product(basis, matrix).any()
    a, b = (rng.normal(0, 100, 50).round(places) for places in (1, 3))
    assert not ((field.residues(a) + field.residues(b) - field.residues(a + b)) % field.PRIME).any()


@pytest.mark.parametrize("least", [2, 5, 10, 100])
def test_the_hidden_count_finds_the_cells_that_plain_counts_would(least):
    rng = np.random.default_rng(least)
    counts = rng.integers(0, 2 * least, (4, 300)) * (rng.random((4, 300)) < 0.5)
    others = counts.sum(0) - counts
    expected, found = ((others > 0) & (others < least)).any(0), seats(least).thin(list(counts))
    assert 10 < expected.sum() < 290
    assert found[expected].all()
    # Past 40, each site's rows are counted in whole steps of a few.
    assert (found != expected).sum() <= (0 if least <= 40 else 15)


@pytest.mark.parametrize(
    ("counts", "left"),
    [
        ([4, 4, 4, 4, 4], [4, 4, 4, 4, 4]),
        ([50, 1, 0], [50, 0, 0]),
        ([50, 3, 2], [50, 3, 2]),
        ([50, 3, 1], [50, 0, 0]),
        ([4, 2, 2], [0, 0, 0]),
        ([5, 0, 0], [5, 0, 0]),
    ],
)
def test_a_level_stays_wherever_it_is_safe(counts, left):
    levels = [(np.arange(60) < count).astype(int) for count in counts]
    found = screen(seats(), [LocalRows([Column("stage", each, 2)]) for each in levels])
    assert [int(each[kept].sum()) for each, kept in zip(levels, found.kept, strict=True)] == left
    assert sum(int((~kept).sum()) for kept in found.kept) == sum(counts) - sum(left)
    assert found.causes == ([] if counts == left else ["a rare value or gap in stage"])


def fewest_marked(x):
    """By any combination of the columns with small whole weights, and a constant."""
    weights = np.array(list(itertools.product((-1, 0, 1), repeat=x.shape[1])))
    values = x @ weights.T
    counts = np.concatenate([(values != constant).sum(0) for constant in range(-2, 3)])
    return counts[counts > 0].min(initial=len(x))


@pytest.mark.parametrize("seed", range(12))
def test_no_combination_of_columns_is_left_with_few_rows(seed):
    rng, tables = np.random.default_rng(seed), []
    for rows in rng.integers(60, 90, 3):
        a, b, y = rng.integers(2, size=(3, rows))
        x = np.c_[a, b, [a, a + b, 1 - y][seed % 3], y]
        x[: rng.integers(0, 5), 2] += 1
        tables.append(x)
    sites = [LocalRows([Column(str(i), each * 1.0) for i, each in enumerate(x.T)]) for x in tables]
    found = screen(seats(), sites, "least_squares")

    def is_safe(parts):
        return all(fewest_marked(np.vstack(two)) >= 5 for two in itertools.combinations(parts, 2))

    assert is_safe([x[kept] for x, kept in zip(tables, found.kept, strict=True)])
    assert all(kept[4:].all() for kept in found.kept)
    assert bool(found.causes) != is_safe(tables)


@pytest.mark.parametrize("seed", range(20))
def test_coefficients_stay_exact_and_standard_errors_within_a_hundredth(seed):
    family, site_effects, grouped = studies.FAMILIES[seed % 5], bool(seed // 5 % 2), seed // 10
    given, _, _ = studies.study(seed, family)
    given |= {"site_effects": site_effects, "groups": given["groups"] if grouped else None}
    guarded = dt.fits.newton(family=family, **given, min_count=5, screen=False)
    exact = dt.fits.newton(family=family, **given)
    errors = exact.std_errors.nan_to_num(1)
    assert ((guarded.coefficients - exact.coefficients) / errors).nan_to_num().abs().max() < 1e-7
    assert (guarded.std_errors.nan_to_num(1) / errors - 1).abs().max() < 0.01
    assert guarded.sums <= exact.sums + 2
    for site, own in exact.site_intercepts.items():
        torch.testing.assert_close(guarded.site_intercepts[site], own, rtol=1e-5, atol=1e-5)


def test_the_library_withholds_rows_and_fits_the_rest_exactly():
    rng = np.random.default_rng(0)
    site, x = np.repeat(np.arange(4), 100), rng.standard_normal((400, 3))
    x[:, 1] = np.arange(400) < 30
    x[:, 2] = 2 * x[:, 0]  # its start may not leave a mark on the column that it follows from
    x[250, 1], y = 1, (rng.logistic(size=400) < x[:, 0]).astype(float)
    fit = dt.fits.newton(x, y, "logistic", strata=site, site_effects=True, min_count=5)
    kept = np.arange(400) != 250
    values, _, _ = studies.reference("logistic", x[kept, :2], y[kept], site[kept], None, True)
    assert (fit.rows, fit.withheld, fit.notes) == (399, 1, ["", "", "aliased"])
    np.testing.assert_allclose(fit.coefficients[:2], values[0], 1e-7)
    assert "a rare value or gap in x1" in fit.warnings[-1]
    # The joint intercept is the one at which the expected events are the observed.
    chances = (torch.from_numpy(x[kept]) @ fit.weights[0] + fit.intercepts).sigmoid()
    assert chances.sum() == pytest.approx(y[kept].sum(), 1e-8)
    assert dt.fits.newton(x, y, "logistic", strata=site).withheld == 0


def test_too_few_rows_for_the_terms_are_refused():
    rng = np.random.default_rng(0)
    x, site = rng.standard_normal((140, 12)), np.repeat([0, 1, 2], [110, 15, 15])
    with pytest.raises(ValueError, match=r"would give rows away.*fewer predictors"):
        dt.fits.newton(x, x.sum(1) + rng.standard_normal(140), strata=site, min_count=5)


def cohort(sizes, family="logistic", seed=0):
    rng = np.random.default_rng(seed)
    frames = {name: patients(rng, rows, family) for name, rows in zip("abcde", sizes, strict=False)}
    for frame in frames.values():
        frame["stage"] = rng.choice(["I", "II"], len(frame))
    return frames


def coefficients(folder):
    return pd.read_csv(Path(folder, "coefficients.csv")).set_index("term").coefficient.iloc[1:]


def pooled(cli, frames):
    pd.concat(frames, names=["site"]).reset_index(0).to_csv("pooled.csv", index=False)
    cli(*INFERENCE, "data.path=pooled.csv", "partition=column", "partition.column=site")
    return coefficients(cli.folder)


def test_a_level_that_no_site_may_name_is_withheld_and_a_codebook_keeps_it(cli):
    frames = cohort([60] * 5)
    for frame in frames.values():
        frame.loc[:3, "stage"] = "IV"
    frames["a"].loc[10:12, "age"] = np.nan
    write(frames)
    result = cli(*INFERENCE)
    assert (result["withheld"], result["fit"]["left_out"], result["fit"]["rows"]) == (20, 3, 277)
    assert re.search(
        r"20 rows were withheld.*min_count=5.*of stage.*codebook", result["warnings"][0]
    )
    book = (cli.folder / "codebook.yaml").read_text()
    Path("book.yaml").write_text(re.sub(r"\[(I+), (I+)\]", "[I, II, IV]", book))
    result, found = cli(*INFERENCE, "data.codebook=book.yaml"), coefficients(cli.folder)
    assert (result["withheld"], result["warnings"]) == (0, [])
    pd.testing.assert_series_equal(
        found[["age", "sex"]], pooled(cli, frames)[["age", "sex"]], rtol=1e-7
    )
    result = cli(*INFERENCE, "data.gaps=fill", "data.drop=[age]")
    assert result["withheld"] == 0 and "share the level (missing)" in result["warnings"][0]


def test_a_column_that_is_rare_everywhere_goes_in_place_of_its_rows(tmp_path):
    frames = cohort([50] * 3)
    for name, frame in frames.items():
        frame["flag"] = (frame.index < {"a": 2, "b": 1, "c": 0}[name]) * 7e4
        frame["mark"] = (frame.index < 3) * 1  # rare at each site, and safe in all
    write(frames, tmp_path)
    data = table(str(tmp_path), "y", 0, test_fraction=0)
    features = data.details.encoding["features"]
    assert (data.details.withheld, "flag" in features, "mark" in features) == (0, False, True)


def test_a_class_with_no_rows_left_is_dropped_or_named_as_the_cause(cli):
    frames = cohort([80] * 4, "multinomial")
    frames["a"].loc[:4, "y"], frames["a"].loc[:1, "age"] = 3, np.nan
    write(frames)
    result = cli(*INFERENCE)
    assert (list(result["class_counts"]), result["withheld"]) == (["0", "1", "2"], 3)
    assert re.search(
        "no row .* of the class '3'.*min_count", cli.refusal(*INFERENCE, "data.positive=[3]")
    )


def test_real_sites_give_the_rehearsal_though_one_is_too_small_to_take_part(cli, tmp_path):
    frames = cohort([150, 120, 130, 140, 4])
    frames["a"].loc[:20, "stage"], frames["b"].loc[0, "stage"] = "IV", "IV"
    write(frames)
    with Group(tmp_path, frames, *INFERENCE, OWN) as group:
        group.start_all()
        rehearsed = cli(*INFERENCE, folder="rehearsal")
        assert group.finish() == [0] * 5
    for name in frames:
        result = trainer.summary(Path(name, "run"))
        for key in ("withheld", "warnings", "auc", "accuracy", "confusion", "fit"):
            assert result[key] == rehearsed[key]
        pd.testing.assert_frame_equal(
            *(pd.read_csv(Path(f, "coefficients.csv")) for f in (f"{name}/run", "rehearsal")),
            rtol=1e-7,
        )
    assert rehearsed["withheld"] == 5 and "every row of e was withheld" in rehearsed["warnings"][1]
    assert "at b, rows 2 are withheld" in group.output("b") and "at b," not in group.output("a")
    rest = {name: frame for name, frame in frames.items() if name != "e"}
    expected = pooled(cli, rest | {"b": frames["b"].iloc[1:]})
    pd.testing.assert_series_equal(coefficients("a/run"), expected, rtol=1e-7)


def test_three_sites_are_warned_of_their_means(cli):
    write(cohort([60] * 3))
    assert "each can work out the other two's means" in cli(*INFERENCE)["warnings"][0]
    assert cli(*INFERENCE, "data.min_count=1")["warnings"] == []


@pytest.mark.parametrize("predictors", ["[]", "[sex]", "[sex,stage]"])
def test_the_joint_scores_are_scikit_learns(predictors, cli):
    frames = write(cohort([200, 180, 150]))
    result, rows = (
        cli(*INFERENCE, f"data.predictors={predictors}", "site_effects=false"),
        pd.concat(frames),
    )
    chances = predict(cli.folder, rows.reset_index(drop=True), probabilities=True)["1"].to_numpy()
    assert result["auc"] == pytest.approx(roc_auc_score(rows.y, chances), abs=0.002)
    assert result["accuracy"] == pytest.approx(((chances > 0.5) == rows.y).mean())
    assert "not_shown" not in result


def test_sites_keep_their_scores_where_the_others_hold_out_too_few_rows(cli, tmp_path):
    frames, words = write(cohort([100, 10, 10])), ["data=table", "data.target=y", "steps=2"]
    with Group(tmp_path, frames, *words, OWN) as group:
        group.start_all()
        assert group.finish() == [0] * 3
    result = trainer.summary(Path("a/run"))
    assert "joint scores" in result["not_shown"][0]
    assert sum(result["test_class_counts"].values()) == 20
    assert "and scores on its rows" not in Path("b/run/sent.jsonl").read_text()
