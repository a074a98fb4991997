"""How files are read and defaults chosen. A run keeps the conventions that it began with.

A change to either is a new rule, which is off in the runs that began before it.
"""

from dataclasses import dataclass, fields

from decentral_torch.checks import whole
from decentral_torch.tables.rules import Rules

CURRENT = 4


@dataclass(frozen=True)
class Conventions(Rules):
    """The rules for tables, and the trainer's own."""

    table_defaults: bool = True  # a table has an optimizer, a penalty and rounds of its own
    deep_images: bool = True  # more than 8 bits are kept
    linked_folders: bool = True
    graph_counts: bool = True  # a first row may count the nodes and links
    graph_columns: bool = True  # an edge list's ends and weight are found under any heading
    graph_weights: bool = True  # a file's default weight, and the mean of two directions
    rough_matrices: bool = True  # a sparse matrix that is nearly W is refused, as a dense is
    masked_set_up: bool = True  # sites announce no count, sum or rare value
    chosen_algorithm: bool = True  # the default was nids everywhere
    averaging_rate: bool = True  # FedAvg's plain SGD has a rate of its own
    any_text_model: bool = True  # every head trains, and no real token is taken for padding
    images_on_disk: bool = True  # a large folder is not held, and val/ beside test/ is used


_NEW_IN = {
    2: (
        *("table_defaults", "codes", "units", "scores_are_numbers", "missing_sites"),
        *("deep_images", "linked_folders", "graph_counts", "graph_columns", "graph_weights"),
    ),
    3: (
        *("joint_columns", "rough_matrices", "masked_set_up", "missing_numbers", "patients"),
        *("grades", "chosen_algorithm"),
    ),
    4: (
        "disclosure_control",
        "rows_apart",
        "value_labels",
        "averaging_rate",
        "any_text_model",
        "images_on_disk",
    ),
}
_SINCE = {rule: number for number, rules in _NEW_IN.items() for rule in rules}


def of(number: int) -> Conventions:
    number = whole("conventions", number, high=CURRENT)
    return Conventions(**{rule.name: number >= _SINCE[rule.name] for rule in fields(Conventions)})
