"""``newton``: the pooled fit and its standard errors, from about ten totals."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch import disclosure
from decentral_torch.checks import digest, flag, listing, real, whole
from decentral_torch.federation import Federation
from decentral_torch.fits import criteria, diagnostics, far_values, guarded, pool, solver
from decentral_torch.fits.cox import Partial
from decentral_torch.fits.likelihood import Likelihood, Profiled
from decentral_torch.fits.result import Fit
from decentral_torch.fits.rounding import Rounding
from decentral_torch.fits.rows import Rows, checked
from decentral_torch.fits.solver import Penalty, Solution, Totals

MOST_COEFFICIENTS = 500  # a sum has half the square of it
SENDS = pool.SEAL, pool.COUNTS, pool.DERIVATIVES

_Asked = Likelihood | guarded.WithoutSiteTerms


def newton(
    x: Any,
    y: Any,
    family: str = "least_squares",
    *,
    event: Any = None,
    exposure: Any = None,
    classes: int | Sequence[str] | None = None,
    strata: Any = None,
    site_effects: bool = False,
    groups: Any = None,
    weights: Any = None,
    start: Any = None,
    robust: bool | None = None,
    intercept: bool = True,
    l1: float | Sequence[float] = 0.0,
    l2: float | Sequence[float] = 0.0,
    names: Sequence[str] | None = None,
    steps: int = 100,
    sites: Federation | None = None,
    min_count: int | None = None,
    screen: bool = True,
    likelihood: bool = True,
    test_hazards: bool = False,
) -> Fit:
    """Fit a regression to the rows of all ``sites``, each of which calls it with its own.

    Args:
        x, y: ``[rows, columns]`` with no column of ones, and ``[rows]``; tensors or arrays.
        family: ``least_squares``, ``logistic``, ``multinomial``, ``poisson`` or ``cox``.
        event: for ``cox``, whose ``y`` is the time: 1 where a row ended in it, and 0 if censored.
        exposure: for ``poisson``, what each row's rate is multiplied by.
        classes: for ``multinomial``, their number or names. The first is the reference.
        strata: each row's site, where this process holds several. None may span two processes.
        site_effects: gives each site its own intercept. Under ``cox`` each always has its baseline.
        groups: each row's patient, for standard errors that allow for repeated rows.
        weights: each row's, above 0, as in R's ``glm`` and ``coxph``.
        start: for ``cox``, the time after which each row is at risk.
        robust: sandwich standard errors. By default they come with ``groups``, and under ``cox``
            with weights that are not whole numbers.
        l1, l2: add ``l1·‖β‖₁ + (l2/2)·‖β‖²`` to the rows' mean loss, sparing intercepts. Each is
            one number, or one for each column.
        names: of the columns.
        steps: the most times that the derivatives are summed.
        sites: ``Sites`` or ``Processes``; by default, this process has all the rows.
        min_count: no total may rest on fewer of the other sites' rows, so rows with rarer values
            are withheld. By default it is 5 between sites, and otherwise 1, which turns that off.
            In one process it rehearses the rules, with the ``strata`` as the sites.
        screen: ``False`` if ``disclosure.screen`` has passed these rows already.
        likelihood: ``False`` spares the total that ``log_likelihood`` and ``aic`` need.
        test_hazards: for ``cox``, makes the two totals that ``Fit.hazards_test`` needs.
    """
    federation = sites or Federation()
    names = getattr(x, "columns", None) if names is None else names
    count = classes if classes is None or isinstance(classes, int) else len(classes)
    rows = checked(
        *(family, x, y),
        classes=count and whole("classes", count, 2),
        event=event,
        exposure=exposure,
        strata=strata,
        groups=groups,
        weights=weights,
        start=start,
        own_name=federation.site or federation.names[federation.rank],
    )
    width = rows.x.shape[1]
    outputs = rows.y.shape[1]
    columns = [f"x{i}" for i in range(width)] if names is None else list(map(str, names))
    if len(columns) != width:
        raise ValueError(f"x has {width} columns, and there are {len(columns)} names")
    if (size := (width + 1) * outputs) > MOST_COEFFICIENTS:
        raise ValueError(f"{size:,} coefficients are over the limit of {MOST_COEFFICIENTS}")
    labels = range(outputs) if classes is None or isinstance(classes, int) else classes
    site_effects = flag("site_effects", site_effects) or family == "cox"
    penalty = Penalty(_strengths("l1", l1, width), _strengths("l2", l2, width))
    about = f"{family}, site_effects={site_effects}, intercept={flag('intercept', intercept)}, "
    about += f"steps={whole('steps', steps)}, l1={penalty.l1.sum():.6g}, l2={penalty.l2.sum():.6g}"
    if min_count is None:
        least = federation.policy.limit("min_count") or 1
        min_count = 1 if federation.has_one_owner else max(least, disclosure.MIN_COUNT)
    about += f", min_count={whole('min_count', min_count)}, screen={flag('screen', screen)}"
    robust = None if robust is None else flag("robust", robust)
    if groups is not None and robust is False:
        raise ValueError("groups are for robust standard errors; leave out robust=False")
    if flag("test_hazards", test_hazards) and family != "cox":
        raise ValueError(f"test_hazards is for the family 'cox', and not {family!r}")
    asked = {"weights": weights is not None, "start": start is not None, "robust": robust}
    about += "".join(f", {key}" for key, is_given in asked.items() if is_given)
    totals = pool.Pool(federation, f"{about}, names with the checksum {digest(columns):08x}")
    withheld = None
    causes = list[str]()
    if screen:
        federation.policy.check(min_count=min_count)
    totals.seal(rows)
    if screen and min_count > 1:
        seats = totals.seats(min_count)
        given = len(rows.y)
        is_one_seat = federation.site is not None
        rows, causes = guarded.screened(seats, rows, family, columns, site_effects, is_one_seat)
        withheld = given - len(rows.y)
        totals.sums_before = seats.sums
    model = _Model(
        family,
        site_effects,
        intercept,
        penalty,
        groups is not None,
        min_count,
        robust,
        likelihood,
        test_hazards,
    )
    far = far_values.marked(rows.x)
    fitting = _Fitting(totals, rows, model, withheld, far.any(1))
    named = columns, [str(each) for each in labels if family == "multinomial"], steps
    fit = fitting.fit_of_near_rows(*named) or fitting.fit(*named)
    _warn_here(fit, far_values.warnings(far, columns))
    if fit.withheld:
        fit.warnings.append(
            f"{fit.withheld:,} rows were withheld, since a total would rest on under {min_count} "
            f"rows, for {listing(causes)}; merge rare categories, or leave the column out"
        )
    return fit


class _Model(NamedTuple):
    family: str
    site_effects: bool
    intercept: bool
    penalty: Penalty
    has_groups: bool
    min_count: int
    is_robust: bool | None
    wants_likelihood: bool
    tests_hazards: bool


def _warn_here(fit: Fit, warnings: Iterable[str]) -> None:
    for warning in warnings:
        fit.warnings.append(warning)
        fit.local_warnings.append(warning)


def _strengths(key: str, given: Any, width: int) -> np.ndarray:
    each = [given] * width if np.ndim(given) == 0 else np.asarray(given).tolist()
    if len(each) != width:
        raise ValueError(f"{key} must be one number, or {width}; got {len(each)}")
    return np.array([real(key, strength) for strength in each])


class _Fitting:
    """It works on standardised columns, after one of ones. A point has the ``free`` entries."""

    def __init__(
        self, totals: pool.Pool, rows: Rows, model: _Model, withheld: int | None, is_far: Tensor
    ) -> None:
        self._given = rows, model, is_far
        family, site_effects, intercept, penalty, has_groups, min_count, *_ = model
        self._model = model
        self._is_guarded = min_count > 1
        self._pool = totals
        self._family = family
        self._site_effects = site_effects
        self._penalty = penalty
        self._penalised = bool(np.any(penalty))
        self._has_intercept = intercept and not site_effects
        self._first = int(rows.y.shape[1] > 1 and not self._penalised)  # output that is fitted
        by_site = Profiled(rows)
        self._idle = totals.of_the_crew(list(map(str, by_site.idle)))
        own = {"rows": len(rows.y), "sites": len(rows.sites), "idle": len(by_site.idle)}
        own |= {"groups": int(rows.group.max()) + 1 if len(rows.y) else 0, "grouped": has_groups}
        own["intercepts"] = by_site.count * site_effects
        sums = {"x": rows.x.sum(0), "y": rows.y.sum(0), "exposure": rows.exposure.sum()}
        if self._is_guarded:  # that a site has no events is its own count of them
            own |= {"idle": 0, "intercepts": len(rows.sites) * max(1, rows.y.shape[1] - 1)}
            own["intercepts"] *= site_effects
        elif rows.family.has_events and not self._penalised and rows.start is None:
            # Under the rules, a second fit would show the far rows.
            sums |= {"far": is_far.sum(), "far y": rows.y[is_far].sum(0)}
        if rows.weights is not None:
            own["fractions"] = bool((rows.weights % 1).any())
        if withheld is not None:
            sums["withheld"] = torch.tensor(withheld)
        self._counts = counts = totals.total("the counts and sums", own | sums)
        if not (count := int(counts["rows"])):
            raise ValueError("there are no rows to fit" + self._after_withholding())
        self._count = count
        self._has_fractions = bool(counts.get("fractions"))
        is_usual = family == "cox" and self._has_fractions
        self._is_robust = bool(counts["grouped"]) or (
            is_usual if model.is_robust is None else model.is_robust
        )
        self._level = rows.family.link(torch.tensor(counts["y"] / counts["exposure"]))
        if not self._level.isfinite().all() and (family != "cox" or not counts["y"].any()):
            fault = _ONE_SIDED.get(family, "no row has an event") + self._after_withholding()
            raise ValueError(f"{fault}, so nothing can be fitted")
        if self._is_guarded and family != "cox":  # whose Hessian has no entry of one row alone
            marked = guarded.unusual(rows, min_count)
            rows = rows._replace(rounding=Rounding.of(marked, rows.family, self._level))
        self._rows = self._standardised(rows, intercept or site_effects)

    def fit_of_near_rows(self, columns: list[str], classes: list[str], steps: int) -> Fit | None:
        """``None`` unless some rows are far out, and the fit is the same without them."""
        rows, model, is_far = self._given
        counts = self._counts
        if not (far := int(counts.get("far", 0))):
            return None
        events = counts["y"] - counts["far y"]
        if not events.all() or (self._family == "logistic" and events == self._count - far):
            return None
        near = _Fitting(self._pool, rows.of(~is_far), model, None, is_far[~is_far])
        fit = near.fit(columns, classes, steps)
        if not far_values.are_predicted(fit, rows, is_far, self._pool):
            return None
        fit.rows = self._count
        fit.sites = int(counts["sites"])
        fit.sums = self._pool.sums
        fit.events = None if classes else int(counts["y"][0])
        fit.groups = int(counts["groups"]) if counts["grouped"] else None
        return fit

    def fit(self, columns: list[str], classes: list[str], steps: int) -> Fit:
        kind = Partial if self._family == "cox" else Profiled if self._site_effects else Likelihood
        likelihood = kind(self._rows, self._first)
        free = self._free(self._has_intercept)
        start = torch.zeros(free.shape, dtype=torch.float64)
        start[:, 0] = self._level - (self._level[0] if classes else 0)
        if self._is_guarded and self._site_effects and self._rows.family.has_events:
            start[:, 1:] = guarded.start_of_slopes(len(start), len(columns))
        asked = self._as_asked(likelihood) if self._site_effects else likelihood
        found = self._minimise(asked, free, start[free.cpu()].numpy(), steps)
        fit, places = self._table(found, free, columns, classes)
        used = len(found.at.point) - len(found.aliased) + int(self._counts["intercepts"])
        degrees = self._count - used
        if not self._penalised and found.converged and degrees > 0:
            self._add_errors(fit, free, self._covariance(likelihood, free, found, degrees))
            fit.degrees = math.inf if self._rows.family.has_events or fit.is_robust else degrees
        if not self._penalised and found.converged:
            self._add_checks(fit, likelihood, free, found)
        if isinstance(likelihood, Profiled):
            own = likelihood.intercepts(pool.whole(free, found.at.point))
            self._add_intercepts(fit, own, asked, found)
        labels = fit.labels
        named = [labels[place] for place in places]
        aliased = {
            named[i]: [named[j] for j in others if not named[j].endswith("(intercept)")]
            for i, others in found.aliased.items()
        }
        fit.sums = self._pool.sums
        pearson = float(found.at.about.get("pearson", 0))
        fit.warnings += diagnostics.of_terms(fit, aliased)
        fit.warnings += diagnostics.of_the_sample(fit, pearson, degrees)
        if self._has_fractions and self._model.is_robust is None and not fit.is_robust:
            fit.warnings.append(
                "the weights are not whole numbers, and the intervals take them for counts or "
                "precisions; for sampling or propensity weights, ask for robust ones"
            )
        if fit.sites > 1:
            idle = max(len(self._idle), int(self._counts["idle"]))
            _warn_here(fit, diagnostics.of_idle_sites(fit, idle, self._idle))
            if self._has_intercept and found.converged:
                self._try_site_effects(fit, free, found)
        if self._is_guarded:
            fit.warnings += diagnostics.of_three_sites(fit)
        fit.sums = self._pool.sums_before + self._pool.sums
        fit.numbers = self._pool.numbers
        return fit

    def _after_withholding(self) -> str:
        withheld = int(self._counts.get("withheld", 0))
        return f", once min_count has withheld {withheld:,} rows" if withheld else ""

    def _as_asked(self, by_site: Likelihood) -> _Asked:
        return guarded.WithoutSiteTerms(by_site, self._level) if self._is_guarded else by_site

    def _standardised(self, rows: Rows, centre: bool) -> Rows:
        self._mean = self._counts["x"] / self._count * centre
        x = rows.x.new_ones(rows.x.shape[1] + 1, len(rows.x)).T
        torch.sub(rows.x, torch.from_numpy(self._mean).to(x.device), out=x[:, 1:])
        own = {"squares": torch.linalg.vector_norm(x[:, 1:], dim=0).square()}
        scale = np.sqrt(self._pool.total("the sums of squares", own)["squares"] / self._count)
        varies = scale > 1e-14 * np.abs(self._mean)
        self._scale = np.where(varies, scale, 1.0)
        if not np.isfinite(scale).all():
            raise ValueError(f"column {np.isfinite(scale).argmin()} of x is too large; rescale it")
        x[:, 1:] *= torch.from_numpy(varies / self._scale).to(x.device)
        return rows._replace(x=x)

    def _free(self, intercept: bool) -> Tensor:
        """Among classes only differences count, unless a penalty settles the rest."""
        rows = self._rows
        free = torch.ones(rows.y.shape[1], rows.x.shape[1], dtype=torch.bool, device=rows.x.device)
        free[:, 0] = intercept
        if len(free) > 1:
            free[0, : 1 if self._penalised else None] = False
        return free

    def _minimise(self, of: _Asked, free: Tensor, start: Any, steps: int) -> Solution:
        strengths = self._penalty.l1 / self._scale, self._penalty.l2 / self._scale**2
        spread = (np.broadcast_to(np.r_[0, self._count * each], free.shape) for each in strengths)
        penalty = Penalty(*(each[free.cpu().numpy()] for each in spread))
        return solver.minimise(
            partial(self._pool.ask, of, free), start, penalty, steps, self._dispersion
        )

    def _dispersion(self, at: Totals) -> float:
        return 1.0 if self._rows.family.has_events else 2 * at.loss / self._count

    def _in_own_units(self, free: Tensor, points: np.ndarray) -> np.ndarray:
        """``[outputs, columns, ...]``, from ``[free, ...]``. The intercepts are first."""
        found = np.zeros((*free.shape, *points.shape[1:]))
        found[free.cpu().numpy()] = points
        slopes = np.moveaxis(found[:, 1:], 1, -1)
        slopes /= self._scale
        found[:, 0] -= slopes @ self._mean
        return found

    def _of_terms(self, free: Tensor, points: np.ndarray) -> np.ndarray:
        """``[coefficients, ...]``, as the table has them."""
        found = self._in_own_units(free, points)[:, not self._has_intercept :]
        return found.reshape(found.shape[0] * found.shape[1], *points.shape[1:])

    def _table(
        self, found: Solution, free: Tensor, columns: list[str], classes: list[str]
    ) -> tuple[Fit, np.ndarray]:
        """Without standard errors; and the place in it of each entry of a point."""
        counts = self._counts
        is_free = free[:, not self._has_intercept :].flatten().cpu().numpy()
        places = np.flatnonzero(is_free)
        values = self._of_terms(free, found.at.point)
        notes = np.where(is_free | self._penalised, "", "reference").astype(object)
        endless, firm = ((self._of_terms(free, e) ** 2).sum(1) for e in (found.endless, found.firm))
        notes[endless > 1e-7 * firm] = "separated"
        notes[places[list(found.aliased)]] = "aliased"
        values[np.isin(notes, ["aliased", "separated"])] = np.nan
        model = torch.from_numpy(self._in_own_units(free, found.at.point))
        fit = Fit(
            family=self._family,
            terms=["(intercept)", *columns] if self._has_intercept else list(columns),
            classes=classes,
            coefficients=torch.from_numpy(values).view((len(classes), -1) if classes else (-1,)),
            notes=notes.tolist(),
            covariance=torch.full((len(values), len(values)), math.nan, dtype=torch.float64),
            degrees=math.inf,
            weights=model[:, 1:],
            intercepts=model[:, 0],
            site_intercepts={},
            rows=self._count,
            events=int(counts["y"][0]) if self._rows.family.has_events and not classes else None,
            sites=int(counts["sites"]),
            groups=int(counts["groups"]) if counts["grouped"] else None,
            site_effects=self._site_effects,
            penalised=self._penalised,
            converged=found.converged,
            withheld=int(counts.get("withheld", 0)),
            is_robust=self._is_robust,
        )
        return fit, places

    def _covariance(self, of: Likelihood, free: Tensor, found: Solution, degrees: int) -> Any:
        inverse = found.firm @ found.firm.T
        groups = int(self._counts["groups"])
        if not self._is_robust:
            correction = 1 if self._rows.family.has_events else self._count / degrees
            return inverse * self._dispersion(found.at) * correction
        point = pool.whole(free, found.at.point)
        group = self._rows.group

        def by_group(parts: Iterable[Tensor]) -> Tensor:
            sums = [torch.zeros_like(part).index_add_(0, group, part) for part in parts]
            return torch.cat(sums, 1)[:, free.flatten()]

        scores = by_group(of.scores(point))
        spread, _ = self._pool.square("the groups' scores", scores.T @ scores)
        # As in statsmodels.
        correction = groups / max(1, groups - 1) * (self._count - 1) / degrees
        correction = 1 if self._family == "cox" else correction
        return inverse @ spread @ inverse * (correction if groups > 1 else math.nan)

    def _add_checks(self, fit: Fit, of: Likelihood, free: Tensor, found: Solution) -> None:
        point = pool.whole(free, found.at.point)
        if self._model.wants_likelihood:
            fit.log_likelihood = criteria.log_likelihood(of, point, self._pool, self._is_guarded)
            used = len(found.at.point) - len(found.aliased)
            if isinstance(of, Profiled):  # as in R, an infinite intercept counts too
                used += fit.sites * max(1, len(fit.classes) - 1)
            fit.aic = 2 * (used + (not of.rows.family.has_events) - fit.log_likelihood)
        if self._model.tests_hazards and isinstance(of, Partial):
            fit.drift = criteria.drift(of, point, self._pool, np.array(fit.notes) == "")

    def _add_errors(self, fit: Fit, free: Tensor, covariance: np.ndarray) -> None:
        found = self._of_terms(free, self._of_terms(free, covariance).T)
        is_doubtful = np.array(fit.notes) != ""
        found[is_doubtful] = found[:, is_doubtful] = np.nan
        fit.covariance = torch.from_numpy(found)

    def _add_intercepts(self, fit: Fit, own: Tensor, asked: _Asked, found: Solution) -> None:
        if isinstance(asked, guarded.WithoutSiteTerms):
            joint = asked.intercepts
        else:
            sums, weights = torch.from_numpy(found.at.about["mean"])
            joint = sums / weights.clamp(min=1)
        shift = fit.intercepts
        fit.intercepts = fit.intercepts + joint
        fit.site_intercepts = dict(zip(self._rows.sites, own.cpu() + shift, strict=True))

    def _try_site_effects(self, fit: Fit, free: Tensor, found: Solution) -> None:
        """One step toward the fit with them shows whether it lies far away."""
        slopes = self._free(False)
        own = fit.coefficients.flatten().numpy()
        start = pool.whole(free, found.at.point)[slopes].cpu().numpy()
        other = self._minimise(self._as_asked(Profiled(self._rows, self._first)), slopes, start, 1)
        change = self._of_terms(slopes, other.step)
        before, after = (
            (self._of_terms(*pair) ** 2).sum(1) * self._dispersion(found.at)
            for pair in ((free, found.firm), (slopes, other.firm))
        )
        # More than a standard error, than chance would, and than a tenth.
        moved = (change**2 > np.maximum(before, 6 * (after - before))) & (
            10 * abs(change) > abs(own)
        )
        moved[:: len(fit.terms)] = False
        of_sites = self._of_terms(slopes, np.isin(range(len(start)), list(other.aliased))) != 0
        of_sites[:: len(fit.terms)] = False
        fit.warnings += diagnostics.of_traits_of_sites(fit, np.flatnonzero(of_sites))
        fit.warnings += diagnostics.of_confounding(fit, own + change, np.flatnonzero(moved))


_ONE_SIDED = {
    "least_squares": "the targets are too large",
    "logistic": "every row has the same outcome",
    "multinomial": "some class has no rows",
}
