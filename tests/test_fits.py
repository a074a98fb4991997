"""`fits.newton`, against statsmodels and scikit-learn on the pooled rows."""

import numpy as np
import pytest
import torch
import workers
from sites import Roster
from sklearn import linear_model
from studies import FAMILIES, compare, covered, outcomes, reference, study
from test_sites import NAMES, at_each, roster  # noqa: F401
from test_sums import kill, striking, succeeded

import decentral_torch as dt
from decentral_torch.fits import cox_losses, newton
from decentral_torch.training.tasks.survival import pairs

# ruff: noqa: F811


def plain(family, seed=0, rows=400, lift=0.0):
    """Four sites of equal size. With `lift` they differ in their rates, and in the first column."""
    rng, site = np.random.default_rng(seed), np.arange(rows) % 4
    x = rng.standard_normal((rows, 3)) + np.c_[lift * site, np.zeros((rows, 2))]
    eta = x @ [0.5, -0.4, 0] - lift * site
    return {"x": x, "strata": site} | outcomes(rng, family, eta, -eta)


def part(given, rows):
    return {key: each[rows] for key, each in given.items()}


def same(ours, theirs, margin=1e-6):
    np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=margin, atol=margin / 100)


def test_random_studies_give_statsmodels_coefficients_and_standard_errors():
    assert max(map(compare, range(60))) < 1e-6


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_and_p_values_are_statsmodels(family, grouped):
    given = plain(family) | {"groups": np.arange(400) % 100 if grouped else None}
    if family == "cox":  # statsmodels has no score for a row that ends before the first event
        given["event"][np.argsort(given["y"])[:40]] = 1
    fit, (values, errors, theirs) = newton(family=family, **given), reference(family, **given)
    if family == "cox":
        theirs = type(theirs)(theirs.model, values[0], np.diag(errors[0] ** 2))
    skipped = len(fit.terms) * bool(fit.classes)
    same(fit.p_values.flatten()[skipped:], np.transpose(theirs.pvalues))
    same(torch.stack(fit.intervals(0.9), -1).flatten()[2 * skipped :], theirs.conf_int(0.1))
    assert (fit.rows, fit.sites, fit.warnings) == (400, 4, []) and fit.sums <= 11


def test_intervals_cover_the_truth_and_need_the_groups_to(monkeypatch):
    def share():
        return np.mean([covered(seed, FAMILIES[seed % 5], True) for seed in range(100)])

    assert 0.9 < share() < 0.985
    monkeypatch.setattr(dt.fits, "newton", lambda groups, **given: newton(**given))
    assert share() < 0.85


@pytest.mark.parametrize(("l1", "l2"), [(0.03, 0), (0, 0.05), (0.01, 0.02), (5, 0)])
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_a_penalty_gives_scikit_learns_solution_and_no_intervals(family, l1, l2):
    given = plain(family)
    x, y = np.c_[given["x"] * [1, 5, 0.5] + 1, np.eye(3)[np.arange(400) % 3]], given["y"]
    x -= x.mean(0) * 0.9
    fit, exact = newton(x, y, family, l1=l1, l2=l2), {"tol": 1e-11, "max_iter": 100_000}
    exact["l1_ratio"] = l1 / (l1 + l2)
    if family == "least_squares":
        theirs = linear_model.ElasticNet(l1 + l2, **exact) if l1 else linear_model.Ridge(400 * l2)
    else:
        theirs = linear_model.LogisticRegression(C=1 / (400 * (l1 + l2)), solver="saga", **exact)
        if getattr(theirs, "penalty", None) == "l2":  # older releases ignore l1_ratio otherwise
            theirs.penalty = "elasticnet"
    theirs.fit(x, y)
    np.testing.assert_allclose(fit.weights, np.atleast_2d(theirs.coef_), atol=1e-6)
    assert np.array_equal(fit.weights == 0, np.atleast_2d(theirs.coef_) == 0)
    assert fit.std_errors.isnan().all() and "penalty" in str(fit) and fit.converged


@pytest.mark.parametrize("family", FAMILIES)
def test_aliased_terms_are_named_and_the_rest_is_right(family):
    given = plain(family)
    x, site = given["x"], given["strata"]
    wide = np.c_[x[:, :2], 1e6 * (x[:, 0] - 3 * x[:, 1] + 7), np.full(400, 0.1), site**2, x[:, 2]]
    names = ["a", "b", "sum", "fixed", "beds", "c"]
    fit = newton(family=family, **given | {"x": wide}, site_effects=True, names=names)
    whole = newton(family=family, **given, site_effects=True)
    assert fit.notes[-6:] == ["", "", "aliased", "aliased", "aliased", ""]
    for key in ("coefficients", "std_errors"):
        same(getattr(fit, key)[..., [0, 1, 5]], getattr(whole, key))
    assert fit.coefficients.flatten()[-4:-1].isnan().all()
    assert "sum is aliased" in fit.warnings[0] and "b," in fit.warnings[0]
    assert "beds is aliased, and was left out: it is constant within each site" in fit.warnings[2]


