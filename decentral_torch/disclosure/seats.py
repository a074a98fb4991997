"""``Seats``: what each site would be left with, once it has subtracted its own rows.

The counts themselves cannot be added up. They are added again after rows are withheld, and the
difference would describe those rows. So a site adds a random matrix whose rank is its count. The
rank of the others' total is their count if that is under ``min_count``, and otherwise the total
is just a random matrix.
"""

import hashlib
import math
import os
from collections.abc import Sequence

import numpy as np
import torch

from decentral_torch.checks import whole
from decentral_torch.disclosure import field
from decentral_torch.disclosure.field import PRIME
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.privacy.secret import Secret

MIN_COUNT = 5
CHECKS = Outgoing(
    "random numbers that test whether a total would rest on too few rows",
    details=("they show which values are too rare, how few rows have them, and no other value",),
)
_HIGHEST_RANK = 40  # a larger min_count is counted in steps of several rows
_CARRIES = 1 << 23  # a random multiple of the prime hides how many sites' residues were added
_AT_ONCE = 150_000  # numbers in one total, which a site that returns is told in one message

Each = Sequence[np.ndarray]  # an array for each site whose rows are here


class Seats:
    """A real site has one seat, and a rehearsal has all. Every member makes the same calls.

    Args:
        federation: the other members, if this process lacks some sites' rows.
        name: of the checks, for the record.
        once: whether all are waited for, and a site that returns is told the totals. Otherwise
            every total after the first needs the members of the first.
        about: what all members must agree on, as for ``Federation.total``.
    """

    def __init__(
        self, federation: Federation, min_count: int, name: str, once: bool = True, about: str = ""
    ) -> None:
        self.min_count = whole("min_count", min_count)
        self.sums = 0
        self._federation = federation
        self._name = name
        self._once = once
        self._about = about
        self._unit = math.ceil(min_count / _HIGHEST_RANK)
        self._rank = math.ceil(min_count / self._unit)
        self._draws = 0

    def thin(self, counts: Each) -> np.ndarray:
        """Marks the cells where some site's others have rows, but under ``min_count``.

        What is left of such a cell is safe once each site with under ``min_count`` has left it.
        """
        return self.anywhere([self.are_thin(each) for each in self.count(counts)[0]])

    def are_thin(self, counts: np.ndarray) -> np.ndarray:
        return (counts > 0) & (counts < self.min_count)

    def count(self, counts: Each, beside: Each | None = None) -> tuple[Each, Each]:
        """For each seat: the others' counts, up to ``min_count``; and their total of ``beside``."""
        probes, rest = self.others([self._probe(each) for each in counts], beside)
        return [self._counted(probe) for probe in probes], rest

    def anywhere(self, flags: Each) -> np.ndarray:
        """Marks those that any site raised, and does not tell how many did."""
        return self.anywhere_and_total(flags)[0]

    def anywhere_and_total(
        self, flags: Each, beside: Each | None = None, outgoing: Outgoing = CHECKS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and the plain total of some whole numbers, in one sum."""
        raised, total = self.add([self._flags(f, self.random(f)) for f in flags], beside, outgoing)
        return raised != 0, total

    def total(self, numbers: Each, outgoing: Outgoing) -> np.ndarray:
        """The plain total of whole numbers."""
        own = np.sum(numbers, 0).astype(np.int64)
        flat = torch.from_numpy(own.ravel())
        sums = []
        for part in flat.split(_AT_ONCE) if self._federation.size > 1 else ():
            self.sums += 1
            topic = f"check {self.sums} of {self._name}"
            with self._federation.sending(outgoing):
                if self._once:
                    sums.append(self._federation.total(part, about=self._about, once=topic))
                else:
                    same = self.sums > 1
                    sums.append(self._federation.total(part, about=topic, same_members=same))
        return torch.cat(sums).numpy().reshape(own.shape) if sums else own

    def add(
        self, residues: Each, beside: Each | None = None, outgoing: Outgoing = CHECKS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The total of the residues, modulo the prime; and the plain total of ``beside``."""
        pairs = zip(residues, beside or [np.zeros(0, int)] * len(residues), strict=True)
        total = self.total(
            [np.r_[self._padded(own).ravel(), more] for own, more in pairs], outgoing
        )
        hidden, plain = np.split(total, [residues[0].size])
        return (hidden % PRIME).astype(float).reshape(residues[0].shape), plain

    def others(self, residues: Each, beside: Each | None = None) -> tuple[Each, Each]:
        """For each seat, the totals less its own part. One site alone is judged by an outsider."""
        hidden, plain = self.add(residues, beside)
        if self.is_alone(len(residues)):
            return [hidden], [plain]
        return [(hidden - own) % PRIME for own in residues], [plain - own for own in beside or ()]

    def is_alone(self, seats: int) -> bool:
        return self._federation.size == seats == 1

    def random(self, *hidden: np.ndarray) -> Secret:
        """For hiding these arrays. A site that returns must subtract what it had added before."""
        self._draws += 1
        if not self._once:
            return Secret(os.urandom(32).hex())
        purpose = hashlib.sha256(f"{self._name} {self._draws}".encode())
        for each in hidden:
            purpose.update(each.tobytes())
        return Secret(self._federation.secret(purpose.digest()).hex())

    def _probe(self, counts: np.ndarray) -> np.ndarray:
        """For each cell, a matrix of the count's rank, and whether there is any row."""
        secret = self.random(counts)
        rank = self._rank
        left = uniform(secret, len(counts), rank, rank + 1)
        left *= np.arange(rank + 1) < (counts // self._unit)[:, None, None]
        matrices = field.product(left, uniform(secret, len(counts), rank + 1, rank + 1))
        return np.c_[matrices.reshape(len(counts), rank * (rank + 1)), self._flags(counts, secret)]

    def _counted(self, probe: np.ndarray) -> np.ndarray:
        matrices = probe[:, :-1].reshape(len(probe), self._rank, self._rank + 1)
        return np.maximum(field.ranks(matrices) * self._unit, probe[:, -1] != 0)

    def _flags(self, flags: np.ndarray, secret: Secret) -> np.ndarray:
        return np.where(flags, np.maximum(1, uniform(secret, *flags.shape)), 0)

    def _padded(self, residues: np.ndarray) -> np.ndarray:
        carries = self.random(residues).words(residues.size) % _CARRIES
        return residues.astype(np.int64) + PRIME * carries.astype(np.int64).reshape(residues.shape)


def uniform(secret: Secret, *shape: int) -> np.ndarray:
    return (secret.words(math.prod(shape)) % PRIME).astype(float).reshape(shape)
