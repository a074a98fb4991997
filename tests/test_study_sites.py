"""A study between sites: the rehearsal's report, a return, the policy, and a curious site."""

import itertools
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import plans
import pytest
import yaml
from curious import Seat
from plans import CURVES, SIX, by_site, patients
from sites import Roster
from test_sites import NAMES, at_each, roster  # noqa: F401
from test_strain import until
from test_sums import die, succeeded
from trainer import finish, started

import decentral_torch as dt
from decentral_torch.federation import Forbidden
from decentral_torch.study import cli as command
from decentral_torch.study import heterogeneity, life_tables, screening
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds import describe

# ruff: noqa: F811
SIZES = dict(zip(NAMES, plans.SIZES.values(), strict=True))
BY_SITE = {"main": {"kind": "logistic", "formula": "died ~ treated + age", "by_site": "treated"}}


def assert_alike(found, expected):
    assert found.warnings == expected.warnings and found.tables.keys() == expected.tables.keys()
    pd.testing.assert_frame_equal(found.flow, expected.flow)
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-7)


@pytest.mark.parametrize("min_count", [pytest.param(1, marks=pytest.mark.slow), 5])
def test_sites_get_the_rehearsals_study_though_one_dies_and_returns(min_count, roster, monkeypatch):
    rows, total, deaths = by_site(patients(0, SIZES)), Joint.total, [20, 3]
    plan = {"min_count": min_count, "analyses": SIX}
    if min_count == 1:
        for name in NAMES:
            roster.key(name).with_suffix(".policy.yaml").write_text("site_estimates: true")

    def dying(joint, *given):
        if joint.federation.site == "c" and joint._totals in deaths[-1:]:
            deaths.pop(), die(joint.federation.connect().node)
            raise SystemExit
        return total(joint, *given)

    def work(i, sites):
        try:
            return dt.study.run(plan, rows[NAMES[i]], sites)
        except SystemExit:
            with dt.Sites(roster.path, "c", roster.key("c"), wait=60) as again:
                return work(i, again)

    monkeypatch.setattr(Joint, "total", dying)
    expected, found = dt.study.run(plan, rows), succeeded(at_each(roster, work, wait=60))
    assert not deaths and not expected.failed
    for name, study in zip(NAMES, found, strict=True):
        assert_alike(study, expected)
        assert study.own_estimates["by_sex"]["site"].tolist() == [name]
    assert len({study.html() for study in found}) == 1


def test_sites_with_different_plans_are_told_the_difference(roster):
    rows = by_site(patients(0, SIZES))

    def work(i, sites):
        where = "age > 40" if i == 2 else "age >= 40"
        return dt.study.run({"where": where, "analyses": BY_SITE}, rows[NAMES[i]], sites)

    for error in at_each(roster, work):
        assert "the sites disagree: where" in str(error) and "age > 40" in str(error)


def test_only_a_site_whose_policy_allows_it_shows_its_estimate(roster):
    rows = by_site(patients(0, SIZES))
    roster.key("b").with_suffix(".policy.yaml").write_text("site_estimates: true")
    roster.key("c").with_suffix(".policy.yaml").write_text("site_estimates: true\nmasked: true")
    found = at_each(
        roster, lambda i, sites: dt.study.run({"analyses": BY_SITE}, rows[NAMES[i]], sites)
    )
    for study in succeeded(found):
        pd.testing.assert_frame_equal(study.tables["main.by_site"], found[1].own_estimates["main"])


@pytest.mark.parametrize(
    "rule", ["columns: [age, died]", "min_count: 6", "min_rows: 300", "max_epsilon: 9"]
)
def test_a_policy_covers_the_last_analysis_before_anything_is_sent(rule, roster, monkeypatch):
    roster.key("a").with_suffix(".policy.yaml").write_text(rule)
    monkeypatch.setattr(dt.Sites, "_connect", lambda *_: pytest.fail("it connected"))
    last = {"kind": "logistic", "formula": "died ~ age", "where": "stage == 'I'"}
    plan = {"analyses": {"first": {"kind": "describe", "columns": "age"}, "last": last}}
    with pytest.raises(Forbidden, match=rule.partition(":")[0]):
        dt.study.run(
            plan, by_site(patients(0, SIZES))["a"], dt.Sites(roster.path, "a", roster.key("a"))
        )


