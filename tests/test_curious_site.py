"""No total gives a planted row, or a site's own count. Each does once its rule is taken out."""

import numpy as np
import pandas as pd
import pytest
import torch
from curious import (
    TARGETS,
    Given,
    ages_behind_a_gap,
    cells_of_withheld_rows,
    is_among,
    lone_levels,
    lone_numbers,
    lone_scores,
    marked_rows,
    means_of_two_sites,
    patients,
    plant,
    rows_where_two_meet,
    rows_with_the_outcome,
    sites,
    splits_of_events,
    study,
)

import decentral_torch as dt
from decentral_torch.disclosure import Seats, cells, screening
from decentral_torch.fits import guarded, regression
from decentral_torch.training.tasks import calibration, classification, ranks, survival

FIT = ["model=linear", "weight_decay=0", "data.test_fraction=0"]
MODELS = [(f, e) for f in TARGETS for e in (False, True) if e or f != "cox"]
BOOK = """
columns:
  age: number
  bmi: number
  sbp: number
  hb: number
  sex: number
  smoker: [never, former, pipe, cigar, (missing)]
  a: number
  b: number
  c: number
  d: number
  dose: number
  lab: number
  y: TARGET
"""


def words_for(family, site_effects):
    return [*FIT, *TARGETS[family], f"site_effects={site_effects}"]


def with_rare_rows(seed, family):
    """The reader has many pipe smokers, and many rows where a and b differ."""
    rng = np.random.default_rng(seed)
    frames = sites(rng, family)
    for name, frame in frames.items():
        rows, is_reader = len(frame), name == "a"
        frame["smoker"] = rng.choice(["never", "former", *["pipe"] * is_reader], rows)
        frame["a"] = rng.integers(2, size=rows)
        frame["b"] = rng.integers(2, size=rows) if is_reader else frame.a
        kind = rng.integers(4, size=rows)
        frame["c"], frame["d"] = (kind == 0).astype(int), (kind == 1).astype(int)
        frame["dose"] = rng.integers(2, size=rows) * is_reader
        frame["lab"] = rng.normal(5, 1, rows).round(2)
    victim = frames[rng.choice(list(frames)[1:])]
    planted = {
        "level": {"smoker": "pipe"},
        "unnamed level": {"smoker": "cigar"},
        "two-valued": {"dose": 1},
        "combination": {"a": 1, "b": 0},
        "far value": {"lab": 9999.0},
        "gap": {"bmi": np.nan},
        "pair": {"c": 1, "d": 1},
    }
    rows = rng.choice(len(victim), len(planted), replace=False)
    if family == "cox":  # a row counts for as long as it is at risk
        victim.loc[rows, ["y", "event"]] = 1.0, 0
    found = {k: plant(rng, victim, r, **v) for (k, v), r in zip(planted.items(), rows, strict=True)}
    return frames, found, victim.loc[rows[-1]]


def read_rows(seed, family, site_effects, folder, *more):
    frames, planted, pair = with_rare_rows(seed, family)
    seat = study(frames, folder, *words_for(family, site_effects), *more)
    guesses = list(marked_rows(seat))
    found = {kind for kind, secret in planted.items() if is_among(secret, guesses)}
    if not site_effects and ages_behind_a_gap(seat) == [planted["gap"][0]]:
        found.add("gap")
    if not site_effects and family != "least_squares":
        decoys = pd.concat([pair.to_frame().T] * 200, ignore_index=True)
        decoys.loc[1:, "age"] = np.random.default_rng(0).uniform(20, 90, 199)
        for term in seat.fit.terms:
            if term.startswith("smoker="):
                decoys[term] = decoys.smoker == term.removeprefix("smoker=")
        if rows_where_two_meet(seat, "c", "d", decoys) == [0]:
            found.add("pair")
    return found, seat


def read_the_outcome(seed, family, site_effects, folder):
    rng = np.random.default_rng(seed)
    frames, column = sites(rng, family), "event" if family == "cox" else "y"
    rare = 2 if family == "multinomial" else 1
    for frame in list(frames.values())[1:]:
        frame[column] = frame[column] % 2 if family == "multinomial" else 0
    early = {"y": 0.0} if family == "cox" else {}
    secret = plant(rng, frames["b"], 0, **early, **{column: rare})
    seat = study(frames, folder, *words_for(family, site_effects))
    return is_among(secret, rows_with_the_outcome(seat))


def read_the_events(seed, family, folder):
    frames = sites(np.random.default_rng(seed), family, 3)
    truth = frames["b"]["event" if family == "cox" else "y"].sum()
    readings = splits_of_events(study(frames, folder, *words_for(family, True)))
    return any(truth in guesses and len(guesses) <= 2 for guesses in readings)