@pytest.mark.parametrize("site_effects", [False, True])
@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize("family", ["logistic", "poisson", "cox"])
def test_separated_terms_are_named_and_the_rest_is_right(family, is_reference, site_effects):
    given = plain(family)
    spared = np.arange(400) < 9
    given["event" if family == "cox" else "y"][spared] = 0
    rest = part(given, ~spared) | {"site_effects": site_effects}
    values, errors, _ = reference(family, **rest)
    wide = {"x": np.c_[spared ^ is_reference, given["x"]], "site_effects": site_effects}
    fit = newton(family=family, **given | wide)
    first = ["separated" * is_reference] * (len(fit.terms) - 4)
    assert fit.notes == [*first, "separated", "", "", ""]
    same(fit.coefficients[-3:], values[0, -3:]), same(fit.std_errors[-3:], errors[0, -3:])
    assert fit.p_values[-4].isnan() and "separated by" in fit.warnings[0]
    assert fit.weights.isfinite().all() and fit.sums < 28


@pytest.mark.parametrize("family", ["logistic", "multinomial", "cox"])
def test_under_complete_separation_nothing_is_printed_as_sound(family):
    given = plain(family, rows=60)
    x = given["x"][:, 0]
    given["y"] = (
        np.exp(-x) if family == "cox" else np.digitize(x, [0, 0.8][: 1 + (family != "logistic")])
    )
    fit = newton(family=family, **given)
    assert fit.std_errors.flatten()[-3].isnan()
    assert "separated" in fit.notes or "not converged" in fit.warnings[0]


@pytest.mark.parametrize(
    ("family", "value"), [("logistic", 0), ("logistic", 1), ("poisson", 0), ("cox", 0)]
)
def test_a_site_with_no_events_is_named_and_changes_nothing(family, value):
    given = plain(family)
    idle = given["strata"] == 3
    given["event" if family == "cox" else "y"][idle] = value
    fit = newton(family=family, **given, site_effects=True)
    values, errors, _ = reference(family, **part(given, ~idle), site_effects=True)
    same(fit.coefficients, values), same(fit.std_errors, errors)
    assert fit.warnings[0].startswith("at 3 there are no events")
    assert family == "cox" or fit.site_intercepts[3].item() == (value - 0.5) * np.inf


@pytest.mark.parametrize("absent", [0, 2])
def test_a_site_may_lack_a_class(absent):
    given = plain("multinomial")
    given["y"][(given["strata"] == 1) & (given["y"] == absent)] = 1
    fit, x = newton(family="multinomial", **given, site_effects=True), given["x"]
    limit = newton(np.c_[np.eye(4)[given["strata"], 1:], x], given["y"], "multinomial")
    same(fit.coefficients, limit.coefficients[:, 4:]), same(fit.std_errors, limit.std_errors[:, 4:])


def test_the_sites_own_intercepts_are_statsmodels():
    given = plain("poisson", lift=0.3)
    fit = newton(family="poisson", **given, site_effects=True)
    theirs = reference("poisson", **given, site_effects=True)[2].params[:4]
    (
        same(list(map(float, fit.site_intercepts.values())), theirs),
        same(fit.intercepts, theirs.mean()),
    )


@pytest.mark.parametrize("family", FAMILIES[:4])
def test_it_warns_where_site_effects_would_matter_and_hardly_ever_elsewhere(family):
    def warned(**more):
        return [w for w in newton(family=family, **plain(family, **more)).warnings if "differ" in w]

    assert "x0" in warned(lift=0.8)[0] and "x2" not in warned(lift=0.8)[0]
    assert not any(warned(seed=seed) for seed in range(10))


def test_other_doubts_are_named():
    given = plain("poisson")
    early = newton(family="poisson", **given, steps=2)
    assert "not converged" in early.warnings[0] and early.std_errors.isnan().all()
    assert "vary" in newton(family="poisson", **given | {"y": 3 * given["y"]}).warnings[0]
    assert "only 4 groups" in newton(family="poisson", **given, groups=given["strata"]).warnings[0]
    exact = newton(given["x"][:4], given["y"][:4])
    assert "no more rows" in exact.warnings[0] and exact.p_values.isnan().all()


