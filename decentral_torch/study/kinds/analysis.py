"""``Analysis``: what the runner asks of each kind, in the order in which it asks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from decentral_torch import disclosure
from decentral_torch.federation import Outgoing, Policy
from decentral_torch.study.design import Variables
from decentral_torch.study.entries import Entries
from decentral_torch.study.expressions import Expression
from decentral_torch.study.findings import Finding
from decentral_torch.study.joint import Joint
from decentral_torch.study.variables import Need, Readings, Variable


class Model(NamedTuple):
    """A regression as the disclosure rules see it. Its outcome is the last column."""

    columns: list[disclosure.Column]
    family: str
    site_effects: bool
    time: np.ndarray | None = None


class Analysis(ABC):
    """Making one checks its entries. ``rows`` marks those here that it analyses.

    Attributes:
        required: what a row must have, to be analysed.
        optional: what else it reads.
        by: the groups for which it sends totals apart.
    """

    keys: tuple[str, ...]
    by: Need | None = None

    def __init__(self, name: str, entries: Entries, site_effects: bool) -> None:
        self.name = name
        self.entries = entries
        self.where = entries.optional("where", condition)
        self.required: list[Need] = []
        self.optional: list[Need] = []
        self._variables: Variables = {}

    @property
    def needs(self) -> list[Need]:
        return [*self.required, *self.optional]

    @abstractmethod
    def sends(self, min_count: int, policy: Policy) -> list[Outgoing]: ...

    def check(self, readings: Mapping[str, Readings], rows: np.ndarray) -> None:  # noqa: B027
        """Refuse a site's own values, before anything is sent."""

    def prepare(self, variables: Variables, joint: Joint, rows: np.ndarray) -> None:
        """Refuse what the agreed kinds and levels show, before any value is added up."""
        self._variables = variables

    def groups(self) -> Variable | None:
        return self._variables[self.by.key] if self.by else None

    def summed(self) -> list[Variable]:
        """The numbers whose sums it sends."""
        return []

    def models(self) -> list[Model]:
        return []

    @abstractmethod
    def run(self, joint: Joint, rows: np.ndarray) -> Finding:
        """Any ``ValueError`` must follow from totals, so that every site raises it."""

    def _need(self, key: str, role: str) -> Need | None:
        """A column that a key may name, and that rows then must have."""
        if (expression := self.entries.optional(key, Expression.of_a_name)) is None:
            return None
        self.required.append(Need(expression, role))  # type: ignore[arg-type]
        return self.required[-1]


def condition(text: str) -> Expression:
    found = Expression(text)
    if not (found.is_a_condition or found.column):
        raise ValueError(f"{found.text!r} is no condition; compare it with something")
    return found


def groups_in(
    by: Variable | None, joint: Joint, rows: np.ndarray, outgoing: Outgoing
) -> dict[str, tuple[np.ndarray, int]]:
    """Those that have rows, each with its marks and its size."""
    marks = {"all": rows}
    if by and by.levels:
        marks = {level: rows & (by.values == place) for place, level in enumerate(by.levels)}
    sizes = joint.count(marks.values(), outgoing).tolist()
    return {name: (marks[name], size) for name, size in zip(marks, sizes, strict=True) if size}
