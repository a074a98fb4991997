"""What is added up at a finished fit, to judge it: its likelihood, and its hazards' drift."""

import math

import numpy as np
import torch
from torch import Tensor

from decentral_torch.fits.cox import Partial
from decentral_torch.fits.likelihood import Likelihood
from decentral_torch.fits.pool import DERIVATIVES, Pool


def log_likelihood(of: Likelihood, point: Tensor, pool: Pool, is_guarded: bool) -> float:
    """Under the rules a site rounds its part, whose last digits would tell of its own counts."""
    rows = of.rows
    losses = of.losses(point)

    def blurred(values: Tensor) -> Tensor:
        return rows.by_site(values[:, None]).round(decimals=2).sum() if is_guarded else values.sum()

    if not rows.family.has_events:
        logs = blurred(rows.weighed(torch.ones_like(losses)).log())
        own = {"loss": losses.sum(), "logs": logs, "rows": len(losses)}
        total = pool.total("the likelihood", own, DERIVATIVES)
        count, squares = float(total["rows"]), 2 * float(total["loss"])
        spread = math.log(2 * math.pi * squares / count) if squares > 0 else -math.inf
        return (float(total["logs"]) - count * (spread + 1)) / 2
    if not isinstance(of, Partial):  # a count's loss is its distance from a perfect fit
        losses = losses - rows.weighed(rows.family.best(rows.y)).sum(1)
    return -float(pool.total("the likelihood", {"loss": blurred(losses)}, DERIVATIVES)["loss"])


def drift(of: Partial, point: Tensor, pool: Pool, is_used: np.ndarray) -> tuple[Tensor, Tensor]:
    """``Fit.drift``, which is NaN for the terms that are not used."""
    rows = of.rows
    # The test is the same about any centre, and one near the mean keeps its digits.
    rough = rows.time.sum().log2().round().exp2()
    own = pool.total("the times", {"times": rough, "rows": len(rows.time)}, DERIVATIVES)
    gradient, hessian = of.drift(point, float(own["times"] / own["rows"]))
    kept = torch.from_numpy(np.tile(np.r_[False, is_used], 2)).to(gradient.device)
    total, more = pool.square("the drift", hessian[kept][:, kept], gradient=gradient[kept])
    count = int(is_used.sum())
    plain, mixed, timed = total[:count, :count], total[:count, count:], total[count:, count:]
    score = np.full(len(is_used), np.nan)
    covariance = np.full((len(is_used), len(is_used)), np.nan)
    score[is_used] = -more["gradient"][count:]
    covariance[np.ix_(is_used, is_used)] = timed - mixed.T @ np.linalg.pinv(plain) @ mixed
    return torch.from_numpy(score), torch.from_numpy(covariance)