@pytest.mark.slow
def test_the_command_survives_a_kill_and_its_preview_lists_all_that_it_sends(cli):
    Path("plan.yaml").write_text(yaml.safe_dump({"analyses": SIX}, sort_keys=False))
    Roster(".", NAMES), Path("tables").mkdir()
    for site, own in by_site(patients(0, SIZES)).items():
        own.to_csv(f"tables/{site}.csv", index=False)

    def words(site):
        return (
            "plan.yaml",
            "tables/{site}.csv",
            "--roster",
            "roster.yaml",
            "--site",
            site,
            "--out",
            site,
        )

    with ExitStack() as stack:

        def start(site):
            program = [sys.executable, "-c", "from decentral_torch.study.cli import main; main()"]
            return stack.enter_context(started([*program, *words(site), "--wait", "120"]))

        running = {site: start(site) for site in NAMES}
        until(Path("b/curves.csv").exists, 200)
        running["b"].kill(), running["b"].wait()
        running["b"] = start("b")
        assert all("The report is" in finish(each, seconds=300) for each in running.values())
    assert cli.status("plan.yaml", "tables", "--out", "rehearsal", main=command.main) == 0
    assert len({Path(each, "report.html").read_text() for each in [*NAMES, "rehearsal"]}) == 1
    assert cli.status(*words("b"), "--preview", main=command.main) == 0
    record = [json.loads(line) for line in Path("b/sent.jsonl").read_text().splitlines()]
    assert {line["declared"] for line in record if line["declared"] not in cli.out} == set()
    assert "categories of stage: I, II, III, IV" in cli.out and "does not describe" not in cli.out


def seat_of_a(rows, analyses):
    """What the first site was handed, and its study."""
    frames, board = by_site(rows), {}
    barrier = threading.Barrier(len(frames), timeout=100)

    def at(rank):
        seat = Seat(list(frames), rank, barrier, board)
        try:
            return seat, dt.study.run({"analyses": analyses}, frames[seat.site], seat)
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(len(frames)) as pool:
        return next(iter(list(pool.map(at, range(len(frames))))))


def learnt_by_subtracting(seat, secrets):
    """The secrets that are one of the others' sums, or the difference of two, or three."""
    parts = (each for topic in ("of study", "sum 1 of") for each in seat.others(topic))
    sums = np.concatenate(
        [np.ravel(v) for each in parts for v in each.values() if v.dtype == float]
    )
    sums = np.unique(np.r_[0, sums[(sums % 1 != 0) & (sums < 1e5)]].round(10))
    pairs = np.unique(np.add.outer(sums, sums))
    places = np.searchsorted(pairs, np.subtract.outer(sums, secrets) - 1e-9).clip(0, len(pairs) - 1)
    return (abs(pairs[places] - np.subtract.outer(sums, secrets)) < 1e-9).any(0)


def marked(rows, column, values):
    """At the second site, the first rows get those values."""
    places = rows.index[rows["hospital"] == "b"][: len(values)]
    rows.loc[places, column] = values
    return places


def one_row_apart(rows):
    marked(rows, "age", [17])
    one = {"kind": "describe", "columns": "marker"}
    return {"all": one, "adults": one | {"where": "age >= 18"}}


def one_row_apart_from_two_others(rows):
    marked(rows, "age", [59.5])
    one = {"kind": "least_squares", "formula": "days ~ marker"}
    return {"all": one, "young": one | {"where": "age <= 59"}, "old": one | {"where": "age >= 60"}}


def one_gap(rows):
    marked(rows, "years", [np.nan])
    one = {"kind": "logistic", "formula": "died ~ marker"}
    return {"crude": one, "adjusted": one | {"formula": "died ~ marker + years"}}


def one_value_among_gaps(rows):
    """Ten rows lack the years, and nine of them the marker too."""
    rows.loc[rows.index[rows["hospital"] == "c"][:9], ["years", "marker"]] = np.nan
    marked(rows, "years", [np.nan])
    fit = {"kind": "logistic", "formula": "died ~ marker + years"}
    return {"table": {"kind": "describe", "columns": "marker"}, "fit": fit}