def read_a_small_site(seed, folder):
    rng = np.random.default_rng(seed)
    frames = sites(rng, "least_squares", 2) | {"c": patients(rng, 1, "least_squares")}
    secret = plant(rng, frames["c"], 0)
    seat = study(frames, folder, *words_for("least_squares", True))
    return is_among(secret, means_of_two_sites(seat))


def read_the_set_up(seed, folder):
    rng = np.random.default_rng(seed)
    frames = sites(rng, "logistic")
    for name, frame in frames.items():
        rows, is_reader = len(frame), name == "a"
        frame["smoker"] = rng.choice(["never", "former", *["pipe"] * is_reader], rows)
        frame["dose"] = rng.normal(5, 1, rows).round(1) * is_reader
        frame["titre"] = rng.normal(5, 1, rows).round(1) if is_reader else np.nan
    frames["b"].loc[0, "smoker"], frames["b"].loc[1, "dose"] = "pipe", 73.5
    frames["c"].loc[0, "titre"] = 41.7
    seat = study(frames, folder, "model=mlp", "data.test_fraction=0")
    sums = lone_numbers(seat)
    found = {"level": lone_levels(seat), "cells": seat.withheld and cells_of_withheld_rows(seat)}
    found |= {"two-valued": np.isclose(sums, 73.5).any(), "gaps": np.isclose(sums, 41.7).any()}
    return {kind for kind, is_read in found.items() if is_read}


def read_the_scores(seed, kind, folder, monkeypatch):
    rng = np.random.default_rng(seed)
    frames = sites(rng, "logistic")
    if kind == "answer":  # only this row is so far out that the model answers 1
        monkeypatch.setattr(Given, "shift", -4.5)
        frames["b"].loc[0, ["age", "bmi", "sbp", "hb"]] = 95, 43, 190, 19
    elif kind == "class":
        for frame in list(frames.values())[1:]:
            frame["y"] = 0
        frames["b"].loc[0, "y"] = 1
    return lone_scores(study(frames, folder, "model=mlp", "data.test_fraction=0"))


@pytest.mark.parametrize(("family", "site_effects"), MODELS)
def test_a_fit_gives_no_planted_row(family, site_effects, tmp_path):
    seed = MODELS.index((family, site_effects))
    found, seat = read_rows(seed, family, site_effects, tmp_path)
    assert (found, seat.withheld) == (set(), 6)  # the row where two categories meet stays
    assert not read_the_outcome(seed, family, site_effects, tmp_path)


@pytest.mark.parametrize("site_effects", [False, True])
def test_nor_does_one_with_a_codebook(site_effects, tmp_path):
    (book := tmp_path / "book.yaml").write_text(BOOK.replace("TARGET", "[0, 1]"))
    found, seat = read_rows(20, "logistic", site_effects, tmp_path, f"data.codebook={book}")
    assert (found, seat.withheld) == (set(), 6)


def without_cells(monkeypatch, *which):
    """By default, all."""

    def init(self, column, *rest, start=cells.Cells.__init__):
        start(self, column, *rest)
        if not which or not column.levels:
            self.counts[list(which) or slice(None)] *= 5

    monkeypatch.setattr(cells.Cells, "__init__", init)


def without_combinations(monkeypatch):
    monkeypatch.setattr(screening._Round, "thin_combinations", lambda *_: ([], []))


@pytest.mark.parametrize(("family", "site_effects"), MODELS)
def test_without_screening_a_fit_gives_them(family, site_effects, tmp_path, monkeypatch):
    seed = MODELS.index((family, site_effects))
    without_combinations(monkeypatch)
    assert read_rows(seed, family, site_effects, tmp_path)[0] == {"combination"}
    without_cells(monkeypatch)
    found, _ = read_rows(seed, family, site_effects, tmp_path)
    assert {"level", "two-valued", "combination"} <= found
    assert read_the_outcome(seed, family, site_effects, tmp_path)


