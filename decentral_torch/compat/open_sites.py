"""Sites' tables under the second release's conventions, which announce each site's own numbers."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables.pipeline import Protocol
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.agreement import Agreement, LocalTables, Said
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.schema.site_table import SiteTable

log = logging.getLogger(__name__)

_PERSONAL = re.compile(r"\d{5}|@|(\S+ ){3}|.{41}")
_OWN_OUTLINE = Outgoing(
    "its numbers of rows, and each column's heading, kind, unit and numbers of values", "unmasked"
)
_OWN_TOTALS = Outgoing(
    "its own count of each category, however rare, and each number's count, sum and squares",
    "unmasked",
)


class OpenTable(SiteTable):
    keeps_min_count = False

    @property
    def _rows(self) -> list[int]:
        return [int((~self.test).sum()), int((self.test & ~self.validation).sum())]

    def outline(self) -> dict[str, Any]:
        totals.warn_if_few(self.site, self._rows[0])
        self._log("the outline of these columns", list(self.names.values()))
        return {"rows": self._rows, **super().outline()}

    def totals(self, kinds: dict[str, str], classifies: bool) -> dict[str, Any]:
        found = super().totals(kinds, classifies)
        withheld = 0
        if sums := [key for key, each in found.items() if isinstance(each, totals.Moments)]:
            self._log("the count, sum and sum of squares of", [self.names[key] for key in sums])
        if self._rows[0] >= totals.FEW_ROWS:
            thin = (self.names[key] for key in sums if 0 < found[key][0] < 3)
            totals.warn_if_few(self.site, self._rows[0], thin)
        for key in (key for key in kinds if key not in sums):
            if key != self.target:
                counts = found[key]
                told = {v: n for v, n in counts.items() if n > 1 or not _PERSONAL.search(v)}
                found[key] = Counter(told)
                withheld += len(counts) - len(found[key])
            names = [value or "(missing)" for value in found[key]]
            self._log(f"these categories of {self.names[key]}, and their counts", names)
        if withheld:
            what = "values that occur once and read like free text"
            log.info("%s keeps back %d %s", self.site, withheld, what)
        return found

    def _sums(self, values: np.ndarray, rows: int) -> Sequence[float]:
        return totals.moments(values)

    def _log(self, what: str, names: Sequence[str]) -> None:
        log.info("%s shares %s: %s", self.site, what, listing(names, 200))


class OpenAgreement(Agreement):
    @classmethod
    def reach(
        cls, holders: LocalTables, options: TableOptions, federation: Federation
    ) -> Agreement:
        if options.analysis.drops_gaps:
            raise ValueError("data.gaps=drop needs conventions=3 between sites")
        totals.declare(federation, _OWN_OUTLINE, _OWN_TOTALS)
        return super().reach(holders, options, federation)

    @staticmethod
    def _tell(federation: Federation, topic: str, words: Said) -> Said:
        declared = _OWN_OUTLINE if topic == "the outline" else _OWN_TOTALS
        return totals.announce(federation, topic, words, declared)


PROTOCOL = Protocol(OpenTable, OpenAgreement)
