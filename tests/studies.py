"""Random multi-site studies, and what statsmodels makes of their pooled rows."""

import warnings

import numpy as np
import statsmodels.api as sm

import decentral_torch as dt

FAMILIES = ["least_squares", "logistic", "multinomial", "poisson", "cox"]


def outcomes(rng, family, eta, other=None):
    """The arguments of `newton` that hold them. `other` is a third class's log odds."""
    rows = len(eta)
    if family == "least_squares":
        return {"y": eta + rng.standard_normal(rows)}
    if family == "logistic":
        return {"y": (rng.logistic(size=rows) < eta).astype(float)}
    if family == "multinomial":
        return {"y": (np.c_[np.zeros(rows), eta, other] + rng.gumbel(size=(rows, 3))).argmax(1)}
    if family == "poisson":
        exposure = rng.uniform(0.2, 3, rows)
        return {"y": rng.poisson(exposure * np.exp(eta)), "exposure": exposure}
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(2, rows)
    return {"y": np.minimum(time, end), "event": (time < end).astype(float)}


def study(seed, family):
    """With unequal sites, a rare category, ties, repeated patients and badly scaled columns."""
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.integers(40, 60), rng.integers(50, 400, rng.integers(1, 5))]
    site, rows = np.repeat(np.arange(len(sizes)), sizes), sizes.sum()
    z = (
        rng.standard_normal((rows, rng.integers(1, 5)))
        + rng.standard_normal((len(sizes), 1))[site] / 2
    )
    z = np.c_[z, rng.permutation(rows) < 24, rng.random(rows) < 0.5]
    etas = (
        z @ rng.standard_normal((z.shape[1], 2)) / 4
        + rng.standard_normal((len(sizes), 2))[site] / 3
    )
    found = outcomes(rng, family, *etas.T)
    if family == "cox":
        found["y"] = np.ceil(found["y"] * rng.choice([3, 30, 1e6]))
        found["y"][np.cumsum(sizes) - 1], found["event"][np.cumsum(sizes) - 1] = 0, 1
    scale = 10.0 ** rng.integers(-8, 9, z.shape[1])
    shift = rng.choice([0, 3, 1e4], z.shape[1])
    groups = site * 1000 + rng.integers(0, 40, rows)
    return found | {"x": (z + shift) * scale, "strata": site, "groups": groups}, scale, shift


def efron_residuals(x, time, event, strata, coefficients):
    """Each row's score, one event after another."""
    risk, found = np.exp(x @ coefficients), np.zeros_like(x)
    for site, now in set(zip(strata[event == 1], time[event == 1], strict=True)):
        at_risk = (strata == site) & (time >= now)
        dead = at_risk & (time == now) & (event == 1)
        for turn in range(dead.sum()):
            weights = risk * (at_risk - dead * turn / dead.sum())
            weights /= weights.sum()
            found += (dead / dead.sum() - weights)[:, None] * (x - weights @ x)
    return found


def reference(family, x, y, strata, groups=None, site_effects=False, scale=1, shift=0, **more):
    """Coefficients, standard errors, lower ends and p-values, each `[outcomes, terms]`.

    statsmodels cannot take badly scaled columns, so it is given `x / scale - shift`.
    """
    z, width = x / scale - shift, x.shape[1]
    dummies = np.eye(strata.max() + 1)[strata] if site_effects else np.ones((len(z), 1))
    design = z if family == "cox" else np.c_[dummies, z]
    robust = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    exact = {"method": "newton", "tol": 1e-12, "maxiter": 100, "disp": 0, "ridge_factor": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if family == "least_squares":
            fit = sm.OLS(y, design).fit(**robust)
        elif family == "cox":
            model = sm.PHReg(y, design, more["event"], strata=strata, ties="efron")
            fit = model.fit(**exact)
        else:
            kind = {"logistic": sm.Logit, "multinomial": sm.MNLogit, "poisson": sm.Poisson}[family]
            fit = kind(y, design, **more).fit(**exact, **robust)
    values = np.asarray(fit.params).T.reshape(-1, design.shape[1])
    units = np.eye(design.shape[1])[-width:] / np.reshape(scale, (-1, 1))
    if family != "cox" and not site_effects:
        units = np.r_[[np.r_[1, -np.broadcast_to(shift, width)]], units]
    units = np.kron(np.eye(len(values)), units)
    covariance = np.asarray(fit.cov_params())
    if family == "cox" and groups is not None:  # statsmodels' residuals take ties as Breslow does
        scores = efron_residuals(design, y, more["event"], strata, values[0])
        by_group = np.stack([scores[groups == each].sum(0) for each in np.unique(groups)])
        covariance = covariance @ by_group.T @ by_group @ covariance
    errors = np.sqrt(np.diag(units @ covariance @ units.T))
    return (units @ values.ravel()).reshape(len(values), -1), errors.reshape(len(values), -1), fit


def compare(seed):
    """The largest relative difference from statsmodels, or None if the study is separated."""
    family, site_effects, grouped = FAMILIES[seed % 5], bool(seed // 5 % 2), seed // 10 % 2
    given, scale, shift = study(seed, family)
    given |= {"site_effects": site_effects, "groups": given["groups"] if grouped else None}
    fit = dt.fits.newton(family=family, **given)
    if "separated" in fit.notes or any("no rows of some class" in w for w in fit.warnings):
        return None
    values, errors, _ = reference(family, **given, scale=scale, shift=shift)
    ours = [
        each.numpy().reshape(-1, values.shape[1])[-len(values) :]
        for each in (fit.coefficients, fit.std_errors)
    ]
    return float(max(np.max(abs(ours[0] - values) / errors), np.max(abs(ours[1] / errors - 1))))


def covered(seed, family, grouped):
    """Whether each of three intervals has the truth, in a study whose sites differ."""
    rng, truth = np.random.default_rng(seed), np.array([0.5, -0.3, 0.0])
    site = np.repeat(np.arange(4), [60, 120, 180, 240])
    x = rng.standard_normal((len(site), 3)) + site[:, None] / 3
    x[:, 1] = x[:, 1] > 0.5
    eta = x @ truth - site / 4
    given = outcomes(rng, family, eta, -eta / 2) | {"x": x, "strata": site}
    if grouped:  # each patient's row is there one to four times
        rows = np.repeat(np.arange(len(site)), rng.integers(1, 5, len(site)))
        given = {key: each[rows] for key, each in given.items()} | {"groups": rows}
    fit = dt.fits.newton(family=family, site_effects=True, **given)
    low, high = (end.numpy()[1] if fit.classes else end.numpy() for end in fit.intervals())
    return (low <= truth) & (truth <= high)