def test_without_the_rule_for_far_values_or_for_gaps_that_row_is_read(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        without_cells(patch, cells.FAR)
        assert read_rows(0, "least_squares", False, tmp_path)[0] == {"far value"}
    terms = screening._Round._terms
    no_gaps = lambda self: [t for t in terms(self) if t[1] != cells.GAP or t[0] != 1]  # noqa: E731
    monkeypatch.setattr(screening._Round, "_terms", no_gaps)
    without_cells(monkeypatch, cells.GAP)
    assert read_rows(0, "least_squares", False, tmp_path)[0] == {"gap"}


@pytest.mark.parametrize("family", ["logistic", "multinomial", "poisson"])
def test_without_rounding_the_row_where_two_categories_meet_is_read(family, tmp_path, monkeypatch):
    monkeypatch.setattr(guarded, "unusual", lambda rows, _: torch.zeros(len(rows.y), dtype=bool))
    assert read_rows(1, family, False, tmp_path)[0] == {"pair"}


TAKEN_OUT = {
    "nothing": lambda patch: None,
    "loss": lambda patch: patch.setattr(regression._Fitting, "_as_asked", lambda _, same: same),
    "start": lambda patch: patch.setattr(guarded, "start_of_slopes", lambda *s: torch.zeros(s)),
    "blur": lambda patch: patch.setattr(survival, "_BLUR", 0),
}


@pytest.mark.parametrize(
    ("family", "rule"),
    [
        *(("logistic", rule) for rule in ("nothing", "loss", "start")),
        *(("cox", rule) for rule in ("nothing", "loss", "blur")),
    ],
)
def test_a_sites_own_events_are_read_only_without_a_rule(family, rule, tmp_path, monkeypatch):
    TAKEN_OUT[rule](monkeypatch)
    found = [read_the_events(seed, family, tmp_path) for seed in range(3)]
    assert sum(found) == 0 if rule == "nothing" else sum(found) >= 2


def test_a_small_site_among_three_is_read_only_without_its_rule(tmp_path, monkeypatch):
    assert not read_a_small_site(0, tmp_path)
    start = screening._Round.thin_cells

    def keeping_small_sites(self, dropped):
        self._thin[-1] = False
        return start(self, dropped)

    monkeypatch.setattr(screening._Round, "thin_cells", keeping_small_sites)
    assert read_a_small_site(0, tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_a_networks_set_up_is_read_only_without_a_rule(seed, tmp_path, monkeypatch):
    assert read_the_set_up(seed, tmp_path) == set()
    with monkeypatch.context() as patch:
        without_cells(patch)
        assert read_the_set_up(seed, tmp_path) == {"level", "two-valued", "gaps"}
    # Plain counts, added again after rows are withheld, describe those rows.
    monkeypatch.setattr(Seats, "_probe", lambda _, counts: counts[:, None].astype(float))
    monkeypatch.setattr(Seats, "_counted", lambda _, probe: probe[:, 0])
    assert read_the_set_up(seed, tmp_path) == {"cells"}


@pytest.mark.parametrize("kind", ["bins", "chances", "answer", "class"])
def test_a_networks_scores_set_rows_apart_only_without_a_rule(kind, tmp_path, monkeypatch):
    assert [read_the_scores(seed, kind, tmp_path, monkeypatch) for seed in range(3)] == [0] * 3
    if kind == "bins":
        monkeypatch.setattr(ranks.Bins, "edges_to_remove", lambda b, _: np.zeros(b.size, bool))
    elif kind == "chances":

        def in_even_bins(odds, truths, *_):
            sums = calibration.tally(np.concatenate(odds), np.concatenate(truths))
            return {key: torch.from_numpy(each) for key, each in sums.items()}

        monkeypatch.setattr(calibration, "joint_tally", in_even_bins)
    elif kind == "answer":
        monkeypatch.setattr(Seats, "are_thin", lambda _, counts: counts < 0)
    else:
        monkeypatch.setattr(classification.Classification, "cells", lambda *_: np.zeros(2, int))
    assert read_the_scores(0, kind, tmp_path, monkeypatch) > 0


def events_that_fit_the_placements(seed):
    """North's count of events, and those that east finds possible from the total and its own."""
    rng, sizes = np.random.default_rng(seed), [211, 307, 401]
    answers = []
    for size in sizes:
        truth = rng.random(size) < rng.uniform(0.2, 0.5)
        odds = rng.normal(size=size) + truth
        answers.append(classification.Answers(1 * truth, 1 * (odds > 0), odds))
    seats = dt.disclosure.Seats(dt.federation.Federation(), 5, "the scores")
    total = float(classification.of_two_classes(answers, seats, True)[0]["placements"])
    steps = classification._STEPS
    theirs = total - round(classification.placements(answers[0]) * steps) / steps
    events = int(answers[1].truth.sum() + answers[2].truth.sum())
    # Unrounded, it is a sum of two fractions, over each site's count of negative rows.
    scaled = {k: theirs * (307 - k) * (401 - events + k) for k in range(1, min(307, events))}
    return answers[1].truth.sum(), [k for k, n in scaled.items() if abs(n - round(n)) < 1e-5]


def test_the_auc_within_sites_gives_a_sites_events_only_without_rounding(monkeypatch):
    def read():
        found = map(events_that_fit_the_placements, range(20))
        return sum(truth in possible and len(possible) < 5 for truth, possible in found)

    assert read() == 0
    monkeypatch.setattr(classification, "_STEPS", 2**40)
    assert read() >= 12
