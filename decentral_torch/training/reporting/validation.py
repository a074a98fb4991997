"""The validation rows, and the sums over them."""

import numpy as np
import torch

from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.tasks.task import Scored, Tally


class Validation:
    """A site may have none where others have some, so every run adds up the same sums."""

    KEYS = ("val_rows", "val_loss", "val_marked", "val_marks")

    def __init__(self, problem: Problem) -> None:
        data, details = problem.data, problem.data.details
        self._task = problem.task
        self.rows = problem.batches.rows[:0]
        if data.x_val is not None and data.y_val is not None:
            self.rows = problem.feed.rows(data.x_val, data.y_val)
        self.counts = [len(self.rows)]  # of each site whose training or test rows are here
        if details.sites is not None and len(details.sites):
            sites = np.unique(details.sites).tolist()
            tested = () if details.test_sites is None else np.unique(details.test_sites).tolist()
            sites += [site for site in tested if site not in sites]
            self.counts = [int(np.count_nonzero(details.val_sites == site)) for site in sites]

    def tally(self, scored: Scored | None) -> Tally:
        task = self._task
        sums = [0.0] * len(self.KEYS)
        if scored:
            marked = task.marked_rows(scored.y) & (task.rows_are_apart and task.score_is_a_mean)
            parts = task.row_losses(*scored), marked, task.marks(*scored)
            sums = [len(scored.y), *(float(each.double().sum()) for each in parts)]
        return dict(zip(self.KEYS, torch.tensor(sums, dtype=torch.float64), strict=True))

    def scores(self, total: Tally) -> dict[str, float]:
        rows, loss, marked, marks = (float(total[key]) for key in self.KEYS)
        found = {"val_loss": loss / rows} if rows else {}
        if marked:
            found[f"val_{self._task.score}"] = self._task.score_of(marks / marked)
        return found
