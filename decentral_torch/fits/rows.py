"""The rows that one process holds for a fit, checked."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import unknown
from decentral_torch.fits.families import FAMILIES, Derivatives, Family
from decentral_torch.fits.rounding import Rounding
from decentral_torch.numbering import numbered


class Rows(NamedTuple):
    family: Family
    x: Tensor
    y: Tensor  # [rows, outputs]; for Cox, whether the row ended in the event
    time: Tensor
    exposure: Tensor
    site: Tensor  # each row's place in ``sites``
    sites: list[Any]
    group: Tensor  # numbered from 0
    rounding: Rounding | None = None
    weights: Tensor | None = None
    start: Tensor | None = None  # for Cox, the time after which each row is at risk

    def of(self, kept: Tensor) -> "Rows":
        """Only the rows that are marked, and the sites and groups that they have."""
        places, site = self.site[kept].unique(return_inverse=True)
        sites = [self.sites[place] for place in places.tolist()]
        values = (each[kept] for each in (self.x, self.y, self.time, self.exposure))
        group = self.group[kept].unique(return_inverse=True)[1]
        weights, start = (None if v is None else v[kept] for v in (self.weights, self.start))
        x, y, time, exposure = values
        return Rows(self.family, x, y, time, exposure, site, sites, group, None, weights, start)

    def weighed(self, values: Tensor) -> Tensor:
        """Of ``[rows]`` or ``[rows, columns]``."""
        if self.weights is None:
            return values
        return values * (self.weights if values.ndim == 1 else self.weights[:, None])

    def derivatives(self, eta: Tensor) -> Derivatives:
        """With each row's weight in them."""
        losses, slopes, curvature = self.family.derivatives(eta, self.y)
        weighed = self.weighed
        return Derivatives(weighed(losses), weighed(slopes), lambda *jk: weighed(curvature(*jk)))

    def by_site(self, values: Tensor) -> Tensor:
        """The sums of ``[rows, columns]``. Like all here, it is fastest if a column is one run."""
        sums = values.new_zeros(values.shape[1], len(self.sites))
        return sums.index_add_(1, self.site, values.T).T

    def by_row(self, values: Tensor) -> Tensor:
        return values.T.gather(1, self.site.expand(values.shape[1], -1)).T


def checked(
    name: str,
    x: Any,
    y: Any,
    *,
    classes: int | None,
    event: Any,
    exposure: Any,
    strata: Any,
    groups: Any,
    own_name: Any,
    weights: Any = None,
    start: Any = None,
) -> Rows:
    if name not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    given = {"classes": classes, "event": event, "exposure": exposure, "start": start}
    for key, owner in zip(given, ("multinomial", "cox", "poisson", "cox"), strict=True):
        if given[key] is not None and name != owner:
            raise ValueError(f"{key} is for the family {owner!r}, and not {name!r}")
    family = FAMILIES[name]
    x = _numbers("x", x)
    if x.ndim != 2:
        raise ValueError(f"x must be [rows, columns], and has shape {list(x.shape)}")
    if not x.sum().isfinite() and len(bad := (~x.isfinite()).nonzero()):
        row, place = bad[0].tolist()
        raise ValueError(f"x has {float(x[row, place])} in row {row}, column {place}")

    def column(key: str, values: Any, allows: Any, wanted: str) -> Tensor:
        values = _numbers(key, values).to(x.device)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise ValueError(f"{key} must be [{len(x)}], and has shape {list(values.shape)}")
        if len(bad := (~allows(values := values.flatten())).nonzero()):
            row = int(bad[0])
            raise ValueError(f"{key} must be {wanted}, and is {float(values[row]):g} in row {row}")
        return values

    time = y = column("y", y, family.allows, family.wanted)
    if name == "cox":
        if event is None:
            raise ValueError(
                "the family 'cox' needs event: 1 where a row ended in it, 0 if censored"
            )
        y = column("event", event, FAMILIES["logistic"].allows, "0 or 1")
    y = y[:, None]
    if name == "multinomial":
        count = classes or int(time.max() if len(time) else 0) + 1
        column("y", time, lambda y: y < count, f"under {count}, the number of classes")
        if count > 1000:
            raise ValueError(f"y has {count:,} classes; number them from 0")
        y = (time == torch.arange(count, device=y.device)[:, None]).double().T
    if exposure is None:
        exposure = x.new_ones(len(x))
    exposure = column("exposure", exposure, lambda t: (t > 0) & t.isfinite(), "above 0")
    if weights is not None:
        weights = column("weights", weights, lambda w: (w > 0) & w.isfinite(), "above 0")
    if start is not None:
        start = column("start", start, lambda t: (t < time) & t.isfinite(), "before its y")
    sites = [own_name][: len(x)]
    site = x.new_zeros(len(x), dtype=torch.int64)
    if strata is not None:
        sites, site = _numbered("strata", strata, x)
    group = torch.arange(len(x), device=x.device)
    group = group if groups is None else _numbered("groups", groups, x)[1]
    return Rows(family, x, y, time, exposure, site, sites, group, None, weights, start)


def _numbers(key: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().double()
    try:
        return torch.from_numpy(np.require(values, float, ["C", "W", "E"]))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{key} must hold numbers ({error})") from None


def _numbered(key: str, labels: Any, x: Tensor) -> tuple[list[Any], Tensor]:
    labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if labels.shape != (len(x),):
        raise ValueError(f"{key} must be [{len(x)}], and has shape {list(labels.shape)}")
    try:
        names, places = numbered(labels)
        if (names != names).any():
            raise TypeError
    except TypeError:
        raise ValueError(
            f"{key} has a gap, or labels of several types; give each row one"
        ) from None
    return names.tolist(), torch.from_numpy(places).to(x.device)
