"""From a table's columns to features, with statistics from the training rows alone.

An encoded column is a dict of plain data, so that it can be saved as JSON.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.training.files.text import sameness

Column = dict[str, Any]

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- .]+[^\W\d]{3,9}[- .]+\d{2,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})([ T,].*)?"
)
_IDENTIFIER = {"id", "uid", "uuid", "guid", "identifier", "mrn", "ssn"}
_SERIAL = {
    "no",
    "nr",
    "num",
    "number",
    "code",
    "key",
    "index",
    "patient",
    "subject",
    "record",
    "case",
}


def is_dates(labels: pd.Series) -> bool:
    sample = labels[labels != ""].iloc[:200]
    return bool(sum(bool(_DATE.fullmatch(label)) for label in sample) > len(sample) / 2)


def is_named_identifier(name: str) -> bool:
    words = _words(name)
    fused = re.fullmatch(
        "(patient|subject|record|case|user|customer|sample|row|p)id", "".join(words)
    )
    return bool(words) and (bool(fused) or words[0] in _IDENTIFIER or words[-1] in _IDENTIFIER)


def is_serial(name: str, values: pd.Series) -> bool:
    """Whole numbers, all different, that count the rows or are named like a key."""
    values = values.dropna()
    if len(values) < 10 or not values.is_unique or (values % 1 != 0).any():
        return False
    counting = values.max() - values.min() < 1.1 * len(values)
    return bool(counting or _SERIAL.intersection(_words(name)[-1:]) or name.endswith("#"))


def is_free_text(labels: pd.Series) -> bool:
    present = labels[labels != ""]
    distinct = present.nunique()
    return bool(distinct > max(20, len(present) / 2) or distinct == len(labels) > 5)


def fit_number(name: str, values: pd.Series) -> Column:
    fill = float(values.median())
    filled = values.fillna(fill)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, scale = float(filled.mean()), float(filled.std(ddof=0))
    if not np.isfinite(scale):
        raise ValueError(f"the numbers in the column {name!r} are too large to scale")
    return {"name": name, "kind": "number", "fill": fill, "mean": mean, "scale": scale or 1.0}


def fit_text(name: str, labels: pd.Series) -> Column:
    """One feature for each value, with "" for missing. Two values need only one."""
    values = sorted(labels.unique(), key=sameness)
    return {"name": name, "kind": "text", "values": values[1:] if len(values) == 2 else values}


def class_name(value: float) -> str:
    return f"{value + 0.0:.15g}"


def width(column: Column) -> int:
    return len(column["values"]) if column["kind"] == "text" else 1


def feature_names(columns: list[Column]) -> list[str]:
    return [
        f"{column['name']}={value}" if column["kind"] == "text" else column["name"]
        for column in columns
        for value in column.get("values", [None])
    ]


def scaled(column: Column, values: pd.Series) -> np.ndarray:
    return (values.fillna(column["fill"]).to_numpy(float) - column["mean"]) / column["scale"]


def encode(columns: list[Column], contents: list[pd.Series]) -> np.ndarray:
    """A value that training never saw gets zeros."""
    x = np.zeros((len(contents[0]), sum(map(width, columns))))
    start = 0
    for column, content in zip(columns, contents, strict=True):
        if column["kind"] == "number":
            x[:, start] = scaled(column, content)
        else:
            known = {sameness(value): i for i, value in enumerate(column["values"])}
            codes = content.map({v: known.get(sameness(v), -1) for v in content.unique()}).to_numpy(
                int
            )
            x[codes >= 0, start + codes[codes >= 0]] = 1
        start += width(column)
    return x


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
