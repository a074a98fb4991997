"""From a table's columns to features, with statistics from the training rows alone.

An encoded column is a dict of plain data, so that it can be saved as JSON.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from decentral_torch.tables.read.text import bare_code, sameness

Column = dict[str, Any]


def in_order(values: Iterable[str], order: Mapping[str, float] | None) -> list[str]:
    """By their codes, after any gap. Those with none come last, as they are."""
    return sorted(values, key=lambda v: (v != "", order.get(v, math.inf))) if order else [*values]


def fit_text(
    name: str, counts: Mapping[str, int], order: Mapping[str, float] | None = None
) -> Column:
    """One feature for each value, with "" for missing. Two values need only one.

    Coefficients are told against the ``reference``: that other value, or else the commonest.
    """
    values = in_order(sorted(counts, key=sameness), order)
    if len(values) == 2:
        return {"name": name, "kind": "text", "values": values[1:], "reference": values[0]}
    reference = max(values, key=lambda value: (value != "", counts[value]))
    return {"name": name, "kind": "text", "values": values, "reference": reference}


def class_name(value: float) -> str:
    return f"{value + 0.0:.15g}"


def width(column: Column) -> int:
    return len(column["values"]) if column["kind"] == "text" else 1


def feature_names(columns: list[Column]) -> list[str]:
    named = ((column["name"], column.get("values", [None])) for column in columns)
    return [name if v is None else f"{name}={v}" for name, values in named for v in values]


def level(column: Column, value: str) -> str:
    return f"{column['name']}={value or '(missing)'}"


def output_units(encoding: Mapping[str, Any]) -> tuple[float, float]:
    """The offset and the factor that give a model's output in the target's own units."""
    if task := encoding.get("task"):
        return math.log(task.get("rate", 1)), 1.0
    target = encoding.get("target", {})
    return target.get("mean", 0.0), target.get("scale", 1.0)


def columns_of(encoding: Mapping[str, Any], width: int) -> list[Column]:
    """Data that is no table has numbered ones."""
    plain = ({"name": f"x{i}", "kind": "number", "mean": 0, "scale": 1} for i in range(width))
    return list(encoding.get("columns", plain))


def scaled(column: Column, values: pd.Series) -> np.ndarray:
    return (values.fillna(column["fill"]).to_numpy(float) - column["mean"]) / column["scale"]


def encode(columns: list[Column], contents: list[pd.Series]) -> np.ndarray:
    """A value that training never saw gets zeros, unless it counts as missing."""
    x = np.zeros((len(contents[0]), sum(map(width, columns))))
    start = 0
    for column, content in zip(columns, contents, strict=True):
        if column["kind"] == "number":
            x[:, start] = scaled(column, content)
        else:
            codes = places(column["values"], content)
            if column.get("rest") in column["values"]:  # what any other value counts as
                codes[codes < 0] = column["values"].index(column["rest"])
            x[codes >= 0, start + codes[codes >= 0]] = 1
        start += width(column)
    return x


def places(values: list[str], labels: pd.Series) -> np.ndarray:
    """Each label's place among the values, or -1."""
    known = {bare_code(value): i for i, value in enumerate(values)}
    known |= {sameness(value): i for i, value in enumerate(values)}
    codes, different = pd.factorize(labels)
    found = [known.get(sameness(v), known.get(bare_code(v), -1)) for v in different]
    return np.array(found, int)[codes]
