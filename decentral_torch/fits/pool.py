"""All that a fit sends: a seal and then totals, each of which waits for every member."""

import hashlib
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.fits.guarded import WithoutSiteTerms
from decentral_torch.fits.likelihood import Likelihood
from decentral_torch.fits.rows import Rows
from decentral_torch.fits.solver import Totals

COUNTS = Outgoing(
    "its numbers of rows, events and groups, and each term's sum and sum of squares",
)
SEAL = Outgoing(
    "a checksum of its rows under its secret key, which only it can check",
    "announcement",
    exact=False,
)
DERIVATIVES = Outgoing(
    "its likelihood, and the first and second derivatives of it",
    details=("about ten times. The totals show how often any two categories coincide",),
)


class Pool:
    """A step's numbers are nearly the last one's, so a total without some site would show its part.

    A site that returns is told the totals so far, and so comes to the same step by itself.
    """

    def __init__(self, federation: Federation, about: str) -> None:
        self._federation = federation
        self._about = about
        self._fit = next(
            n for n in itertools.count(1) if self._topic(n, 1) not in federation.agreed
        )
        self.sums = self.numbers = 0
        self.sums_before = 0  # of the checks for rows to withhold

    def seal(self, rows: Rows) -> None:
        """A site that returns is told totals of its old rows, so it must still hold those."""
        federation = self._federation
        if federation.site is None:
            return
        summary = hashlib.sha256()
        optional = [each for each in (rows.weights, rows.start) if each is not None]
        for values in (rows.x, rows.y, rows.time, rows.exposure, rows.site, rows.group, *optional):
            for column in values.reshape(len(values), values.shape[1:].numel()).T:
                summary.update(column.detach().cpu().contiguous().numpy())
        own = federation.secret(b"the rows of a fit " + summary.digest()).hex()
        topics = (f"the data in fit {count}" for count in itertools.count(1))
        topic = next(each for each in topics if each not in federation.agreed)
        with federation.sending(SEAL):
            federation.announce(topic, {federation.site: own})

    def seats(self, min_count: int) -> Seats:
        return Seats(self._federation, min_count, f"fit {self._fit}", about=self._about)

    def total(
        self, what: str, parts: dict[str, Any], outgoing: Outgoing = COUNTS
    ) -> dict[str, np.ndarray]:
        own = {key: torch.as_tensor(part, dtype=torch.float64).cpu() for key, part in parts.items()}
        self.sums += 1
        self.numbers += sum(part.numel() for part in own.values())
        about = f"{what}, for {self._about}"
        once = self._topic(self._fit, self.sums)
        with self._federation.sending(outgoing):
            sums = self._federation.total(own, about=about, once=once)
        return {key: total.numpy() for key, total in sums.items()}

    def of_the_crew(self, names: list[str]) -> list[str]:
        """Processes that share their data may tell each other. A site is alone in its crew."""
        return [name for each in self._federation.crew.gather(names).values() for name in each]

    def square(self, what: str, matrix: Tensor, **more: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """The total of a symmetric matrix, of which half is sent."""
        upper = np.triu_indices(len(matrix))
        sums = self.total(what, {"matrix": matrix.cpu().numpy()[upper], **more}, DERIVATIVES)
        found = np.empty(matrix.shape)
        found[upper] = found.T[upper] = sums.pop("matrix")
        return found, sums

    def ask(
        self, likelihood: Likelihood | WithoutSiteTerms, free: Tensor, point: np.ndarray
    ) -> Totals:
        """``point`` has the ``free`` entries alone."""
        share = likelihood.share(whole(free, point))
        used = free.flatten()
        own = {"loss": share.loss, "gradient": share.gradient[used], "sizes": share.sizes[used]}
        # Machines differ in the last bits of a step, so all take the first one's.
        offered = point.copy() if self._federation.rank == 0 else np.zeros_like(point)
        own |= {"point": torch.from_numpy(offered), **share.about}
        hessian, sums = self.square("the derivatives", share.hessian[used][:, used], **own)
        point, loss, gradient, sizes = map(sums.pop, ("point", "loss", "gradient", "sizes"))
        totals = Totals(point, float(loss), gradient, hessian, sizes, sums)
        if isinstance(likelihood, WithoutSiteTerms):
            likelihood.follow(totals)
        return totals

    @staticmethod
    def _topic(fit: int, count: int) -> str:
        return f"sum {count} of fit {fit}"


def whole(free: Tensor, point: np.ndarray) -> Tensor:
    """With zeros for the entries that are not free."""
    found = torch.zeros_like(free, dtype=torch.float64)
    return found.masked_scatter_(free, torch.from_numpy(point).to(free.device))
