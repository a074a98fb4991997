"""How files are read and defaults chosen. A run keeps the conventions that it began with.

A change to either is a new rule here, which is off in the runs that began before it.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from decentral_torch.checks import whole

CURRENT = 4


def _since(number: int) -> Any:
    return field(metadata={"since": number})


@dataclass(frozen=True)
class Conventions:
    table_defaults: bool = _since(2)  # a table has an optimizer, a penalty and rounds of its own
    codes: bool = _since(2)  # digits may be a code or a person's key, and no quantity
    units: bool = _since(2)  # 39.1 mm is a number
    scores_are_numbers: bool = _since(2)  # a target with 11 to 20 whole values is no class
    missing_sites: bool = _since(2)  # "?" in the sites' column is no site
    deep_images: bool = _since(2)  # more than 8 bits are kept
    linked_folders: bool = _since(2)
    graph_counts: bool = _since(2)  # a first row may count the nodes and links
    graph_columns: bool = _since(2)  # an edge list's ends and weight are found under any heading
    graph_weights: bool = _since(2)  # a file's default weight, and the mean of two directions
    joint_columns: bool = _since(3)  # sites judge a column by all their values together
    rough_matrices: bool = _since(3)  # a sparse matrix that is nearly W is refused, as a dense is
    discreet_sites: bool = _since(3)  # they announce no count, sum or rare value
    missing_numbers: bool = _since(3)  # the code 99 matches 99.0 and typed cells; #DIV/0! is a gap
    patients: bool = _since(3)  # their keys are found by more names, and keep their rows together
    grades: bool = _since(3)  # 0, 1, 2, 3+ are categories; so is a site's column that is kept
    chosen_algorithm: bool = _since(3)  # the default was nids everywhere
    disclosure_control: bool = _since(4)  # no total between sites rests on a few of their rows
    rows_apart: bool = _since(4)  # under privacy, no row decides how another is read or split


def of(number: int) -> Conventions:
    number = whole("conventions", number, high=CURRENT)
    return Conventions(*(number >= rule.metadata["since"] for rule in fields(Conventions)))
