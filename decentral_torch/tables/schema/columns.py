"""What one holder makes of a column, and a report of which columns are features."""

import logging
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from decentral_torch import memory
from decentral_torch.checks import listing
from decentral_torch.tables.read.cells import Table
from decentral_torch.tables.rules import Rules
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import kinds
from decentral_torch.tables.schema.codebook import Entry

log = logging.getLogger(__name__)

MAX_FEATURES = 50_000
DROPPED = "listed in data.drop"
CONSTANT = "without variation in the training rows"
IDENTIFIER = "identifiers or free text (data.keep=[...] keeps one)"
CODES = "codes with too many values (data.categorical=[...] or data.keep=[...] keeps one)"
UNLISTED = "not in the codebook"
SITES = "as it names the sites"
FEWER_GAPS = "name fewer columns in data.predictors=[...], or give data.gaps=fill"
UNWANTED = "not in data.predictors"
DATES = "dates (turn one into a number, such as an age, to use it)"


def content(source: Table, name: str, keep: bool, rules: Rules, by_zeros: bool) -> pd.Series | str:
    """A column's numbers or labels, or the reason that it is no feature.

    Whether there are too many different labels is left for all holders to judge together.
    """
    if not keep and rules.patients and kinds.may_name_people(name):
        if kinds.names_people(name, source.labels(name)):
            return IDENTIFIER
        keep = kinds.is_personal_key(name)
    if not keep and rules.codes:
        if kinds.is_personal_key(name):
            return IDENTIFIER
        if kinds.is_code(source, name, by_zeros):
            source.codes.add(name)
            return source.labels(name)
    if not keep and kinds.is_named_identifier(name):
        return IDENTIFIER
    try:
        values = source.numbers(name)
    except ValueError:
        if not (rules.grades and kinds.are_grades(source.labels(name))):
            raise
        source.codes.add(name)  # so that a site with digits alone follows
        return source.labels(name)
    if values is None and rules.units:
        values = _measurements(source, name)
    if values is not None:
        return IDENTIFIER if not keep and kinds.is_serial(name, values) else values
    labels = source.labels(name)
    return DATES if not keep and kinds.is_dates(labels) else labels


def listed(source: Table, name: str, entry: Entry | None) -> pd.Series | str:
    """The same, as a codebook says."""
    if entry is None:
        return UNLISTED
    if entry.categories:
        return source.labels(name)
    if entry.unit:
        source.drop_unit(name, entry.unit)
    return source.numbers(name, insist=True)


def _measurements(source: Table, name: str) -> pd.Series | None:
    """The numbers in cells such as 39.1 mm."""
    units = source.units_in(name)
    cells = units.total()
    bare = units.pop("", 0)
    units.pop("?", 0)
    measured = [count for _, count in units.most_common(2)]
    if 2 * sum(measured) <= cells:
        return None
    # With cells in another unit it is still a fine category, unless it has too many values.
    if measured[0] + bare < cells:
        mostly = sum(measured) + bare >= 0.9 * cells
        if not (mostly and kinds.is_free_text(source.labels(name))):
            return None
    source.drop_unit(name, units.most_common(1)[0][0])
    return source.numbers(name, insist=True)


def target(source: Table, name: str, task: str | None, rules: Rules) -> pd.Series:
    """Its numbers, or else its labels."""
    if rules.codes and task != "regression" and kinds.has_long_digits(source, name):
        return source.labels(name)
    try:
        values = source.numbers(name)
    except ValueError:
        labels = source.labels(name)
        if task != "classification" and (task or not (rules.grades and kinds.are_grades(labels))):
            raise
        source.codes |= {name} if rules.grades else set()
        return labels
    if values is not None:
        return values
    labels = source.labels(name)
    if rules.units and (task == "regression" or (task is None and kinds.is_free_text(labels))):
        values = _measurements(source, name)
    if values is None and task == "regression":
        values = source.numbers(name, insist=True)
    return labels if values is None else values


def check_width(features: int, remedy: str) -> None:
    if features > MAX_FEATURES:
        raise ValueError(
            f"{features:,} encoded columns are over the limit of {MAX_FEATURES:,}; {remedy}"
        )


def gaps_in(content: pd.Series) -> np.ndarray:
    return (content.isna() if content.dtype == float else content == "").to_numpy()


def filled_in(content: pd.Series) -> pd.Series:
    return content[~gaps_in(content)]


def report(
    columns: list[codec.Column], contents: list[pd.Series], reasons: dict[str, list[str]]
) -> None:
    for kind, title in (("number", "numbers"), ("text", "text")):
        if names := [column["name"] for column in columns if column["kind"] == kind]:
            log.info("  %s: %s", title, listing(names, 30))
    gaps = {c["name"]: gaps_in(s).sum() for c, s in zip(columns, contents, strict=True)}
    if filled := [f"{count} in {name}" for name, count in gaps.items() if count]:
        log.info("  missing values filled: %s", listing(filled, 30))
    for column in (column for column in columns if column["kind"] == "text"):
        if alike := _alike({*column["values"], column["reference"]}):
            log.warning(
                "in %s, %s are different categories; spell them alike if they are one",
                column["name"],
                listing(map(repr, alike)),
            )
    for reason, names in reasons.items():
        log.info("  dropped, %s: %s", reason, listing(names, 30))
    if not columns:
        raise ValueError("no column is left as a feature; data.keep=[...] keeps a dropped one")
    features = sum(map(codec.width, columns))
    widest = max(columns, key=codec.width)["name"]
    remedy = f"leave out wide columns, such as {widest!r}, with data.drop=[...]"
    check_width(features, remedy)
    memory.require(24 * features * len(contents[0]), "the encoded table", remedy)


def _alike(values: set[str]) -> list[str]:
    """Aa and AA may be two genotypes, but ii and II. are likely one stage."""
    forms = {value: unicodedata.normalize("NFKC", value).casefold().rstrip(".") for value in values}
    counts = Counter(forms.values())
    return sorted(value for value, form in forms.items() if counts[form] > 1)