def test_robust_errors_with_tied_times_are_rs():
    """From `coxph(Surv(time, event) ~ a + b + strata(site), cluster = g)`, in survival 3.5.3."""
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=(300, 2)), np.arange(300) % 3
    time, event = np.ceil(2 * rng.exponential(np.exp(-x[:, 0]))), rng.random(300) < 0.7
    fit = newton(x, time, "cox", event=event, strata=site, groups=np.arange(300) % 90)
    same(fit.coefficients, [0.7566711505, -0.0350493327])
    same(fit.std_errors, [0.0988099402, 0.0653974731])


@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("site_effects", [False, True])
@pytest.mark.parametrize("family", ["logistic", "poisson", "cox"])
def test_a_far_value_that_is_predicted_perfectly_changes_nothing(family, site_effects, far):
    given = plain(family)
    values, errors, _ = reference(family, **part(given, slice(1, None)), site_effects=site_effects)
    given["x"][0, 0], given["y"][0] = {"poisson": -far}.get(family, far), family == "logistic"
    if family == "cox":
        given["event"][0] = 1
    fit = newton(family=family, **given, site_effects=site_effects)
    assert fit.converged and not any(fit.notes) and fit.rows == 400
    assert "further out than most in x0" in fit.warnings[-1]
    same(fit.coefficients, values, 1e-5)
    same(fit.std_errors, errors, 1e-4)


def test_true_separation_is_still_named_beside_a_far_value():
    given = plain("logistic")
    given["x"][0, 0], given["y"][0] = 1e9, 1
    given["x"][:, 2] = given["y"] * (np.arange(400) % 9 == 1)
    assert newton(family="logistic", **given).notes == ["", "", "", "separated"]


def test_coxs_loss_takes_log_hazards_that_are_far_apart():
    torch.manual_seed(0)
    time, site = torch.rand(60).double(), torch.arange(60) % 2
    eta = (torch.randn(60) - 3000 * time.round(decimals=1)).requires_grad_()
    at_risk = (time >= time[:, None]) & (site == site[:, None])
    dense = eta.expand(60, 60).where(at_risk, -torch.inf).logsumexp(1) - eta
    ours = cox_losses(eta, time, torch.ones(60), site)
    same(ours.detach(), dense.detach())
    same(*(torch.autograd.grad(each.sum(), eta)[0] for each in (ours, dense)))


def test_a_far_first_step_is_shortened():
    given = plain("poisson")
    given["x"][0, 2], given["y"][0] = 40, 3000
    fit = newton(family="poisson", **given)
    mean = given["exposure"] * np.exp(given["x"] @ fit.weights[0].numpy() + fit.intercepts.item())
    assert np.abs((mean - given["y"]) @ given["x"]).max() < 1e-6


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"family": "gamma"}, "unknown family"),
        ({"y": np.full(400, 2)}, "y must be 0 or 1, and is 2 in row 0"),
        ({"y": np.zeros(400)}, "same outcome"),
        ({"y": np.zeros(7)}, r"y must be \[400\]"),
        ({"x": np.full((400, 1), np.nan)}, "x has nan in row 0, column 0"),
        ({"x": np.eye(400, 1) * 1e200}, "column 0 of x is too large"),
        ({"x": np.zeros((400, 500))}, "over the limit of 500"),
        ({"exposure": np.ones(400)}, "exposure is for the family 'poisson'"),
        ({"family": "poisson", "exposure": np.zeros(400)}, "above 0"),
        ({"family": "cox"}, "needs event"),
        ({"family": "multinomial", "classes": 3}, "some class has no rows"),
        ({"groups": np.r_[np.nan, np.ones(399)]}, "groups has a gap"),
        ({"l1": -1}, "l1"),
        ({"names": ["a"]}, "1 names"),
    ],
)
def test_bad_input_is_refused_with_the_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        newton(**plain("logistic") | {"family": "logistic"} | changes)