def a_group_of_one(rows):
    """Its name is known, from the curious site's own rows."""
    rows["arm"] = np.where(rows.index < 8, "rare", "usual")
    marked(rows, "arm", ["rare"])
    return {"table": {"kind": "describe", "by": "arm", "columns": "marker"}}


def one_treated_row_between_two_filters(rows):
    rows.loc[marked(rows, "age", [16] * 9), "treated"] = [1] + [0] * 8
    one = {"kind": "describe", "by": "treated", "columns": "marker"}
    return {"all": one, "adults": one | {"where": "age >= 18"}}


CASES = [one_row_apart, one_row_apart_from_two_others, one_gap, one_value_among_gaps]
CASES += [a_group_of_one, one_treated_row_between_two_filters]


def with_markers(seed):
    rows = patients(seed, dict.fromkeys(NAMES, 70), gaps=False)
    return rows.assign(marker=np.random.RandomState(seed).uniform(1, 2, len(rows)))


@pytest.mark.parametrize("is_screened", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_no_difference_of_totals_is_one_patients_value(case, is_screened, monkeypatch):
    rows = with_markers(CASES.index(case))
    analyses = case(rows)
    if not is_screened:  # each analysis still keeps the rules by itself
        for step in ("_each_part", "_differences"):
            monkeypatch.setattr(screening.Screening, step, lambda _: None)
    seat, study = seat_of_a(rows, analyses)
    victim = rows[rows["hospital"] == "b"]["marker"].to_numpy()[:1]
    assert learnt_by_subtracting(seat, victim).any() != is_screened
    assert not study.failed and (0 < study.withheld <= 10) == is_screened


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 12))]
)
def test_random_plans_give_nobodys_value_away(seed):
    rng, rows = np.random.RandomState(seed), with_markers(seed)
    for column in ("years", "marker"):
        rows.loc[rng.uniform(size=len(rows)) < rng.choice([0.005, 0.04]), column] = np.nan
    kinds = [{"kind": "describe", "by": by, "columns": "marker"} for by in ("treated", "stage")]
    kinds += [{"kind": "logistic", "formula": f"died ~ marker{more}"} for more in ("", " + years")]
    edges = np.sort(rows["age"])[[1, 2, 3, 9, 140]]
    analyses = {
        f"n{i}": kinds[rng.randint(4)] | {"where": f"age >= {rng.choice(edges)}"} for i in range(4)
    }
    seat, _ = seat_of_a(rows, analyses)
    secrets = rows[rows["hospital"] != "a"]["marker"].dropna().to_numpy()
    assert not learnt_by_subtracting(seat, secrets).any()


@pytest.mark.parametrize("is_screened", [True, False])
def test_one_event_between_two_regressions_does_not_give_its_row(is_screened, monkeypatch):
    """The first gradients of two fits give the sum of the marker over their events."""
    rows = with_markers(0)
    places = marked(rows, "age", [16] * 30)
    rows.loc[places, "died"] = [1] + [0] * 29
    one = {"kind": "logistic", "formula": "died ~ marker", "site_effects": False}
    if not is_screened:
        monkeypatch.setattr(screening.Screening, "_differences", lambda _: None)
    seat, _ = seat_of_a(rows, {"all": one, "adults": one | {"where": "age >= 18"}})
    counts, squares = seat.whole("sum 1 of fit"), seat.whole("sum 2 of fit")
    products = []
    for sums, square, first in zip(counts, squares, seat.whole("sum 3 of fit"), strict=True):
        scale = np.sqrt(square["squares"][0] / sums["rows"])
        products.append(sums["x"][0] * sums["y"][0] / sums["rows"] - scale * first["gradient"][1])
    assert np.isclose(products[0] - products[1], rows["marker"][places[0]]) != is_screened


