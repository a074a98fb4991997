"""A whole study from one plan: who is in it, Table 1, curves, regressions, and a report."""

from typing import TYPE_CHECKING

from decentral_torch import lazy

if TYPE_CHECKING:
    from decentral_torch.study.results import Study
    from decentral_torch.study.runner import preview, run
else:
    _HOMES = {"Study": "study.results", "preview": "study.runner", "run": "study.runner"}
    __getattr__ = lazy.names(__name__, _HOMES)

__all__ = ["Study", "preview", "run"]
