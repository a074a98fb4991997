"""All the totals of a study. Each waits for every site, and one that returns is told them."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from decentral_torch import disclosure, fits
from decentral_torch.federation import Federation, Outgoing

SEAL = fits.SENDS[0]
_AT_ONCE = 100_000  # numbers in one total, which a site that returns is told in one message


class Joint:
    """The rows of the sites that are here lie one after another. A real site has only its own.

    Attributes:
        site: each row's place in ``names``.
        is_guarded: whether the disclosure rules hold.
        is_open: whether one person holds all the rows, and has turned the rules off.
    """

    def __init__(
        self, federation: Federation, min_count: int, names: list[str], sizes: Sequence[int]
    ) -> None:
        self.federation = federation
        self.min_count = min_count
        self.names = names
        self.site = np.repeat(np.arange(len(names)), sizes)
        self.is_guarded = min_count > 1
        self.is_open = not (self.is_guarded or federation.site)
        earlier = sum(topic.startswith("the plan of") for topic in federation.agreed)
        self._name = f"study {earlier + 1}"
        self.seats = disclosure.Seats(federation, min_count, self._name)
        self.cuts: dict[str, set[float]] = {}  # the times at which a column's rows were counted
        self._edges = np.cumsum(sizes)[:-1]
        self._totals = 0
        self._topics = Counter[str]()

    def by_site(self, values: np.ndarray) -> list[np.ndarray]:
        """Along the last axis."""
        return np.split(values, self._edges, axis=-1)

    def total(self, own: Any, outgoing: Outgoing) -> np.ndarray:
        """Of whole numbers or of floats, which are already added up over the rows here."""
        whole, sums = torch.tensor(np.asarray(own)), []
        for part in whole.flatten().split(_AT_ONCE):
            self._totals += 1
            with self.federation.sending(outgoing):
                topic = f"total {self._totals} of {self._name}"
                sums.append(self.federation.total(part, once=topic))
        return torch.cat(sums).view(whole.shape).numpy()

    def count(self, cells: Iterable[np.ndarray], outgoing: Outgoing) -> np.ndarray:
        """Each cell marks rows."""
        return self.total(np.array([np.count_nonzero(cell) for cell in cells], np.int64), outgoing)

    def counts_by_site(self, cells: Iterable[np.ndarray]) -> list[np.ndarray]:
        counts = [np.bincount(self.site[cell], minlength=len(self.names)) for cell in cells]
        return list(np.array(counts, np.int64).reshape(-1, len(self.names)).T)

    def are_thin(self, cells: Iterable[np.ndarray], together: int = 1) -> np.ndarray:
        """Marks those in which some site's others have rows, but too few. No count is sent.

        So many in a row have one mark ``together``.
        """
        counts = self.counts_by_site(cells)
        if not (self.is_guarded and len(counts[0])):
            return np.zeros(len(counts[0]) // together, bool)
        return np.asarray(self.seats.thin(counts).reshape(-1, together).any(1))

    def announce(self, topic: str, words: dict[str, Any], outgoing: Outgoing) -> dict[str, Any]:
        self._topics[topic] += 1
        again = f" (part {self._topics[topic]})" if self._topics[topic] > 1 else ""
        with self.federation.sending(outgoing):
            return self.federation.announce(f"{topic} of {self._name}{again}", words)

    def meet(self, plan: dict[str, str], rows: Iterable[np.ndarray]) -> None:
        """A site that returns is told totals of its old rows, so it must still hold those."""
        federation = self.federation
        if federation.site is None:
            return
        federation.agree(f"the plan of {self._name}", plan)
        summary = hashlib.sha256()
        for values in rows:
            summary.update(
                repr(values.tolist()).encode() if values.dtype == object else values.data
            )
        own = federation.secret(b"the rows of a study " + summary.digest()).hex()
        self.announce("the data", {federation.site: own}, SEAL)