def all_families(i, federation, parts=4, **more):
    """Each member has some sites' rows. Only the first of them says who its patients are."""
    found = []
    for family in FAMILIES:
        given = plain(family) | {"groups": np.arange(400) // 12 * 4 + np.arange(400) % 4}
        given["groups"] = np.where(given["strata"] % parts, np.arange(400) + 999, given["groups"])
        own = given if i is None else part(given, given["strata"] % parts == i)
        own |= {"groups": None} if i else {}
        fit = newton(
            family=family, **own, site_effects=family != "logistic", sites=federation, **more
        )
        found += [fit.coefficients, fit.std_errors, fit.intercepts]
    return torch.cat([each.flatten() for each in found]).nan_to_num()


def in_processes(rank):
    return all_families(rank, dt.federation.Processes(), 2)


def test_sites_and_processes_give_the_simulations_fits(roster, tmp_path):
    first, *others = succeeded(at_each(roster, all_families))
    assert all(torch.equal(first, each) for each in others)
    same(first, all_families(None, None, min_count=5), 1e-9)
    exact = succeeded(at_each(roster, lambda i, sites: all_families(i, sites, min_count=1)))[0]
    same(exact, all_families(None, None), 1e-9)
    same(workers.run(in_processes, 2, tmp_path)[1], all_families(None, None, 2), 1e-9)


def test_sites_that_ask_for_different_fits_are_told_so(roster):
    def work(i, sites):
        return newton(family="logistic", **plain("logistic"), site_effects=i == 2, sites=sites)

    assert all("site_effects=True" in str(error) for error in at_each(roster, work))


def test_a_site_that_is_killed_at_any_message_and_returns_changes_nothing(tmp_path, monkeypatch):
    given = plain("logistic")

    def fit(i, sites):
        own = part(given, given["strata"] == i)
        found = newton(family="logistic", **own, site_effects=True, sites=sites)
        sites.total(torch.zeros(()), once="the end")
        return torch.stack([found.coefficients, found.std_errors])

    unbroken = succeeded(at_each(Roster(tmp_path, NAMES), fit))[0]
    for nth in range(0, 21, 3):
        with monkeypatch.context() as patch:
            (armed, struck), group = (
                striking(patch, "b", nth, kill, nth % 2),
                Roster(tmp_path, NAMES),
            )

            def work(i, sites, group=group, armed=armed):
                if i == 1:
                    sites.connect(), armed.set()
                try:
                    return fit(i, sites)
                except dt.PeerError:
                    assert i == 1
                    with dt.Sites(group.path, "b", group.key("b"), wait=30) as again:
                        return fit(i, again)

            results = succeeded(at_each(group, work))
        assert struck and all(torch.equal(each, unbroken) for each in results)


@pytest.mark.parametrize("family", ["logistic", "cox"])
def test_messages_do_not_grow_with_the_sites_or_show_a_rate_or_a_time(family):
    class Listening(dt.federation.Federation):
        def total(self, tensors, **about):
            heard.append(tensors)
            return tensors

    def totals(**changes):
        heard.clear()
        newton(family=family, **given | changes, site_effects=True, sites=Listening())
        return list(heard)

    heard, given = [], plain(family)
    given["event" if family == "cox" else "y"][given["strata"] == 0] = 0
    given["strata"][100:][given["strata"][100:] == 0] = 1  # so that its size would give it away
    few, many = totals(), totals(strata=np.arange(400) % 20)
    assert [t.shape for t in few[2].values()] == [t.shape for t in many[2].values()]
    assert not {25, 375} & {float(n) for each in few for t in each.values() for n in t.flatten()}
    if family == "cox":  # only the times' order counts
        torch.testing.assert_close(few, totals(y=given["y"] ** 3 + given["strata"]))


def test_a_networks_cox_loss_and_its_gradient_are_statsmodels():
    given, _, _ = study(4, "cox")
    given["x"] = np.random.default_rng(0).standard_normal((len(given["y"]), 2))
    given["y"] = np.ceil(given["y"] / given["y"].mean() * 3)
    model, point = reference("cox", **given)[2].model, torch.tensor([0.3, -1.0], dtype=float)
    x, *rest = (torch.tensor(given[key]) for key in ("x", "y", "event", "strata"))
    (loss := cox_losses(x @ point.requires_grad_(), *rest).sum()).backward()
    same(-loss.item(), model.loglike(point.detach().numpy()))
    same(-point.grad, model.score(point.detach().numpy()))


@pytest.mark.parametrize("rows", [0, 1, 7, 200])
def test_the_concordance_counts_each_pair_within_a_site(rows):
    risk, time, event, site = np.random.default_rng(rows).integers([9, 12, 2, 3], size=(rows, 4)).T
    later = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    compared = later & (event[:, None] == 1) & (site[:, None] == site)
    right = (np.sign(risk[:, None] - risk)[compared] + 1).sum() / 2
    assert pairs(risk, time, event, site) == [right, compared.sum()]
