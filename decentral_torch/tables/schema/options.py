"""``TableOptions``: what was asked of a table, checked and in one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from decentral_torch import disclosure
from decentral_torch.checks import unknown, whole
from decentral_torch.tables.read import text
from decentral_torch.tables.read.cells import as_list
from decentral_torch.tables.rules import LATEST, Rules
from decentral_torch.tables.schema import analysis as analyses
from decentral_torch.tables.schema import codebook as codebooks

_TASKS = ("classification", "regression", *analyses.ROLES)
_GAPS = ("fill", "drop")
_OF_THE_FILE = ("sheet", "delimiter", "decimal", "encoding")


@dataclass
class TableOptions:
    """The first fields are the keys of the trainer's ``data=table``, under the same names."""

    target: str
    seed: int = 0
    task: str | None = None
    positive: Any = None
    test_fraction: float = 0.2
    predictors: Any = ()
    drop: Any = ()
    keep: Any = ()
    categorical: Any = ()
    reference: Any = None
    gaps: str = "fill"
    group: Any = None
    exposure: str | None = None
    event: str | None = None
    min_count: int = disclosure.MIN_COUNT
    codebook: Any = None  # its file, and then its entries
    missing: Any = ()
    columns: Sequence[str] | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    val_fraction: float = field(default=0.0, kw_only=True)
    weights: str | None = field(default=None, kw_only=True)
    start: str | None = field(default=None, kw_only=True)

    is_private: bool = False
    may_fit: bool = False  # whether Newton's method may follow, whose totals need more rules
    site_effects: bool = False
    earlier: Any = None  # the encoding of a run that this one starts from
    prose: str | None = None  # a column of text, which is then the only input
    tokenizer: Any = None
    rules: Rules = LATEST

    def __post_init__(self) -> None:
        if self.task not in (None, *_TASKS):
            raise unknown("data.task", self.task, _TASKS)
        for key in ("drop", "keep", "categorical", "positive", "predictors"):
            setattr(self, key, as_list(getattr(self, key)))
        self.target = str(self.target)
        self.earlier = self.earlier or {}
        self.min_count = whole("data.min_count", self.min_count)
        self.analysis = self._analysis()
        target = text.fold(self.target)
        self.categorical += [name for name in self.analysis.reference if text.fold(name) != target]
        if self.analysis.task:
            self.task = "regression"
            self.positive = []
        elif self.positive:
            if self.task == "regression":
                raise ValueError(
                    "data.positive makes two classes, so leave out data.task=regression"
                )
            self.task = "classification"
        missing = self.missing or self.earlier.get("missing") or ()
        self.missing = as_list(analyses.mapping("missing", missing))
        if self.earlier:
            self.codebook = codebooks.of_a_run(self.earlier)
        else:
            self.codebook = codebooks.given(self.codebook, self.is_private)

    @property
    def rows_are_apart(self) -> bool:
        """Under privacy, no row may decide how another is read, or on which side it lies."""
        return self.is_private and self.rules.rows_apart

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of ``read_table``."""
        found = {key: getattr(self, key) for key in (*_OF_THE_FILE, "missing", "rules")}
        return found | {"columns": as_list(self.columns), "apart": self.rows_are_apart}

    def _analysis(self) -> analyses.Analysis:
        if self.gaps not in _GAPS:
            raise unknown("data.gaps", self.gaps, _GAPS)
        if not isinstance(levels := analyses.mapping("reference", self.reference) or {}, Mapping):
            raise TypeError("data.reference gives columns their levels, as in {stage:I,sex:F}")
        for owner, role in analyses.ROLES.items():
            if getattr(self, role) is not None and self.task != owner:
                raise ValueError(f"data.{role} is for data.task={owner}; give that too")
        if self.task == "survival" and self.event is None:
            raise ValueError(
                "data.task=survival needs data.event, the column that tells an event from censoring"
            )
        if self.start is not None and self.task != "survival":
            raise ValueError("data.start is for data.task=survival; give that too")
        if self.task == "count" and self.positive:
            raise ValueError("data.positive makes two classes, so leave out data.task=count")
        group = False if self.group is False or str(self.group) == "none" else self.group
        reference = {str(name): level for name, level in levels.items()}
        found = analyses.Analysis(self.predictors, reference, self.gaps == "drop", group)
        if self.task not in analyses.ROLES:
            return found
        second = getattr(self, analyses.ROLES[self.task])
        return found._replace(task=self.task, second=second, events=self.positive)
