"""The joint model's scores at each site whose rows are here. They never leave this process."""

from typing import Any

import numpy as np
from torch import Tensor

from decentral_torch.tables.splits import rows_by_value
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.task import Scored, Tally

_MOST_WARNINGS = 5


class SiteScores:
    """It is empty where rows have no sites."""

    def __init__(self, problem: Problem, scored: int, least: int) -> None:
        """``scored`` counts the test rows. A site's scores on under ``least`` rows are hidden."""
        self._task = problem.task
        self._least = least
        self.trained_on: dict[str, Tensor] = {}  # each site's targets
        self._test_rows: dict[str, np.ndarray] = {}
        self._site_of = np.zeros(scored, int)
        details = problem.data.details
        if details.sites is None:
            return
        labels = details.sites[:0] if details.test_sites is None else details.test_sites[:scored]
        tested = {labels[rows[0]]: rows for rows in rows_by_value(labels) if len(rows)}
        trained = {details.sites[rows[0]]: rows for rows in rows_by_value(details.sites)}
        trained |= {site: rows[:0] for site, rows in tested.items() if site not in trained}
        for number, (site, rows) in enumerate(trained.items(), 1):
            self.trained_on[str(site)] = problem.data.y[rows]
            self._test_rows[str(site)] = own = tested.get(site, rows[:0])
            self._site_of[own] = number

    def of_each(self, scored: Scored) -> list[Scored]:
        """All the test rows, as a part for each site of ``trained_on``."""
        return [Scored(scored.output[own], scored.y[own]) for own in self._test_rows.values()]

    def parted(self, scored: Scored, rows: np.ndarray | slice) -> list[Scored]:
        """Those ``rows`` of the test's, in at least one part, of which none has two sites."""
        parts = rows_by_value(self._site_of[rows])
        return [Scored(scored.output[own], scored.y[own]) for own in parts] or [scored]

    def with_shifts(self, output: Tensor, shifts: dict[str, list[float]]) -> Tensor:
        """The outputs of all the test rows, each with its site's own intercept."""
        if not shifts:
            return output
        none = [0.0] * output.shape[1]
        table = output.new_tensor([none, *(shifts.get(site, none) for site in self._test_rows)])
        return output + table[self._site_of]

    def __call__(
        self, scored: Scored, shifted: Scored, total: Tally
    ) -> tuple[dict[str, Any], list[str]]:
        """Each site's ``shifted`` scores, and warnings of any far from ``scored``'s ``total``."""
        task = self._task
        found: dict[str, Any] = {}
        warnings = []
        parts = zip(
            self.trained_on.items(), self.of_each(scored), self.of_each(shifted), strict=True
        )
        for (site, train), unshifted, own in parts:
            tally = task.whole_tally(task.spread(train), [own], exact=True)
            scores = task.all_scores(tally, total["train"])
            found[site] = {"rows": len(train), "test_rows": len(own.y)}
            if len(own.y) < self._least:
                found[site] |= dict.fromkeys(scores)
                continue
            found[site] |= scores
            # So that the total, less this site's tally, is the other sites' alone.
            marks = total["marks"] - task.marks(*unshifted).double().sum().cpu() + tally["marks"]
            if why := task.warning_for_site(tally, total | {"marks": marks}):
                warnings.append(f"at {site}, {why}; check its units, and the codes of its target")
        return found, warnings[:_MOST_WARNINGS]
