"""How tables are read. Each rule is on, but for a run that began before it came."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    codes: bool = True  # digits may be a code or a person's key, and no quantity
    units: bool = True  # 39.1 mm is a number
    scores_are_numbers: bool = True  # a target with 11 to 20 whole values is no class
    missing_sites: bool = True  # "?" in the sites' column is no site
    joint_columns: bool = True  # sites judge a column by all their values together
    missing_numbers: bool = True  # the code 99 matches 99.0 and typed cells; #DIV/0! is a gap
    patients: bool = True  # their keys are found by more names, and keep their rows together
    grades: bool = True  # 0, 1, 2, 3+ are categories; so is a site's column that is kept
    disclosure_control: bool = True  # no total between sites rests on a few of their rows
    rows_apart: bool = True  # under privacy, no row decides how another is read or split
    value_labels: bool = True  # they keep their codes, and the order of those


LATEST = Rules()