@pytest.mark.parametrize("weakness", [None, "none is thin", "each curve alone"])
def test_no_stretch_of_time_has_only_a_few_of_the_others_events(weakness, monkeypatch):
    rows = patients(3, dict.fromkeys(NAMES, 70))
    one = {key: value for key, value in CURVES.items() if key != "by"}
    times = list(range(100, 1400, 100))
    analyses = {"a": one | {"times": times}, "b": one | {"times": [t + 5 for t in times]}}
    analyses["daily"] = one | {"times": list(range(1500))}
    if weakness == "none is thin":
        monkeypatch.setattr(
            Joint, "are_thin", lambda _, cells, n=1: np.zeros(len([*cells]) // n, bool)
        )
    elif weakness:
        cuts = life_tables._cuts
        monkeypatch.setattr(life_tables, "_cuts", lambda j, *rest: j.cuts.clear() or cuts(j, *rest))
    _, study = seat_of_a(rows, analyses)
    own = rows.query("hospital == 'a' and died == 1")["days"]
    so_far = {}
    for table in study.tables.values():
        pairs = zip(table["time"], table["events"].cumsum(), strict=True)
        so_far |= {time: events - (own <= time).sum() for time, events in pairs}
    between = np.diff([0, *(so_far[time] for time in sorted(so_far))])
    assert len(between) > 5 and ((between > 0) & (between < 5)).any() == bool(weakness)


@pytest.mark.parametrize("is_hidden", [True, False])
def test_a_small_count_in_table_1_cannot_be_worked_out(is_hidden, monkeypatch):
    rows = with_markers(0)
    rows["grade"] = np.where(rows.index < 8, "3", np.where(rows.index % 2, "1", "2"))
    marked(rows, "grade", ["3", "3"])
    if not is_hidden:  # the thin level alone is left out
        monkeypatch.setattr(describe, "_hidden", lambda *_: {"grade": [2]})
    plan = {"one": {"kind": "describe", "columns": "grade"}}
    rows["grade"] = "G" + rows["grade"]
    table = seat_of_a(rows, plan)[1].tables["one"]
    shown = table.dropna(subset="count")
    ours = (~rows[rows["hospital"] == "a"]["grade"].isin(shown["level"])).sum()
    assert (table["rows"][0] - shown["count"].sum() - ours == 2) != is_hidden


@pytest.mark.parametrize("least", [4, 2])
def test_with_few_sites_heterogeneity_would_give_an_estimate_away(least, monkeypatch):
    monkeypatch.setattr(heterogeneity, "_HIDDEN_AMONG", least)
    rows = with_markers(0)
    rows.loc[rows["hospital"].isin(["c", "d"]), "treated"] = 0
    seat, study = seat_of_a(rows, BY_SITE)
    theirs = rows[rows["hospital"] == "b"]
    secret = dt.fits.newton(theirs[["treated", "age"]], theirs["died"], "logistic").coefficients[1]
    last = seat.others("total ")[-1][0]
    guess = study.tables["main"]["coefficient"][0] + last[1] / last[0] if len(last) == 3 else 0
    assert np.isclose(guess, secret) == (least == 2)
    assert (study.results["main"]["heterogeneity"] is None) == (least == 4)


def test_names_of_people_are_no_categories():
    rows = patients(0).assign(
        surname=list(itertools.islice(itertools.cycle(["Smith", "Ali"]), 800))
    )
    with pytest.raises(ValueError, match="surname cannot be used"):
        dt.study.preview({"analyses": {"one": {"kind": "describe", "columns": "surname"}}}, rows)


@pytest.mark.parametrize("is_avoided", [True, False])
@pytest.mark.parametrize("times", [[[501, 502]], [[501], [502]]])
def test_the_times_that_are_left_out_do_not_tell_the_day_of_an_event(
    times, is_avoided, monkeypatch
):
    if not is_avoided:
        monkeypatch.setattr(life_tables, "_leaves_a_sliver", lambda *_: False)
    one = {key: value for key, value in CURVES.items() if key != "by"}
    analyses = {f"n{i}": one | {"times": each} for i, each in enumerate(times)}
    shown = []
    for day in (502, 480):
        rows = with_markers(0)
        rows.loc[marked(rows, "days", [day]), "died"] = 1
        tables = seat_of_a(rows, analyses)[1].tables.values()
        shown.append([table["time"].tolist() for table in tables])
    assert (shown[0] == shown[1]) == is_avoided
